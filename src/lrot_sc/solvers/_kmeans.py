"""k-means on tensors, for the solvers' starts."""

import numpy as np
import torch
from torch import Tensor


def seed_labels(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Pick `count` of the points, which are on the host, by greedy k-means++. Return each point's nearest pick."""
    norms, ones = points.square().sum(1, keepdim=True), points.new_ones(len(points), 1)
    columns, queries = torch.cat([points, norms, ones], dim=1).T.contiguous(), torch.cat([-2 * points, ones, norms], 1)
    nearest = points.new_full((len(points),), 4 * float(norms.max()))
    picks = []
    for uniform in torch.from_numpy(rng.random((count, 4))).to(points):
        total = (nearest * weights).cumsum(0)
        candidates = torch.searchsorted(total, uniform * total[-1]).clamp_(max=len(points) - 1)
        distances = torch.minimum((queries[candidates] @ columns).clamp_(min=0), nearest)
        best = int((distances @ weights).argmin())
        picks.append(int(candidates[best]))
        nearest = distances[best]
    return (columns.T @ queries[picks].T).argmin(1)


def group_sums(values: Tensor, weights: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the weighted sum of the rows of each label."""
    return values.new_zeros(count, values.shape[1]).index_add_(0, labels, values * weights[:, None])


def group_means(values: Tensor, weights: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the weighted mean of the rows of each label; 0 for a label with no weight."""
    totals = weights.new_zeros(count).index_add_(0, labels, weights)
    return group_sums(values, weights, labels, count) / totals.clamp(min=1e-30)[:, None]
