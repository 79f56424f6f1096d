"""Finds the cells that are of no known kind."""

import numpy as np
import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import on_host
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import N_NEIGHBORS, SAMPLE_SIZE
from lrot_sc.numerics.neighbors import nearest


def is_foreign(known: Array, new: Array) -> Array:
    """Flag the `new` cells that lie far from all `known` ones, in features that both share.

    A cell's distance to its nearest known cells is measured twice: in those cells' distances to theirs, and in its own
    to other new cells. A stray cell stands out in the first, and a new population in the second. All new cells may be
    somewhat off, by time or by batch, so both are taken relative to the typical new cell.
    """
    known = known[sampled_rows(len(known), SAMPLE_SIZE)]
    count = min(N_NEIGHBORS, len(known) // 10 + 1, len(new) // 10 + 1)
    origin = known.mean(0, dtype=np.float64)
    with on_host():
        points, queries = (torch.from_numpy((cells - origin).astype(np.float32)) for cells in (known, new))
        fellows = queries[sampled_rows(len(new), SAMPLE_SIZE)]
        distances, alike = nearest(points, queries, count)
        radii = nearest(points, points, count + 1)[0][:, -1]
        spacings = nearest(fellows, queries, count + 1)[0][:, -1]
        by_known, by_new = (
            distances.mean(1) / unit.clamp(min=float(unit.median()) / 2 or 1e-30)
            for unit in (radii.clamp(min=radii.median())[alike].mean(1), spacings)
        )
        is_stray = by_known > 2 * by_known.median().clamp(min=1)
        is_apart = (by_new > 1.35 * by_new.median().clamp(min=0.9)) & (
            by_known > 1.1 * by_known.median().clamp(min=0.9)
        )
        return (is_stray | is_apart).numpy()
