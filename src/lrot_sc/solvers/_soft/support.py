"""Finds each target's nearest sources, in time and memory linear in the cells."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.memory import blocks
from lrot_sc.solvers._shared.kmeans import cluster, group_means, nearest_centre

# A target is compared with about this many sources: all of them, or those of the regions nearest to it.
_CANDIDATES = 8000
# Regions of about this many sources, so that the candidates come from many regions on every side of a target.
_REGION_SIZE = 400


class NearestSources:
    """An index of the sources. The search is exact unless there are many."""

    def __init__(self, points: Tensor, rng: np.random.Generator) -> None:
        self._points = points
        count = len(points) // _REGION_SIZE if len(points) > 2 * _CANDIDATES else 1
        weights = points.new_ones(len(points))
        self._regions = cluster(points, weights, count, rng).unique(return_inverse=True)[1]
        self._sizes = self._regions.bincount()
        self._centres = group_means(points, weights, self._regions, len(self._sizes))

    def __call__(self, targets: Tensor, k: int) -> tuple[Tensor, Tensor]:
        """Return the squared distances to each target's `k` nearest sources in rising order, and their rows."""
        k = min(k, len(self._points))
        costs = targets.new_empty(len(targets), k)
        sources = torch.empty_like(costs, dtype=torch.long)
        homes = nearest_centre(targets, self._centres)
        for region in homes.unique():
            members = (homes == region).nonzero()[:, 0]
            candidates = self._candidates(targets[members].mean(0))
            points = self._points[candidates]
            norms = points.square().sum(1)
            for part in blocks(len(members), 4 * len(candidates)):
                rows = members[part]
                found = torch.addmm(norms, targets[rows], points.T, alpha=-2).topk(k, largest=False)
                costs[rows] = found.values + targets[rows].square().sum(1, keepdim=True)
                sources[rows] = candidates[found.indices]
        return costs.clamp_(min=0), sources

    def _candidates(self, place: Tensor) -> Tensor:
        order = (self._centres - place).square().sum(1).argsort()
        sources_before = self._sizes[order].cumsum(0) - self._sizes[order]
        return torch.isin(self._regions, order[sources_before < _CANDIDATES]).nonzero()[:, 0]
