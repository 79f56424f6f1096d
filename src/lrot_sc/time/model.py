"""The latent states of each time, and the drift and the entropy of the steps between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lrot_sc._utils.arrays import Array, as_tensor, reciprocal
from lrot_sc._utils.kmeans import fit_centres, nearest_centre
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._utils.neighbors import find_populations, nearest
from lrot_sc._utils.sizes import CELLS_A_STATE, PROBED_CELLS
from lrot_sc.ot.factored_costs import squared_distances
from lrot_sc.ot.scaling import ROUGH_ERROR, entropic_plan, floored_exp_, safe_log
from lrot_sc.ot.shift import common_shift

# The cells around a centre that show its noise. A time with no more cells than this shows none.
_NEIGHBORS = 5


@dataclass(frozen=True)
class States:
    """Each cell's state, and where the states lie. Distances are squared."""

    labels: Tensor
    centres: Tensor
    denoised: Tensor  # the mean of the cells around each centre that differ from it by no more than noise
    noise: Tensor  # the distance from each centre to its neighbours
    uncertainty: Tensor  # what is left of that in the denoised centre
    scatter: float  # the typical distance of a cell from its centre
    populations: Tensor  # states that no gap divides have one number
    influence: Tensor  # on means and variances: 1, or less for a state that lies far from all others

    def mean(self, masses: Tensor) -> Tensor:
        """Return the mean of the cells, given the states' masses."""
        return (masses * self.influence) @ self.centres / (masses @ self.influence)

    def variance(self, masses: Tensor) -> float:
        """Return the cells' mean squared distance from their mean."""
        return _variance(self.centres, masses[None] * self.influence) + self.scatter

    def signal(self, masses: Tensor) -> float:
        """Return the same without the noise. With a row of masses for each group, it is that within the groups."""
        return _variance(self.denoised, torch.atleast_2d(masses) * self.influence)


def _variance(points: Tensor, masses: Tensor) -> float:
    means = masses @ points * reciprocal(masses.sum(1))[:, None]
    return float((masses * squared_distances(means, points).dense()).sum() / masses.sum())


def state_count(n_cells: int) -> int:
    """Return enough states for a population of about the square root of the cells to get several."""
    return min(n_cells, max(256, min(round(8 * n_cells**0.5), 2000)))


def find_states(features: Any, rows: Array, count: int, rng: np.random.Generator, device: torch.device) -> States:
    """Place at most `count` states by k-means on a sample of `rows`, and give every cell the nearest."""
    rows = np.sort(rng.permutation(rows)[: CELLS_A_STATE * count])
    sample = as_tensor(np.asarray(features[rows]), "features").to(device, torch.float32)
    ones = sample.new_ones(len(sample))
    centres = sample if len(sample) <= count else fit_centres(sample, ones, count, rng, steps=2)
    used, labels = nearest_centre(sample, centres).unique(return_inverse=True)
    centres = centres[used]
    scatter = float((sample - centres[labels]).square().sum(1).median())

    # Far out is beyond three times the radius that holds nine cells in ten.
    squares = (centres - sample.median(0).values).square().sum(1)
    far_out = 9 * (squares[labels].quantile(0.9) + scatter)
    influence = torch.where(squares > far_out, far_out / squares, 1).clamp(min=1e-20)

    # A small cell type may be a single state. Its noise then shows in its cells, and not in the next state.
    distances = squared_distances(centres, centres).dense()
    is_same = torch.eye(len(centres), dtype=torch.bool, device=device)
    to_states = distances.masked_fill(is_same, torch.inf).amin(1)
    to_cells = nearest(sample, centres, _NEIGHBORS)[0][:, -1].square()
    noise = to_states.minimum(to_cells).minimum(far_out).clamp(min=0) * (len(sample) > _NEIGHBORS)
    are_alike = is_same | (distances <= 2 * noise.sqrt().outer(noise.sqrt()))
    around = are_alike * labels.bincount().to(centres)
    denoised = around @ centres / around.sum(1, keepdim=True)
    uncertainty, populations = noise / are_alike.sum(1), find_populations(centres, rng)
    labels = _nearest_states(features, centres)
    return States(labels, centres, denoised, noise, uncertainty, scatter, populations, influence)


def _nearest_states(features: Any, centres: Tensor) -> Tensor:
    """Pass the cells through the device in blocks."""
    if isinstance(features, LazyMatrix):
        parts = features.each(partial(_nearest_in_block, centres.cpu()))
    else:
        runs = blocks(len(features), 8 * features.shape[1], block_bytes=LARGE_BLOCK_BYTES, device=centres.device)
        parts = [_nearest_in_block(centres, features[rows]) for rows in runs]
    return torch.cat(parts).to(centres.device)


def _nearest_in_block(centres: Tensor, block: Any) -> Tensor:
    return nearest_centre(as_tensor(block, "features").to(centres), centres)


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


# A clone speaks for the states within about this squared distance of its cells, in mean costs.
_BANDWIDTH = 0.05
# The coupling that the features give weighs as much as this many clones.
_PRIOR_CLONES = 0.3


def fit_clones(step: Step, cost: Tensor, earlier: sp.csr_matrix, later: sp.csr_matrix) -> tuple[Step, Tensor]:
    """Return the step with the likeliest epsilon, and the cost lowered where more clones flow than it expects.

    The matrices count each time's cells by state and clone. A clone that both times have shows a flow. One that is seen
    only later still shows which states share an ancestor, as in CoSpar (Wang et al. 2022). Each counts once.
    """
    n_earlier, n_later = np.ravel(earlier.sum(0)), np.ravel(later.sum(0))
    flows = earlier @ sp.diags(1 / np.maximum(n_earlier * n_later, 1)) @ later.T
    per_pair = (n_earlier == 0) / np.maximum(n_later * (n_later - 1), 1)
    sisters = later @ sp.diags(per_pair) @ later.T - sp.diags(later @ per_pair)
    flows, sisters = (torch.from_numpy(counts.toarray()).to(cost) for counts in (flows, sisters))

    def log_posterior(power: int) -> float:
        latent = replace(step, epsilon=2.0**power * step.epsilon).coupling(cost)
        # One barcode in a hundred may be wrong, and then says nothing. The prior keeps a few clones from deciding.
        chances = (latent * reciprocal(latent.sum(1))[:, None]).lerp(latent.sum(0), 0.01)
        return float((flows * safe_log(chances)).sum() + (sisters * safe_log(latent.T @ chances)).sum()) - power**2

    step = replace(step, epsilon=2.0 ** max(range(-3, 4), key=log_posterior) * step.epsilon)
    expected = step.coupling(cost)
    # Barcodes are not read equally often in all states.
    expected *= (flows.sum(1) * reciprocal(expected.sum(1)))[:, None]
    expected *= flows.sum(0) * reciprocal(expected.sum(0))
    first, second = (
        floored_exp_(squared_distances(side.denoised, side.denoised).dense() / (-_BANDWIDTH * step.unit))
        for side in (step.sources, step.targets)
    )
    observed, expected = (first @ counts @ second + _PRIOR_CLONES for counts in (flows, expected))
    return step, cost - step.epsilon * (observed / expected).log()
