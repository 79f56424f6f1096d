"""Fits the drift of each pair of times and the blur of the whole course."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lrot_sc._core.sizes import PROBED_CELLS
from lrot_sc.costs._points import squared_distances
from lrot_sc.numerics.scaling import CLOSE_ERROR, ROUGH_ERROR, entropic_plan, floored_exp_
from lrot_sc.solvers._course.states import States
from lrot_sc.solvers._shared.shift import common_shift

# epsilon, in mean costs, of a course that gains no variance.
_LEAST_EPSILON = 0.02
# What is added to it over a whole course that gains all of its variance.
_EPSILON_OF_GAIN = 0.4
# The penalty on the earlier cells' marginal stays below this, so that even tenfold growth costs less than a gap.
_MOST_SOURCE_PENALTY = 0.2
# The penalty on the later cells' marginal, in mean costs. Every cell has an ancestor, so it nearly holds.
_TARGET_PENALTY = 9.0
# A state has no partner if the nearest is more than this share as far as the average one.
_REACH = 0.4
# What is added to that share for a pair that gains all of its variance. Cells that spread out reach new places.
_REACH_OF_GAIN = 0.5
# A state that lies within this share of the mean cost of the next time has not been missed there.
_LEAST_MISS = 0.1
_MOST_ROUNDS = 10
_MOST_PASSES = 2000


@dataclass(frozen=True)
class Step:
    """Two times of a course, and the parameters of the coupling between their states."""

    sources: States
    targets: States
    given: tuple[Tensor, Tensor]  # the states' weights
    has_partner: tuple[Tensor, Tensor]
    drift: Tensor
    epsilon: float = _LEAST_EPSILON

    @classmethod
    def between(cls, sources: States, targets: States, a: Tensor, b: Tensor) -> Self:
        """Start from the shift that matched states have in common, and leave out the states that have no partner."""
        drift = common_shift(*(side.centres[:: len(side.centres) // PROBED_CELLS + 1] for side in (sources, targets)))
        before, after = sources.signal(a), targets.signal(b)
        reach = _REACH + _REACH_OF_GAIN * (1 - before / after if after > before else 0)
        # A cell may move as far again as all cells drift.
        is_near = []
        for own, other, weights, shift in (sources, targets, b, drift), (targets, sources, a, -drift):
            average = (own.denoised + shift - other.mean(weights)).square().sum(1) + other.variance(weights)
            is_near.append(_gaps(own, other, weights, shift) - drift.square().sum() <= reach * average)
        return cls(sources, targets, (a, b), (a > 0, b > 0), drift).keeping(*is_near)

    def keeping(self, sources: Tensor | bool, targets: Tensor | bool) -> Self:
        """Return the step in which only these states have a partner, unless that leaves a side empty."""
        first, second = self.has_partner[0] & sources, self.has_partner[1] & targets
        return replace(self, has_partner=(first, second)) if first.any() and second.any() else self

    @property
    def weights(self) -> tuple[Tensor, Tensor]:
        """The weights of the states that have a partner."""
        return self.given[0] * self.has_partner[0], self.given[1] * self.has_partner[1]

    @cached_property
    def unit(self) -> float:
        """The mean cost."""
        a, b = self.weights
        offset = self.sources.mean(a) + self.drift - self.targets.mean(b)
        return self.sources.variance(a) + self.targets.variance(b) + float(offset.square().sum()) or 1.0

    @property
    def penalties(self) -> tuple[float, float]:
        """The weights of the marginals' KL penalties. The less cells move, the more a change of shares is growth."""
        return min((5 * self.epsilon) ** 2, _MOST_SOURCE_PENALTY), _TARGET_PENALTY

    def cost(self) -> Tensor:
        """Return the cost between the states, in mean costs. As much of a distance as noise explains is free."""
        cost = squared_distances(self.sources.denoised + self.drift, self.targets.centres).dense()
        return cost.sub_(cost.amin(1).minimum(self.sources.noise)[:, None]).div_(self.unit)


def without_missed(first: Step, second: Step) -> tuple[Step, Step]:
    """Leave out the types that the time between two steps has missed: they resemble the time beyond it much more."""
    earlier, middle, later = first.sources, first.targets, second.targets

    def is_seen(states: States, beyond: States, weights: Tensor, drifts: tuple[Tensor, Tensor], unit: float) -> Tensor:
        across = _gaps(states, beyond, weights, drifts[0] + drifts[1]).clamp(min=0)
        return (
            _gaps(states, middle, first.given[1], drifts[0]) - drifts[0].square().sum()
            <= 2 * across + _LEAST_MISS * unit
        )

    sources = is_seen(earlier, later, second.given[1], (first.drift, second.drift), first.unit)
    targets = is_seen(later, earlier, first.given[0], (-second.drift, -first.drift), second.unit)
    return first.keeping(sources, True), second.keeping(True, targets)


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


def _gaps(states: States, others: States, weights: Tensor, drift: Tensor) -> Tensor:
    """Return each state's distance to the nearest of the others, beyond what is left of its noise."""
    return squared_distances(states.denoised + drift, others.denoised[weights > 0]).dense().amin(1) - states.uncertainty


def _drift_and_spread(step: Step) -> tuple[Tensor, float]:
    """Return the coupling's mean displacement, and the log of the factor by which the variance grows.

    Only what a population's descendants gain among themselves counts. Populations that move apart decide nothing.
    """
    sources, targets, (a, b) = step.sources, step.targets, step.weights
    latent = latent_coupling(step.cost(), step.weights, step.epsilon, step.penalties, ROUGH_ERROR)[0]
    sent = latent.sum(1)
    members = one_hot(sources.populations).T.to(latent)
    gained = targets.signal_within(members @ latent) - sources.signal_within(members * sent)
    # Growth changes the ancestors' variance, but not their noise.
    before = max(sources.variance(a) - sources.signal(a), 0) + sources.signal(sent)
    floor = 1e-6 * step.unit
    return targets.mean(b) - sources.mean(sent), math.log((max(before + gained, 0) + floor) / (before + floor))
