"""Gives one side of a plan more latent states than the plan's rank, and leaves the plan as it is."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc.costs import Cost
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.numerics.sampling import draw


def subdivide_sources(plan: LowRankPlan, gradient: Cost, count: int, rng: np.random.Generator) -> LowRankPlan:
    """Halve the most scattered source state until there are `count`.

    A cell is described by its costs to the targets' states, so this works for every kind of cost.
    """
    profiles = gradient.apply(plan.members[1])
    if profiles.shape[1] > 1:
        profiles -= profiles.mean(1, keepdim=True)
    columns = list(plan.q.T)
    rows = list(plan.latent)
    cuts = [_cut(column, profiles, rng) for column in columns]
    while len(columns) < count:
        state = max(range(len(cuts)), key=lambda k: cuts[k][0])
        _, axis, threshold = cuts.pop(state)
        column, row = columns.pop(state), rows.pop(state)
        above = profiles @ axis > threshold
        for half in (column * above, column * ~above):
            columns.append(half)
            rows.append(row * (half.sum() * reciprocal(column.sum())))
            cuts.append(_cut(half, profiles, rng))
    return LowRankPlan(torch.stack(columns).T, plan.r, torch.stack(rows))


def _cut(mass: Tensor, profiles: Tensor, rng: np.random.Generator) -> tuple[float, Tensor, Tensor]:
    """Return a state's scatter along its first principal axis, the axis, and the state's mean on it."""
    rows, weights = draw(mass, 1000, rng)
    mean = weights @ profiles[rows]
    centred = profiles[rows] - mean
    variances, axes = torch.linalg.eigh((centred.T @ (centred * weights[:, None])).cpu())
    axis = axes[:, -1].to(profiles)
    return float(variances[-1]) * float(mass.sum()), axis, mean @ axis
