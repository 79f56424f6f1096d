"""Transition tables for each genotype or treatment, and a test of their differences with the replicate as the unit."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.settings import progress_bar
from lrot_sc._utils.sizes import N_FOLDS
from lrot_sc._utils.validation import MissingKeyError, check_number, warn
from lrot_sc.base.design import Design, q_values, t_test
from lrot_sc.base.method import Rerun
from lrot_sc.base.transitions import Keys, normalised, solved_table
from lrot_sc.io.data import Arguments
from lrot_sc.io.fields import field, read_labels
from lrot_sc.io.results import Results

# A transition is tested if it takes at least this share of its source's descendants, on average over both conditions.
_LEAST_SHARE = 0.01
_COLUMNS = ["reference_share", "share", "effect", "low", "high", "p_value"]
_NO_ROWS = pd.DataFrame(columns=_COLUMNS, dtype=float)

# For each group on a route, the rows that a plan is solved on.
Cells = list[Array]


def by_condition(results: Results[Arguments], route: Sequence[int], keys: Keys, condition_key: str) -> pd.DataFrame:
    """Solve each condition apart, and return the tables one below the other."""
    rerun = Rerun.of(results, route, filled=True)
    conditions = _cells_of_conditions(results, route, condition_key)
    tables = {}
    with progress_bar(len(conditions), "condition") as bar:
        for name, cells in conditions.items():
            tables[name] = normalised(solved_table(results, rerun, route, keys, np.concatenate(cells)), forward=True)
            bar.update()
    return pd.concat(tables, names=[condition_key]).fillna(0.0)


def _cells_of_conditions(results: Results[Arguments], route: Sequence[int], key: str) -> dict[Any, Cells]:
    """Return the cells of each condition that the last group has.

    An earlier group that holds none of these conditions, such as an untreated start, belongs to all of them.
    """
    labels = pd.Categorical(field(results.adata, "obs", key))
    weighted = [_weighted_rows(results, route, step) for step in range(len(route))]
    present = [set(labels.codes[rows].tolist()) - {-1} for rows in weighted]
    is_shared = [not codes & present[-1] for codes in present]
    candidates = set().union(*(codes for codes, shared in zip(present, is_shared, strict=True) if not shared))
    conditions = {}
    for code in sorted(candidates):
        name = labels.categories[code]
        cells = [
            rows if shared else rows[labels.codes[rows] == code]
            for rows, shared in zip(weighted, is_shared, strict=True)
        ]
        if absent := [results.groups.labels[group] for group, rows in zip(route, cells, strict=True) if not len(rows)]:
            warn(
                f"The condition {name!r} has no cells at {absent}, and is left out. If all conditions start from the "
                "same cells, give those cells no condition, or one of their own."
            )
        else:
            conditions[name] = cells
    if not conditions:
        raise ValueError(f"No condition of {key!r} has cells in every group from the source to the target.")
    return conditions


def _weighted_rows(results: Results[Arguments], route: Sequence[int], step: int) -> Array:
    """Return a group's cells that have a weight in every pair of the route that the group is in."""
    group, rows = route[step], results.rows(route[step])
    has_weight = np.ones(len(rows), bool)
    for neighbor in {*route[max(step - 1, 0) : step + 2]} - {group}:
        has_weight &= results.weights(group, int((neighbor, group) in results.pairs)) > 0
    return rows[has_weight]


class _Replicate(NamedTuple):
    """The transitions of one replicate of one condition."""

    batch: int
    last: int  # the last position on the route at which it has cells of its own
    shares: Array  # source labels x target labels
    sizes: Array  # for each source label, the replicate's cells that its row rests on


def differential_transitions(
    results: Results[Arguments],
    route: Sequence[int],
    keys: Keys,
    condition_key: str,
    reference: Any,
    level: float,
    seed: int,
) -> pd.DataFrame:
    """Return each condition's difference from the reference, for each two labels."""
    level = check_number("level", level, above=0, at_most=1)
    conditions = _cells_of_conditions(results, route, condition_key)
    if len(conditions) < 2:
        raise ValueError(f"A comparison needs two conditions of {condition_key!r}, but there is only {[*conditions]}.")
    by_text = {str(name): name for name in conditions}
    if reference is not None and str(reference) not in by_text:
        raise MissingKeyError(reference, f"the conditions of {condition_key!r}", list(conditions))
    reference = next(iter(conditions)) if reference is None else by_text[str(reference)]

    rerun = Rerun.of(results, route, filled=True)
    given = rerun.data.batches
    batches = _random_parts(results, conditions, seed) if given is None else given[:, 0].astype(int)
    if few := [name for name, cells in conditions.items() if len(np.unique(batches[cells[-1]])) < 2]:
        raise ValueError(
            f"The conditions {few} have a single replicate at {results.groups.labels[route[-1]]!r}, and a test "
            "needs at least two. `compare_conditions` gives their transition tables without a test."
        )
    sources = read_labels(results.adata, keys[0], results.rows(route[0])).categories
    targets = read_labels(results.adata, keys[1] or keys[0], results.rows(route[-1])).categories

    # Cells that all conditions start from add the same error to each, so they need no solve of their own.
    is_shared = [len({cells[step][0] for cells in conditions.values()}) == 1 for step in range(len(route))]
    samples = {name: list(_samples(cells, batches, is_shared)) for name, cells in conditions.items()}
    replicates: dict[Any, list[_Replicate]] = {name: [] for name in conditions}
    with progress_bar(sum(map(len, samples.values())), "replicate") as bar:
        for name, its_samples in samples.items():
            for batch, last, cells in its_samples:
                table = solved_table(results, rerun, route, keys, np.concatenate(cells))
                masses = table.reindex(index=sources, columns=targets, fill_value=0).to_numpy()
                sizes = masses.sum(1) / masses.sum() * len(cells[last])
                replicates[name].append(_Replicate(batch, last, shares(masses, 1), sizes))
                bar.update()

    tables = {}
    for name in conditions:
        if name != reference:
            design, rows = _compare(replicates[reference], replicates[name], given is not None, level)
            tables[name] = pd.concat({sources[i]: row.set_axis(targets) for i, row in rows.items()} or {"": _NO_ROWS})
    table = pd.concat(tables, names=["condition", "source_label", "target_label"])
    table = table[table["reference_share"] + table["share"] >= 2 * _LEAST_SHARE].reset_index()
    table["q_value"] = q_values(table["p_value"].to_numpy(float))
    table.attrs = design.about | {"reference": reference}
    return table


