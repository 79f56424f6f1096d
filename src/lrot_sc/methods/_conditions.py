"""The plan from the control to one condition, through the states that all samples share."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc.costs._points import squared_distances
from lrot_sc.couplings._plans.states import Members, StatePlan
from lrot_sc.methods._base import Details
from lrot_sc.numerics.scaling import entropic_plan, floored_exp_
from lrot_sc.prepare._kinds.conditions import ConditionData
from lrot_sc.solvers._samples.fit import Fitted
from lrot_sc.storage._groups import Pair

# Cells are matched within their donors as long as a side has no more pairs of a donor and a state than this.
_MOST_STATES = 1500


class Matched(NamedTuple):
    """A plan whose states are pairs of a donor and a shared state."""

    plan: StatePlan
    weights: tuple[Tensor, Tensor]  # of the cells
    cost: Tensor
    details: Details  # which shared state each of the plan's is


def plan_to_condition(data: ConditionData, pair: Pair, states: Array, fitted: Fitted) -> Matched:
    """Return the plan, given each cell's state.

    A treated cell comes from its own state, and from its own donor if that has controls. A few cells cannot fill every
    state, so states that lie within each other's scatter stand in for each other. One that is farther from all treated
    cells has died out, and keeps only a trace.
    """
    means = fitted.model.means
    count = len(means)
    own_states = data.sides(states, pair)
    donors = data.sides(np.zeros_like(states) if data.batches is None else data.batches[:, 0].astype(np.int64), pair)
    keys = [donor * count + state for donor, state in zip(donors, own_states, strict=True)]
    if max(len(np.unique(own)) for own in keys) > _MOST_STATES:
        keys = list(own_states)

    sides, names = [], []
    for own, given in zip(keys, data.weights(pair), strict=True):
        distinct, places = np.unique(own, return_inverse=True)
        masses = np.full(len(own), 1 / len(own)) if given is None else given[:, 0]
        sides.append(Members(torch.from_numpy(places), torch.from_numpy(masses).float(), len(distinct)))
        names.append(torch.from_numpy(distinct).to(means.device))
    a, b = (side.totals().to(means) for side in sides)

    cost = squared_distances(means[names[0] % count], means[names[1] % count]).dense()
    is_own_donor = (names[0][:, None] // count == names[1] // count) & (a[:, None] > 0)
    is_allowed = (is_own_donor | ~is_own_donor.any(0)) & (a[:, None] > 0)
    # The gap from a treated state to the nearest control is crossed anyway, so it does not count against that control.
    in_scatters = (cost / max(fitted.scatter, 1e-6)).masked_fill(~is_allowed, torch.inf)
    in_scatters = (in_scatters - in_scatters.amin(0)).clamp(max=4)
    latent = floored_exp_(entropic_plan(in_scatters, (a, b), 0.05, (0.1, torch.inf))[0]) * (a[:, None] > 0) * (b > 0)
    latent = latent.maximum(1e-5 * a[:, None] * b).cpu()

    details = {
        f"{side}_states": (own % count).cpu().numpy() for side, own in zip(("source", "target"), names, strict=True)
    }
    return Matched(StatePlan.between(sides[0], sides[1], latent), (sides[0].masses, sides[1].masses), cost, details)
