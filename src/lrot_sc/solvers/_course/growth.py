"""How much each population grows. Within one, cells move; across a gap, shares change."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from lrot_sc.costs._points import squared_distances
from lrot_sc.numerics.kmeans import group_means
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.numerics.populations import find_populations
from lrot_sc.numerics.scaling import entropic_plan, floored_exp_
from lrot_sc.solvers._course.states import States

# A population with no counterpart keeps this share of its weight, so that later steps stay finite. That is a tenth of
# what makes its cells unmatched.
_TRACE = 1e-4


class Growth(NamedTuple):
    """The states' populations, and the marginals that their growth leads to."""

    populations: tuple[Tensor, Tensor]
    marginals: tuple[Tensor, Tensor]
    has_appeared: Tensor  # of each later state: whether no earlier population is within reach


def step_and_spacing(x: Tensor, y: Tensor) -> tuple[float, float]:
    """Return how much farther the median cell is from the other time than from its own, and the latter. Both squared.

    The smaller sample is farther from everything. That cancels between the two ways.
    """
    steps, spacings = [], []
    for own, other in ((x, y), (y, x)):
        queries = own[:: len(own) // 500 + 1]
        to_own = nearest(own, queries, 2)[0][:, -1].square()
        steps.append((nearest(other, queries, 1)[0][:, 0].square() - to_own).median())
        spacings.append(to_own.median())
    return max(float(sum(steps) / 2), 0.0), float(sum(spacings) / 2)


def populations_of(
    sources: States, targets: States, separation: float, step: float, rng: np.random.Generator
) -> list[Tensor]:
    """Return the population of each state of both times. A gap narrower than the squared `step` divides nothing."""
    labels = find_populations(torch.cat([sources.cells, targets.cells]), separation, rng)
    count = int(labels.max()) + 1
    centres = torch.cat([sources.centres, targets.centres])
    states = torch.cat([sources.states_of_cells, targets.states_of_cells + len(sources.centres)])
    of_states = (states * count + labels).bincount(minlength=len(centres) * count).view(-1, count).argmax(1)

    first, second = (squared_distances(centres, centres).dense() < step).nonzero().T
    are_linked = (of_states[first] * count + of_states[second]).bincount(minlength=count**2).view(count, count) > 0
    joined = torch.from_numpy(connected_components(are_linked.cpu().numpy(), directed=False)[1]).to(of_states)
    return list(joined[of_states].split([len(sources.centres), len(targets.centres)]))


def fit_growth(
    cost: Tensor, weights: tuple[Tensor, Tensor], populations: list[Tensor], step: float, drift: float, reach: float
) -> Growth:
    """Return the marginals of an unbalanced plan between whole populations, spread over their states.

    Its cost is the width of the gap between two populations. The later ones are held, and the penalty on the earlier
    ones is the typical `step`, so a gap much wider than that is left to growth. A population has no counterpart if the
    nearest is more than `reach` steps away.

    One population alone cannot tell a common `drift` from its own movement, so then the drift is a part of the step.
    """
    names, labels = zip(*(own.unique(return_inverse=True) for own in populations), strict=True)
    gaps = torch.minimum(_gaps(cost, labels, weights[1]), _gaps(cost.T, labels[::-1], weights[0]).T)
    gaps = (gaps - cost.amin(0).median()).clamp(min=0)
    is_same = names[0][:, None] == names[1]
    gaps = gaps.masked_fill(is_same, 0)
    step += drift * (int(is_same.sum()) <= 1)

    totals = [own.new_zeros(len(names[side])).index_add_(0, labels[side], own) for side, own in enumerate(weights)]
    is_near = (gaps < reach * step) & (totals[0][:, None] > 0) & (totals[1] > 0)
    if not is_near.any():
        return Growth((labels[0], labels[1]), weights, torch.zeros_like(labels[1], dtype=torch.bool))
    a, b = (total * torch.where(is_near.any(axis), 1, _TRACE) for total, axis in zip(totals, (1, 0), strict=True))
    a, b = a / a.sum(), b / b.sum()
    sent = floored_exp_(entropic_plan(gaps / step, (a, b), 0.1, (1.0, torch.inf))[0]).sum(1)
    sent = torch.where(is_near.any(1), sent.maximum(_TRACE * a), a)
    first, second = (
        own * (new / old.clamp(min=1e-30))[label]
        for own, new, old, label in zip(weights, (sent, b), totals, labels, strict=True)
    )
    return Growth((labels[0], labels[1]), (first / first.sum(), second / second.sum()), ~is_near.any(0)[labels[1]])


def _gaps(cost: Tensor, labels: tuple[Tensor, ...], weights: Tensor) -> Tensor:
    """Return the mean cost from the states of each column's population to the nearest of each row's."""
    rows, columns = labels
    least = cost.new_full((int(rows.max()) + 1, cost.shape[1]), torch.inf)
    least.scatter_reduce_(0, rows[:, None].expand_as(cost), cost, "amin")
    return group_means(least.T, weights + 1e-20, columns, int(columns.max()) + 1).T
