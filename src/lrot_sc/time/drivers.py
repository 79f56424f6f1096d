"""The genes that go with a fate, and their course through time.

A cell's fate was computed from its genes, so a plain test would find each gene's own noise in it again. The genes are
therefore dealt into folds, and each is tested against a score: the part of the fate that the other folds predict. The
cells above and below their replicate's mean score are the two sides of a test, weighted by their distance from it.

The later cells are a sample too. By chance, their labels go a little with every programme that lasts from one time to
the next, such as the cell cycle, and the plan hands that on to the fates. The variance that shuffled labels would give
each gene's effect is added to its error.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy import linalg

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.pca import principal_axes
from lrot_sc._utils.sizes import N_FOLDS, VARIABLE_GENES
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc._utils.validation import check_number
from lrot_sc.base.design import Design, covariate_names, q_values, read_covariates, spline_basis
from lrot_sc.base.gene_tests import Sums, compare_genes, squared, sums_of
from lrot_sc.base.link import End, Matrix
from lrot_sc.io.depth import Measurements, depth_proxy
from lrot_sc.io.expression import row_blocks
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.ot.coupling import Coupling
from lrot_sc.time.fates import ancestor_masses, last_group

# The fate is predicted from this many principal components.
_COMPONENTS = 30


class _Fates(NamedTuple):
    """The probabilities of one fate, and where they came from."""

    probabilities: Array  # of the cells that have descendants
    is_alive: Array  # flags those among the plan's sources
    plan: Coupling
    label_variance: float  # among the plan's targets

    def chance_covariance(self, axes: Array) -> Array:
        """Return the covariance of ``axes.T @ probabilities`` if the targets' labels were shuffled."""
        sent = np.zeros((len(self.is_alive), axes.shape[1]))
        sent[self.is_alive] = axes / np.maximum(self.plan.marginals[0][self.is_alive, None], 1e-30)
        received = self.plan.push(sent).astype(np.float64) if axes.size else sent
        return self.label_variance * received.T @ received


class _Fold(NamedTuple):
    """What the cells show of some genes."""

    sums: Sums
    chance: Array  # the variance that shuffled labels give each effect
    correlations: Array  # with the score
    per_change: Array  # the correlation that a difference between the sides of 1 gives; for counts, over their mean


def driver_genes(
    results: Results[Any],
    key: str,
    end_state: Any,
    source: Label,
    target: Label | None,
    covariates: str | Iterable[str] | None,
    matrix: Matrix,
    level: float,
) -> pd.DataFrame:
    """Return the genes' correlations with one fate, and their tests."""
    level = check_number("level", level, above=0, at_most=1)
    route = results.route(source, results.groups.labels[last_group(results, target)])
    masses = ancestor_masses(results, key, [end_state], target)[1]
    fated, total = masses[route[0]].T
    is_alive = total > 0
    if not is_alive.any():
        raise ValueError(f"No cell at {source!r} has descendants at the target, so none has a fate.")
    fates = _Fates(fated[is_alive] / total[is_alive], is_alive, results.chain(route), masses[route[-1]][:, 0].var())

    end = End.of(results, route[0]).genes(matrix)
    rows = end.rows[is_alive]
    expression = end.expression(matrix.layer)
    cells = Measurements.of(expression, rows)
    nuisance = read_covariates(results.adata, covariate_names(covariates), rows)
    if not cells.are_counts:
        nuisance = np.c_[nuisance, depth_proxy(cells.detected(), end.adata.n_vars)]
    replicates = np.zeros(len(rows), int)
    if results.has("batches"):
        replicates = np.unique(results.cell_array("batches", route[0])[is_alive, 0], return_inverse=True)[1]
    table = _tested(cells, expression.logged(rows), fates, replicates, nuisance, level)
    table = table.set_axis(end.adata.var_names)
    table[expression.lacking(end.rows)] = np.nan
    table.insert(2, "q_value", q_values(table["p_value"].to_numpy()))
    return table.sort_values("correlation", ascending=False)


