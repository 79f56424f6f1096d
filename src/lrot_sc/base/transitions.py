"""Which kinds of cell become which: by their labels, or by a plan's latent states."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.settings import progress_bar
from lrot_sc._utils.validation import check_integer, check_number, warn
from lrot_sc.base.link import CellGroup, CoupledGroups
from lrot_sc.base.method import Rerun, field_names
from lrot_sc.io.data import Arguments, Data
from lrot_sc.io.features import read_embedding
from lrot_sc.io.fields import field, read_labels
from lrot_sc.io.results import Results
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.coupling import LazyCoupling, LowRankCoupling, is_unmatched
from lrot_sc.ot.low_rank_plans import StatePlan
from lrot_sc.ot.options import checked_rank

# About as many latent states as a figure can show.
_SHOWN_STATES = 12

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
    return _normalised(table, forward) if normalize else table


def transition_along(
    results: Results[Arguments], route: Sequence[int], keys: Keys, forward: bool, normalize: bool
) -> pd.DataFrame:
    """Return the table between a route's ends, and warn of labels whose shares are those of next to no mass."""
    link = CoupledGroups.along(results, route)
    table = cell_transition(link, keys, forward, normalize=False)
    if not normalize:
        return table
    if results.directed:
        side = 0 if forward else 1
        end = (link.source, link.target)[side]
        labels = read_labels(end.adata, keys[side] or keys[0], end.rows)
        weights = np.bincount(labels.codes, results.weights(route[-side], side))
        masses = table.to_numpy().sum(1 - side)
        if lost := list(labels.categories[is_unmatched(masses, weights) & (weights > 0)]):
            warn(
                f"The cells labelled {lost} {end.place} have next to no {'descendants' if forward else 'ancestors'}. "
                "Their shares are 0, or only show what lies nearest. See `unmatched`, or pass normalize=False."
            )
    return _normalised(table, forward)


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


def by_condition(results: Results[Arguments], route: Sequence[int], keys: Keys, condition_key: str) -> pd.DataFrame:
    """Solve each condition apart, and return the tables one below the other."""
    conditions = pd.Categorical(field(results.adata, "obs", condition_key)).remove_unused_categories()
    rerun = Rerun.of(results, route, filled=True)
    tables = {}
    with progress_bar(len(conditions.categories), "condition") as bar:
        for name in conditions.categories:
            rows = np.flatnonzero(conditions == name)
            if absent := [results.groups.labels[group] for group in route if group not in rerun.data.codes[rows]]:
                warn(f"The condition {name!r} has no cells at {absent}, and is left out.")
            else:
                tables[name] = _solved_table(results, rerun, route, keys, rows)
            bar.update()
    if not tables:
        raise ValueError(f"No condition of {condition_key!r} has cells in all the groups on the way.")
    return pd.concat(tables, names=[condition_key]).fillna(0.0)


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
            resampled = rerun.weighted(counts).with_fields(seed=int(rng.integers(2**31)))
            table = _solved_table(results, resampled, route, keys, np.flatnonzero(counts))
            # A source label that was not drawn says nothing; a target label that was not drawn got nothing.
            draws.append(table.reindex(columns=estimate.columns, fill_value=0).reindex(estimate.index).to_numpy())
            bar.update()
    samples = np.where(np.isnan(draws).all(0), estimate.to_numpy(), draws)
    low, middle, high = np.nanquantile(samples, [(1 - level) / 2, 0.5, (1 + level) / 2], axis=0)
    # A sample has fewer distinct cells, which shifts all its tables. Their spread is what carries over.
    low, high = (np.clip(estimate.to_numpy() + (bound - middle), 0, 1) for bound in (low, high))
    index = pd.MultiIndex.from_product([estimate.index, estimate.columns])
    return pd.DataFrame({"estimate": estimate.to_numpy().ravel(), "low": low.ravel(), "high": high.ravel()}, index)


def _normalised(masses: pd.DataFrame, forward: bool) -> pd.DataFrame:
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


def _solved_table(
    results: Results[Arguments], rerun: Rerun, route: Sequence[int], keys: Keys, rows: Array
) -> pd.DataFrame:
    """Return the table from solving on some rows only."""
    rerun = rerun.on(rows)
    source, target = (CellGroup.of(results, group, rows[rerun.data.rows(group)]) for group in (route[0], route[-1]))
    return cell_transition(CoupledGroups(rerun.chain(route), source, target), keys)


@dataclass(frozen=True, eq=False)
class LatentMap:
    """The latent states of a plan, and the flows between them.

    Attributes
    ----------
    source_states, target_states
        A row for each state: its ``"size"`` as a share of the mass, its commonest ``"label"`` and that label's
        ``"purity"`` if labels were given, and its barycentre in the columns ``"x0"``, ``"x1"`` and so on.
    flows
        The share of the mass that goes from each source state to each target state.

    Examples
    --------
    >>> tp.latent_map(4, 6, "cell_type", n_states=4).source_states
    """

    source_states: pd.DataFrame
    target_states: pd.DataFrame
    flows: pd.DataFrame


def latent_map(
    results: Results[Arguments],
    route: Sequence[int],
    key: str | None,
    basis: str | None,
    n_states: int | tuple[int, int] | None,
) -> LatentMap:
    """Describe the stored plan between a route's ends if it has few states, and else one that is solved for this."""
    adata = results.adata
    ends = route[0], route[-1]
    plan = results.chain(route)
    rows = [results.rows(group) for group in ends]
    labels = None if key is None else [read_labels(adata, key, side_rows) for side_rows in rows]
    if basis is None:
        points = [results.features(group) for group in ends]
    else:
        embedding = read_embedding(adata, basis, np.isin(results.codes(), ends))
        points = [embedding[side_rows] for side_rows in rows]
    has_few_states = isinstance(plan, LowRankCoupling | LazyCoupling) and (
        not isinstance(plan.operator, StatePlan) or plan.rank <= _SHOWN_STATES
    )
    if n_states is not None or not has_few_states:
        rank = checked_rank(_SHOWN_STATES if n_states is None else n_states)
        rerun = Rerun.of(results, route, filled=True)
        changes = {"rank": rank, "refine": False, "solver": Auto()}
        plan = rerun.with_fields(
            **{name: changes[name] for name in field_names(rerun.method) if name in changes}
        ).direct(route)
    plan = plan.to_memory() if isinstance(plan, LazyCoupling) else plan
    assert isinstance(plan, LowRankCoupling)
    return _described(plan, points, labels)


def _described(plan: LowRankCoupling, points: list[Array], labels: list[pd.Categorical] | None) -> LatentMap:
    """Describe the states that have any mass."""
    tables = []
    for side, (factor, centres) in enumerate(zip((plan.q, plan.r), plan.barycenters(*points), strict=True)):
        columns: dict[str, object] = {"size": shares(factor.sum(0), 0)}
        if labels is not None:
            votes = np.stack(
                [np.bincount(labels[side].codes, state, len(labels[side].categories)) for state in factor.T]
            )
            columns |= {"label": labels[side].categories[votes.argmax(1)], "purity": shares(votes, 1).max(1)}
        table = pd.DataFrame(columns | {f"x{axis}": column for axis, column in enumerate(centres.T)})
        tables.append(table[table["size"] > 1e-6])
    sources, targets = tables
    return LatentMap(sources, targets, pd.DataFrame(plan.latent / plan.latent.sum()).loc[sources.index, targets.index])
