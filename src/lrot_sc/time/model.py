"""The model behind `LatentTransport`: the states of each time, and the drift and entropy of the steps between them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from lrot_sc._utils.arrays import Array, as_tensor, median, reciprocal
from lrot_sc._utils.kmeans import fit_centres, nearest_centre, nearest_centres_of_cells
from lrot_sc._utils.neighbors import find_populations, nearest
from lrot_sc.ot.factored_costs import squared_distances
from lrot_sc.ot.scaling import ROUGH_ERROR, entropic_plan, floored_exp_, safe_log
from lrot_sc.ot.shift import common_shift

# A state's noise is the distance to its centre's k-th nearest cell. It is 0 in a time of at most k cells.
_NOISE_NEIGHBORS = 5
# By default a time has this many states per square root of its cells, within the two limits.
_STATES_PER_ROOT, _FEWEST_STATES, _MOST_STATES = 8, 256, 2000
# k-means sees this many cells for each state.
_SAMPLED_CELLS_PER_STATE = 20
# A state is an outlier if it lies beyond this many times the radius that holds 90% of the cells.
_OUTLIER_RADII = 3
# The first estimate of the drift compares all pairs of states, so it takes at most this many of each time.
_MOST_DRIFT_STATES = 1000

# In mean costs: epsilon without a gain in variance, and what a course adds to it if it gains all of its variance.
_LEAST_EPSILON, _EPSILON_OF_GAIN = 0.02, 0.4
# The KL penalty on the earlier marginal is the square of this many epsilons.
_SOURCE_PENALTY_EPSILONS = 5
# That penalty is capped, so that even tenfold growth costs less than moving to another population. Every cell has an
# ancestor, so the penalty on the later marginal is high.
_MOST_SOURCE_PENALTY, _TARGET_PENALTY = 0.2, 9.0
# A partner lies within this share of the average distance. A pair that gains all of its variance adds the second.
_REACH, _REACH_OF_GAIN = 0.4, 0.5
# A state that lies within this share of the mean cost of the next time has not been missed there.
_LEAST_MISSED_DISTANCE = 0.1
# Couplings and parameters are updated in turn until the gain in variance changes by less than the tolerance.
_MOST_ROUNDS, _GAIN_TOLERANCE = 10, 0.01
MOST_SCALING_ITERATIONS = 2000

# The flows of clones are smoothed over the states within about this squared distance, in mean costs.
_CLONE_BANDWIDTH = 0.05
# The coupling that the features give weighs as much as this many clones.
_PRIOR_CLONES = 0.3
# The share of the barcodes that are taken to be wrong. These say nothing about descent.
_BARCODE_ERROR_RATE = 0.01
# Clones may halve or double epsilon up to this many times.
_MOST_DOUBLINGS = 3


@dataclass(frozen=True)
class TimeStates:
    """The latent states of one time: each cell's state, and where the states lie. All distances are squared."""

    labels: Tensor
    centres: Tensor
    denoised: Tensor  # the mean of the cells around each centre that differ from it by no more than noise
    noise: Tensor  # the distance from each centre to its neighbours
    uncertainty: Tensor  # the noise that is left in the denoised centre
    scatter: float  # the typical distance of a cell from its centre
    populations: Tensor  # each state's population: a set of states with no gap between them
    influence: Tensor  # each state's weight in means and variances: 1, or less for an outlier

    def mean(self, masses: Tensor) -> Tensor:
        """Return the mean of the cells, given the states' masses."""
        return (masses * self.influence) @ self.centres / (masses @ self.influence)

    def variance(self, masses: Tensor) -> float:
        """Return the cells' mean squared distance from their mean."""
        return _variance(self.centres, masses[None] * self.influence) + self.scatter

    def denoised_variance(self, masses: Tensor) -> float:
        """Return the variance of the denoised centres; with a row of masses for each group, that within the groups."""
        return _variance(self.denoised, torch.atleast_2d(masses) * self.influence)


