"""Balances whole groups of targets at once. Scaling alone takes thousands of passes to move mass between clusters."""

import math

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import to_host
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.solvers._auto.cells import Cells
from lrot_sc.solvers._auto.newton import Newton
from lrot_sc.solvers._refine.kernel import largest_of
from lrot_sc.solvers._shared.scaling import floored_exp_


def group_shifts(log_plan: SparseMatrix, weights: tuple[Tensor, Tensor], groups: Tensor) -> Tensor:
    """Return what to add to each target's log scaling, one number a group, so that every group gets its weight."""
    count = int(groups.max()) + 1
    n = len(weights[0])
    owners = log_plan.pattern.rows * count + groups[log_plan.pattern.columns]
    top = largest_of(log_plan.values, owners, n * count)
    sums = torch.zeros_like(top).index_add_(0, owners, floored_exp_(log_plan.values - top[owners]))
    costs = sums.log_().add_(top).neg_().clamp_(max=1e9).view(n, count)
    cells = Cells(costs.float(), torch.zeros_like(weights[0]).float(), weights[0].float(), math.inf)
    masses = np.bincount(groups.cpu().numpy(), to_host(weights[1]), count) + 1e-12
    start = cells.assign(None, np.zeros(count), 1.0)
    shifts, _ = Newton().match(lambda shift: cells.assign(None, shift, 1.0), start, masses / masses.sum(), 1.0, 2e-5)
    return torch.from_numpy(shifts - shifts @ masses).to(log_plan.values)[groups]
