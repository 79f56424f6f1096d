"""Each spot's features are a smooth field plus noise of its own. This estimates the field."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.sizes import N_FOLDS
from lrot_sc._core.sparse import SparseMatrix

# The widest smoothing that is tried on held-out spots, in steps on the graph.
_MOST_STEPS = 12


@dataclass(frozen=True)
class Field:
    """The spatial factors of the features, with those of outlying spots drawn in."""

    graph: SparseMatrix
    degrees: Tensor
    values: Tensor
    trust: Tensor  # a column: 1 for a usual spot, and less for one that lies far out or has hardly any counts
    autocorrelation: float  # the mean Moran's I of the whitened features
    chance: float  # its standard error if the spots were shuffled
    error: float  # the standard error of what the factors share between neighbours, as a share of it

    @classmethod
    def of(cls, graph: SparseMatrix, features: Tensor, trust: Tensor) -> Field:
        """Measure the covariance between neighbours, which a spot's own noise does not enter."""
        centred = features - features.median(0).values
        radii = centred.norm(dim=1, keepdim=True)
        # Beside one large and tight domain all others lie far out, so at most a tenth of the spots count as outlying.
        limit = max(3 * float(radii.median()), float(radii.flatten().kthvalue(len(radii) * 9 // 10 + 1).values))
        shrinking = ((limit or float(radii.max()) or 1.0) / radii).clamp(max=1)
        trust = (trust[:, None] * shrinking.square()).clamp(min=1e-6)
        centred = centred * shrinking
        centred = centred - (centred * trust).sum(0) / trust.sum()
        centred = centred / (float(centred.square().sum(1).mean().sqrt()) or 1)

        degrees = graph @ torch.ones_like(trust)
        weighted = centred * trust
        shared = weighted.T @ (graph @ weighted) / degrees.sum()
        own = weighted.T @ (weighted * degrees) / degrees.sum()
        axes, correlations, loudness = _spatial_axes(shared, own)
        total = float(loudness.sum()) or 1.0
        of_one_axis = float((2 * graph.values.square().sum()).sqrt() / degrees.sum())
        chance = of_one_axis * float(loudness.norm()) / total
        error = of_one_axis / max(float(correlations.clamp(min=0).norm()), 1e-9)
        return cls(graph, degrees, centred @ axes, trust, float(correlations.sum()) / total, chance, error)

    def diffused(self, weights: Tensor, n_steps: int) -> Iterator[Tensor]:
        """Yield the weighted mean around each spot after each step. A spot counts as one of its neighbours."""
        state = torch.cat([self.values * weights, weights], dim=1)
        for _ in range(n_steps):
            state = (self.graph @ state).add_(state).div_(self.degrees + 1)
            yield state[:, :-1] * reciprocal(state[:, -1:])

    def at_two_scales(self, weights: Tensor, reach: int) -> Tensor:
        """Return the field at a quarter of the reach, which sees thin layers, beside that at the whole reach."""
        steps = max(reach // 4, 1), reach
        found = {step: means for step, means in enumerate(self.diffused(weights, reach), 1) if step in steps}
        return torch.cat([found[step] for step in steps], dim=1)

    def reach(self, rng: np.random.Generator) -> int:
        """Return three times the steps that predict held-out spots best, as a weighted mean over the factors.

        Prediction also follows the grain within a domain, so it smooths less than a domain needs.
        """
        folds = torch.from_numpy(rng.permutation(len(self.values)) % N_FOLDS).to(self.values.device)
        explained = self.values.new_zeros(_MOST_STEPS, self.values.shape[1])
        # In a large section, one fold is as good as five.
        for fold in range(1 if len(folds) > 10_000 else N_FOLDS):
            is_held = folds == fold
            truth = (self.values * self.trust)[is_held]
            for step, means in enumerate(self.diffused(self.trust * ~is_held[:, None], _MOST_STEPS)):
                guess = means[is_held]
                products = (guess * truth).sum(0).clamp(min=0)
                explained[step] += products.square() * reciprocal(guess.square().sum(0))
        most, places = explained.max(0)
        weights = most.sqrt() + 1e-30
        return round(3 * float(weights @ (places + 1.0) / weights.sum()))

    def explained(self, members: Tensor, together: Tensor) -> Tensor:
        """Return the share of the neighbours' covariance that goes with the groups' means, for each way to merge.

        `members` is spots x pieces, and `together` is ways x pieces x pieces, with a 1 for those of one group.
        """
        values, members = self.values * self.trust, members * self.trust
        spread = self.graph @ members
        total = float((values * (self.graph @ values)).sum())
        sums, sizes, around, links = members.T @ self.values, members.sum(0), spread.T @ values, members.T @ spread
        means = together @ sums * reciprocal(together @ sizes)[..., None]
        return (means * (2 * around - links @ means)).sum((1, 2)) / max(total, 1e-30)


def _spatial_axes(shared: Tensor, own: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the axes of maximum autocorrelation, each scaled so that its variance is its Moran's I.

    So a loud direction that neighbours do not share counts for nothing, and a quiet one that they do share counts.
    Also return all axes' Moran's I, and the variances after whitening, which are below 1 only for faint directions.
    """
    # These matrices are tiny, and not every device can factor them.
    variances, axes = torch.linalg.eigh(own.cpu().double())
    whitening = axes / (variances.clamp(min=0) + 0.01 * variances.mean() + 1e-30).sqrt()
    correlations, turn = torch.linalg.eigh(whitening.T @ shared.cpu().double() @ whitening)
    count = max(int((correlations > 0).sum()), 1)
    spatial = (whitening @ turn * correlations.clamp(min=1e-6).sqrt())[:, -count:]
    return spatial.to(own), correlations, variances * whitening.square().sum(0)
