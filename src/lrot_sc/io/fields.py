"""Finds the fields of an AnnData, in memory or on disk, and reads labels from them."""

from collections.abc import Iterable
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.lazy import LazyMatrix, is_lazy, loaded
from lrot_sc._utils.memory import blocks, budget
from lrot_sc._utils.sizes import PROBED_CELLS
from lrot_sc._utils.validation import MissingKeyError, require

_NAME_BYTES = 32  # the copies of a pointer to one cell's name
_COPIES = 4  # of the matrix that a PCA in memory makes
MISSING = "NA"


def check_adata(adata: object, name: str = "adata") -> AnnData:
    """Return `adata` if it is one, and has cells."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"`{name}` must be an AnnData, not a {type(adata).__name__}.")
    if not adata.n_obs:
        raise ValueError(f"`{name}` has no cells. A filter may have removed them all.")
    return adata


def field(adata: AnnData, attr: str, key: str) -> Any:
    """Return ``adata.<attr>[key]``."""
    mapping = getattr(adata, attr)
    if not isinstance(key, str):
        raise TypeError(f"A key of `adata.{attr}` must be a string, not a {type(key).__name__}.")
    if key not in mapping:
        raise MissingKeyError(key, f"`adata.{attr}`", [name for name in mapping if name is not None])
    return _column_from_disk(adata, key) if attr == "obs" and not isinstance(mapping, pd.DataFrame) else mapping[key]


def _column_from_disk(adata: AnnData, key: str) -> pd.Series:
    """Load a column of a lazy `obs` in blocks, because anndata makes several copies of the cells' names meanwhile."""
    row_blocks = blocks(adata.n_obs, _NAME_BYTES) or [slice(0, 0)]
    parts = [loaded(adata.obs.iloc[rows][[key]])[key].reset_index(drop=True) for rows in row_blocks]
    dtype = adata.obs[key].dtype
    if isinstance(dtype, pd.CategoricalDtype):
        # A block comes with only the categories that it uses.
        parts = [part.cat.set_categories(dtype.categories) for part in parts]
    column = pd.concat(parts, ignore_index=True)
    names = adata.obs_names
    column.index = names.rename(None) if names.name == "_index" else names  # the store's name for no name
    return column


def in_memory(table: Any) -> pd.DataFrame:
    """Return `obs` or `var` as a frame, also if `anndata.experimental.read_lazy` left it on disk."""
    return table if isinstance(table, pd.DataFrame) else loaded(table)


def numbers(values: Any, place: str) -> Array:
    """Return a column, frame or matrix as a dense array of real numbers."""
    if is_lazy(values):
        values = np.asarray(LazyMatrix.of(values)).reshape(values.shape)
    values = loaded(values)
    if isinstance(values, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(values)
        for name, dtype in frame.dtypes.items():
            if not pd.api.types.is_numeric_dtype(dtype.categories if isinstance(dtype, pd.CategoricalDtype) else dtype):
                raise TypeError(f"{place} must hold numbers, but {name!r} holds {dtype}.")
        return values.astype("float64").to_numpy()
    array = values.toarray() if sp.issparse(values) else np.asarray(values)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{place} must hold numbers, not {array.dtype}.")
    return array


def require_finite(matrix: Any, adata: AnnData, used: Array, place: str) -> None:
    """Raise if a cell for which `used` is true has a NaN or an infinity in a dense or CSR `matrix`."""
    refuse_cells(_non_finite_rows(matrix) & used, adata, f"{place} has a NaN or an infinite value")


def _non_finite_rows(matrix: Any) -> Array:
    """Flag the rows of a dense or sparse matrix that have a NaN or an infinity."""
    faulty = np.zeros(matrix.shape[0], dtype=bool)
    matrix = matrix.tocsr() if sp.issparse(matrix) else matrix
    with np.errstate(all="ignore"):
        if np.isfinite((matrix.data if sp.issparse(matrix) else matrix).sum()):
            return faulty
    if not sp.issparse(matrix):
        return ~np.isfinite(matrix).reshape(len(faulty), -1).all(1)
    faulty[np.searchsorted(matrix.indptr, np.flatnonzero(~np.isfinite(matrix.data)), side="right") - 1] = True
    return faulty


def refuse_cells(faulty: Array, adata: AnnData, complaint: str) -> None:
    """Raise if any cell is faulty, naming the first."""
    if faulty.any():
        row = int(faulty.argmax())
        raise ValueError(f"{complaint} in {faulty.sum():,} cell(s), first in {adata.obs_names[row]!r} (row {row}).")


def on_disk(matrix: Any) -> LazyMatrix | None:
    """Return a Dask or backed matrix as blocks, if it is too large to work on in memory."""
    in_memory = sp.issparse(matrix) or isinstance(matrix, np.ndarray)
    if in_memory or not (is_lazy(matrix) or hasattr(matrix, "to_memory") or hasattr(matrix, "file")):
        return None
    if hasattr(matrix, "group"):
        size = 8 * matrix.group["data"].shape[0]
    else:
        first = loaded(matrix[:PROBED_CELLS])
        size = (8 * first.nnz if sp.issparse(first) else first.nbytes) * matrix.shape[0] / first.shape[0]
    if _COPIES * size <= budget():
        return None
    require("dask", extra="dask")
    return LazyMatrix.of(
        matrix if is_lazy(matrix) else ad.experimental.read_elem_lazy(getattr(matrix, "group", matrix))
    )


def require_finite_blocks(matrix: LazyMatrix, adata: ad.AnnData, used: Array, place: str) -> None:
    """Take one pass, and raise if a cell for which `used` is true has a NaN or an infinity."""
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{place} must hold numbers, not {matrix.dtype}.")
    faulty = np.concatenate(matrix.each(_non_finite_rows))
    refuse_cells(faulty & used, adata, f"{place} has a NaN or an infinite value")


def basis_key(adata: AnnData, basis: str) -> str:
    """Return the key of `obsm` for an embedding that is named with or without its "X_", as in scanpy."""
    return f"X_{basis}" if basis not in adata.obsm and f"X_{basis}" in adata.obsm else basis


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
        matches = [category == label or str(category) == str(label) for category in labels.categories]
        if not any(matches):
            raise MissingKeyError(label, f"`adata.obs[{key!r}]` for the cells of this group", labels.categories)
        chosen |= matches
    return pd.Series(chosen[labels.codes].astype(np.float64), name=", ".join(map(str, wanted)))