def _variance(points: Tensor, masses: Tensor) -> float:
    means = masses @ points * reciprocal(masses.sum(1))[:, None]
    return float((masses * squared_distances(means, points).dense()).sum() / masses.sum())


def state_count(n_cells: int) -> int:
    """Return the default number of states. A population of about `sqrt(n_cells)` cells then gets several."""
    return min(n_cells, max(_FEWEST_STATES, min(round(_STATES_PER_ROOT * n_cells**0.5), _MOST_STATES)))


def find_states(
    features: Any, rows: Array, n_states: int, rng: np.random.Generator, device: torch.device
) -> TimeStates:
    """Place at most `n_states` states by k-means on a sample of `rows`, and assign every cell to the nearest."""
    rows = np.sort(rng.permutation(rows)[: _SAMPLED_CELLS_PER_STATE * n_states])
    sample = as_tensor(np.asarray(features[rows]), "features").to(device, torch.float32)
    ones = sample.new_ones(len(sample))
    centres = sample if len(sample) <= n_states else fit_centres(sample, ones, n_states, rng, steps=2)
    used, labels = nearest_centre(sample, centres).unique(return_inverse=True)
    centres = centres[used]
    scatter = float((sample - centres[labels]).square().sum(1).median())

    squares = (centres - median(sample, 0)).square().sum(1)
    outlier_limit = _OUTLIER_RADII**2 * (squares[labels].quantile(0.9) + scatter)
    influence = torch.where(squares > outlier_limit, outlier_limit / squares, 1).clamp(min=1e-20)

    # A small cell type may be a single state. Its noise is then the distance to its cells, not to the next state.
    distances = squared_distances(centres, centres).dense()
    is_same = torch.eye(len(centres), dtype=torch.bool, device=device)
    to_states = distances.masked_fill(is_same, torch.inf).amin(1)
    to_cells = nearest(sample, centres, _NOISE_NEIGHBORS)[0][:, -1].square()
    noise = to_states.minimum(to_cells).minimum(outlier_limit).clamp(min=0) * (len(sample) > _NOISE_NEIGHBORS)
    are_alike = is_same | (distances <= 2 * noise.sqrt().outer(noise.sqrt()))
    alike_sizes = are_alike * labels.bincount().to(centres)
    denoised = alike_sizes @ centres / alike_sizes.sum(1, keepdim=True)
    uncertainty, populations = noise / are_alike.sum(1), find_populations(centres, rng)
    labels = nearest_centres_of_cells(features, centres)
    return TimeStates(labels, centres, denoised, noise, uncertainty, scatter, populations, influence)


