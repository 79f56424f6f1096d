"""Transition tables from solving again on some of the cells. Nothing here is stored."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc._core.warnings import warn
from lrot_sc.couplings import chain
from lrot_sc.prepare._fields import field
from lrot_sc.problems._link import Link
from lrot_sc.problems._progress import progress_bar
from lrot_sc.problems._routes import RoutedProblem
from lrot_sc.solvers._options import Options

Keys = tuple[str, str | None]


def by_condition(problem: RoutedProblem, route: list[int], keys: Keys, condition_key: str) -> pd.DataFrame:
    """Return the conditions' tables, one below the other."""
    conditions, options = pd.Categorical(field(problem.adata, "obs", condition_key)), problem._stored_options()
    inputs, tables = problem._current_inputs(), {}
    names = conditions.remove_unused_categories().categories
    with progress_bar(len(names), "condition") as bar:
        for name in names:
            rows = np.flatnonzero(conditions == name)
            if absent := [inputs.groups.labels[group] for group in route if group not in inputs.codes[rows]]:
                warn(f"The condition {name!r} has no cells at {absent}, and is left out.")
            else:
                tables[name] = _table(problem, route, keys, rows, options)
            bar.update()
    if not tables:
        raise ValueError(f"No condition of {condition_key!r} has cells in all the groups on the way.")
    return pd.concat(tables, names=[condition_key]).fillna(0.0)


def intervals(
    problem: RoutedProblem, route: list[int], keys: Keys, count: int, level: float, seed: int
) -> pd.DataFrame:
    """Return a row for each entry of the table, with percentiles over bootstrap samples."""
    labels, options, rng = problem._groups.labels, problem._stored_options(), np.random.default_rng(seed)
    inputs = problem._current_inputs()
    estimate, draws = (
        problem._link(labels[route[0]], labels[route[-1]]).cell_transition(*keys, forward=True, normalize=True),
        [],
    )
    with progress_bar(count, "sample") as bar:
        for _ in range(count):
            rows = np.concatenate([rng.choice(own, len(own)) for own in map(inputs.rows, route)])
            table = _table(problem, route, keys, np.sort(rows), replace(options, seed=int(rng.integers(2**31))))
            # A source label that was not drawn says nothing; a target label that was not drawn got nothing.
            draws.append(table.reindex(columns=estimate.columns, fill_value=0).reindex(estimate.index).to_numpy())
            bar.update()
    samples = np.where(np.isnan(draws).all(0), estimate.to_numpy(), draws)
    low, high = np.nanquantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
    index = pd.MultiIndex.from_product([estimate.index, estimate.columns])
    return pd.DataFrame({"estimate": estimate.to_numpy().ravel(), "low": low.ravel(), "high": high.ravel()}, index)


def _table(problem: RoutedProblem, route: list[int], keys: Keys, rows: Array, options: Options) -> pd.DataFrame:
    inputs = problem._current_inputs().restricted(rows)
    steps = [
        problem._solve_pair(inputs, pair, options)[0]
        if pair in inputs.pairs
        else problem._solve_pair(inputs, pair[::-1], options)[0].T
        for pair in pairwise(route)
    ]
    source, target = (replace(problem._end(group), rows=rows[inputs.rows(group)]) for group in (route[0], route[-1]))
    return Link(chain(*steps), source, target).cell_transition(*keys, forward=True, normalize=True)
