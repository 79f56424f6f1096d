"""Reads the labels and values that users send through a plan."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError
from lrot_sc.prepare._fields import field, numbers, refuse_cells

MISSING = "NA"


def read_labels(adata: AnnData, key: str, rows: Array) -> pd.Categorical:
    """Return the labels of some cells, with only the categories they have. Unlabelled cells form one of their own."""
    labels = pd.Categorical(field(adata, "obs", key).array[rows])
    # pandas' own `remove_unused_categories` takes 30 bytes a cell.
    labels = labels.set_categories(labels.categories[np.setdiff1d(pd.unique(labels.codes), [-1])])
    if not labels.isna().any():
        return labels
    name = MISSING
    while name in labels.categories:
        name += "_"
    return labels.add_categories([name]).fillna(name)


def read_batches(adata: AnnData, key: str | None) -> Array:
    """Return each cell's batch as a number from 0; all 0 without a key."""
    return (
        np.zeros(adata.n_obs, np.int32)
        if key is None
        else read_labels(adata, key, np.arange(adata.n_obs)).codes.astype(np.int32)
    )


def samples_of(codes: Array, batches: Array) -> Array:
    """Return a number from 0 for each batch of each group, and -1 for a cell in no group."""
    used = codes >= 0
    samples = np.full(len(codes), -1)
    samples[used] = pd.factorize(
        codes[used].astype(np.int64) * (int(batches.max()) + 1) + batches[used].astype(np.int64)
    )[0]
    return samples


def read_values(adata: AnnData, data: Any, subset: Any, rows: Array) -> pd.Series | pd.DataFrame:
    """Return what `push` and `pull` carry: a number, or a row of numbers, for each of the cells in `rows`."""
    if subset is not None:
        if not isinstance(data, str):
            raise ValueError("`subset` picks labels from a column of `adata.obs`; name that column in `data`.")
        return _indicator(read_labels(adata, data, rows), subset, data)
    if data is None:
        return pd.Series(np.ones(len(rows)))
    if isinstance(data, str):
        column = field(adata, "obs", data)
        if not pd.api.types.is_numeric_dtype(column):
            table = pd.get_dummies(read_labels(adata, data, rows), dtype=np.float32)
            return table.set_axis(list(table.columns), axis=1)
        data, place = column, f"`adata.obs[{data!r}]`"
    else:
        place = "`data`"
    values = numbers(_aligned(data, adata, rows), place)
    if values.ndim not in (1, 2) or len(values) not in (adata.n_obs, len(rows)):
        raise ValueError(
            f"`data` must have a row for each of the group's {len(rows)} cells or for all {adata.n_obs}, but has shape "
            f"{values.shape}."
        )
    values = values[rows] if len(values) == adata.n_obs else values
    faulty = np.zeros(adata.n_obs, dtype=bool)
    faulty[rows] = ~np.isfinite(values).reshape(len(rows), -1).all(1)
    refuse_cells(faulty, adata, f"{place} has a NaN or an infinite value")
    if values.ndim == 1:
        return pd.Series(values, name=getattr(data, "name", None))
    return pd.DataFrame(values, columns=getattr(data, "columns", None))


def read_indicators(adata: AnnData, key: str, wanted: Any, rows: Array) -> pd.DataFrame:
    """Return a column of zeros and ones for each of the `wanted` labels; by default for all that these cells have."""
    labels = read_labels(adata, key, rows)
    wanted = labels.categories if wanted is None else wanted
    names = list(wanted) if pd.api.types.is_list_like(wanted) else [wanted]
    columns = [_indicator(labels, label, key) for label in names]
    if not columns:
        raise ValueError("The list of labels is empty.")
    return pd.concat(columns, axis=1).set_axis(
        [c.name if pd.api.types.is_list_like(n) else n for c, n in zip(columns, names, strict=True)], axis=1
    )


def _aligned(data: Any, adata: AnnData, rows: Array) -> Any:
    """Put a series or frame that is indexed by cell names into the AnnData's order."""
    if not isinstance(data, pd.Series | pd.DataFrame) or pd.api.types.is_numeric_dtype(data.index):
        return data
    names = adata.obs_names[rows]
    if data.index.equals(adata.obs_names) or data.index.equals(names):
        return data
    if not (data.index.is_unique and names.is_unique and names.isin(data.index).all()):
        raise ValueError("The index of `data` does not name each of the group's cells once. Pass `data.to_numpy()`.")
    return data.loc[names]


def _indicator(labels: pd.Categorical, subset: Any, key: str) -> pd.Series:
    wanted = list(subset) if isinstance(subset, Iterable) and not isinstance(subset, str) else [subset]
    if not wanted:
        raise ValueError("`subset` is empty.")
    chosen = np.zeros(len(labels.categories), dtype=bool)
    for label in wanted:
        matches = [own == label or str(own) == str(label) for own in labels.categories]
        if not any(matches):
            raise MissingKeyError(label, f"`adata.obs[{key!r}]` for the cells of this group", labels.categories)
        chosen |= matches
    return pd.Series(chosen[labels.codes].astype(np.float64), name=", ".join(map(str, wanted)))
