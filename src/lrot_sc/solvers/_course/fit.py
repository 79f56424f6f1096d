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
from lrot_sc.numerics.scaling import ROUGH_ERROR, entropic_plan, floored_exp_
from lrot_sc.solvers._course.states import States
from lrot_sc.solvers._shared.shift import common_shift

# In mean costs: epsilon without a gain in variance, and what a course adds to it if it gains all of its variance.
_LEAST_EPSILON, _EPSILON_OF_GAIN = 0.02, 0.4
# Even tenfold growth costs less than crossing a gap. Every cell has an ancestor, so the later marginal nearly holds.
_MOST_SOURCE_PENALTY, _TARGET_PENALTY = 0.2, 9.0
# A partner lies within this share of the average distance. A pair that gains all of its variance adds the second.
_REACH, _REACH_OF_GAIN = 0.4, 0.5
# A state that lies within this share of the mean cost of the next time has not been missed there.
_LEAST_MISS = 0.1
_MOST_ROUNDS = 10
_MOST_PASSES = 2000


@dataclass(frozen=True)
class Step:
    """Two times of a course, and the parameters of the coupling between their states."""

    sources: States
    targets: States
    weights: tuple[Tensor, Tensor]  # of the states; 0 for one that has no partner
    drift: Tensor
    epsilon: float = _LEAST_EPSILON

    @classmethod
    def between(cls, sources: States, targets: States, a: Tensor, b: Tensor) -> Self:
        """Start from the shift that matched states have in common, and leave out the states that have no partner."""
        drift = common_shift(*(side.centres[:: len(side.centres) // PROBED_CELLS + 1] for side in (sources, targets)))
        before, after = sources.signal(a), targets.signal(b)
        reach = _REACH + _REACH_OF_GAIN * (1 - before / after if after > before else 0)
        weights = []
        for own, other, ours, theirs, shift in (sources, targets, a, b, drift), (targets, sources, b, a, -drift):
            average = (own.denoised + shift - other.mean(theirs)).square().sum(1) + other.variance(theirs)
            # A cell may move as far again as all cells drift.
            weights.append(_kept(ours, _gaps(own, other, theirs, shift) <= reach * average + drift @ drift))
        return cls(sources, targets, (weights[0], weights[1]), drift)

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

    def coupling(self, cost: Tensor) -> Tensor:
        """Return the latent coupling under these parameters, as exactly as fitting them needs."""
        return latent_coupling(cost, self.weights, self.epsilon, self.penalties, ROUGH_ERROR)[0]


def without_missed(first: Step, second: Step) -> tuple[Step, Step]:
    """Leave out the types that the time between two steps has missed: they resemble the time beyond it much more."""
    (a, middle), (middle_again, b) = first.weights, second.weights

    def seen(states: States, weights: Tensor, drift: Tensor, beyond: States, theirs: Tensor, total: Tensor) -> Tensor:
        limit = 2 * _gaps(states, beyond, theirs, total).clamp(min=0) + _LEAST_MISS * first.unit + drift @ drift
        return _kept(weights, _gaps(states, first.targets, middle + middle_again, drift) <= limit)

    total = first.drift + second.drift
    sources = seen(first.sources, a, first.drift, second.targets, b, total)
    targets = seen(second.targets, b, -second.drift, first.sources, a, -total)
    return replace(first, weights=(sources, middle)), replace(second, weights=(middle_again, targets))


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
    cost: Tensor, weights: Sequence[Tensor], epsilon: float, rho: tuple[float, float], tolerance: float
) -> tuple[Tensor, float]:
    """Return the unbalanced entropic coupling, of mass 1, and the error at which its scaling ended."""
    rows, columns = weights[0].nonzero(), weights[1].nonzero()[:, 0]
    a, b = (own[own > 0] / own.sum() for own in weights)
    logs, error = entropic_plan(cost[rows, columns], (a, b), epsilon, rho, tolerance=tolerance, max_iter=_MOST_PASSES)
    return torch.zeros_like(cost).index_put_((rows, columns), floored_exp_(logs)), error


def _kept(weights: Tensor, has_partner: Tensor) -> Tensor:
    """Return the weights of the states that have a partner, or all weights if none has."""
    return weights * has_partner if weights[has_partner].any() else weights


def _gaps(states: States, others: States, weights: Tensor, drift: Tensor) -> Tensor:
    """Return each state's distance to the nearest of the others, beyond what is left of its noise."""
    return squared_distances(states.denoised + drift, others.denoised[weights > 0]).dense().amin(1) - states.uncertainty


def _drift_and_spread(step: Step) -> tuple[Tensor, float]:
    """Return the coupling's mean displacement, and the log of the factor by which the variance grows.

    Only what a population's descendants gain among themselves counts. Populations that move apart decide nothing.
    """
    sources, targets, (a, b) = step.sources, step.targets, step.weights
    latent = step.coupling(step.cost())
    sent = latent.sum(1)
    members = one_hot(sources.populations).T.to(latent)
    gained = targets.signal(members @ latent) - sources.signal(members * sent)
    # Growth changes the ancestors' variance, but not their noise.
    before = max(sources.variance(a) - sources.signal(a), 0) + sources.signal(sent)
    floor = 1e-6 * step.unit
    return targets.mean(b) - sources.mean(sent), math.log((max(before + gained, 0) + floor) / (before + floor))
