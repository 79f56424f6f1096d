"""Which kinds of cell become which: tables between labels, and their intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.settings import progress_bar
from lrot_sc._utils.validation import MissingKeyError, check_integer, check_number, warn
from lrot_sc.base.link import CellGroup, CoupledGroups
from lrot_sc.base.method import Rerun
from lrot_sc.io.data import Arguments, Data
from lrot_sc.io.fields import read_labels
from lrot_sc.io.results import Results
from lrot_sc.ot.coupling import is_unmatched

# A column of labels, or as in moscot a mapping from one column to some of its labels.
LabelSpec = str | Mapping[str, Sequence[Any]]
Keys = tuple[str, str | None]  # the columns with the sources' and the targets' labels; None for the same


def cell_transition(link: CoupledGroups, keys: Keys, forward: bool = True, normalize: bool = True) -> pd.DataFrame:
    """Return the mass from each source label to each target label."""
    source_key = keys[0]
    target_key = keys[1] or source_key
    sources = read_labels(link.source.adata, source_key, link.source.rows)
    targets = read_labels(link.target.adata, target_key, link.target.rows)
    counts = len(sources.categories), len(targets.categories)
    flows = link.plan.operator.between_labels((sources.codes, targets.codes), counts)
    table = pd.DataFrame(flows, sources.categories, targets.categories).rename_axis(
        index=f"from {source_key} {link.source.place}", columns=f"to {target_key} {link.target.place}"
    )
    table.attrs["normalization"] = "mass"
    return normalised(table, forward) if normalize else table


def transition_along(
    results: Results[Arguments],
    route: Sequence[int],
    specs: tuple[LabelSpec, LabelSpec | None],
    forward: bool,
    normalize: bool,
) -> pd.DataFrame:
    """Return the table between a route's ends, and warn of labels whose shares are those of next to no mass."""
    link = CoupledGroups.along(results, route)
    keys, picked = zip(*map(_column_and_labels, (specs[0], specs[1] or specs[0])), strict=True)
    table = cell_transition(link, (keys[0], keys[1]), forward, normalize=False)
    places = tuple(map(_places, table.axes, picked))
    if not normalize:
        return table.iloc[places]
    if results.directed:
        side = 0 if forward else 1
        end = (link.source, link.target)[side]
        labels = read_labels(end.adata, keys[side], end.rows)
        weights = np.bincount(labels.codes, results.weights(route[-side], side))
        masses = table.to_numpy().sum(1 - side)
        is_lost = is_unmatched(masses, weights) & (weights > 0)
        if lost := list(labels.categories[places[side]][is_lost[places[side]]]):
            warn(
                f"The cells labelled {lost} {end.place} have next to no {'descendants' if forward else 'ancestors'}, "
                "so their shares mean little. See `unmatched`, or pass normalize=False."
            )
    return normalised(table.iloc[places], forward)


def _column_and_labels(spec: LabelSpec) -> tuple[str, Sequence[Any] | None]:
    if not isinstance(spec, Mapping):
        return spec, None
    if len(spec) != 1:
        raise ValueError(f"A mapping of labels must have one column of `obs` as its key, not {list(spec)}.")
    ((key, labels),) = spec.items()
    return key, [labels] if isinstance(labels, str) else labels


def _places(present: pd.Index, labels: Sequence[Any] | None) -> list[int]:
    """Return where the picked labels are among a table's rows or columns."""
    names = list(map(str, present))
    for label in () if labels is None else labels:
        if str(label) not in names:
            raise MissingKeyError(label, f"the labels {present.name}", names)
    return list(range(len(names))) if labels is None else [names.index(str(label)) for label in labels]


