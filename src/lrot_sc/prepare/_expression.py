"""Turns an expression matrix into principal components. The user's matrix is never changed."""

from __future__ import annotations

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.memory import blocks
from lrot_sc.prepare._fields import compact, field, numbers, require_finite
from lrot_sc.prepare._lazy import on_disk, require_finite_blocks

logger = logging.getLogger("lrot_sc")

_MOST_GENES = 2000


@dataclass(frozen=True)
class Projection:
    """The way from expression to features, kept so that new cells can take it too."""

    genes: Array  # their names
    target_sum: float  # what each cell's counts were scaled to; 0 if the matrix was not counts
    mean: Array
    loadings: Array  # genes x components


def open_expression(adata: AnnData, layer: str | None, used: Array) -> Any:
    """Return all rows of `.X` or of a layer, checked: as CSR, as an array, or as a `LazyMatrix` if it is too large."""
    place = "`adata.X`" if layer is None else f"`adata.layers[{layer!r}]`"
    matrix = adata.X if layer is None else field(adata, "layers", layer)
    if matrix is None or not adata.n_vars:
        raise ValueError(f"{place} is empty. Name the features to use; `adata.obsm` has {list(adata.obsm)}.")
    if (lazy := on_disk(matrix)) is not None:
        require_finite_blocks(lazy, adata, used, place)
        return lazy
    for load in ("to_memory", "compute"):
        if hasattr(matrix, load):
            matrix = getattr(matrix, load)()
    matrix = _canonical(matrix) if sp.issparse(matrix) else numbers(matrix, place)
    require_finite(matrix, adata, used, place)
    return matrix


def read_expression(adata: AnnData, layer: str | None, used: Array) -> Any:
    """Return the `used` rows of `.X` or of a layer, in memory."""
    return rows_of(open_expression(adata, layer, used), np.flatnonzero(used))


def rows_of(matrix: Any, rows: Array) -> Any:
    """Return ascending rows of what `open_expression` gave, in memory."""
    if not isinstance(matrix, LazyMatrix):
        return matrix if len(rows) == matrix.shape[0] else matrix[rows]
    parts = matrix[rows].each(_canonical)
    return sp.vstack(parts, format="csr") if sp.issparse(parts[0]) else np.concatenate(parts)


def _canonical(matrix: Any) -> Any:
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
        matrix, target_sum = _log_counts(matrix, target_sum)
    elif stored < 0.5 * matrix.shape[0] * matrix.shape[1]:
        matrix = _sparse_copy(matrix)
    if stored >= 0.5 * matrix.shape[0] * matrix.shape[1]:
        matrix = compact(matrix.toarray() if sp.issparse(matrix) else matrix)
    return matrix, target_sum if counts and target_sum else 0.0


def _sparse_copy(matrix: Any) -> sp.csr_matrix:
    matrix = sp.csr_matrix(matrix, dtype=np.float32, copy=True)
    matrix.eliminate_zeros()
    return matrix


def _log_counts(matrix: Any, target_sum: float | None) -> tuple[sp.csr_matrix, float]:
    matrix = _sparse_copy(matrix)
    totals = np.asarray(matrix.sum(1)).ravel()
    target_sum = target_sum or float(np.median(totals[totals > 0]))
    matrix.data /= np.repeat(totals / target_sum, np.diff(matrix.indptr))
    np.log1p(matrix.data, out=matrix.data)
    return matrix, target_sum


def projected(projection: Projection, counted: Array, block: Any) -> Array:
    """Return a block of cells' features. The projection's genes are places among the `counted` columns."""
    block = _canonical(block)
    block = block if len(counted) == block.shape[1] else block[:, counted]
    block = _log_counts(block, projection.target_sum)[0] if projection.target_sum else block
    return np.asarray(
        block[:, projection.genes] @ projection.loadings - projection.mean @ projection.loadings, np.float32
    )


def principal_components(matrix: Any, genes: Array, chosen: Array | None, n_comps: int) -> tuple[Array, Projection]:
    """Return features for the rows of `matrix`, from the `chosen` genes or else from the most variable ones."""
    matrix, target_sum = log_normalised(matrix)
    if target_sum:
        logger.info("The matrix holds raw counts: a copy is scaled to %.0f a cell and log-transformed.", target_sum)
    mean, variance = _column_moments(matrix)
    if chosen is None or not chosen.any():
        chosen = variance >= np.sort(variance)[-_MOST_GENES:][0]
    columns = np.flatnonzero(chosen & (variance > 0))
    columns = columns if len(columns) else np.arange(1)
    matrix, mean = matrix[:, columns], mean[columns]
    if min(matrix.shape) <= n_comps:
        dense = matrix.toarray() if sp.issparse(matrix) else matrix
        few_genes = len(columns) <= n_comps
        loadings = np.eye(len(columns)) if few_genes else np.linalg.svd(dense - mean, full_matrices=False).Vh.T
        features = (dense - mean) @ loadings
    else:
        import scanpy as sc

        # The most variable genes are often hardly sparse, and then dense products are ten times faster.
        if sp.issparse(matrix) and matrix.nnz > 0.25 * np.prod(matrix.shape):
            matrix = matrix.toarray()
        centred = matrix if sp.issparse(matrix) else (matrix - mean.astype(matrix.dtype)).astype(np.float32, copy=False)
        solver = "arpack" if sp.issparse(matrix) or min(matrix.shape) <= 500 else "randomized"
        features, components, *_ = sc.pp.pca(centred, n_comps=n_comps, svd_solver=solver, return_info=True)
        loadings = components.T
    return np.asarray(features, np.float32), Projection(genes[columns], target_sum, mean, loadings.astype(np.float32))


def _column_moments(matrix: Any) -> tuple[Array, Array]:
    """Return the columns' means and variances; the variance of a constant column is exactly 0."""
    if not sp.issparse(matrix):
        varies = matrix.max(0) > matrix.min(0)
        mean = matrix.mean(0, dtype=np.float64)
        squares = sum(np.square(matrix[rows] - mean).sum(0) for rows in blocks(len(matrix), 16 * matrix.shape[1]))
        return mean, squares * varies / len(matrix)
    n, width = matrix.shape
    mean, second = np.zeros(width), np.zeros(width)
    for part in blocks(matrix.nnz, 32):
        values = matrix.data[part].astype(np.float64)
        mean += np.bincount(matrix.indices[part], values, width) / n
        second += np.bincount(matrix.indices[part], values**2, width) / n
    return mean, np.where(second - mean**2 > 1e-12 * second, second - mean**2, 0)
