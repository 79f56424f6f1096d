"""The shift that two samples have in common."""

import torch
from torch import Tensor

from lrot_sc.ot.factored_costs import squared_distances
from lrot_sc.ot.scaling import entropic_plan, floored_exp_

_MOST_STEPS = 10


def common_shift(x: Tensor, y: Tensor) -> Tensor:
    """Return the shift that takes the points `x` to their counterparts in `y`.

    The difference of the means would also hold the difference in composition. So the shift is measured between points
    that an unbalanced plan matches, and they are matched again under it. That is tried from no shift, and from the
    difference of the means.
    """
    origin = y.mean(0)
    x, y = x - origin, y - origin
    unshifted, unshifted_cost = _settled(x, y, torch.zeros_like(origin))
    centred, centred_cost = _settled(x, y, -x.mean(0))
    # A population can always be shifted onto another. No shift is the likelier story, unless it fits clearly worse.
    return centred if centred_cost < 0.7 * unshifted_cost else unshifted


def _settled(x: Tensor, y: Tensor, shift: Tensor) -> tuple[Tensor, float]:
    """Return the shift that a start leads to, and the typical cost to a nearest partner under it."""
    weights = x.new_full((len(x),), 1 / len(x)), y.new_full((len(y),), 1 / len(y))
    for _ in range(_MOST_STEPS):
        cost = squared_distances(x + shift, y).dense()
        # A geometric mean, which points with no counterpart do not dominate. Duplicates would make it 0.
        nearest = torch.cat([cost.amin(0), cost.amin(1)]).clamp(min=1e-3 * cost.mean() + 1e-30)
        # Logarithms of ratios round alike in any unit.
        unit = float((nearest / nearest.max()).log().mean().exp() * nearest.max())
        plan = floored_exp_(entropic_plan(cost / unit, weights, 0.25, (1.0, 1.0), tolerance=0.05, max_iter=10)[0])
        step = plan.sum(0) @ y - plan.sum(1) @ x - shift
        shift = shift + step
        if float(step @ step) < 2e-3 * unit:
            break
    return shift, unit
