"""Fits the drift of each pair of times and the blur of the whole course."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.sizes import PROBED_CELLS
from lrot_sc.costs._points import squared_distances
from lrot_sc.numerics.scaling import CLOSE_ERROR, ROUGH_ERROR, entropic_plan, floored_exp_
from lrot_sc.solvers._course.states import States
from lrot_sc.solvers._shared.shift import common_shift

# epsilon, in mean costs, of a course that gains no variance.
_LEAST_EPSILON = 0.02
# What is added to it over a whole course that gains all of its variance.
_EPSILON_OF_GAIN = 0.4
# The penalty on the later cells' marginal, in mean costs. Every cell has an ancestor, so it nearly holds.
_TARGET_PENALTY = 9.0
# A state has no partner if the nearest is more than this share as far as the average one.
_REACH = 0.4
# What is added to that share for a pair that gains all of its variance. Cells that spread out reach new places.
_REACH_OF_GAIN = 0.5
_MOST_ROUNDS = 10
_MOST_PASSES = 2000


@dataclass(frozen=True)
class Step:
    """Two times of a course, and the parameters of the coupling between their states."""

    sources: States
    targets: States
    weights: tuple[Tensor, Tensor]  # of the states
    has_partner: tuple[Tensor, Tensor]
    drift: Tensor
    unit: float  # the mean cost
    epsilon: float = _LEAST_EPSILON

    @classmethod
    def between(cls, sources: States, targets: States, a: Tensor, b: Tensor) -> Self:
        """Start from the shift that matched states have in common, and find the states that have no partner."""
        drift = common_shift(*(side.centres[:: len(side.centres) // PROBED_CELLS + 1] for side in (sources, targets)))
        before, after = sources.signal(a), targets.signal(b)
        gain = 1 - before / after if after > before else 0
        reach = _REACH + _REACH_OF_GAIN * gain
        has_partner = _is_near(sources, targets, b, drift, reach), _is_near(targets, sources, a, -drift, reach)
        if not ((a * has_partner[0]).any() and (b * has_partner[1]).any()):
            has_partner = a > 0, b > 0
        a, b = a * has_partner[0], b * has_partner[1]
        offset = sources.mean(a) + drift - targets.mean(b)
        unit = sources.variance(a) + targets.variance(b) + float(offset.square().sum())
        return cls(sources, targets, (a, b), has_partner, drift, unit or 1.0)

    @property
    def penalties(self) -> tuple[float, float]:
        """The weights of the marginals' KL penalties. The less cells move, the more a change of shares is growth."""
        return (5 * self.epsilon) ** 2, _TARGET_PENALTY

    def cost(self) -> Tensor:
        """Return the cost between the states, in mean costs. As much of a distance as noise explains is free."""
        cost = squared_distances(self.sources.denoised + self.drift, self.targets.centres).dense()
        return cost.sub_(cost.amin(1).minimum(self.sources.noise)[:, None]).div_(self.unit)


def fit_course(steps: Sequence[Step], gaps: Sequence[float], duration: float) -> list[Step]:
    """Return the steps with their drifts and epsilons. `gaps` has the time that each takes.

    The couplings and these parameters are found in turn. The first couplings are narrow, so they explain by growth
    whatever growth can explain. The variance that is left to be gained widens the next ones.
    """
    gain = 0.0
    for _ in range(_MOST_ROUNDS):
        drifts, log_ratios = zip(*map(_drift_and_spread, steps), strict=True)
        before, gain = gain, -math.expm1(-max(np.sum(log_ratios) * duration / sum(gaps), 0))
        steps = [
            replace(step, drift=drift, epsilon=_LEAST_EPSILON + _EPSILON_OF_GAIN * gain * gap / duration)
            for step, drift, gap in zip(steps, drifts, gaps, strict=True)
        ]
        if abs(gain - before) < 0.01:
            break
    return list(steps)


def latent_coupling(
    cost: Tensor,
    weights: tuple[Tensor, Tensor],
    epsilon: float,
    penalties: tuple[float, float],
    tolerance: float = CLOSE_ERROR,
) -> tuple[Tensor, float]:
    """Return the unbalanced entropic coupling, of mass 1, and the error at which its scaling ended."""
    a, b = (own / own.sum() for own in weights)
    rows, columns = a.nonzero(), b.nonzero()[:, 0]
    logs, error = entropic_plan(
        cost[rows, columns], (a[rows[:, 0]], b[columns]), epsilon, penalties, tolerance=tolerance, max_iter=_MOST_PASSES
    )
    return torch.zeros_like(cost).index_put_((rows, columns), floored_exp_(logs)), error


def _is_near(states: States, others: States, weights: Tensor, drift: Tensor, reach: float) -> Tensor:
    """Flag the states that have a partner among the others. A cell may move as far again as all cells drift."""
    moved = states.denoised + drift
    nearest = squared_distances(moved, others.denoised[weights > 0]).dense().amin(1)
    average = (moved - others.mean(weights)).square().sum(1) + others.variance(weights)
    return nearest - states.uncertainty - drift.square().sum() <= reach * average


def _drift_and_spread(step: Step) -> tuple[Tensor, float]:
    """Return the coupling's mean displacement, and the log of the descendants' variance over their ancestors'."""
    latent = latent_coupling(step.cost(), step.weights, step.epsilon, step.penalties, ROUGH_ERROR)[0]
    sources, targets, sent, (a, b) = step.sources, step.targets, latent.sum(1), step.weights
    # Growth changes the ancestors' variance, but not their noise.
    before = max(sources.variance(a) + sources.signal(sent) - sources.signal(a), 0)
    floor = 1e-6 * step.unit
    return targets.mean(b) - sources.mean(sent), math.log((targets.variance(b) + floor) / (before + floor))
