"""Estimates the translation between two point clouds whose compositions may differ."""

import torch
from torch import Tensor

from lrot_sc.ot.factored_costs import squared_distances
from lrot_sc.ot.scaling import Kernel, Marginal, scale, softmax_

_MAX_ITER = 10
# The iteration stops at a squared step below this. Like epsilon, it is in units of the cost to a nearest neighbour.
_TOLERANCE = 2e-3
_EPSILON = 0.25
_MARGINAL_PENALTY = 1.0
# With so weak a penalty, each of Sinkhorn's iterations leaves under two thirds of the error, whatever the cost is.
_SCALING_ITERATIONS = 5
# Any population can be shifted onto any other, so the start from the means must lower the cost clearly to be taken.
_REQUIRED_COST_RATIO = 0.7


def common_shift(x: Tensor, y: Tensor) -> Tensor:
    """Return the shift that takes the points `x` to their counterparts in `y`.

    The difference of the means would also hold the difference in composition. So the shift is measured between points
    that an unbalanced plan matches, and they are matched again under it. That is tried from no shift, and from the
    difference of the means.
    """
    origin = y.mean(0)
    x, y = x - origin, y - origin
    unshifted, unshifted_cost = _refine_shift(x, y, torch.zeros_like(origin))
    centred, centred_cost = _refine_shift(x, y, -x.mean(0))
    return centred if centred_cost < _REQUIRED_COST_RATIO * unshifted_cost else unshifted


def _refine_shift(x: Tensor, y: Tensor, shift: Tensor) -> tuple[Tensor, float]:
    """Alternate between the plan and the shift. Return the shift, and the typical cost to a nearest neighbour."""
    rows, columns = (Marginal(z.new_zeros(len(z)), _MARGINAL_PENALTY / _EPSILON) for z in (x, y))
    log_v = y.new_zeros(len(y))
    for _ in range(_MAX_ITER):
        cost = squared_distances(x + shift, y).dense()
        # A geometric mean, which points with no counterpart do not dominate. Duplicates would make it 0.
        nearest = torch.cat([cost.amin(0), cost.amin(1)]).clamp(min=1e-3 * cost.mean() + 1e-30)
        # Dividing by the maximum first makes the rounding independent of the data's scale.
        unit = float((nearest / nearest.max()).log().mean().exp() * nearest.max())
        kernel = Kernel(cost / (-_EPSILON * unit), log_v)
        log_u, log_v, _ = scale(kernel, rows, columns, log_v, tolerance=0.05, max_iter=_SCALING_ITERATIONS)
        plan = softmax_(kernel.scaled(log_u, log_v).ravel()).view_as(cost)
        step = plan.sum(0) @ y - plan.sum(1) @ x - shift
        shift = shift + step
        if float(step @ step) < _TOLERANCE * unit:
            break
    return shift, unit
