"""The genes that go with a fate. Sparse matrices stay sparse."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import linalg, special

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.checks import check_number
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._core.sizes import N_FOLDS, VARIABLE_GENES
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.analysis._fates import ancestor_masses, last_group
from lrot_sc.analysis._link import End, Matrix
from lrot_sc.numerics.pca import principal_axes
from lrot_sc.prepare._genes import find_genes
from lrot_sc.storage._groups import Label
from lrot_sc.storage._results import Results


def driver_genes(
    results: Results[Any],
    key: str,
    end_state: Any,
    source: Label,
    target: Label | None,
    matrix: Matrix,
    level: float,
) -> pd.DataFrame:
    """Return the genes' correlations with one fate."""
    level = check_number("level", level, above=0, at_most=1)
    route = results.route(source, results.groups.labels[last_group(results, target)])
    fated, total = ancestor_masses(results, key, [end_state], target)[1][route[0]].T
    alive = total > 0
    end = End.of(results, route[0]).genes(matrix)
    expression = end.expression(matrix.layer)
    values = expression.logged(end.rows)[alive]
    table = pd.DataFrame(_correlate_by_folds(values, fated[alive] / total[alive], level), end.adata.var_names)
    table[expression.lacking(end.rows)] = np.nan
    return table.sort_values("correlation", ascending=False)


def _correlate_by_folds(matrix: Any, fates: Array, level: float) -> dict[str, Array]:
    """Test each gene against the part of the fate that the genes of the other folds predict.

    The fates were computed from the genes, so each gene's own noise is in them, and a plain test would find it again.
    """
    from scipy.stats import false_discovery_control

    n, n_genes = matrix.shape
    means, squares = weighted_moments(matrix, np.full((n, 1), 1 / n))
    ranked = np.argsort(means[0] ** 2 - squares[0], kind="stable")
    columns: dict[str, Array] = {}
    for fold in range(min(N_FOLDS, n_genes)):
        own = ranked[fold::N_FOLDS]
        others = np.setdiff1d(ranked[:VARIABLE_GENES], own)
        for name, values in correlate(matrix[:, own], _predicted(matrix[:, others], fates), level).items():
            columns.setdefault(name, np.empty(n_genes))[own] = values
    columns["q_value"] = false_discovery_control(columns["p_value"])
    return columns


def _predicted(matrix: Any, values: Array) -> Array:
    """Return each cell's value by a regression on principal components. A cell's own value is left out of its fit."""
    if min(matrix.shape) < 1 or matrix.shape[0] < 4:
        return np.zeros(len(values))
    rows = SparseMatrix.from_scipy(sp.csr_matrix(matrix, dtype=np.float32), "genes")
    axes = principal_axes(rows, min(30, matrix.shape[1], matrix.shape[0] // 4))[1]
    scores = np.asarray(matrix @ axes.double().numpy())
    basis = linalg.orth(scores - scores.mean(0), 1e-6)
    centred = values - values.mean()
    return basis @ (basis.T @ centred) - np.square(basis).sum(1) * centred


def gene_trends(
    results: Results[Any],
    genes: str | Iterable[str],
    key: str,
    end_states: Iterable[Any] | None,
    target: Label | None,
    matrix: Matrix,
) -> pd.DataFrame:
    """Return the genes' means among each end state's ancestors."""
    names, masses = ancestor_masses(results, key, end_states, target)
    all_rows = np.flatnonzero(np.isin(results.codes(), list(masses)))
    cells = End.of(results, 0, all_rows).genes(matrix)
    found, columns = find_genes(cells.adata, genes, "genes", matrix.layer)
    expression = cells.expression(matrix.layer)
    values = expression.logged(all_rows)[:, columns]
    tables = []
    for group in sorted(masses):
        weights = shares(masses[group][:, :-1], 0)
        means, squares = weighted_moments(values[np.searchsorted(all_rows, results.rows(group))], weights)
        means[:, expression.lacking(results.rows(group))[columns]] = np.nan
        errors = np.sqrt(np.maximum(squares - means**2, 0) * np.square(weights).sum(0)[:, None])
        levels = [names, found, [results.groups.labels[group]]]
        index = pd.MultiIndex.from_product(levels, names=["end_state", "gene", "time"])
        tables.append(pd.DataFrame({"mean": means.ravel(), "standard_error": errors.ravel()}, index))
    return pd.concat(tables).reset_index()[["gene", "end_state", "time", "mean", "standard_error"]]


def weighted_moments(matrix: Any, weights: Array) -> tuple[Array, Array]:
    """Return ``weights.T @ matrix`` and ``weights.T @ matrix**2`` in float64, for a matrix of weights."""
    first, second = np.zeros((2, weights.shape[1], matrix.shape[1]))
    width = matrix.nnz // matrix.shape[0] + 1 if sp.issparse(matrix) else matrix.shape[1]
    for rows in blocks(matrix.shape[0], 128 * width, block_bytes=LARGE_BLOCK_BYTES):
        block = matrix[rows].astype(np.float64)
        first += (block.T @ weights[rows]).T
        second += ((block.multiply(block) if sp.issparse(block) else block * block).T @ weights[rows]).T
    return first, second


def correlate(matrix: Any, values: Array, level: float) -> dict[str, Array]:
    """Return each gene's Pearson correlation with `values`, with a test and an interval by Fisher's transform."""
    from scipy.stats import false_discovery_control

    n = len(values)
    centred = values - values.mean()
    (means, covariances), (squares, _) = weighted_moments(matrix, np.c_[np.ones(n), centred] / n)
    variances = np.where(squares - means**2 > 1e-12 * squares, squares - means**2, np.inf)
    correlations = np.clip(covariances / np.sqrt(variances * (centred.var() or np.inf)), -1, 1)
    z = np.arctanh(correlations * (1 - 1e-15))
    error = 1 / np.sqrt(max(n - 3, 1e-6))
    p_values = 2 * special.ndtr(-np.abs(z) / error)
    half = special.ndtri((1 + level) / 2) * error
    return {
        "correlation": correlations,
        "p_value": p_values,
        "q_value": false_discovery_control(p_values),
        "low": np.tanh(z - half),
        "high": np.tanh(z + half),
    }
