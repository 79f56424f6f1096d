"""Weighted k-means, and weighted samples.

Weighted k-means.

scikit-learn's runs only on the host, and its start takes two to four times as long at our sizes.
"""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.memory import TILE_BYTES, blocks


def draw(weights: Tensor, size: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Pick distinct rows by stratified sampling in proportion to their weights. Return them and their new weights."""
    total = np.cumsum(weights.cpu().numpy(), dtype=np.float64)
    picks = np.searchsorted(total, (np.arange(size) + rng.random(size)) * (total[-1] / size), side="right")
    rows, counts = np.unique(np.minimum(picks, len(total) - 1), return_counts=True)
    return torch.from_numpy(rows).to(weights.device), torch.from_numpy(counts / size).to(weights)


# A mean of this many points is good enough for a start.
_POINTS_A_CENTRE = 50
# Picking a centre takes a pass over the points. Beyond this many, one pass picks several.
_SINGLE_PICKS = 128


def cluster(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator, steps: int = 5) -> Tensor:
    """Return a label below `count` for each point."""
    return nearest_centre(points, fit_centres(points, weights, count, rng, steps))


def fit_centres(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator, steps: int = 5) -> Tensor:
    """Return at most `count` centres. They are found on a sample."""
    if len(points) > _POINTS_A_CENTRE * count:
        rows, weights = draw(weights, _POINTS_A_CENTRE * count, rng)
        points = points[rows]
    labels = seed_labels(points, weights, count, rng)
    for _ in range(steps):
        labels = nearest_centre(points, group_means(points, weights, labels, count)[labels.unique()])
    return group_means(points, weights, labels, count)[labels.unique()]


def nearest_centre(points: Tensor, centres: Tensor) -> Tensor:
    """Return the row of each point's nearest centre."""
    norms = centres.square().sum(1)
    # Small results that were kept between the blocks would stop the allocator from reusing the blocks' memory.
    labels = points.new_empty(len(points), dtype=torch.long)
    for rows in blocks(len(points), 4 * len(centres), block_bytes=4 * TILE_BYTES, device=points.device):
        scores = torch.addmm(norms, points[rows], centres.T, alpha=-2)
        # numpy's search uses vector instructions, and is several times faster than torch's on the CPU.
        labels[rows] = torch.from_numpy(scores.numpy().argmin(1)) if scores.is_cpu else scores.argmin(1)
    return labels


def squares_to_nearest(points: Tensor, centres: Tensor) -> Tensor:
    """Return each point's squared distance to its nearest centre."""
    return (points - centres[nearest_centre(points, centres)]).square_().sum(1)


def seed_labels(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Pick `count` of the points by k-means++, and return the number of each point's nearest pick."""
    picks = _greedy_picks(points, weights, min(count, _SINGLE_PICKS), rng)
    new, distances = picks, torch.full_like(weights, torch.inf)
    while len(picks) < count:
        distances = torch.minimum(distances, squares_to_nearest(points, points[new]))
        size = min(len(picks) // 8, count - len(picks))
        new = _picks(distances * weights, torch.from_numpy(rng.random(size)).to(points))
        picks = torch.cat([picks, new])
    return nearest_centre(points, points[picks])


def _greedy_picks(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Pick points one by one: of four candidates, the one that lowers the scatter most."""
    norms = points.square().sum(1, keepdim=True)
    ones = torch.ones_like(norms)
    # With these columns added, one product gives squared distances.
    columns = torch.cat([points, norms, ones], dim=1).T.contiguous()
    queries = torch.cat([-2 * points, ones, norms], 1)
    nearest = 4 * norms.max().expand(len(points))
    picks = []
    for uniform in torch.from_numpy(rng.random((count, 4))).to(points):
        candidates = _picks(nearest * weights, uniform)
        distances = torch.minimum((queries[candidates] @ columns).clamp_(min=0), nearest)
        best = (distances @ weights).argmin(0, keepdim=True)
        picks.append(candidates[best])
        nearest = distances[best][0]
    return torch.cat(picks)


def _picks(chances: Tensor, uniform: Tensor) -> Tensor:
    total = chances.cumsum(0)
    return torch.searchsorted(total, uniform * total[-1]).clamp_(max=len(chances) - 1)


def group_sums(values: Tensor, weights: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the weighted sum of the rows of each label."""
    return values.new_zeros(count, values.shape[1]).index_add_(0, labels, values * weights[:, None])


def group_means(values: Tensor, weights: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the weighted mean of the rows of each label; 0 for a label with no weight."""
    totals = weights.new_zeros(count).index_add_(0, labels, weights)
    return group_sums(values, weights, labels, count) / totals.clamp(min=1e-30)[:, None]
