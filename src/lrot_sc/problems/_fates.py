"""Growth, fates and the genes that go with them. The methods of `TimeCourse` document these."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc.analysis._genes import correlate, weighted_moments
from lrot_sc.analysis._transitions import shares
from lrot_sc.prepare._annotations import read_indicators
from lrot_sc.prepare._expression import log_normalised
from lrot_sc.prepare._genes import find_genes
from lrot_sc.prepare._groups import Label
from lrot_sc.problems._link import End
from lrot_sc.problems._routes import RoutedProblem

Parts = list[tuple[Array, pd.DataFrame]]


def growth(problem: RoutedProblem) -> Parts:
    """Return each source group's rows and growth, from its nearest pair."""
    record, parts = problem._record(), []
    for source, target in dict(sorted(record.pairs, reverse=True)).items():
        rows, weights = problem._rows(source), shares(problem._weights(0, source), 0)
        gap = 1.0 if problem._groups.times is None else problem._groups.gap((source, target))
        prior = (
            np.asarray(problem._store.cell_array("growth"))[rows, 0]
            if "growth" in record.cell_arrays
            else np.ones(len(rows))
        )
        sent = shares(problem._plan((source, target)).marginals[0], 0)
        offspring = sent / np.where(weights > 0, weights, np.inf) * (weights @ prior**gap)
        columns = {
            "prior": prior,
            "posterior": offspring ** (1 / gap),
            "offspring": offspring,
            "extinction": np.exp(-offspring),
        }
        parts.append((rows, pd.DataFrame(columns)))
    return parts


def fates(problem: RoutedProblem, key: str, end_states: Iterable[Any] | None, target: Label | None) -> Parts:
    """Return the rows and fate probabilities of every group that leads to the target."""
    names, masses = _ancestors(problem, key, end_states, target)
    return [
        (problem._rows(group), pd.DataFrame(mass[:, :-1] / np.where(mass[:, -1:] > 0, mass[:, -1:], 1), columns=names))
        for group, mass in masses.items()
    ]


def drivers(
    problem: RoutedProblem,
    key: str,
    end_state: Any,
    source: Label,
    target: Label | None,
    layer: str | None,
    level: float,
) -> pd.DataFrame:
    """Return the genes' correlations with one fate."""
    link = problem._link(source, problem._groups.labels[_last(problem, target)])
    reached = link.plan.pull(
        np.c_[read_indicators(problem.adata, key, [end_state], link.target.rows), np.ones(len(link.target.rows))]
    )
    alive = reached[:, 1] > 0
    matrix = log_normalised(link.source.expression(layer))[0]
    table = pd.DataFrame(
        correlate(matrix[alive], reached[alive, 0] / reached[alive, 1], level), problem.adata.var_names
    )
    return table.sort_values("correlation", ascending=False)


def trends(
    problem: RoutedProblem,
    genes: str | Iterable[str],
    key: str,
    end_states: Iterable[Any] | None,
    target: Label | None,
    layer: str | None,
) -> pd.DataFrame:
    """Return the genes' means among each end state's ancestors."""
    (found, columns), (names, masses) = (
        find_genes(problem.adata, genes, "genes"),
        _ancestors(problem, key, end_states, target),
    )
    rows = {group: problem._rows(group) for group in sorted(masses)}
    everyone = End(problem.adata, np.sort(np.concatenate(list(rows.values()))), "")
    matrix, tables = log_normalised(everyone.expression(layer))[0][:, columns], []
    for group, own in rows.items():
        weights = shares(masses[group][:, :-1], 0)
        means, squares = weighted_moments(matrix[np.searchsorted(everyone.rows, own)], weights)
        errors = np.sqrt(np.maximum(squares - means**2, 0) * np.square(weights).sum(0)[:, None])
        index = pd.MultiIndex.from_product(
            [names, found, [problem._groups.labels[group]]], names=["end_state", "gene", "time"]
        )
        tables.append(pd.DataFrame({"mean": means.ravel(), "standard_error": errors.ravel()}, index))
    return pd.concat(tables).reset_index()[["gene", "end_state", "time", "mean", "standard_error"]]


def _last(problem: RoutedProblem, target: Label | None) -> int:
    return max(pair[1] for pair in problem._record().pairs) if target is None else problem._groups.find(target)


def _ancestors(
    problem: RoutedProblem, key: str, end_states: Iterable[Any] | None, target: Label | None
) -> tuple[list[Any], dict[int, Array]]:
    """Return the end states, and each group's mass in each of them and, last, in the whole target."""
    last, labels = _last(problem, target), problem._groups.labels
    table = read_indicators(problem.adata, key, end_states, problem._rows(last))
    final = np.c_[table, np.ones(len(table))].astype(np.float32)
    masses = {last: final}
    for group in range(last):
        if last in problem._routes(group):
            masses[group] = problem[labels[group], labels[last]].pull(final)
    return list(table.columns), masses
