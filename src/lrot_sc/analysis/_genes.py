"""Genes set against a value for each cell. Sparse matrices stay sparse."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import special

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks


def weighted_moments(matrix: Any, weights: Array) -> tuple[Array, Array]:
    """Return ``weights.T @ matrix`` and ``weights.T @ matrix**2`` in float64, for a matrix of weights."""
    first, second = np.zeros((2, weights.shape[1], matrix.shape[1]))
    width = matrix.nnz // matrix.shape[0] + 1 if sp.issparse(matrix) else matrix.shape[1]
    for rows in blocks(matrix.shape[0], 32 * width, block_bytes=2**26):
        block = matrix[rows].astype(np.float64)
        first += (block.T @ weights[rows]).T
        second += ((block.multiply(block) if sp.issparse(block) else block * block).T @ weights[rows]).T
    return first, second


def correlate(matrix: Any, values: Array, level: float) -> dict[str, Array]:
    """Return each gene's Pearson correlation with `values`, with a test and an interval by Fisher's transform."""
    from scipy.stats import false_discovery_control

    n, centred = len(values), values - values.mean()
    (means, covariances), (squares, _) = weighted_moments(matrix, np.c_[np.ones(n), centred] / n)
    variances = np.where(squares - means**2 > 1e-12 * squares, squares - means**2, np.inf)
    correlations = np.clip(covariances / np.sqrt(variances * (centred.var() or np.inf)), -1, 1)
    z, error = np.arctanh(correlations * (1 - 1e-15)), 1 / np.sqrt(max(n - 3, 1e-6))
    p_values, half = 2 * special.ndtr(-np.abs(z) / error), special.ndtri((1 + level) / 2) * error
    return {
        "correlation": correlations,
        "p_value": p_values,
        "q_value": false_discovery_control(p_values),
        "low": np.tanh(z - half),
        "high": np.tanh(z + half),
    }
