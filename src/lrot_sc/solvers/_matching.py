"""Soft matching of two small samples, from which models estimate what to solve. All of it is on the host."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor, reciprocal
from lrot_sc.costs._points import squared_distances
from lrot_sc.numerics.scaling import Kernel, Marginal, floored_exp_, safe_log, scale

# Tuned on the lineage, interpolation and simulator data that the manual reports; it says which data were left aside.
# A cell's nearest partners are this many. One alone would be too noisy a measure of distance.
NEAREST = 5
# The blur of a match, as a share of the typical cost: a cell is spread over a few partners.
_BLUR = 0.15
# A target that gets less than this share of its weight has no counterpart, and loses its say in proportion.
_UNEXPLAINED = 0.02
# The typical cost is at least this share of the mean cost. Duplicate cells would make it 0.
_LEAST_COST = 2e-3
# The shift has settled when a step's squared length is below this share of the typical cost.
_SETTLED = 1e-3
_MOST_STEPS = 12  # bounds the time spent on a shift that does not settle
# No shift at all is the likelier story. The difference of the means must fit this much better to be preferred.
_CLEARLY_BETTER = 0.7


def typical_cost(cost: Tensor, nearest: int = NEAREST) -> float:
    """Return what it typically costs a cell to reach its nearest partners.

    It is the geometric mean of the two sides' medians, so it hardly grows if most of one side has no counterpart.
    """
    medians = [
        float(matrix.topk(min(nearest, matrix.shape[1]), largest=False, sorted=False).values.mean(1).median())
        for matrix in (cost, cost.T)
    ]
    least = _LEAST_COST * float(cost.median()) or 1e-12
    return (max(medians[0], least) * max(medians[1], least)) ** 0.5


def votes(cost: Tensor, a: Tensor, b: Tensor, penalty: float) -> Tensor:
    """Return a plan in which each target that has a counterpart shares its weight among its likely sources.

    The sources are those of an unbalanced plan. `penalty` is that of both its marginals, in typical costs.
    """
    unit = typical_cost(cost)
    log_a, log_b = safe_log(a / a.sum()), safe_log(b / b.sum())
    potential = torch.zeros_like(b)
    # The warmer problem brings the potential most of the way.
    for blur in (4 * _BLUR, _BLUR):
        temperature = blur * unit
        kernel = Kernel((cost / -temperature).add_(log_a[:, None]).add_(log_b), potential / temperature)
        sides = Marginal(log_a, penalty / blur), Marginal(log_b, penalty / blur)
        log_u, log_v, _ = scale(
            kernel, *sides, potential / temperature, tolerance=0.01, max_iter=20, overrelaxation=0.6
        )
        potential = log_v * temperature
    logits = kernel.scaled(log_u, log_v)
    plan = floored_exp_(logits.sub_(logits.max()).clamp_(min=-40))
    received = plan.sum(0)
    wanted = b / b.sum()
    explained = (received / received.sum() * reciprocal(wanted) / _UNEXPLAINED).clamp(max=1)
    plan *= wanted * explained / received
    return plan / plan.sum()


def common_shift(x: Array, y: Array, penalty: float = 1.0) -> Array:
    """Return the shift that takes the cells `x` to their counterparts in `y`.

    The difference of the means would also hold the difference in composition. So the shift is measured between
    matched cells, and the cells are matched again under it.
    """
    origin = y.mean(0, dtype=np.float64)
    length = np.sqrt(np.square(x - origin).mean() + np.square(y - origin).mean()) or 1.0
    sources, targets = (as_tensor(((z - origin) / length).astype(np.float32), "features") for z in (x, y))
    unshifted, unshifted_cost = _settled_shift(sources, targets, torch.zeros_like(sources[0]), penalty)
    centred, centred_cost = _settled_shift(sources, targets, -sources.mean(0), penalty)
    return length * (centred if centred_cost < _CLEARLY_BETTER * unshifted_cost else unshifted).double().numpy()


def _settled_shift(x: Tensor, y: Tensor, shift: Tensor, penalty: float) -> tuple[Tensor, float]:
    """Return the shift that a start leads to, and a cell's mean cost to its nearest partner under it."""
    a, b = x.new_ones(len(x)), y.new_ones(len(y))
    for _ in range(_MOST_STEPS):
        cost = squared_distances(x + shift, y).dense()
        plan = votes(cost, a, b, penalty)
        step = plan.sum(0) @ y - plan.sum(1) @ x - shift
        shift = shift + step
        if float(step @ step) < _SETTLED * typical_cost(cost):
            break
    # A geometric mean, which the cells with no counterpart do not dominate.
    nearest = torch.cat([cost.amin(0), cost.amin(1)]).clamp(min=_LEAST_COST * float(cost.median()) + 1e-12)
    return shift, float(nearest.log().mean().exp())
