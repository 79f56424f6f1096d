"""Batches within a group: the shift of each is measured, and taken out of the features."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch
from anndata import AnnData

from lrot_sc._core.arrays import Array, as_tensor, to_host
from lrot_sc._core.devices import CPU
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import PROBED_CELLS
from lrot_sc.numerics.populations import find_populations
from lrot_sc.prepare._annotations import read_batches
from lrot_sc.prepare._data import Data
from lrot_sc.solvers._samples.fit import Settings, fit_samples

D = TypeVar("D", bound=Data)


def with_batches(data: D, adata: AnnData, key: str) -> D:
    """Add each cell's batch, and the shift that takes each batch of each group to the group's common place."""
    batches = read_batches(adata, key)
    features = data.features
    rng = np.random.default_rng(0)
    shifts = np.zeros((len(data.groups.labels), batches.max() + 1, features.shape[1]))
    for group in np.unique(data.pairs):
        shifts[group] = batch_shifts(features, data.rows(group), batches, rng)
    for group in np.flatnonzero(shifts.any((1, 2))).tolist():
        rows = data.rows(group)
        others = [other for pair in data.pairs if group in pair for other in pair if other != group]
        neighbors = [_some_cells(features, data.rows(other)) for other in others]
        for batch in np.flatnonzero(shifts[group].any(1)):
            own = _some_cells(features, rows[batches[rows] == batch])
            if _is_sorted_type(own, neighbors, shifts[group, batch], rng):
                shifts[group, batch] = 0
    return replace(data, batches=batches[:, None], batch_shifts=shifts)


def _some_cells(features: Any, rows: Array) -> Array:
    return np.asarray(features[rows[sampled_rows(len(rows), PROBED_CELLS)]])


def _is_sorted_type(own: Array, neighbors: list[Array], shift: Array, rng: np.random.Generator) -> bool:
    """Whether a sample's shift is what sets its cell type apart.

    Any one population can be shifted onto any other, so its own time cannot tell. But the times before and after can:
    their cells then vary along that direction far more than the sample's own do.
    """
    if max(np.var(points @ shift) for points in neighbors) <= 2 * np.var(own @ shift):
        return False
    populations = find_populations(torch.from_numpy(own - own.mean(0)).float(), rng)
    return bool(populations.bincount().max() > 0.9 * len(own))


def batch_shifts(features: Any, rows: Array, batches: Array, rng: np.random.Generator) -> Array:
    """Return, for each batch, the shift that takes its cells among `rows` to the place of them all."""
    shifts = np.zeros((batches.max() + 1, features.shape[1]))
    present, samples = np.unique(batches[rows], return_inverse=True)
    if len(present) > 1:
        model = fit_samples(features[rows], samples, np.arange(len(present))[:, None], Settings(), rng, CPU).model
        shifts[present] = -to_host(model.overall_shifts())
        # The cells as a whole stay where they are.
        shifts[present] -= shifts[present][samples].mean(0)
    return shifts


def corrected_features(data: Data, group: int, origin: Array | None = None, drift: Array | None = None) -> Any:
    """Return a group's features without their batch effects, measured from `origin` and moved by `drift`."""
    rows = data.rows(group)
    features = data.features[rows]
    if data.batch_shifts is None and origin is None:
        return features
    shifts = np.zeros((1, features.shape[1])) if data.batch_shifts is None else data.batch_shifts[group]
    batches = np.zeros(len(rows), int) if data.batches is None else data.batches[rows, 0].astype(int)
    move = partial(_moved, origin, shifts if drift is None else shifts + drift)
    if isinstance(features, LazyMatrix):
        return features.map(move, batches, width=features.width, dtype=np.result_type(features.dtype, np.float32))
    return move(features, batches)


def _moved(origin: Array | None, shifts: Array, block: Any, batches: Array) -> Array:
    points = as_tensor(block, "features").numpy()
    # Far from 0, float32 would round a small shift away. So the origin is subtracted first.
    moved = points - (0 if origin is None else origin.astype(points.dtype))
    moved += shifts.astype(points.dtype)[batches if len(shifts) > 1 else 0]
    return moved