def _tested(
    cells: Measurements, logs: Any, fates: _Fates, replicates: Array, covariates: Array, level: float
) -> pd.DataFrame:
    """Return a row for each gene."""
    n_cells, n_genes = logs.shape
    means, squares = weighted_moments(logs, np.full((n_cells, 1), 1 / n_cells))
    ranked = np.argsort(means[0] ** 2 - squares[0], kind="stable")
    variable = logs[:, ranked[:VARIABLE_GENES]]
    # Cells count by their depths, as they do in a sum of counts.
    roots = np.sqrt(cells.depths)[:, None]
    nuisance = linalg.orth(roots * np.c_[np.eye(replicates.max() + 1)[replicates], spline_basis(covariates)])
    # Every replicate has a unit on both sides, whichever cells the folds put there.
    both = np.arange(2 * replicates.max() + 2)
    units = Design(replicates, both // 2, both % 2 == 1, np.zeros((n_cells, 0)), has_donors=len(both) > 2)

    folds, genes, sizes = [], [], []
    for fold in range(min(N_FOLDS, n_genes)):
        components = roots * _components(variable[:, np.arange(variable.shape[1]) % N_FOLDS != fold])
        axes = _orthogonal(components, nuisance)
        scores = _predicted(axes, roots * fates.probabilities[:, None], nuisance) / np.where(roots, roots, 1)[:, 0]
        design = replace(units, units=2 * replicates + (scores > 0))
        weights = _side_weights(scores)
        genes.append(ranked[fold::N_FOLDS])
        sizes.append(design.sizes(weights))
        folds.append(_fold(cells.genes(genes[-1]), design, weights, scores, axes / np.where(roots, roots, 1), fates))

    chance, correlations, per_change = (np.concatenate(own) for own in list(zip(*folds, strict=True))[1:])
    sums = Sums.joined([fold.sums for fold in folds])
    found = compare_genes(sums, units, np.mean(sizes, 0), cells.are_counts, level, chance)
    changes = 2 * np.tanh(np.array(found[:3]) / 2) if cells.are_counts else np.array(found[:3])
    value, low, high = (changes * per_change).clip(-1, 1)
    columns = {"correlation": np.where(np.isnan(value), correlations, value), "p_value": found.p_value}
    table = pd.DataFrame(columns | {"low": low, "high": high, "effect": found.value}, np.concatenate(genes))
    table.attrs = dict(units.about)
    return table.sort_index()


def _components(logs: Any) -> Array:
    """Return the cells' principal components. Fewer than four cells have none."""
    count = min(_COMPONENTS, logs.shape[1], logs.shape[0] // 4)
    if not count:
        return np.zeros((logs.shape[0], 0))
    rows = SparseMatrix.from_scipy(sp.csr_matrix(logs, dtype=np.float32), "genes")
    return np.asarray(logs @ principal_axes(rows, count)[1].double().numpy())


def _orthogonal(columns: Array, nuisance: Array) -> Array:
    """Return an orthonormal basis for what the orthonormal `nuisance` leaves of some columns."""
    axes, lengths, _ = np.linalg.svd(columns - nuisance @ (nuisance.T @ columns), full_matrices=False)
    return axes[:, lengths > 1e-6 * np.linalg.norm(columns)]


def _predicted(axes: Array, values: Array, nuisance: Array) -> Array:
    """Return a column's regression on orthonormal axes. A cell's own value is left out of its fit."""
    centred = values - nuisance @ (nuisance.T @ values)
    # Fates that differ only by rounding are equal.
    centred *= np.linalg.norm(centred) > 1e-5 * np.linalg.norm(values)
    fitted = axes @ (axes.T @ centred) - np.square(axes).sum(1, keepdims=True) * centred
    return (fitted - nuisance @ (nuisance.T @ fitted))[:, 0]


def _side_weights(scores: Array) -> Array:
    """Return weights in proportion to the scores' sizes, which add up to each side's effective number of cells."""
    sides, weights = (scores > 0).astype(int), np.abs(scores)
    return weights * (np.bincount(sides, weights) / np.maximum(np.bincount(sides, weights**2), 1e-300))[sides]


def _fold(cells: Measurements, design: Design, weights: Array, scores: Array, axes: Array, fates: _Fates) -> _Fold:
    """Add up some genes. Under the cells' depths as weights, `scores` and `axes` have a mean of 0."""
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
    unit = with_sizes / 2 if cells.are_counts else np.full(len(totals), np.abs(scores).sum() / 2)
    chance = (loadings * (fates.chance_covariance(axes * depths[:, None]) @ loadings)).sum(0)
    return _Fold(sums, chance / np.where(unit > 0, unit, np.inf) ** 2, with_scores / spreads, unit / spreads)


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
    for rows in row_blocks(matrix, matrix.shape[0]):
        block = matrix[rows].astype(np.float64)
        first += weights[rows].T @ block
        second += weights[rows].T @ squared(block)
    return first, second