def all_transitions(results: Results[Arguments], keys: Keys) -> pd.DataFrame:
    """Return a row for each solved pair and each two labels."""
    parts = []
    for pair in results.pairs:
        masses = cell_transition(CoupledGroups.along(results, pair), keys, normalize=False)
        columns = {
            "source": results.groups.labels[pair[0]],
            "target": results.groups.labels[pair[1]],
            "source_label": np.repeat(masses.index.to_numpy(), masses.shape[1]),
            "target_label": np.tile(masses.columns.to_numpy(), masses.shape[0]),
            "mass": masses.to_numpy().ravel(),
            "share": shares(masses.to_numpy(), 1).ravel(),
        }
        parts.append(pd.DataFrame(columns))
    return pd.concat(parts, ignore_index=True)


def intervals(
    results: Results[Arguments], route: Sequence[int], keys: Keys, n_samples: int, level: float, seed: int
) -> pd.DataFrame:
    """Return a row for each entry of the table, with the percentiles of bootstrap samples around it."""
    n_samples = check_integer("n_samples", n_samples, at_least=2)
    level = check_number("level", level, above=0, at_most=1)
    rerun = Rerun.of(results, route, filled=True)
    rng = np.random.default_rng(seed)
    estimate = cell_transition(CoupledGroups.along(results, route), keys)
    draws = []
    with progress_bar(n_samples, "sample") as bar:
        for _ in range(n_samples):
            counts = _resampled_counts(rerun.data, route, rng)
            resampled = replace(rerun.weighted(counts), method=replace(rerun.method, seed=int(rng.integers(2**31))))
            table = normalised(solved_table(results, resampled, route, keys, np.flatnonzero(counts)), forward=True)
            # A source label that was not drawn says nothing; a target label that was not drawn got nothing.
            draws.append(table.reindex(columns=estimate.columns, fill_value=0).reindex(estimate.index).to_numpy())
            bar.update()
    samples = np.where(np.isnan(draws).all(0), estimate.to_numpy(), draws)
    low, middle, high = np.nanquantile(samples, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    # A sample has fewer distinct cells, which shifts all its tables. Their spread is what carries over.
    low, high = (np.clip(estimate.to_numpy() + (bound - middle), 0, 1) for bound in (low, high))
    index = pd.MultiIndex.from_product([estimate.index, estimate.columns])
    return pd.DataFrame({"estimate": estimate.to_numpy().ravel(), "low": low.ravel(), "high": high.ravel()}, index)


def normalised(masses: pd.DataFrame, forward: bool) -> pd.DataFrame:
    """Return the table with rows, or else columns, that sum to 1."""
    table = pd.DataFrame(shares(masses.to_numpy(), axis=1 if forward else 0), masses.index, masses.columns)
    table.attrs["normalization"] = "rows sum to 1" if forward else "columns sum to 1"
    return table


def _resampled_counts(data: Data, route: Sequence[int], rng: np.random.Generator) -> Array:
    """Return how often each cell is drawn: each group's batches with replacement, and then the cells of each."""
    drawn: dict[tuple[int, ...], Array] = {}
    parts = []
    for group in route:
        rows = data.rows(group)
        batches = np.zeros(len(rows)) if data.batches is None else data.batches[rows, 0]
        present = tuple(np.unique(batches))
        # Groups with the same batches, such as donors, share the draw. One batch fewer than there are makes the
        # variance between the draws unbiased.
        if present not in drawn:
            drawn[present] = rng.choice(present, len(present) - 1) if len(present) > 1 else np.array(present)
        parts += [rng.choice(members := rows[batches == batch], len(members)) for batch in drawn[present]]
    return np.bincount(np.concatenate(parts), minlength=len(data.codes))


def solved_table(
    results: Results[Arguments], rerun: Rerun, route: Sequence[int], keys: Keys, rows: Array
) -> pd.DataFrame:
    """Return the masses between the labels, from solving on some rows only."""
    rows = np.sort(rows)
    rerun = rerun.on(rows)
    source, target = (CellGroup.of(results, group, rows[rerun.data.rows(group)]) for group in (route[0], route[-1]))
    return cell_transition(CoupledGroups(rerun.chain(route), source, target), keys, normalize=False)
