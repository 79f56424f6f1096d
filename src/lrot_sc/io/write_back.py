"""Adds a problem's results to the Zarr store that its AnnData was read from, and leaves the rest as it is."""

import os
import shutil
import warnings
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

from lrot_sc._utils.lazy import in_large_blocks, is_lazy, is_sparse, large_graphs_allowed
from lrot_sc._utils.memory import blocks, release_freed_memory
from lrot_sc.io.record import Record, decode, encode
from lrot_sc.io.store import Change, Slot, commit

# Blocks that are written at once: enough to keep a small cluster busy, few enough for the client's memory.
_BATCH = 4


def write_back(slot: Slot, record: Record, path: str | os.PathLike[str]) -> None:
    """Write everything under a spare name first: the new factors may be computed from the old ones."""
    import zarr

    # anndata also accepts zarr 2, which is enough for all else.
    if int(zarr.__version__.partition(".")[0]) < 3:
        raise ImportError(
            f"`write_back` needs zarr 3, and this is zarr {zarr.__version__}. Install lrot-sc with its `dask` extra, "
            "or use `adata.write_zarr`."
        )
    folder = Path(path)
    if not (folder / "obs").is_dir():
        raise FileNotFoundError(f"{str(folder)!r} is not an AnnData in a local Zarr store. Use `adata.write_zarr`.")
    consolidated = zarr.open_group(folder, mode="r").metadata.consolidated_metadata is not None
    root = zarr.open_group(folder, mode="r+", use_consolidated=False)
    _require_same_cells(root["obs"], slot.adata.obs_names)
    values: dict[tuple[str, str], Any] = {}
    if f"uns/{slot.key}" in root:
        earlier = decode(ad.io.read_elem(root[f"uns/{slot.key}"]), slot.key)
        values = {place: None for place in slot.places(earlier) if place not in slot.places(record)}
    for place in slot.places(record):
        value = slot.get(*place)
        values[place] = in_large_blocks(value) if is_lazy(value) and is_sparse(value) else value
    values["uns", slot.key] = encode(record)
    try:
        with large_graphs_allowed():
            for (attr, name), value in values.items():
                if attr not in root:
                    ad.io.write_elem(root, attr, {})
                if value is not None:
                    ad.io.write_elem(root[attr], f"{name}.new", _in_batches(value) if is_lazy(value) else value)
        # Without its record a problem is absent, not half replaced.
        for attr, name in reversed(values):
            shutil.rmtree(folder / attr / name, ignore_errors=True)
        for (attr, name), value in values.items():
            if value is not None:
                (folder / attr / f"{name}.new").rename(folder / attr / name)
    finally:
        for attr, name in values:
            shutil.rmtree(folder / attr / f"{name}.new", ignore_errors=True)
    if consolidated:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(root.store)
    reopened = []
    for (attr, name), value in values.items():
        if is_lazy(value):
            on_disk = ad.experimental.read_elem_lazy(root[attr][name], chunks=(value.chunksize[0], value.shape[1]))
            reopened.append(Change(slot.adata, attr, name, on_disk))
    commit([*slot.restoring(), *reopened])
    release_freed_memory()


def _in_batches(array: Any) -> Any:
    """Join blocks, because anndata computes a sparse array's one after another and would leave workers idle."""
    return array.rechunk((_BATCH * array.chunksize[0], -1)) if is_sparse(array) else array


def _require_same_cells(obs: Any, names: pd.Index) -> None:
    stored = obs[obs.attrs["_index"]]
    stored = stored if hasattr(stored, "shape") else stored["values"]
    parts = blocks(len(names), 64)
    if stored.shape != names.shape or not all(
        np.array_equal(stored[rows].astype(object), names[rows]) for rows in parts
    ):
        raise ValueError("The store's cells are not those of `adata`, in the same order. Use `adata.write_zarr`.")
