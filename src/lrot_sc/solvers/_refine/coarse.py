"""Balances whole groups of targets at once. Scaling alone takes thousands of passes to move mass between clusters."""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core import sparse_loops
from lrot_sc._core.arrays import to_host
from lrot_sc._core.memory import tall_empty
from lrot_sc._core.sparse import SparseMatrix, largest_of
from lrot_sc.numerics.scaling import FINE_ERROR, floored_exp_
from lrot_sc.solvers._auto.cells import Cells
from lrot_sc.solvers._auto.newton import Newton

# The cost to a group in which a source has no partner.
_NO_PARTNER = 1e9


def group_shifts(log_plan: SparseMatrix, weights: tuple[Tensor, Tensor], groups: Tensor) -> Tensor:
    """Return what to add to each target's log scaling, one number a group, so that every group gets its weight."""
    count = int(groups.max()) + 1
    costs = _log_sums_by_group(log_plan, groups, count).neg_().clamp_(max=_NO_PARTNER)
    masses = np.bincount(groups.cpu().numpy(), to_host(weights[1]), count)
    masses = masses / masses.sum()

    # Most sources have partners in one group only. No shift moves their mass, so Newton need not look at them.
    is_torn = (costs < _NO_PARTNER).sum(1) > 1
    homes = costs.min(1).indices[~is_torn].cpu().numpy()
    settled = np.bincount(homes, to_host(weights[0][~is_torn]), count) / float(weights[0].sum())
    wanted = np.maximum(masses - settled, 1e-12)
    if not is_torn.any() or wanted.sum() < FINE_ERROR:
        return torch.zeros_like(weights[1])
    torn = weights[0][is_torn].float()
    cells = Cells(costs[is_torn].float(), torch.zeros_like(torn), torn / torn.sum(), math.inf)
    start = cells.assign(None, np.zeros(count), 1.0)
    shifts, _ = Newton().match(
        partial(cells.assign, None), start, wanted / wanted.sum(), 1.0, FINE_ERROR / wanted.sum()
    )
    return torch.from_numpy(shifts - shifts @ masses).to(log_plan.values)[groups]


def _log_sums_by_group(log_plan: SparseMatrix, groups: Tensor, count: int) -> Tensor:
    """Return the logarithm of the mass that each source sends to each group."""
    pattern, logs = log_plan.pattern, log_plan.values
    n = pattern.shape[0]
    if pattern.is_fused(logs):
        return pattern.filled_by(sparse_loops.pool, tall_empty((n, count), logs).fill_(-math.inf), logs, groups)
    owners = pattern.rows * count + groups[pattern.columns]
    top = largest_of(logs, owners, n * count)
    sums = torch.zeros_like(top).index_add_(0, owners, floored_exp_(logs - top[owners]))
    return sums.log_().add_(top).view(n, count)
