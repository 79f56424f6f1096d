"""Batches within a group: the shift of each is measured, and taken out of the features."""

from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array, as_tensor, to_host
from lrot_sc._core.devices import CPU
from lrot_sc._core.lazy import LazyMatrix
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
        shifts[group] = batch_shifts(features, data.rows(group), batches, rng, may_be_sorted=True)
    return replace(data, batches=batches[:, None], batch_shifts=shifts)


def batch_shifts(
    features: Any, rows: Array, batches: Array, rng: np.random.Generator, *, may_be_sorted: bool = False
) -> Array:
    """Return, for each batch, the shift that takes its cells among `rows` to the place of them all."""
    shifts = np.zeros((batches.max() + 1, features.shape[1]))
    present, samples = np.unique(batches[rows], return_inverse=True)
    if len(present) > 1:
        levels = np.arange(len(present))[:, None]
        model = fit_samples(features[rows], samples, levels, Settings(), rng, CPU, may_be_sorted=may_be_sorted).model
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
