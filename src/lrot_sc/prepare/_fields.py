"""Finds the fields of an AnnData, and names the cell at fault."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError
from lrot_sc._core.lazy import LazyMatrix, is_lazy, loaded
from lrot_sc._core.memory import blocks

_NAME_BYTES = 32  # the copies of a pointer to one cell's name


def check_adata(adata: object, name: str = "adata") -> AnnData:
    """Return `adata` if it is one."""
    if not isinstance(adata, AnnData):
        raise TypeError(f"`{name}` must be an AnnData, not a {type(adata).__name__}.")
    return adata


def field(adata: AnnData, attr: str, key: str) -> Any:
    """Return ``adata.<attr>[key]``."""
    mapping = getattr(adata, attr)
    if not isinstance(key, str):
        raise TypeError(f"A key of `adata.{attr}` must be a text, not a {type(key).__name__}.")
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
    refuse_cells(non_finite_rows(matrix) & used, adata, f"{place} has a NaN or an infinite value")


def non_finite_rows(matrix: Any) -> Array:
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
