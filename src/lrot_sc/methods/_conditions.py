"""The plan from the control to one condition, through the states that all samples share."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc.costs._points import squared_distances
from lrot_sc.couplings._plans.states import Members, StatePlan
from lrot_sc.numerics.scaling import entropic_plan, floored_exp_
from lrot_sc.prepare._kinds.conditions import ConditionData
from lrot_sc.solvers._samples.fit import Fitted
from lrot_sc.storage._groups import Pair


def plan_to_condition(
    data: ConditionData, pair: Pair, states: Array, fitted: Fitted
) -> tuple[StatePlan, tuple[Tensor, Tensor], Tensor]:
    """Return the plan, the cells' weights and the cost between the states, given each cell's state.

    A treated cell comes from its own state. A few cells cannot fill every state, so states that lie within each other's
    scatter stand in for each other. One that is farther from all treated cells has died out, and keeps only a trace.
    """
    means = fitted.model.means
    own = data.sides(states, pair)
    weights = [
        np.ones(len(side)) if given is None else given[:, 0]
        for side, given in zip(own, data.weights(pair), strict=True)
    ]
    sources, targets = (
        Members(torch.from_numpy(side), torch.from_numpy(masses / masses.sum()).float(), len(means))
        for side, masses in zip(own, weights, strict=True)
    )
    a, b = sources.totals().to(means), targets.totals().to(means)

    cost = squared_distances(means, means).dense()
    # The gap from a treated state to the nearest control is crossed anyway, so it does not count against that control.
    in_scatters = (cost / max(fitted.scatter, 1e-6)).masked_fill(a[:, None] == 0, torch.inf)
    in_scatters = (in_scatters - in_scatters.amin(0)).clamp(max=4)
    latent = floored_exp_(entropic_plan(in_scatters, (a, b), 0.05, (0.1, torch.inf))[0]) * (a[:, None] > 0) * (b > 0)
    latent = latent.maximum(1e-5 * a[:, None] * b).cpu()

    nominal = sources.masses, targets.masses
    if data.batches is not None:
        first, second = _donor_balance(own, data.sides(data.batches[:, 0].astype(int), pair), len(means))
        sources, targets = sources._replace(masses=nominal[0] * first), targets._replace(masses=nominal[1] * second)
    return StatePlan.between(sources, targets, latent), nominal, cost


def _donor_balance(states: tuple[Array, Array], donors: tuple[Array, Array], n_states: int) -> list[Tensor]:
    """Return factors on the cells' masses under which a donor has the same share of a state on both sides.

    The difference of a state's means is then the one within donors. Cells whose donor the other side lacks keep a
    little mass, so they count where no donor is paired.
    """
    places = [donor * n_states + state for donor, state in zip(donors, states, strict=True)]
    length = max(own.max() for own in places) + 1
    sizes = [np.bincount(own, minlength=length) for own in places]
    paired = sizes[0] * sizes[1] / np.maximum(sizes[0] + sizes[1], 1)
    return [torch.from_numpy(0.02 + paired[own] / size[own]).float() for own, size in zip(places, sizes, strict=True)]
