"""Finds the centres of a mask's cells a chunk at a time. SpatialData's `get_centroids` would load the whole mask."""

from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks, require_dense

_PIXEL_BYTES = 96  # a pixel's label and indices, and the copies that sorting makes


def label_centres(mask: Any) -> pd.DataFrame:
    """Return each label's centre in the mask's own coordinates, with a column for each axis."""
    import dask

    pixels = mask.data
    if not all(isinstance(part, np.ndarray) for part in pixels.dask.values()):
        shape = int(np.prod(pixels.chunksize[:-1])), pixels.chunksize[-1]
        require_dense(shape, pixels.itemsize, what="A chunk of labels", way_out="Store them in smaller chunks.")
    ticks = [
        np.split(mask[axis].to_numpy(), np.cumsum(sizes)) for axis, sizes in zip(mask.dims, pixels.chunks, strict=True)
    ]
    jobs = [
        dask.delayed(_sums)(chunk, *(own[index] for own, index in zip(ticks, place, strict=True)))
        for place, chunk in np.ndenumerate(pixels.to_delayed())
    ]
    # Threads would each hold a chunk.
    sums = pd.concat(dask.compute(*jobs, scheduler="synchronous")).groupby(level=0).sum()
    counts = sums.pop("count")
    return sums.div(counts, axis=0).set_axis(mask.dims, axis=1)


def _sums(chunk: Array, *ticks: Array) -> pd.DataFrame:
    """Return the number of each label's pixels, and the sums of their coordinates. Label 0 is the background."""
    parts = []
    for part in blocks(chunk.size, _PIXEL_BYTES):
        values = chunk.flat[part]
        filled = np.flatnonzero(values)
        labels, codes = np.unique(values[filled], return_inverse=True)
        indices = np.unravel_index(part.start + filled, chunk.shape)
        sums = {str(axis): np.bincount(codes, ticks[axis][index]) for axis, index in enumerate(indices)}
        parts.append(pd.DataFrame({**sums, "count": np.bincount(codes)}, index=labels, dtype=float))
    return pd.concat(parts)
