"""Spatial domains: a Gaussian mixture of the part of the features that neighbouring spots share.

The features become spatial factors, which are smoothed on the graph. The mixture is fitted to the smoothed factors, and
Ward's tree of small pieces of the section tells how many domains they support.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal, to_host
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.sizes import N_FOLDS, SAMPLE_SIZE
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.solver import Stop
from lrot_sc.partition.mixture import e_step, em_steps, fit_mixture, m_step, one_hot
from lrot_sc.partition.tree import levels, merge_tree

# Moran's I counts as a signal if it is this many standard errors above 0.
SIGNIFICANT_Z = 4
# The widest smoothing that is tried on held-out spots, in steps on the graph.
_MAX_DIFFUSION_STEPS = 12
# With more spots than this, one fold of the cross-validation is as good as all.
_SPOTS_FOR_ONE_FOLD = 10_000
# A piece has at least this many spots on average.
_MIN_PIECE_SIZE = 5
# One tree's gains depend on how k-means happened to cut the pieces, so those of several are averaged.
_N_TREES = 4
# The draws of the Bayesian bootstrap that give the spots' shares, and the steps of EM that refit the mixture to each.
_N_BOOTSTRAPS = 4
_REFIT_STEPS = 2


@dataclass(frozen=True)
class SpatialFactors:
    """The maximum autocorrelation factors of the features, after outliers are clipped."""

    graph: SparseMatrix
    degrees: Tensor
    values: Tensor
    weights: Tensor  # a column: 1 for a usual spot, and less for an outlier or one with hardly any counts
    autocorrelation: float  # the mean Moran's I of the whitened features
    null_error: float  # its standard error if the spots were shuffled
    relative_error: float  # the standard error of the factors' covariance between neighbours, as a share of it

    @classmethod
    def of(cls, graph: SparseMatrix, features: Tensor, weights: Tensor) -> SpatialFactors:
        """Find the factors from the covariance between neighbours, which a spot's independent noise does not enter."""
        centred = features - features.median(0).values
        radii = centred.norm(dim=1, keepdim=True)
        # Beside one large and tight domain all others lie far out, so at most a tenth of the spots count as outliers.
        limit = max(3 * float(radii.median()), float(radii.flatten().kthvalue(len(radii) * 9 // 10 + 1).values))
        shrinkage = ((limit or float(radii.max()) or 1.0) / radii).clamp(max=1)
        weights = (weights[:, None] * shrinkage.square()).clamp(min=1e-6)
        centred = centred * shrinkage
        centred = centred - (centred * weights).sum(0) / weights.sum()
        centred = centred / (float(centred.square().sum(1).mean().sqrt()) or 1)

        degrees = graph @ torch.ones_like(weights)
        weighted = centred * weights
        neighbor_covariance = weighted.T @ (graph @ weighted) / degrees.sum()
        covariance = weighted.T @ (weighted * degrees) / degrees.sum()
        axes, correlations, variances = _autocorrelation_axes(neighbor_covariance, covariance)
        total = float(variances.sum()) or 1.0
        error_of_one_axis = float((2 * graph.values.square().sum()).sqrt() / degrees.sum())
        null_error = error_of_one_axis * float(variances.norm()) / total
        relative_error = error_of_one_axis / max(float(correlations.clamp(min=0).norm()), 1e-9)
        autocorrelation = float(correlations.sum()) / total
        return cls(graph, degrees, centred @ axes, weights, autocorrelation, null_error, relative_error)

    def smoothed(self, weights: Tensor, reach: int) -> Tensor:
        """Return the factors diffused for a quarter of `reach`, which keeps thin layers, and for all of it."""
        steps = max(reach // 4, 1), reach
        found = {step: means for step, means in enumerate(self._diffuse(weights, reach), 1) if step in steps}
        return torch.cat([found[step] for step in steps], dim=1)

    def choose_reach(self, rng: np.random.Generator) -> int:
        """Return three times the steps of diffusion that predict held-out spots best, averaged over the factors.

        Prediction also follows the variation within a domain, so it smooths less than a domain needs.
        """
        folds = torch.from_numpy(rng.permutation(len(self.values)) % N_FOLDS).to(self.values.device)
        explained = self.values.new_zeros(_MAX_DIFFUSION_STEPS, self.values.shape[1])
        for fold in range(1 if len(folds) > _SPOTS_FOR_ONE_FOLD else N_FOLDS):
            is_held_out = folds == fold
            truth = (self.values * self.weights)[is_held_out]
            for step, means in enumerate(self._diffuse(self.weights * ~is_held_out[:, None], _MAX_DIFFUSION_STEPS)):
                predicted = means[is_held_out]
                products = (predicted * truth).sum(0).clamp(min=0)
                explained[step] += products.square() * reciprocal(predicted.square().sum(0))
        most_explained, best_steps = explained.max(0)
        importance = most_explained.sqrt() + 1e-30
        return round(3 * float(importance @ (best_steps + 1.0) / importance.sum()))

    def default_least_gain(self) -> float:
        """Return the share of the signal that one more domain must explain: five standard errors, within bounds."""
        return min(max(0.02, 5 * self.relative_error), 0.1)

    def explained(self, members: Tensor, together: Tensor) -> Tensor:
        """Return the share of the covariance between neighbours that the groups' means explain, for each grouping.

        `members` is spots x pieces. `together` is groupings x pieces x pieces, with a 1 for two pieces of one group.
        """
        values, members = self.values * self.weights, members * self.weights
        adjacent = self.graph @ members
        total = float((values * (self.graph @ values)).sum())
        sums, sizes = members.T @ self.values, members.sum(0)
        neighbor_sums, links = adjacent.T @ values, members.T @ adjacent
        means = together @ sums * reciprocal(together @ sizes)[..., None]
        return (means * (2 * neighbor_sums - links @ means)).sum((1, 2)) / max(total, 1e-30)

    def _diffuse(self, weights: Tensor, n_steps: int) -> Iterator[Tensor]:
        """Yield the weighted mean around each spot after each step. A spot counts as one of its neighbours."""
        state = torch.cat([self.values * weights, weights], dim=1)
        for _ in range(n_steps):
            state = (self.graph @ state).add_(state).div_(self.degrees + 1)
            yield state[:, :-1] * reciprocal(state[:, -1:])


def _autocorrelation_axes(neighbor_covariance: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the axes of positive autocorrelation, each scaled so that its variance is its Moran's I.

    So a direction counts by how much neighbours share it, however large its variance. Also return the Moran's I of all
    axes, and the variances after whitening, which its ridge keeps below 1 for faint directions.
    """
    # These matrices are tiny, and not every device can factor them.
    variances, axes = torch.linalg.eigh(covariance.cpu().double())
    whitening = axes / (variances.clamp(min=0) + 0.01 * variances.mean() + 1e-30).sqrt()
    correlations, rotation = torch.linalg.eigh(whitening.T @ neighbor_covariance.cpu().double() @ whitening)
    n_axes = max(int((correlations > 0).sum()), 1)
    spatial = (whitening @ rotation * correlations.clamp(min=1e-6).sqrt())[:, -n_axes:]
    return spatial.to(covariance), correlations, variances * whitening.square().sum(0)


def split_into_pieces(points: Tensor, labels: Tensor, n_pieces: int, rng: np.random.Generator) -> tuple[Tensor, Array]:
    """Cut each domain by k-means, in proportion to its size. Return each spot's piece, and each piece's domain."""
    pieces = torch.zeros_like(labels)
    piece_domains: list[int] = []
    for label in labels.unique().tolist():
        rows = (labels == label).nonzero()[:, 0]
        k = max(min(round(n_pieces * len(rows) / len(labels)), len(rows) // _MIN_PIECE_SIZE), 1)
        found = cluster(points[rows], points.new_ones(len(rows)), k, rng).unique(return_inverse=True)[1]
        pieces[rows] = len(piece_domains) + found
        piece_domains += [label] * (int(found.max()) + 1)
    return pieces, np.array(piece_domains)


def tree_and_evidence(
    factors: SpatialFactors, points: Tensor, pieces: Tensor, piece_domains: Array
) -> tuple[Array, Array]:
    """Return Ward's tree, in which each domain's pieces merge first, and what 1, 2, ... groups of it explain."""
    members = one_hot(pieces, len(piece_domains))
    sums = to_host(members.T @ points)

    def heights(products: Array, sizes: Array) -> Array:
        """One over the variance that a merge adds. Like a resolution, it falls from the first merge to the last."""
        mean_products = products / np.outer(sizes, sizes)
        squared_distances = np.add.outer(mean_products.diagonal(), mean_products.diagonal()) - 2 * mean_products
        return len(points) / np.maximum(squared_distances / np.add.outer(1 / sizes, 1 / sizes), 1e-9)

    tree = merge_tree(sums @ sums.T, to_host(members.sum(0)), piece_domains, heights)
    groups = torch.from_numpy(levels(tree)).to(pieces)
    return tree, to_host(factors.explained(members, (groups[:, :, None] == groups[:, None]).to(points)))


def choose_n_domains(
    factors: SpatialFactors, points: Tensor, least_gain: float, n_pieces: int, rng: np.random.Generator
) -> int:
    """Return the number of domains beyond which one more explains less than `least_gain`."""
    if factors.autocorrelation < SIGNIFICANT_Z * factors.null_error:
        return 1
    one_domain = torch.zeros(len(points), dtype=torch.long, device=points.device)
    curves = [
        tree_and_evidence(factors, points, *split_into_pieces(points, one_domain, n_pieces, rng))[1]
        for _ in range(_N_TREES)
    ]
    evidence = np.mean([curve[: min(map(len, curves))] for curve in curves], 0)
    return int(np.argmax(evidence / max(evidence.max(), 1e-9) - least_gain * np.arange(len(evidence)))) + 1


def fit_domains(
    factors: SpatialFactors, points: Tensor, n_domains: int, reach: int, rng: np.random.Generator
) -> tuple[Tensor, Stop]:
    """Return how often each spot falls into each domain when the spots are resampled, and whether EM converged.

    `points` are the factors, smoothed with this `reach`.
    """
    rows = _training_spots(factors, n_domains, rng)
    fitted, stop = fit_mixture(points[rows], n_domains, rng)
    # The fit to the data counts as much as all draws of the bootstrap together, and so decides the label.
    shares = e_step(points, m_step(points[rows], fitted)) / 2
    for _ in range(_N_BOOTSTRAPS):
        weights = torch.from_numpy(rng.exponential(size=(len(points), 1))).to(points)
        drawn = factors.smoothed(factors.weights * weights, reach)
        refitted = m_step(drawn[rows], em_steps(drawn[rows], fitted, _REFIT_STEPS))
        shares += e_step(drawn, refitted) / (2 * _N_BOOTSTRAPS)
    # A spot of little weight has its neighbours' domain, so its shares go up to nine tenths of the way to equal ones.
    return shares.lerp(torch.full_like(shares, 1 / n_domains), 0.9 * (1 - factors.weights)), stop


def _training_spots(factors: SpatialFactors, n_domains: int, rng: np.random.Generator) -> Tensor:
    """Return a sample of the spots of high weight, so that outliers and empty spots get no domain to themselves."""
    weights: Array = factors.weights[:, 0].cpu().numpy()
    rows = np.flatnonzero(weights > 0.5)
    if len(rows) < max(n_domains, len(weights) / 10):
        rows = np.arange(len(weights))
    return torch.from_numpy(np.sort(rng.permutation(rows)[:SAMPLE_SIZE])).to(factors.values.device)