def _random_parts(results: Results[Arguments], conditions: dict[Any, Cells], seed: int) -> Array:
    """Deal each condition's cells out to a few parts, by their ids so that the order of the rows does not matter."""
    ids = results.store.slots[0].cells()[:, 1]
    parts = np.zeros(len(ids), int)
    rng = np.random.default_rng(seed)
    for cells in conditions.values():
        for rows in cells:
            parts[rows[np.argsort(ids[rows])]] = rng.permutation(len(rows)) % N_FOLDS
    return parts


def _samples(cells: Cells, batches: Array, is_shared: Sequence[bool]) -> Iterator[tuple[int, int, Cells]]:
    """Yield each replicate, the last step at which it has cells, and the cells to solve on.

    An embryo is caught at one time only. At the other times, all cells of its condition stand in for it.
    """
    for batch in np.unique(batches[np.concatenate(cells)]).tolist():
        own = [rows[batches[rows] == batch] for rows in cells]
        last = max(step for step, rows in enumerate(own) if len(rows))
        if not is_shared[last]:
            yield batch, last, [rows if len(rows) else pooled for rows, pooled in zip(own, cells, strict=True)]


def _compare(
    first: list[_Replicate], second: list[_Replicate], has_batches: bool, level: float
) -> tuple[Design, dict[int, pd.DataFrame]]:
    """Return the design of the last time, and the tests of each source label that both conditions have.

    The replicates of the last time give the effect. All of them share the earlier cells, whose error they cannot show.
    So the variance between the replicates of each earlier time is added, with Satterthwaite's degrees of freedom.
    """
    strata = []
    for last in sorted({replicate.last for replicate in first + second}, reverse=True):
        units = sorted(
            (
                (unit.batch, side, unit)
                for side, part in enumerate((first, second))
                for unit in part
                if unit.last == last
            ),
            key=lambda entry: entry[:2],
        )
        donors, sides, members = zip(*units, strict=True)
        design = Design.of(np.array(donors), np.array(sides, bool), np.zeros((len(units), 0)), has_batches)
        strata.append((design, np.stack([unit.shares for unit in members]), np.stack([unit.sizes for unit in members])))

    tests = {}
    design, values, sizes = strata[0]
    for label in range(values.shape[1]):
        if (contrast := design.contrast(sizes[:, label])) is None or contrast.freedom < 0.5:
            continue
        variances, freedoms = [], []
        for earlier, its_values, its_sizes in strata:
            if (part := earlier.contrast(its_sizes[:, label])) is not None and part.freedom >= 0.5:
                variances.append(np.square(part.residuals @ its_values[:, label]).sum(0))
                freedoms.append(part.freedom)
        variance = np.sum(variances, 0)
        freedom = variance**2 / np.maximum(np.square(variances).T @ np.reciprocal(freedoms), 1e-300)

        effect = contrast.weights @ values[:, label]
        of_reference = contrast.weights * ~design.is_second
        before = of_reference @ values[:, label] / of_reference.sum()
        # Replicates that happen to agree, as at a share of 0, still leave the error of counting their cells.
        counts = np.maximum(sizes[:, label], 0.5)
        middle = (np.clip(before + effect / 2, 0, 1) * counts.sum() + 1) / (counts.sum() + 2)
        of_counting = middle * (1 - middle) * (contrast.weights**2 / counts).sum()
        estimate = t_test(effect, np.maximum(variance, of_counting), np.maximum(freedom, contrast.freedom), level)
        columns = [before, np.clip(before + effect, 0, 1), effect, estimate.low, estimate.high, estimate.p_value]
        tests[label] = pd.DataFrame(np.column_stack(columns), columns=_COLUMNS)
    return design, tests
