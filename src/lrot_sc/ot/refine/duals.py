"""Finds the duals: first on a sample, and then by matrix scaling on a sparse support."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils import sparse as _sparse
from lrot_sc._utils.arrays import to_host
from lrot_sc._utils.kmeans import draw
from lrot_sc._utils.memory import TILE_BYTES, blocks, tall_empty
from lrot_sc._utils.sizes import PROBED_CELLS
from lrot_sc._utils.sparse import SparseMatrix, largest_of
from lrot_sc.ot.auto.cells import Cells
from lrot_sc.ot.auto.states import Newton
from lrot_sc.ot.cost import ALL, Cost
from lrot_sc.ot.factored_costs import shifted
from lrot_sc.ot.objective import Transport
from lrot_sc.ot.scaling import FINE_ERROR, ROUGH_ERROR, Kernel, Marginal, floored_exp_, has_drifted, scale

_REACH = 30.0  # times the least entry of a kernel, this is still a normal float32


class SparseKernel:
    """``exp(logits)`` on a pattern with an entry in every row and column.

    Each direction has its own copy, scaled so that its largest entry in every row is 1. So the sums of cells with
    almost no mass are as accurate as the others.
    """

    def __init__(self, logits: SparseMatrix, log_v: Tensor) -> None:
        self._logits = logits
        self._columns: _Absorbed | None = None
        self._absorb(log_v)

    def log_row_sums(self, log_v: Tensor) -> Tensor:
        """Return ``log(K @ v)``."""
        return self._rows.log_sums(log_v)

    def log_column_sums(self, log_u: Tensor) -> Tensor:
        """Return ``log(K.T @ u)``."""
        if self._columns is None:
            self._columns = _Absorbed(self._logits.T, log_u)
        self._last_u = log_u
        return self._columns.log_sums(log_u)

    def stabilise(self, log_v: Tensor) -> None:
        """Absorb the scalings again if they have drifted far."""
        assert self._columns is not None
        if has_drifted(log_v - self._rows.scaling) or has_drifted(self._last_u - self._columns.scaling):
            self._absorb(log_v)

    def scaled(self, log_u: Tensor, log_v: Tensor) -> SparseMatrix:
        """Return the logarithms of the entries of ``diag(u) K diag(v)``."""
        return self._logits.plus(log_u, log_v)

    def _absorb(self, log_v: Tensor) -> None:
        self._rows = _Absorbed(self._logits, log_v)
        self._columns = None


class _Absorbed:
    def __init__(self, logits: SparseMatrix, scaling: Tensor) -> None:
        matrix = logits.plus(None, scaling)
        self.scaling = scaling
        self._top = matrix.row_maxima()
        self._matrix = matrix.plus(-self._top, None, in_place=True)
        floored_exp_(self._matrix.values)

    def log_sums(self, scaling: Tensor) -> Tensor:
        change = scaling - self.scaling
        # Measured from the mean, so that one cell with a large change cannot push all the others below the floor.
        shift = change.mean()
        return (self._matrix @ change.sub_(shift).clamp_(-_REACH, _REACH).exp_()).log_().add_(self._top).add_(shift)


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
        return pattern.filled_by(_sparse.pool, tall_empty((n, count), logs).fill_(-math.inf), logs, groups)
    owners = pattern.rows * count + groups[pattern.columns]
    top = largest_of(logs, owners, n * count)
    sums = torch.zeros_like(top).index_add_(0, owners, floored_exp_(logs - top[owners]))
    return sums.log_().add_(top).view(n, count)


def sampled_duals(
    transport: Transport, cost: Cost, orders: Sequence[Tensor], rng: np.random.Generator
) -> tuple[list[Tensor], float]:
    """Return both sides' duals and their temperature. The sample is stratified along `orders`."""
    samples = [
        draw(weights[order], PROBED_CELLS, rng) for weights, order in zip(transport.weights, orders, strict=True)
    ]
    picks = [order[rows] for order, (rows, _) in zip(orders, samples, strict=True)]
    log_weights = [(shares * total).log() for (_, shares), total in zip(samples, transport.totals, strict=True)]
    matrix = cost.take(picks[0], picks[1]).dense()
    centred = matrix - matrix.mean(1, keepdim=True)
    floor = max(1e-5 * float(matrix.abs().mean()), transport.epsilon, 1e-12)
    temperature = max(float((centred - centred.mean(0)).square().mean().sqrt()), floor)
    v = matrix.new_zeros(len(picks[1]))
    while True:
        marginals = [Marginal(w, rho / temperature) for w, rho in zip(log_weights, transport.penalties, strict=True)]
        kernel = Kernel(log_weights[0][:, None] + log_weights[1] - matrix / temperature, v / temperature)
        log_u, log_v, _ = scale(
            kernel, marginals[0], marginals[1], v / temperature, tolerance=ROUGH_ERROR, max_iter=60, overrelaxation=0.6
        )
        v = log_v * temperature
        # Any colder, and the duals would follow the sample's own noise.
        top_shares = floored_exp_(kernel.scaled(-kernel.log_row_sums(log_v), log_v).amax(1))
        if temperature <= floor or top_shares.median() > 0.2:
            break
        temperature = max(temperature / 2.5, floor)
    sides = [
        (cost.take(ALL, picks[1]), log_v + log_weights[1], marginals[0]),
        (cost.take(picks[0], ALL).T, log_u + log_weights[0], marginals[1]),
    ]
    return [_soft_minimum(part, logs, temperature) / (1 + 1 / side.strength) for part, logs, side in sides], temperature


def _soft_minimum(cost: Cost, log_weights: Tensor, temperature: float) -> Tensor:
    cost = shifted(cost.scaled(-1 / temperature), log_weights)
    parts = []
    for rows in blocks(cost.shape[0], 4 * cost.shape[1], block_bytes=4 * TILE_BYTES, device=log_weights.device):
        logits = cost.take(rows, ALL).dense()
        top = logits.amax(1, keepdim=True)
        parts.append(floored_exp_(logits - top).sum(1).log_() + top[:, 0])
    return -temperature * torch.cat(parts)
