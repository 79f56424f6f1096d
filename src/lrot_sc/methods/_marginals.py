"""Finds out from a sample of two times how far their proportions can be trusted. docs/method.md describes it.

Cell types are never sampled in the same proportions twice, and a held marginal turns that into transitions. A low tau
alone mends it, but also lets single cells gain or lose mass by their noise. So the sources are weighted anew, region
by region, by how many targets descend from there. After that their marginal can stay firm.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor, reciprocal
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.memory import blocks
from lrot_sc.costs._points import squared_distances
from lrot_sc.numerics.kmeans import cluster, group_means
from lrot_sc.solvers._matching import votes

# Tuned on the lineage, interpolation and simulator data that the manual reports; it says which data were left aside.
# The penalty of the plan that counts the descendants, in typical costs.
_VOTING_PENALTY = 0.5
# The counts are averaged by a few steps in the sources' neighbour graph, which cannot cross a gap between types.
_NEIGHBORS = 10
_SMOOTHING_STEPS = 3
# Repeated this many times, that average spans a whole population.
_POPULATION_STEPS = 8
# Proportions always differ a little, even where a sample cannot show it.
_LEAST_DISTRUST = 0.15
# A region that gets less than this share of its weight back in descendants has died out.
_EXTINCT = 1e-3
# The weights are constant on this many regions, which keeps the pass over all the cells cheap.
_REGIONS = 100
# A region with no descendants keeps this share of its weight: a tenth of what makes its cells unmatched.
_LEAST_RATIO = 1e-4
# A cell reaches this many times as far as its last neighbour, in squared distance. What no sampled cell reaches is
# of another kind.
_REACH = 3.0


@dataclass(frozen=True)
class Reweighting:
    """A factor on the weights of the sources near each of some centres."""

    centres: Tensor
    reaches: Tensor  # the squared distance up to which a centre speaks for a cell
    ratios: Tensor
    distrust: float  # the share of the ratios' variance that is not sampling noise

    @classmethod
    def fit(cls, x: Array, cost: Tensor, a: Tensor, b: Tensor, complete: bool, rng: np.random.Generator) -> Self:
        """Count the descendants of a sample of sources `x`, given its cost to the targets or to a sample of them."""
        points = as_tensor(x, "features").float()
        a = a / a.sum()
        descendants = votes(cost, a, b, _VOTING_PENALTY).sum(1)
        distances, neighbors = squared_distances(points, points).dense().topk(min(_NEIGHBORS, len(x)), largest=False)
        reaches = _REACH * distances[:, -1].clamp(min=0)
        # The cells of a population with fewer members than that have neighbours in another, which do not count.
        is_near = distances <= reaches[neighbors]
        neighbors = torch.where(is_near, neighbors, neighbors[:, :1])
        averaging = torch.eye(len(x), dtype=a.dtype, device=a.device)
        for _ in range(_SMOOTHING_STEPS):
            averaging = averaging[neighbors].mean(1)

        # Whole populations first, where many cells show even a small change, and then the regions within them.
        ratios = torch.ones_like(a)
        distrust = 0.0
        for scale in (torch.linalg.matrix_power(averaging, _POPULATION_STEPS), averaging):
            raw, signal = _local_ratios(scale, descendants, a * ratios / (a @ ratios), b / b.sum())
            ratios *= raw.clamp(min=_LEAST_RATIO) ** signal
            distrust = max(distrust, signal)

        evenly = torch.ones_like(a)
        regions = cluster(points, evenly, min(_REGIONS, len(x)), rng).unique(return_inverse=True)[1]
        count = int(regions.max()) + 1
        columns = torch.stack([ratios, descendants * reciprocal(a), reaches, is_near.sum(1).to(a)], dim=1)
        ratios, unsmoothed, reaches, n_near = group_means(columns, a, regions, count).T
        # A small population that dies out hardly adds to the distrust, and must lose its weight all the same.
        ratios = torch.where(unsmoothed < _EXTINCT, 0, ratios).clamp(min=_LEAST_RATIO)
        if not complete:
            # A sample of the targets may well miss the descendants of so few sources.
            ratios[n_near < _NEIGHBORS / 2] = 1
        return cls(group_means(points, evenly, regions, count), reaches, ratios, distrust)

    def __call__(self, x: Any) -> Array:
        """Return the factor for each of the cells `x`, in memory or lazy."""
        if isinstance(x, LazyMatrix):
            return np.concatenate(x.each(self))
        points = as_tensor(x, "features")
        norms = self.centres.square().sum(1)
        factors = []
        for rows in blocks(len(points), 16 * len(norms)):
            block = points[rows].float()
            distances, regions = torch.addmm(norms, block, self.centres.T, alpha=-2).min(1)
            distances += block.square().sum(1)
            factors.append(torch.where(distances <= self.reaches[regions], self.ratios[regions], 1))
        return torch.cat(factors).numpy()


def _local_ratios(averaging: Tensor, descendants: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, float]:
    """Return the descendants over the weight around each source, and the share of their variance that is not noise."""
    per_weight = reciprocal(averaging @ a)
    ratios = averaging @ descendants * per_weight
    # Even in equal proportions the ratios would scatter, by the chance of which cells were drawn on either side.
    noise = averaging.square() @ (a * (a + b @ b)) * per_weight**2
    return ratios, max(_LEAST_DISTRUST, 1 - float(a @ noise) / max(float(a @ (ratios - 1) ** 2), 1e-30))
