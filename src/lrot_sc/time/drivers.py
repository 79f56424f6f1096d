"""The genes that go with a fate, and their course through time.

A cell's fate was computed from its genes, so a plain test would find each gene's noise in it again. The genes are
therefore split into folds, and each is tested against a score: the part of the fate that the other folds predict. The
cells above and below their replicate's mean score are the two sides of a test, weighted by their distance from it.

The later cells are a sample too. By chance, their labels correlate a little with every programme that lasts from one
time to the next, such as the cell cycle, and the plan passes that on to the fates. So the variance that shuffled labels
would give each gene's effect is added to its error.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy import linalg

from lrot_sc._utils.arrays import Array, sampled_rows, shares
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.lazy import dense_block
from lrot_sc._utils.pca import principal_axes
from lrot_sc._utils.sizes import N_FOLDS, SAMPLE_SIZE, VARIABLE_GENES
from lrot_sc._utils.threads import one_blas_thread, parallel_map
from lrot_sc._utils.validation import check_number
from lrot_sc.base.design import Design, covariate_names, q_values, read_covariates, spline_basis
from lrot_sc.base.gene_tests import Sums, compare_genes, squared, sums_of
from lrot_sc.base.link import CellGroup, MatrixChoice
from lrot_sc.io.depth import Measurements, depth_proxy
from lrot_sc.io.expression import row_blocks
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.ot.coupling import Coupling
from lrot_sc.time.fates import ancestor_masses, time_of_end_state

# The fate is predicted from this many principal components.
_N_COMPONENTS = 30
# With fewer cells for each component, the regression would mostly fit noise.
_CELLS_PER_COMPONENT = 4


class _Fates(NamedTuple):
    """The probabilities of one fate, and where they came from."""

    probabilities: Array  # of the cells that have descendants
    has_descendants: Array  # flags those among the plan's sources
    plan: Coupling
    label_variance: float  # among the plan's targets

    def null_covariance(self, axes: Array) -> Array:
        """Return the covariance of ``axes.T @ probabilities`` if the targets' labels were shuffled."""
        sent = np.zeros((len(self.has_descendants), axes.shape[1]))
        sent[self.has_descendants] = axes / np.maximum(self.plan.marginals[0][self.has_descendants, None], 1e-30)
        received = self.plan.push(sent).astype(np.float64) if axes.size else sent
        return self.label_variance * received.T @ received


class _FoldStatistics(NamedTuple):
    """The sums and correlations of one fold of the genes."""

    sums: Sums
    null_variances: Array  # the variance that shuffled labels give each effect
    correlations: Array  # with the score
    correlation_per_effect: Array  # for a difference of 1 between the sides; for counts, relative to their mean


def driver_genes(
    results: Results[Any],
    key: str,
    end_state: Any,
    source: Label,
    target: Label | None,
    covariates: str | Iterable[str] | None,
    matrix: MatrixChoice,
    level: float,
) -> pd.DataFrame:
    """Return the genes' correlations with one fate, and their tests."""
    level = check_number("level", level, above=0, at_most=1)
    target = results.groups.labels[time_of_end_state(results, key, end_state, target)]
    route = results.route(source, target)
    masses = ancestor_masses(results, key, [end_state], target)[1]
    fated, total = masses[route[0]].T
    has_descendants = total > 0
    if not has_descendants.any():
        raise ValueError(f"No cell at {source!r} has descendants at the target, so none has a fate.")
    probabilities = fated[has_descendants] / total[has_descendants]
    fates = _Fates(probabilities, has_descendants, results.chain(route), masses[route[-1]][:, 0].var())

    end = CellGroup.of(results, route[0]).genes(matrix)
    rows = end.rows[has_descendants]
    expression = end.expression(matrix.layer)
    cells = Measurements.of(expression, rows)
    nuisance = read_covariates(results.adata, covariate_names(covariates), rows)
    if not cells.are_counts:
        nuisance = np.c_[nuisance, depth_proxy(cells.detected(), end.adata.n_vars)]
    replicates = np.zeros(len(rows), int)
    if results.has("batches"):
        replicates = np.unique(results.cell_array("batches", route[0])[has_descendants, 0], return_inverse=True)[1]
    table = _test_genes(cells, expression.logged(rows), fates, replicates, nuisance, level)
    table = table.set_axis(end.adata.var_names)
    table[expression.lacking(end.rows)] = np.nan
    table.insert(2, "q_value", q_values(table["p_value"].to_numpy()))
    return table.sort_values("correlation", ascending=False)


