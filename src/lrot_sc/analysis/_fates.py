"""What each cell's descendants become."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc.analysis._link import joined
from lrot_sc.prepare._annotations import read_indicators
from lrot_sc.storage._annotations import annotation
from lrot_sc.storage._groups import Label
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import commit


def fate_probabilities(
    results: Results[Any], key: str, end_states: Iterable[Any] | None, target: Label | None, key_added: str | None
) -> pd.DataFrame:
    """Return the fates of the cells of every group that leads to the target."""
    names, masses = ancestor_masses(results, key, end_states, target)
    parts = []
    for group, mass in masses.items():
        total = mass[:, -1:]
        parts.append((results.rows(group), pd.DataFrame(mass[:, :-1] / np.where(total > 0, total, 1), columns=names)))
    rows, table = joined(results.adata, parts)
    if key_added is not None:
        commit([annotation(results.adata, key_added, rows, table)])
    return table


def last_group(results: Results[Any], target: Label | None) -> int:
    """Return the target's position; by default that of the last time."""
    return max(pair[1] for pair in results.pairs) if target is None else results.groups.find(target)


def ancestor_masses(
    results: Results[Any], key: str, end_states: Iterable[Any] | None, target: Label | None
) -> tuple[list[Any], dict[int, Array]]:
    """Return the end states, and each group's mass in each of them and, last, in the whole target."""
    last = last_group(results, target)
    table = read_indicators(results.adata, key, end_states, results.rows(last))
    # In float64, because a chain multiplies the traces of mass that unmatched cells keep.
    final = np.c_[table, np.ones(len(table))]
    masses = {last: final}
    for group in range(last):
        if route := results.routes(group).get(last):
            masses[group] = results.chain(route).pull(final)
    return list(table.columns), masses
