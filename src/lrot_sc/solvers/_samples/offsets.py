"""Brings samples that lie wholly apart together, before any state is shared."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, to_host
from lrot_sc.numerics.kmeans import cluster
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.solvers._shared.shift import common_shift

# A shift is measured on this many cells of each side.
_CELLS = 300


def far_offsets(
    points: Tensor, samples: Array, n_samples: int, rng: np.random.Generator, anchor: Tensor | None
) -> Tensor:
    """Return each sample's offset from the `anchor`, by default the largest sample. Most are 0.

    A sample gets one only if it hardly overlaps the anchor as it is, and fits it on both sides once it is moved. One
    that merely holds other cell types does not.
    """
    if anchor is None:
        anchor = points[torch.from_numpy(samples == np.bincount(samples).argmax())]
    both = torch.cat([anchor, points])
    ones = both.new_ones(len(both))
    states = cluster(both, ones, min(10, len(both)), rng)
    # The anchor is counted as one more sample.
    owners = torch.from_numpy(np.r_[np.full(len(anchor), n_samples), samples]).to(states)
    counts = to_host(ones.new_zeros(n_samples + 1, 10).index_put_((owners, states), ones, accumulate=True))
    shares = counts / counts.sum(1, keepdims=True).clip(min=1)
    is_apart = (np.minimum(shares[:-1], shares[-1]).sum(1) < 0.05) & (counts[:-1].sum(1) >= 20)

    offsets = points.new_zeros(n_samples, points.shape[1])
    anchor = anchor[:: len(anchor) // _CELLS + 1]
    for sample in np.flatnonzero(is_apart):
        own = points[torch.from_numpy(samples == sample)]
        own = own[:: len(own) // _CELLS + 1]
        shift = common_shift(anchor, own)
        if _covers(anchor, own - shift) and _covers(own - shift, anchor):
            offsets[sample] = shift
    return offsets


def _covers(points: Tensor, others: Tensor) -> bool:
    """Whether two thirds of the `others` are about as near to the points as the cells of either are to each other."""
    spacing = max(float(nearest(own, own, 2)[0][:, -1].median()) for own in (points, others))
    return bool((nearest(points, others, 1)[0] < 1.5 * spacing).float().mean() > 2 / 3)
