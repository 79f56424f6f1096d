"""Weighted k-means on any device, and weighted sampling.

scikit-learn's k-means runs only on the CPU, and its initialisation takes two to four times as long at our sizes.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import as_tensor, cumulative_sum
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, TILE_BYTES, blocks

# The centres are fitted on a sample of this many points for each, which is enough for an initialisation.
_POINTS_PER_CENTRE = 50
# On so few points, the host is done with each of the many small steps before a GPU could launch it.
_MAX_HOST_POINTS = 2000
# Picking a centre takes a pass over the points. Beyond this many centres, one pass adds an eighth more at once.
_MAX_GREEDY_PICKS = 128
# Greedy k-means++ compares this many candidates for each centre.
_N_CANDIDATES = 4


def draw(weights: Tensor, size: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Pick distinct rows by stratified sampling in proportion to their weights. Return them and their new weights."""
    total = np.cumsum(weights.cpu().numpy(), dtype=np.float64)
    picks = np.searchsorted(total, (np.arange(size) + rng.random(size)) * (total[-1] / size), side="right")
    rows, counts = np.unique(np.minimum(picks, len(total) - 1), return_counts=True)
    return torch.from_numpy(rows).to(weights.device), torch.from_numpy(counts / size).to(weights)


def cluster(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator, steps: int = 5) -> Tensor:
    """Return a label below `count` for each point."""
    return nearest_centre(points, fit_centres(points, weights, count, rng, steps))


def fit_centres(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator, steps: int = 5) -> Tensor:
    """Return at most `count` centres, after `steps` of Lloyd's iterations on a sample."""
    if len(points) > _POINTS_PER_CENTRE * count:
        rows, weights = draw(weights, _POINTS_PER_CENTRE * count, rng)
        points = points[rows]
    device = points.device
    if len(points) <= _MAX_HOST_POINTS:
        points, weights = points.cpu(), weights.cpu()
    labels = seed_labels(points, weights, count, rng)
    for _ in range(steps):
        labels = nearest_centre(points, group_means(points, weights, labels, count)[labels.unique()])
    return group_means(points, weights, labels, count)[labels.unique()].to(device)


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


def nearest_centres_of_cells(features: Any, centres: Tensor) -> Tensor:
    """Return each cell's nearest centre. The cells pass through the device in blocks."""
    if isinstance(features, LazyMatrix):
        parts = features.each(partial(_nearest_in_block, centres.cpu()))
    else:
        row_blocks = blocks(len(features), 8 * features.shape[1], block_bytes=LARGE_BLOCK_BYTES, device=centres.device)
        parts = [_nearest_in_block(centres, features[rows]) for rows in row_blocks]
    return torch.cat(parts).to(centres.device)


def _nearest_in_block(centres: Tensor, block: Any) -> Tensor:
    return nearest_centre(as_tensor(block, "features").to(centres), centres)


def squares_to_nearest(points: Tensor, centres: Tensor) -> Tensor:
    """Return each point's squared distance to its nearest centre."""
    return (points - centres[nearest_centre(points, centres)]).square_().sum(1)


def seed_labels(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Pick `count` of the points by k-means++, and return the index of each point's nearest pick."""
    picks = _greedy_picks(points, weights, min(count, _MAX_GREEDY_PICKS), rng)
    new, distances = picks, torch.full_like(weights, torch.inf)
    while len(picks) < count:
        distances = torch.minimum(distances, squares_to_nearest(points, points[new]))
        size = min(len(picks) // 8, count - len(picks))
        new = _sample_indices(distances * weights, torch.from_numpy(rng.random(size)).to(points))
        picks = torch.cat([picks, new])
    return nearest_centre(points, points[picks])


def _greedy_picks(points: Tensor, weights: Tensor, count: int, rng: np.random.Generator) -> Tensor:
    """Run greedy k-means++: of a few candidates, always pick the one that lowers the inertia most."""
    norms = points.square().sum(1, keepdim=True)
    ones = torch.ones_like(norms)
    # With these columns added, one product gives squared distances.
    columns = torch.cat([points, norms, ones], dim=1).T.contiguous()
    queries = torch.cat([-2 * points, ones, norms], 1)
    # No two points are farther apart than twice the largest norm.
    nearest = 4 * norms.max().expand(len(points))
    picks = []
    for uniform in torch.from_numpy(rng.random((count, _N_CANDIDATES))).to(points):
        candidates = _sample_indices(nearest * weights, uniform)
        distances = torch.minimum((queries[candidates] @ columns).clamp_(min=0), nearest)
        best = (distances @ weights).argmin(0, keepdim=True)
        picks.append(candidates[best])
        nearest = distances[best][0]
    return torch.cat(picks)


def _sample_indices(scores: Tensor, uniform: Tensor) -> Tensor:
    """Turn uniform random numbers into indices, drawn in proportion to `scores`."""
    total = cumulative_sum(scores, 0)
    return torch.searchsorted(total, uniform * total[-1]).clamp_(max=len(scores) - 1)


def group_sums(values: Tensor, weights: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the weighted sum of the rows of each label."""
    return values.new_zeros(count, values.shape[1]).index_add_(0, labels, values * weights[:, None])


def group_means(values: Tensor, weights: Tensor, labels: Tensor, count: int) -> Tensor:
    """Return the weighted mean of the rows of each label; 0 for a label with no weight."""
    totals = weights.new_zeros(count).index_add_(0, labels, weights)
    return group_sums(values, weights, labels, count) / totals.clamp(min=1e-30)[:, None]
