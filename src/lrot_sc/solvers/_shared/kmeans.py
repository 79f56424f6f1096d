"""k-means on tensors, for the solvers' starts.

scikit-learn's k-means++ takes two to four times as long at our sizes, which would be most of a small solve.
"""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.memory import blocks
from lrot_sc.solvers._shared.sampling import draw

# A mean of this many points is good enough for a start.
_POINTS_A_CENTRE = 50
# Greedy k-means++ tries this many candidates for each centre. More hardly lower the scatter.
_CANDIDATES = 4


def cluster(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator, steps: int = 5) -> Tensor:
    """Return a label for each of the points, which are on the host. The centres are found on a sample."""
    sample = points
    shares = weights
    if len(points) > _POINTS_A_CENTRE * count:
        rows, shares = draw(weights, _POINTS_A_CENTRE * count, rng)
        sample = points[rows]
    labels = seed_labels(sample, shares, count, rng)
    for _ in range(steps):
        labels = nearest_centre(sample, group_means(sample, shares, labels, count)[labels.unique()])
    return nearest_centre(points, group_means(sample, shares, labels, count)[labels.unique()])


def nearest_centre(points: Tensor, centres: Tensor) -> Tensor:
    """Return the row of each point's nearest centre."""
    norms = centres.square().sum(1)
    parts = blocks(len(points), 4 * len(centres))
    return torch.cat([torch.addmm(norms, points[rows], centres.T, alpha=-2).min(1).indices for rows in parts])


def seed_labels(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Pick `count` of the points, which are on the host, by greedy k-means++. Return each point's nearest pick."""
    norms = points.square().sum(1, keepdim=True)
    ones = points.new_ones(len(points), 1)
    # With these columns added, one product gives squared distances.
    columns = torch.cat([points, norms, ones], dim=1).T.contiguous()
    queries = torch.cat([-2 * points, ones, norms], 1)
    nearest = points.new_full((len(points),), 4 * float(norms.max()))
    picks = []
    for uniform in torch.from_numpy(rng.random((count, _CANDIDATES))).to(points):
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
