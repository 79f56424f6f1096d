"""The duals of a refinement: first from a sample, and then by matrix scaling on a sparse support."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import to_host
from lrot_sc._utils.kmeans import draw
from lrot_sc._utils.memory import TILE_BYTES, blocks, tall_empty
from lrot_sc._utils.sparse import SparseMatrix, group_maxima, logsumexp_by_group
from lrot_sc.ot.auto.cells import Cells
from lrot_sc.ot.auto.newton import Newton
from lrot_sc.ot.cost import ALL, Cost
from lrot_sc.ot.factored_costs import shifted
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.scaling import FINE_ERROR, ROUGH_ERROR, Kernel, Marginal, floored_exp_, has_drifted, scale

# The largest change of a log scaling in a sum. The least entry of a kernel then still gives a normal float32.
_MAX_LOG_CHANGE = 30.0

# The first duals come from dense transport between this many cells a side, by epsilon-scaling.
_SAMPLE_SIZE = 1000
_COOLING_FACTOR = 2.5
_STAGE_ITERATIONS = 60
_OVERRELAXATION = 0.6
# Cooling ends when the median source sends this share to one target. Any colder, and the duals fit the sample's noise.
_MAX_TOP_SHARE = 0.2

# The cost from a source to a group in which it has no partner.
_NO_PARTNER_COST = 1e9


class SparseKernel:
    """``exp(logits)`` on a pattern with an entry in every row and column.

    The matrix and its transpose are separate copies, each scaled so that the largest entry in every row is 1. So the
    sums of cells with almost no mass are as accurate as the others.
    """

    def __init__(self, logits: SparseMatrix, log_v: Tensor) -> None:
        self._logits = logits
        self._columns: _AbsorbedKernel | None = None
        self._absorb(log_v)

    def log_row_sums(self, log_v: Tensor) -> Tensor:
        """Return ``log(K @ v)``."""
        return self._rows.log_sums(log_v)

    def log_column_sums(self, log_u: Tensor) -> Tensor:
        """Return ``log(K.T @ u)``."""
        if self._columns is None:
            self._columns = _AbsorbedKernel(self._logits.T, log_u)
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
        self._rows = _AbsorbedKernel(self._logits, log_v)
        self._columns = None


class _AbsorbedKernel:
    """``exp(logits + scaling)``, with each row divided by its largest entry."""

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
        factors = change.sub_(shift).clamp_(-_MAX_LOG_CHANGE, _MAX_LOG_CHANGE).exp_()
        return (self._matrix @ factors).log_().add_(self._top).add_(shift)


def group_shifts(log_plan: SparseMatrix, weights: tuple[Tensor, Tensor], groups: Tensor) -> Tensor:
    """Return what to add to each target's log scaling, one number a group, so that every group gets its weight."""
    count = int(groups.max()) + 1
    costs = _log_sums_by_group(log_plan, groups, count).neg_().clamp_(max=_NO_PARTNER_COST)
    masses = np.bincount(groups.cpu().numpy(), to_host(weights[1]), count)
    masses = masses / masses.sum()

    # Most sources have partners in one group only. No shift moves their mass, so Newton need not look at them.
    spans_groups = (costs < _NO_PARTNER_COST).sum(1) > 1
    only_groups = costs.min(1).indices[~spans_groups].cpu().numpy()
    fixed_masses = np.bincount(only_groups, to_host(weights[0][~spans_groups]), count) / float(weights[0].sum())
    wanted = np.maximum(masses - fixed_masses, 1e-12)
    if not spans_groups.any() or wanted.sum() < FINE_ERROR:
        return torch.zeros_like(weights[1])
    movable_weights = weights[0][spans_groups].float()
    cells = Cells(
        costs[spans_groups].float(),
        torch.zeros_like(movable_weights),
        movable_weights / movable_weights.sum(),
        math.inf,
    )
    shifts, _ = Newton().match(
        partial(cells.assign, None), np.zeros(count), wanted / wanted.sum(), 1.0, FINE_ERROR / wanted.sum()
    )
    return torch.from_numpy(shifts - shifts @ masses).to(log_plan.values)[groups]


def _log_sums_by_group(log_plan: SparseMatrix, groups: Tensor, count: int) -> Tensor:
    """Return the logarithm of the mass that each source sends to each group."""
    pattern, logs = log_plan.pattern, log_plan.values
    n = pattern.shape[0]
    if pattern.uses_compiled_loops(logs):
        return pattern.filled_by(logsumexp_by_group, tall_empty((n, count), logs).fill_(-math.inf), logs, groups)
    owners = pattern.rows * count + groups[pattern.columns]
    top = group_maxima(logs, owners, n * count)
    sums = torch.zeros_like(top).index_add_(0, owners, floored_exp_(logs - top[owners]))
    return sums.log_().add_(top).view(n, count)


def sampled_duals(
    problem: OTProblem, cost: Cost, orders: Sequence[Tensor], rng: np.random.Generator
) -> tuple[list[Tensor], float]:
    """Return both sides' duals and their temperature. The sample is stratified along `orders`."""
    samples = [draw(weights[order], _SAMPLE_SIZE, rng) for weights, order in zip(problem.weights, orders, strict=True)]
    picks = [order[rows] for order, (rows, _) in zip(orders, samples, strict=True)]
    log_weights = [(shares * total).log() for (_, shares), total in zip(samples, problem.totals, strict=True)]
    matrix = cost.take(picks[0], picks[1]).dense()
    centred = matrix - matrix.mean(1, keepdim=True)
    floor = max(1e-5 * float(matrix.abs().mean()), problem.epsilon, 1e-12)
    temperature = max(float((centred - centred.mean(0)).square().mean().sqrt()), floor)
    v = matrix.new_zeros(len(picks[1]))
    while True:
        marginals = [Marginal(w, rho / temperature) for w, rho in zip(log_weights, problem.penalties, strict=True)]
        kernel = Kernel(log_weights[0][:, None] + log_weights[1] - matrix / temperature, v / temperature)
        log_u, log_v, _ = scale(
            kernel,
            marginals[0],
            marginals[1],
            v / temperature,
            tolerance=ROUGH_ERROR,
            max_iter=_STAGE_ITERATIONS,
            overrelaxation=_OVERRELAXATION,
        )
        v = log_v * temperature
        top_shares = floored_exp_(kernel.scaled(-kernel.log_row_sums(log_v), log_v).amax(1))
        if temperature <= floor or top_shares.median() > _MAX_TOP_SHARE:
            break
        temperature = max(temperature / _COOLING_FACTOR, floor)
    sides = [
        (cost.take(ALL, picks[1]), log_v + log_weights[1], marginals[0]),
        (cost.take(picks[0], ALL).T, log_u + log_weights[0], marginals[1]),
    ]
    return [_soft_minimum(part, logs, temperature) / (1 + 1 / side.strength) for part, logs, side in sides], temperature


def _soft_minimum(cost: Cost, log_weights: Tensor, temperature: float) -> Tensor:
    """Return each row's weighted soft minimum: the entropic c-transform."""
    cost = shifted(cost.scaled(-1 / temperature), log_weights)
    parts = []
    for rows in blocks(cost.shape[0], 4 * cost.shape[1], block_bytes=4 * TILE_BYTES, device=log_weights.device):
        logits = cost.take(rows, ALL).dense()
        top = logits.amax(1, keepdim=True)
        parts.append(floored_exp_(logits - top).sum(1).log_() + top[:, 0])
    return -temperature * torch.cat(parts)
