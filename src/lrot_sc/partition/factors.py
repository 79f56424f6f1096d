"""The part of the features that neighbouring spots share, and its smoothing on the graph."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import median, reciprocal
from lrot_sc._utils.sizes import N_FOLDS
from lrot_sc._utils.sparse import SparseMatrix

# Moran's I counts as a signal if it is this many standard errors above 0.
SIGNIFICANT_Z = 4
# The widest smoothing that is tried on held-out spots, in steps on the graph.
_MAX_DIFFUSION_STEPS = 12
# With more spots than this, one fold of the cross-validation is as good as all.
_SPOTS_FOR_ONE_FOLD = 10_000
# Prediction also follows the variation within a domain, so a domain needs this many times its steps of diffusion.
_REACH_PER_BEST_STEP = 4.5
# The narrow smoothing, which keeps thin layers and small domains, takes one in this many of the steps.
_NARROW_DIVISOR = 6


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
    type_shares: Tensor | None = None  # the features themselves, if they are the spots' shares of cell types

    @classmethod
    def of(cls, graph: SparseMatrix, features: Tensor, weights: Tensor) -> SpatialFactors:
        """Find the factors from the covariance between neighbours, which a spot's independent noise does not enter."""
        centred = features - median(features, 0)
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
        """Return what lies around each spot, near by and within the whole `reach`, side by side.

        Of cell types it is the roots of their shares, whose sampling noise is alike for rare and common types.
        """
        values = self.values if self.type_shares is None else self.type_shares
        steps = max(reach // _NARROW_DIVISOR, 1), reach
        found = {step: state for step, state in enumerate(self._diffuse(values, weights, reach), 1) if step in steps}
        means = torch.cat([_weighted_means(found[step]) for step in steps], dim=1)
        means = means if self.type_shares is None else means.sqrt_()
        return means.sub_(means.mean(0))

    def choose_reach(self, rng: np.random.Generator) -> int:
        """Return a multiple of the steps of diffusion that predict held-out spots best, averaged over the factors."""
        folds = torch.from_numpy(rng.permutation(len(self.values)) % N_FOLDS).to(self.values.device)
        explained = self.values.new_zeros(_MAX_DIFFUSION_STEPS, self.values.shape[1])
        for fold in range(1 if len(folds) > _SPOTS_FOR_ONE_FOLD else N_FOLDS):
            is_held_out = folds == fold
            truth = (self.values * self.weights)[is_held_out]
            known = self.weights * ~is_held_out[:, None]
            for step, state in enumerate(self._diffuse(self.values, known, _MAX_DIFFUSION_STEPS)):
                predicted = _weighted_means(state[is_held_out])
                products = (predicted * truth).sum(0).clamp(min=0)
                explained[step] += products.square() * reciprocal(predicted.square().sum(0))
        most_explained, best_steps = explained.max(0)
        importance = most_explained.sqrt() + 1e-30
        return round(_REACH_PER_BEST_STEP * float(importance @ (best_steps + 1.0) / importance.sum()))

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

    def _diffuse(self, values: Tensor, weights: Tensor, n_steps: int) -> Iterator[Tensor]:
        """Yield the weighted values, and last the weights, after each step. A spot counts as one of its neighbours."""
        state = torch.cat([values * weights, weights], dim=1)
        for _ in range(n_steps):
            state = (self.graph @ state).add_(state).div_(self.degrees + 1)
            yield state


def _weighted_means(state: Tensor) -> Tensor:
    return state[:, :-1] * reciprocal(state[:, -1:])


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