def _test_genes(
    cells: Measurements, logs: Any, fates: _Fates, replicates: Array, covariates: Array, level: float
) -> pd.DataFrame:
    """Return each gene's correlation with the fate, its interval, its p-value and its effect."""
    n_cells, n_genes = logs.shape
    sample = sampled_rows(n_cells, SAMPLE_SIZE)
    means, squares = _weighted_moments(logs[sample], np.full((len(sample), 1), 1 / len(sample)))
    ranked = np.argsort(means[0] ** 2 - squares[0], kind="stable")
    # Genes are dealt out to the folds by their rank. Columns are taken in ascending order, which keeps a matrix sorted.
    fold_of = np.argsort(ranked) % N_FOLDS
    columns = np.sort(ranked[:VARIABLE_GENES])
    variable = logs[:, columns]
    fitted = dense_block(variable[sample]).astype(np.float32, copy=False)
    # Cells count by their depths, as they do in a sum of counts.
    root_depths = np.sqrt(cells.depths)[:, None]
    divisors = np.where(root_depths, root_depths, 1)
    nuisance = linalg.orth(root_depths * np.c_[np.eye(replicates.max() + 1)[replicates], spline_basis(covariates)])
    # Every replicate has a unit on both sides, whichever cells the folds put there.
    unit_ids = np.arange(2 * replicates.max() + 2)
    units = Design(replicates, unit_ids // 2, unit_ids % 2 == 1, np.zeros((n_cells, 0)), has_donors=len(unit_ids) > 2)

    genes = [np.flatnonzero(fold_of == fold) for fold in range(min(N_FOLDS, n_genes))]

    def test_fold(fold: int) -> tuple[_FoldStatistics, Array]:
        components = root_depths * np.asarray(variable @ _principal_axes(fitted, fold_of[columns] != fold))
        axes = _residual_basis(components, nuisance)
        scores = _leave_one_out_fit(axes, root_depths * fates.probabilities[:, None], nuisance) / divisors[:, 0]
        design = replace(units, units=2 * replicates + (scores > 0))
        weights = _side_weights(scores)
        statistics = _fold_statistics(cells.genes(genes[fold]), design, weights, scores, axes / divisors, fates)
        return statistics, design.sizes(weights)

    with on_host(), one_blas_thread():
        folds, sizes = zip(*parallel_map(test_fold, range(len(genes))), strict=True)

    null_variances = np.concatenate([fold.null_variances for fold in folds])
    correlations = np.concatenate([fold.correlations for fold in folds])
    correlation_per_effect = np.concatenate([fold.correlation_per_effect for fold in folds])
    sums = Sums.joined([fold.sums for fold in folds])
    found = compare_genes(sums, units, np.mean(sizes, 0), cells.are_counts, level, null_variances)
    changes = 2 * np.tanh(np.array(found[:3]) / 2) if cells.are_counts else np.array(found[:3])
    value, low, high = (changes * correlation_per_effect).clip(-1, 1)
    tests = {"correlation": np.where(np.isnan(value), correlations, value), "p_value": found.p_value}
    table = pd.DataFrame(tests | {"low": low, "high": high, "effect": found.value}, np.concatenate(genes))
    table.attrs = dict(units.about)
    return table.sort_index()


def _principal_axes(cells: Array, is_used: Array) -> Array:
    """Return the principal axes of some genes, at most one for `_CELLS_PER_COMPONENT` cells. Other genes load 0."""
    count = min(_N_COMPONENTS, int(is_used.sum()), len(cells) // _CELLS_PER_COMPONENT)
    axes = np.zeros((len(is_used), count), np.float32)
    if count:
        axes[is_used] = principal_axes(torch.from_numpy(cells.compress(is_used, axis=1)), count)[1].numpy()
    return axes


def _residual_basis(columns: Array, nuisance: Array) -> Array:
    """Return an orthonormal basis of the columns, after the orthonormal `nuisance` is projected out."""
    axes, lengths, _ = np.linalg.svd(columns - nuisance @ (nuisance.T @ columns), full_matrices=False)
    return axes[:, lengths > 1e-6 * np.linalg.norm(columns)]


def _leave_one_out_fit(axes: Array, values: Array, nuisance: Array) -> Array:
    """Return a column's regression on orthonormal axes. Each cell's value is left out of its fitted value."""
    centred = values - nuisance @ (nuisance.T @ values)
    # Fates that differ only by rounding are equal.
    centred *= np.linalg.norm(centred) > 1e-5 * np.linalg.norm(values)
    fitted = axes @ (axes.T @ centred) - np.square(axes).sum(1, keepdims=True) * centred
    return (fitted - nuisance @ (nuisance.T @ fitted))[:, 0]


def _side_weights(scores: Array) -> Array:
    """Return weights in proportion to the scores' sizes, which add up to each side's effective number of cells."""
    sides, weights = (scores > 0).astype(int), np.abs(scores)
    return weights * (np.bincount(sides, weights) / np.maximum(np.bincount(sides, weights**2), 1e-300))[sides]


def _fold_statistics(
    cells: Measurements, design: Design, weights: Array, scores: Array, axes: Array, fates: _Fates
) -> _FoldStatistics:
    """Return the statistics of some genes. Weighted by the cells' depths, `scores` and `axes` have a mean of 0."""
    depths = cells.depths
    sums = sums_of(cells, design, weights, np.zeros(len(depths), int))
    columns = np.c_[np.ones(len(depths)), scores, np.abs(scores), axes, 1 / np.where(depths > 0, depths, np.inf)]
    products, squares = np.zeros((columns.shape[1] - 1, cells.values.shape[1])), np.zeros(cells.values.shape[1])
    for part in row_blocks(cells.values, len(depths)):
        block = cells.values[part].astype(np.float64)
        products += columns[part, :-1].T @ block
        squares += columns[part, -1] @ squared(block)
    totals, with_scores, with_sizes, loadings = products[0], products[1], products[2], products[3:]

    scatter = squares - totals**2 / max(depths.sum(), 1e-300)
    spreads = np.sqrt(np.where(scatter > 1e-12 * squares, scatter, np.inf) * (depths @ scores**2 or np.inf))
    # A difference of 1 between the sides adds this much to a gene's product with the scores.
    per_effect = with_sizes / 2 if cells.are_counts else np.full(len(totals), np.abs(scores).sum() / 2)
    null_variances = (loadings * (fates.null_covariance(axes * depths[:, None]) @ loadings)).sum(0)
    return _FoldStatistics(
        sums,
        null_variances / np.where(per_effect > 0, per_effect, np.inf) ** 2,
        with_scores / spreads,
        per_effect / spreads,
    )


def gene_trends(
    results: Results[Any],
    genes: str | Iterable[str],
    key: str,
    end_states: Iterable[Any] | None,
    target: Label | None,
    matrix: MatrixChoice,
) -> pd.DataFrame:
    """Return the genes' means among each end state's ancestors."""
    names, masses = ancestor_masses(results, key, end_states, target)
    all_rows = np.flatnonzero(np.isin(results.codes(), list(masses)))
    cells = CellGroup.of(results, 0, all_rows).genes(matrix)
    found, columns = find_genes(cells.adata, genes, "genes", matrix.layer)
    expression = cells.expression(matrix.layer)
    values = expression.logged(all_rows)[:, columns]
    tables = []
    for group in sorted(masses):
        weights = shares(masses[group][:, :-1], 0)
        means, squares = _weighted_moments(values[np.searchsorted(all_rows, results.rows(group))], weights)
        means[:, expression.lacking(results.rows(group))[columns]] = np.nan
        errors = np.sqrt(np.maximum(squares - means**2, 0) * np.square(weights).sum(0)[:, None])
        levels = [names, found, [results.groups.labels[group]]]
        index = pd.MultiIndex.from_product(levels, names=["end_state", "gene", "time"])
        tables.append(pd.DataFrame({"mean": means.ravel(), "standard_error": errors.ravel()}, index))
    return pd.concat(tables).reset_index()[["gene", "end_state", "time", "mean", "standard_error"]]


def _weighted_moments(matrix: Any, weights: Array) -> tuple[Array, Array]:
    """Return ``weights.T @ matrix`` and ``weights.T @ matrix**2`` in float64, for a matrix of weights."""
    first, second = np.zeros((2, weights.shape[1], matrix.shape[1]))
    for rows in row_blocks(matrix, matrix.shape[0]):
        block = matrix[rows].astype(np.float64)
        first += weights[rows].T @ block
        second += weights[rows].T @ squared(block)
    return first, second
