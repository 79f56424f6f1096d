"""Writes results under a user's `key_added`. Cells that a result does not concern keep what they have there."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.lazy import loaded
from lrot_sc.io.record import is_record
from lrot_sc.io.store import Change, Slot, check_key


def annotation(adata: AnnData, key: str, rows: Array, values: Array | pd.Series | pd.DataFrame) -> Change:
    """Return the change that writes a vector to `obs`, or a matrix or frame to `obsm`. New cells get NaN."""
    attr = "obs" if values.ndim == 1 else "obsm"
    old = _values_to_keep(adata, attr, key, rows)
    if isinstance(values, pd.DataFrame):
        return Change(adata, attr, key, _frame(adata, key, rows, values, old))
    values = np.asarray(values)
    shape = (adata.n_obs, *values.shape[1:])
    if old is None:
        merged = np.zeros(shape, bool) if values.dtype == bool else np.full(shape, np.nan, _float_type(values))
    elif values.dtype == bool and getattr(old, "dtype", None) == np.bool_:
        merged = np.array(old)
    else:
        merged = _numbers(old, shape, f"`adata.{attr}[{key!r}]`")
    merged[rows] = values
    return Change(adata, attr, key, merged)


def label_annotation(adata: AnnData, key: str, rows: Array, labels: pd.Categorical) -> Change:
    """Return the change that writes labels to `obs`. New categories come last, so the old ones keep their colours."""
    old = _values_to_keep(adata, "obs", key, rows)
    if old is None:
        column = pd.Categorical.from_codes(np.full(adata.n_obs, -1), dtype=labels.dtype)
    else:
        column = pd.Categorical(old).copy()
        if pd.api.types.is_numeric_dtype(column.categories) != pd.api.types.is_numeric_dtype(labels.categories):
            raise _cannot_merge(f"`adata.obs[{key!r}]`")
        column = column.add_categories(labels.categories[~labels.categories.isin(column.categories)])
    column[rows] = labels.set_categories(column.categories, ordered=column.ordered)
    return Change(adata, "obs", key, column)


def table_annotation(adata: AnnData, key: str, table: pd.DataFrame) -> Change:
    """Return the change that writes a table to `uns`, with labels that a file can keep. It replaces only a table."""
    if not isinstance(adata.uns.get(check_key("key_added", key), table), pd.DataFrame):
        raise ValueError(f"`adata.uns[{key!r}]` holds something other than a table. Choose another `key_added`.")
    stored = pd.DataFrame(table.to_numpy(copy=True), list(map(str, table.index)), _storable_names(table.columns))
    return Change(adata, "uns", key, stored)


def _storable_names(labels: Sequence[object]) -> list[str]:
    """Return distinct column names for users' labels. Files take a slash for a folder, so it gets a look-alike."""
    names: list[str] = []
    for label in labels:
        name = str(label).replace("/", "\u2215").replace("\\", "\u2216")
        name = f"({name})" if name.strip(".") == "" or name.startswith("_") else name
        while name in names:
            name += "_"
        names.append(name)
    return names


def _values_to_keep(adata: AnnData, attr: str, key: str, rows: Array) -> Any:
    """Return what is under the key, or None if no cell outside `rows` has a value there."""
    check_key("key_added", key)
    for name, entry in adata.uns.items():
        if attr == "obsm" and key.startswith(f"{name}_") and is_record(entry):
            slot = Slot(adata, name)
            if (record := slot.record()) and (attr, key) in slot.places(record):
                raise ValueError(f"`adata.obsm[{key!r}]` is a part of a stored problem. Choose another `key_added`.")
    if len(rows) == adata.n_obs or key not in getattr(adata, attr):
        return None
    old = loaded(adata.obs[[key]])[key] if attr == "obs" else loaded(adata.obsm[key])
    old = old.toarray() if sp.issparse(old) else old
    return None if np.delete(np.asarray(pd.isna(old)), rows, axis=0).all() else old


def _frame(adata: AnnData, key: str, rows: Array, values: pd.DataFrame, old: Any) -> pd.DataFrame:
    """Return the result's columns, after those that the other cells have."""
    names = _storable_names(values.columns)
    place = f"`adata.obsm[{key!r}]`"
    if old is None:
        table = pd.DataFrame(np.nan, adata.obs_names, names)
    elif isinstance(old, pd.DataFrame):
        table = pd.DataFrame(_numbers(old, old.shape, place), adata.obs_names, old.columns)
        table = table.reindex(columns=[*old.columns, *(name for name in names if name not in old.columns)])
    else:
        table = pd.DataFrame(_numbers(old, (adata.n_obs, len(names)), place), adata.obs_names, names)
    table.iloc[rows] = values.set_axis(names, axis=1).reindex(columns=table.columns).to_numpy(np.float64)
    return table


def _numbers(old: Any, shape: tuple[int, ...], place: str) -> Array:
    dtypes = pd.DataFrame(old).dtypes if old.shape == shape else None
    if dtypes is None or not all(map(pd.api.types.is_numeric_dtype, dtypes)):
        raise _cannot_merge(place)
    return np.array(old.astype(np.float64))


def _float_type(values: Array) -> Any:
    return values.dtype if values.ndim == 2 and values.dtype.kind == "f" else np.float64


def _cannot_merge(place: str) -> ValueError:
    return ValueError(
        f"{place} holds another kind of value for other cells, which would be lost. Choose another `key_added`, or "
        "delete it first."
    )


def map_name(aligned_key: str, section: int, part: str) -> str:
    """Return the name of one part of the map that took a section into `obsm[aligned_key]`."""
    return f"{aligned_key} {section} {part}"


def aligned_key_of(name: str) -> str:
    """Return the key of `obsm` that a stored array belongs to."""
    return name.rsplit(" ", 2)[0]


def holds_aligned_sections(adata: AnnData, key: str | None) -> bool:
    """Whether a stored alignment wrote these coordinates, which are then one space for all sections."""
    records = (entry for entry in adata.uns.values() if is_record(entry))
    return any(aligned_key_of(name) == key for entry in records for name in entry.get("results", {}))
