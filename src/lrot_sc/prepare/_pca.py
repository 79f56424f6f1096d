"""Turns an expression matrix into principal components."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.memory import blocks
from lrot_sc._core.sizes import VARIABLE_GENES
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.numerics.pca import principal_axes
from lrot_sc.prepare._expression import canonical

# Before genes are scaled, this share of the mean variance is added, so that one seen in a few cells is not blown up.
_VARIANCE_FLOOR = 0.1


@dataclass(frozen=True)
class Components:
    """Principal axes of some columns of a matrix on a log scale."""

    columns: Array
    mean: Array
    loadings: Array  # columns x components

    def __call__(self, block: Any) -> Array:
        """Return the features of some cells."""
        return np.asarray(canonical(block)[:, self.columns] @ self.loadings - self.mean @ self.loadings, np.float32)


def principal_components(
    matrix: Any, allowed: Array, preferred: Array, n_comps: int, scale: bool = False
) -> tuple[Array, Components]:
    """Return features for the rows of `matrix`. Of the `allowed` genes, the `preferred` or the most variable count."""
    mean, variance = _column_moments(matrix)
    chosen = allowed & preferred
    if not chosen.any():
        chosen = allowed & (variance >= np.sort(variance[allowed])[-VARIABLE_GENES:][0])
    columns = np.flatnonzero(chosen & (variance > 0))
    columns = columns if len(columns) else np.flatnonzero(allowed)[:1]
    matrix = matrix[:, columns]
    factors = np.ones(len(columns), np.float32)
    if scale and variance[columns].all():
        factors = ((variance[columns] + _VARIANCE_FLOOR * variance[columns].mean()) ** -0.5).astype(np.float32)
        matrix = matrix @ sp.diags(factors) if sp.issparse(matrix) else matrix * factors
    mean = mean[columns] * factors
    loadings = np.eye(len(columns)) if len(columns) <= n_comps else _axes(matrix, min(n_comps, matrix.shape[0]))
    # Dense values may lie far from 0, where subtracting the mean afterwards would lose digits.
    features = (
        matrix @ loadings - mean @ loadings if sp.issparse(matrix) else (matrix - mean.astype(matrix.dtype)) @ loadings
    )
    loadings = (loadings * factors[:, None]).astype(np.float32)
    return np.asarray(features, np.float32), Components(columns, mean / factors, loadings)


def _axes(matrix: Any, count: int) -> Array:
    # The most variable genes are often hardly sparse, and then dense products are several times faster.
    if sp.issparse(matrix) and matrix.nnz < 0.1 * np.prod(matrix.shape):
        return principal_axes(SparseMatrix.from_scipy(matrix, "expression"), count)[1].numpy()
    return principal_axes(as_tensor(matrix, "expression"), count)[1].numpy()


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
