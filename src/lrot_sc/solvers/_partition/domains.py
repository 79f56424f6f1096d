"""Spatial domains: transport of the nodes onto clusters, at a cost that is learnt from their neighbourhoods.

The cost from a node to a cluster is the Mahalanobis distance between the node's neighbourhood features and the
cluster's mean. An entropic plan with free masses under that cost, alternating with the means and the covariance, is
the EM of a Gaussian mixture. No one radius of neighbourhood suits all tissues, so several are fitted, and the plan is
their consensus.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc.couplings._plans.dense import DensePlan
from lrot_sc.numerics.kmeans import cluster
from lrot_sc.solvers._partition.block_model import Graph, neighbor_means
from lrot_sc.solvers._shared.solver import History, Solution, Stop

# These were tuned on the domains data that the manual reports.
# A view averages the features over these numbers of steps in the graph, and keeps this many principal components.
_VIEWS = (((1,), 15), ((2,), 15), ((1, 4), 30), ((1, 4, 9), 20), ((1, 4, 9), 30), ((2, 9), 20))
# Each view tries several starts for a few steps, and follows the best to its end.
_STARTS = 15
_TRIAL_STEPS = 12
# This share of the mean variance is added in every direction, so that no direction without noise decides alone.
_RIDGE = 0.01
# The mixtures are fitted on this many nodes.
_SAMPLE = 10_000
# A step that moves less than this share of the mass ends a fit. The limit only ends one that does not settle.
_MOVED = 1e-3
_MOST_STEPS = 500
# The share of a node's mass that follows its neighbours at the end, which lowers the confidence at boundaries.
_SMOOTHING = 0.4


@dataclass(frozen=True)
class Mixture:
    """Gaussians with one covariance, as a linear score for each cluster."""

    slopes: Tensor
    offsets: Tensor
    log_volume: float  # of the covariance

    @classmethod
    def of(cls, points: Tensor, shares: Tensor) -> Self:
        """Return the mixture that fits centred points with these shares in the clusters."""
        masses = shares.mean(0) + 1e-9
        means = shares.T @ points / (len(points) * masses[:, None])
        total = points.T @ points / len(points)
        ridge = _RIDGE * float(total.diagonal().mean()) or 1.0
        within = total - (means.T * masses) @ means + ridge * torch.eye(len(total))
        slopes = torch.linalg.solve(within, means.T)
        return cls(slopes, masses.log() - (means.T * slopes).sum(0) / 2, float(within.logdet()) / 2)

    def shares(self, points: Tensor) -> Tensor:
        """Return each point's shares in the clusters."""
        scores = torch.addmm(self.offsets, points, self.slopes)
        return scores.sub_(scores.amax(1, keepdim=True)).clamp_(min=-30).softmax(1)


@dataclass(frozen=True)
class Fit:
    """A mixture, the sample's shares under it, and minus its log-likelihood."""

    mixture: Mixture
    shares: Tensor
    value: float
    moved: float


def domains(graph: Graph, count: int, rng: np.random.Generator) -> Solution:
    """Return the consensus plan onto at most `count` clusters."""
    assert graph.features is not None
    features = graph.features
    n = len(features)
    count = min(count, n)
    rows = torch.from_numpy(np.sort(rng.permutation(n)[:_SAMPLE]))

    @cache
    def averaged(steps: int) -> Tensor:
        shorter = max((radius for radii, _ in _VIEWS for radius in radii if radius < steps), default=0)
        values = averaged(shorter).to(features) if shorter else features
        for _ in range(steps - shorter):
            values = neighbor_means(graph, values)
        return values.cpu()

    fits = []
    views = []
    for radii, n_comps in _VIEWS:
        # With more features than components, the later ones are mostly noise.
        parts = [averaged(steps)[:, :n_comps] if len(radii) == 1 else averaged(steps) for steps in radii]
        origin, axes = _principal_axes(torch.cat([part[rows] for part in parts], dim=1), n_comps)
        points = (torch.cat([part[rows] for part in parts], dim=1) - origin) @ axes
        starts = _starts(points, count, rng)
        best = min((_fit(points, start, _TRIAL_STEPS) for start in starts), key=lambda fit: fit.value)
        fits.append(_fit(points, best.shares, _MOST_STEPS))
        views.append((parts, origin, axes))

    # Each view's clusters are translated into the consensus's, so a node's shares say how many views agree.
    consensus = _consensus([fit.shares for fit in fits])
    shares = torch.zeros(n, count)
    history = History()
    for fit, (parts, origin, axes) in zip(fits, views, strict=True):
        blocks = axes.split([part.shape[1] for part in parts])
        points = sum(part @ block for part, block in zip(parts, blocks, strict=True)) - origin @ axes
        final = _fit(points[rows], consensus, 1)
        translation = fit.shares.T @ consensus * reciprocal(fit.shares.sum(0))[:, None]
        shares += (fit.mixture.shares(points) @ translation + final.mixture.shares(points)) / (2 * len(fits))
        history.add(objective=fit.value, marginal_error=0, criterion=fit.moved)
    shares = shares.to(graph.weights)
    shares = shares.lerp(neighbor_means(graph, shares), _SMOOTHING)
    shares *= graph.weights[:, None] / shares.sum(1, keepdim=True)
    converged = all(fit.moved < _MOVED for fit in fits)
    reason = f"a step moved less than {_MOVED:g} of the mass" if converged else "the nodes still changed clusters"
    return Solution(DensePlan(shares), Stop(converged, reason), history, float(np.mean([fit.value for fit in fits])))


def _principal_axes(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    origin = points.mean(0)
    centred = points - origin
    return origin, torch.linalg.eigh(centred.T @ centred).eigenvectors[:, -count:]


def _starts(points: Tensor, count: int, rng: np.random.Generator) -> Iterator[Tensor]:
    """Yield shares from k-means. Some see every axis at one scale, since the loudest axes may be noise."""
    spreads = points.var(0, correction=0)
    levelled = points * reciprocal(spreads + _RIDGE * spreads.mean()).sqrt()
    for number in range(_STARTS):
        seen = levelled if number % 3 == 2 else points
        yield torch.eye(count)[cluster(seen, points.new_ones(len(points)), count, rng, steps=10)]


def _fit(points: Tensor, shares: Tensor, most_steps: int) -> Fit:
    """Alternate between the mixture and the shares."""
    for _ in range(most_steps):
        mixture = Mixture.of(points, shares)
        previous, shares = shares, mixture.shares(points)
        moved = float((shares - previous).abs().sum()) / (2 * len(points))
        if moved < _MOVED:
            break
    masses = shares.mean(0)
    information = torch.xlogy(shares, shares).sum() / len(points) - torch.xlogy(masses, masses).sum()
    return Fit(mixture, shares, mixture.log_volume + float(information), moved)


def _consensus(partitions: list[Tensor]) -> Tensor:
    """Return the hard shares that agree best with all the partitions: k-means on them, from the most typical one."""
    from sklearn.metrics import adjusted_rand_score

    labels = [shares.argmax(1) for shares in partitions]
    found = max(labels, key=lambda own: sum(adjusted_rand_score(own.numpy(), other.numpy()) for other in labels))
    joined = torch.cat(partitions, dim=1)
    identity = torch.eye(partitions[0].shape[1])
    for _ in range(_TRIAL_STEPS):
        members = identity[found]
        found = torch.cdist(joined, members.T @ joined * reciprocal(members.sum(0))[:, None]).argmin(1)
    return identity[found]
