"""Which kinds of cell become which, how sure that is, and how it differs between conditions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.progress import progress_bar
from lrot_sc._core.warnings import warn
from lrot_sc.analysis._link import End, Link
from lrot_sc.models._base import Model
from lrot_sc.models._rerun import Rerun
from lrot_sc.prepare._annotations import read_labels
from lrot_sc.prepare._fields import field
from lrot_sc.storage._results import Results

Keys = tuple[str, str | None]  # the columns with the sources' and the targets' labels; None for the same


def cell_transition(link: Link, keys: Keys, forward: bool = True, normalize: bool = True) -> pd.DataFrame:
    """Return the mass from each source label to each target label."""
    source_key = keys[0]
    target_key = keys[1] or source_key
    sources = read_labels(link.source.adata, source_key, link.source.rows)
    targets = read_labels(link.target.adata, target_key, link.target.rows)
    counts = len(sources.categories), len(targets.categories)
    flows = link.plan.operator.between_labels((sources.codes, targets.codes), counts)
    if normalize:
        flows = shares(flows, axis=1 if forward else 0)
    table = pd.DataFrame(flows, sources.categories, targets.categories).rename_axis(
        index=f"from {source_key} {link.source.place}", columns=f"to {target_key} {link.target.place}"
    )
    table.attrs["normalization"] = ("rows sum to 1" if forward else "columns sum to 1") if normalize else "mass"
    return table


def by_condition(results: Results[Model], route: Sequence[int], keys: Keys, condition_key: str) -> pd.DataFrame:
    """Solve each condition apart, and return the tables one below the other."""
    conditions = pd.Categorical(field(results.adata, "obs", condition_key)).remove_unused_categories()
    rerun = Rerun.of(results, route)
    tables = {}
    with progress_bar(len(conditions.categories), "condition") as bar:
        for name in conditions.categories:
            rows = np.flatnonzero(conditions == name)
            if absent := [results.groups.labels[group] for group in route if group not in rerun.inputs.codes[rows]]:
                warn(f"The condition {name!r} has no cells at {absent}, and is left out.")
            else:
                tables[name] = _solved_table(results, rerun, route, keys, rows)
            bar.update()
    if not tables:
        raise ValueError(f"No condition of {condition_key!r} has cells in all the groups on the way.")
    return pd.concat(tables, names=[condition_key]).fillna(0.0)


def intervals(
    results: Results[Model], route: Sequence[int], keys: Keys, n_samples: int, level: float, seed: int
) -> pd.DataFrame:
    """Return a row for each entry of the table, with percentiles over bootstrap samples."""
    n_samples = check_integer("n_samples", n_samples, at_least=2)
    level = check_number("level", level, above=0, at_most=1)
    rerun = Rerun.of(results, route)
    rng = np.random.default_rng(seed)
    estimate = cell_transition(Link.along(results, route), keys)
    draws = []
    with progress_bar(n_samples, "sample") as bar:
        for _ in range(n_samples):
            rows = np.concatenate([rng.choice(own, len(own)) for own in map(rerun.inputs.rows, route)])
            reseeded = rerun.with_options(seed=int(rng.integers(2**31)))
            table = _solved_table(results, reseeded, route, keys, np.sort(rows))
            # A source label that was not drawn says nothing; a target label that was not drawn got nothing.
            draws.append(table.reindex(columns=estimate.columns, fill_value=0).reindex(estimate.index).to_numpy())
            bar.update()
    samples = np.where(np.isnan(draws).all(0), estimate.to_numpy(), draws)
    low, high = np.nanquantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
    index = pd.MultiIndex.from_product([estimate.index, estimate.columns])
    return pd.DataFrame({"estimate": estimate.to_numpy().ravel(), "low": low.ravel(), "high": high.ravel()}, index)


def _solved_table(results: Results[Model], rerun: Rerun, route: Sequence[int], keys: Keys, rows: Array) -> pd.DataFrame:
    """Return the table from solving on some rows only."""
    rerun = rerun.on(rows)
    source, target = (End.of(results, group, rows[rerun.inputs.rows(group)]) for group in (route[0], route[-1]))
    return cell_transition(Link(rerun.chain(route), source, target), keys)