@dataclass(frozen=True)
class Step:
    """Two times of a course, and the parameters of the coupling between their states."""

    sources: TimeStates
    targets: TimeStates
    weights: tuple[Tensor, Tensor]  # of the states; 0 for one that has no partner
    drift: Tensor
    epsilon: float = _LEAST_EPSILON

    @classmethod
    def between(cls, sources: TimeStates, targets: TimeStates, a: Tensor, b: Tensor) -> Self:
        """Start from the shift that matched states have in common, and leave out the states that have no partner."""
        subsamples = (side.centres[:: len(side.centres) // _MOST_DRIFT_STATES + 1] for side in (sources, targets))
        drift = common_shift(*subsamples)
        before, after = sources.denoised_variance(a), targets.denoised_variance(b)
        reach = _REACH + _REACH_OF_GAIN * (1 - before / after if after > before else 0)

        def has_partner(states: TimeStates, others: TimeStates, other_weights: Tensor, shift: Tensor) -> Tensor:
            offsets = states.denoised + shift - others.mean(other_weights)
            average = offsets.square().sum(1) + others.variance(other_weights)
            # Beyond the common drift, a cell may move by that length once more.
            return _distances_to_nearest(states, others, other_weights, shift) <= reach * average + drift @ drift

        weights = (
            _weights_with_partner(a, has_partner(sources, targets, b, drift)),
            _weights_with_partner(b, has_partner(targets, sources, a, -drift)),
        )
        return cls(sources, targets, weights, drift)

    @cached_property
    def unit(self) -> float:
        """The mean cost."""
        a, b = self.weights
        offset = self.sources.mean(a) + self.drift - self.targets.mean(b)
        return self.sources.variance(a) + self.targets.variance(b) + float(offset.square().sum()) or 1.0

    @property
    def penalties(self) -> tuple[float, float]:
        """The weights of the marginals' KL penalties. The less cells move, the more a change of shares is growth."""
        return min((_SOURCE_PENALTY_EPSILONS * self.epsilon) ** 2, _MOST_SOURCE_PENALTY), _TARGET_PENALTY

    def cost(self) -> Tensor:
        """Return the cost between the states, in mean costs, less the part of each row that noise explains."""
        cost = squared_distances(self.sources.denoised + self.drift, self.targets.centres).dense()
        return cost.sub_(cost.amin(1).minimum(self.sources.noise)[:, None]).div_(self.unit)

    def coupling(self, cost: Tensor) -> Tensor:
        """Return the latent coupling, with the loose tolerance that is enough for fitting the parameters."""
        return latent_coupling(cost, self.weights, self.epsilon, self.penalties, ROUGH_ERROR)[0]


def drop_missed_types(first: Step, second: Step) -> tuple[Step, Step]:
    """Leave out the types that the sample of the middle time missed.

    A state of the first or the last time is of such a type if it lies much nearer to the other of these two times than
    to the middle one.
    """
    (a, middle_in), (middle_out, b) = first.weights, second.weights

    def is_sampled(
        states: TimeStates, drift: Tensor, far: TimeStates, far_weights: Tensor, far_drift: Tensor
    ) -> Tensor:
        to_far = _distances_to_nearest(states, far, far_weights, far_drift).clamp(min=0)
        to_middle = _distances_to_nearest(states, first.targets, middle_in + middle_out, drift)
        return to_middle <= 2 * to_far + _LEAST_MISSED_DISTANCE * first.unit + drift @ drift

    total = first.drift + second.drift
    sources = _weights_with_partner(a, is_sampled(first.sources, first.drift, second.targets, b, total))
    targets = _weights_with_partner(b, is_sampled(second.targets, -second.drift, first.sources, a, -total))
    return replace(first, weights=(sources, middle_in)), replace(second, weights=(middle_out, targets))


def fit_course(steps: Sequence[Step], gaps: Sequence[float], duration: float) -> list[Step]:
    """Return the steps with their drifts and epsilons. `gaps` has the time that each takes.

    The couplings and these parameters are updated in turn. The first couplings have the smallest epsilon, so they
    explain as much as they can by growth. Any gain in variance that is left raises the epsilon of the next ones.
    """
    gain = 0.0
    for _ in range(_MOST_ROUNDS):
        drifts, log_ratios = zip(*map(_drift_and_log_gain, steps), strict=True)
        before, gain = gain, -math.expm1(-max(np.sum(log_ratios) * duration / sum(gaps), 0))
        steps = [
            replace(step, drift=drift, epsilon=_LEAST_EPSILON + _EPSILON_OF_GAIN * gain * gap / duration)
            for step, drift, gap in zip(steps, drifts, gaps, strict=True)
        ]
        if abs(gain - before) < _GAIN_TOLERANCE:
            break
    return list(steps)


def latent_coupling(
    cost: Tensor,
    weights: Sequence[Tensor],
    epsilon: float,
    rho: tuple[float, float],
    tolerance: float,
    max_iter: int = MOST_SCALING_ITERATIONS,
) -> tuple[Tensor, float]:
    """Return the unbalanced entropic coupling, of mass 1, and the error at which its scaling ended."""
    rows, columns = weights[0].nonzero(), weights[1].nonzero()[:, 0]
    a, b = (side[side > 0] / side.sum() for side in weights)
    logs, error = entropic_plan(cost[rows, columns], (a, b), epsilon, rho, tolerance=tolerance, max_iter=max_iter)
    return torch.zeros_like(cost).index_put_((rows, columns), floored_exp_(logs)), error


def _weights_with_partner(weights: Tensor, has_partner: Tensor) -> Tensor:
    """Return the weights of the states that have a partner, or all weights if none has."""
    return weights * has_partner if weights[has_partner].any() else weights


def _distances_to_nearest(states: TimeStates, others: TimeStates, weights: Tensor, drift: Tensor) -> Tensor:
    """Return each state's distance to the nearest other state that has weight, less the state's uncertainty."""
    return squared_distances(states.denoised + drift, others.denoised[weights > 0]).dense().amin(1) - states.uncertainty


def _drift_and_log_gain(step: Step) -> tuple[Tensor, float]:
    """Return the coupling's mean displacement, and the log of the factor by which the variance grows.

    Only the variance among the descendants of one population counts. Populations that move apart choose no fate.
    """
    sources, targets, (a, b) = step.sources, step.targets, step.weights
    latent = step.coupling(step.cost())
    sent = latent.sum(1)
    members = one_hot(sources.populations).T.to(latent)
    gained = targets.denoised_variance(members @ latent) - sources.denoised_variance(members * sent)
    # Growth changes the ancestors' variance, but not their noise.
    before = max(sources.variance(a) - sources.denoised_variance(a), 0) + sources.denoised_variance(sent)
    floor = 1e-6 * step.unit
    return targets.mean(b) - sources.mean(sent), math.log((max(before + gained, 0) + floor) / (before + floor))


def fit_clones(step: Step, cost: Tensor, earlier: sp.csr_matrix, later: sp.csr_matrix) -> tuple[Step, Tensor]:
    """Return the step with the most likely epsilon, and the cost lowered where more clones flow than expected.

    The matrices count each time's cells by state and clone. A clone that both times have shows a flow. One that is seen
    only later still shows which states share an ancestor, as in CoSpar (Wang et al. 2022). Each counts once.
    """
    n_earlier, n_later = np.ravel(earlier.sum(0)), np.ravel(later.sum(0))
    flows = earlier @ sp.diags(1 / np.maximum(n_earlier * n_later, 1)) @ later.T
    per_pair = (n_earlier == 0) / np.maximum(n_later * (n_later - 1), 1)
    sisters = later @ sp.diags(per_pair) @ later.T - sp.diags(later @ per_pair)
    flows, sisters = (torch.from_numpy(counts.toarray()).to(cost) for counts in (flows, sisters))

    def log_posterior(doublings: int) -> float:
        latent = replace(step, epsilon=2.0**doublings * step.epsilon).coupling(cost)
        # The last term is a Gaussian prior, which keeps a few clones from deciding epsilon.
        transitions = (latent * reciprocal(latent.sum(1))[:, None]).lerp(latent.sum(0), _BARCODE_ERROR_RATE)
        return (
            float((flows * safe_log(transitions)).sum() + (sisters * safe_log(latent.T @ transitions)).sum())
            - doublings**2
        )

    best = max(range(-_MOST_DOUBLINGS, _MOST_DOUBLINGS + 1), key=log_posterior)
    step = replace(step, epsilon=2.0**best * step.epsilon)
    expected = step.coupling(cost)
    # Barcodes are not read equally often in all states.
    expected *= (flows.sum(1) * reciprocal(expected.sum(1)))[:, None]
    expected *= flows.sum(0) * reciprocal(expected.sum(0))
    source_kernel, target_kernel = (
        floored_exp_(squared_distances(side.denoised, side.denoised).dense() / (-_CLONE_BANDWIDTH * step.unit))
        for side in (step.sources, step.targets)
    )
    observed, expected = (source_kernel @ counts @ target_kernel + _PRIOR_CLONES for counts in (flows, expected))
    return step, cost - step.epsilon * (observed / expected).log()
