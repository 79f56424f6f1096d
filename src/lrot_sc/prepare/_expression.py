"""Reads an expression matrix, and puts it on a log scale. The user's matrix is never changed."""

import logging
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array, compact
from lrot_sc._core.checks import check_flag
from lrot_sc._core.lazy import LazyMatrix, loaded
from lrot_sc._core.memory import blocks
from lrot_sc._core.random import sampled_rows
from lrot_sc.prepare._fields import field, in_memory, numbers, require_finite
from lrot_sc.prepare._lazy import on_disk, require_finite_blocks

logger = logging.getLogger("lrot_sc")

# The PCA of a matrix that is too large for memory is fitted to this many cells: ten for each gene that it uses.
FITTED_CELLS = 20_000


def with_raw(adata: AnnData, layer: str | None, use_raw: bool | None) -> AnnData:
    """Return the AnnData whose genes are meant: itself, or its `.raw`. None prefers `.raw`, as in scanpy."""
    if use_raw is None:
        use_raw = layer is None and adata.raw is not None
    if not check_flag("use_raw", use_raw):
        return adata
    if layer is not None:
        raise ValueError("`.raw` has no layers: give `layer` or use_raw=True, not both.")
    if adata.raw is None:
        raise ValueError("use_raw=True was given, but `adata.raw` is empty.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")  # the user was told when the object was made
        return AnnData(adata.raw.X, obs=pd.DataFrame(index=adata.obs_names), var=in_memory(adata.raw.var))


def open_expression(adata: AnnData, layer: str | None, used: Array) -> Any:
    """Return all rows of `.X` or of a layer, checked: as CSR, as an array, or as a `LazyMatrix` if it is too large."""
    place = "`adata.X`" if layer is None else f"`adata.layers[{layer!r}]`"
    matrix = adata.X if layer is None else field(adata, "layers", layer)
    if matrix is None or not adata.n_vars:
        raise ValueError(f"{place} is empty. Name the features to use; `adata.obsm` has {list(adata.obsm)}.")
    if (lazy := on_disk(matrix)) is not None:
        require_finite_blocks(lazy, adata, used, place)
        return lazy
    matrix = loaded(matrix)
    matrix = canonical(matrix) if sp.issparse(matrix) else numbers(matrix, place)
    require_finite(matrix, adata, used, place)
    return matrix


def read_expression(adata: AnnData, layer: str | None, used: Array) -> Any:
    """Return the `used` rows of `.X` or of a layer, in memory."""
    return rows_of(open_expression(adata, layer, used), np.flatnonzero(used))


def rows_of(matrix: Any, rows: Array) -> Any:
    """Return ascending rows of what `open_expression` gave, in memory."""
    if not isinstance(matrix, LazyMatrix):
        return matrix if len(rows) == matrix.shape[0] else matrix[rows]
    parts = matrix[rows].each(canonical)
    return sp.vstack(parts, format="csr") if sp.issparse(parts[0]) else np.concatenate(parts)


def sample_of(matrix: Any) -> Any:
    """Return a matrix in memory as it is, and some rows of one on disk: enough to fit a PCA on."""
    return rows_of(matrix, sampled_rows(len(matrix), FITTED_CELLS)) if isinstance(matrix, LazyMatrix) else matrix


def each_block(matrix: Any, function: Callable[[Any], Any], width: int) -> Any:
    """Apply a function of rows to a matrix. One on disk stays there, and the result has `width` columns."""
    return matrix.map(function, width=width) if isinstance(matrix, LazyMatrix) else function(matrix)


def columns_of(matrix: Any, columns: Array) -> Any:
    """Return some columns of a matrix, in memory or on disk as it was."""
    return each_block(matrix, partial(_columns, columns), len(columns))


def _columns(columns: Array, block: Any) -> Any:
    return canonical(block)[:, columns]


def canonical(matrix: Any) -> Any:
    """Return a sparse matrix as CSR with no entry twice, and a dense one as it is."""
    if not sp.issparse(matrix):
        return matrix
    matrix = sp.csr_matrix(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix


def is_counts(matrix: Any) -> bool:
    """Whether the values are whole numbers from 0 up. Zeros and ones alone are an indicator, not counts."""
    values = matrix.data if sp.issparse(matrix) else matrix
    parts = (values[rows] for rows in blocks(len(values), 8 * values[:1].size))
    return bool(
        values.size and all(part.min() >= 0 and (np.rint(part) == part).all() for part in parts) and values.max() > 1
    )


def log_normalised(matrix: Any, target_sum: float | None = None) -> tuple[Any, float]:
    """Return the matrix on a log scale, and the total that counts were scaled to; 0 if it was not counts.

    The result's form depends on the values alone, so that sparse and dense input give the same features.
    """
    stored = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
    counts = is_counts(matrix)
    if counts:
        matrix, target_sum = log_counts(matrix, target_sum)
    elif stored < 0.5 * matrix.shape[0] * matrix.shape[1]:
        matrix = _sparse_copy(matrix)
    if stored >= 0.5 * matrix.shape[0] * matrix.shape[1]:
        matrix = compact(matrix.toarray() if sp.issparse(matrix) else matrix)
    return matrix, target_sum if counts and target_sum else 0.0


def _sparse_copy(matrix: Any) -> sp.csr_matrix:
    matrix = sp.csr_matrix(matrix, dtype=np.float32, copy=True)
    matrix.eliminate_zeros()
    return matrix


def log_counts(matrix: Any, target_sum: float | None) -> tuple[sp.csr_matrix, float]:
    """Return a copy of counts, scaled to `target_sum` or else to the median total, and log-transformed."""
    # scanpy's normalisation would need an AnnData for each block, and its import on every Dask worker.
    matrix = _sparse_copy(matrix)
    totals = np.asarray(matrix.sum(1)).ravel()
    target_sum = target_sum or float(np.median(totals[totals > 0]))
    matrix.data /= np.repeat(totals / target_sum, np.diff(matrix.indptr))
    np.log1p(matrix.data, out=matrix.data)
    return matrix, target_sum
