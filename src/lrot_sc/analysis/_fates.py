"""What each cell's descendants become."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array, reciprocal, to_host
from lrot_sc._core.thread_limits import limited_threads
from lrot_sc.analysis._link import joined
from lrot_sc.couplings import Coupling
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.couplings._plans.chain import inherited_mass
from lrot_sc.prepare._annotations import read_indicators
from lrot_sc.storage._annotations import annotation
from lrot_sc.storage._groups import Label
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import commit

# A cell has no fate if fewer of its lines of descent reach the target. What is left is only the tail of the blur.
_LEAST_SURVIVAL = 0.05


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


@limited_threads(small=True)
def ancestor_masses(
    results: Results[Any], key: str, end_states: Iterable[Any] | None, target: Label | None
) -> tuple[list[Any], dict[int, Array]]:
    """Return the end states, and each group's mass in each of them and, last, in the whole target."""
    last = last_group(results, target)
    table = read_indicators(results.adata, key, end_states, results.rows(last))
    chosen = table.to_numpy(np.float64)
    # In float64, because growth compounds along a chain.
    masses = {last: np.c_[chosen, np.maximum(chosen.sum(1), 1)]}
    # For each cell, the chance that a line of its descendants meets no cell that is unmatched.
    survival = {last: np.ones(len(chosen))}
    for group in reversed(range(last)):
        if route := results.routes(group).get(last):
            later = route[1]
            plan = results.plan((group, later))
            passed_on = masses[later] if later == last else masses[later] * _per_mass(plan)
            pulled = plan.pull(np.c_[passed_on, survival[later], np.ones(plan.shape[1])])
            masses[group], surviving, sent = pulled[:, :-2], pulled[:, -2], pulled[:, -1]
            survival[group] = surviving / np.where(is_unmatched(sent, results.weights(group, 0)), np.inf, sent)
    return list(table.columns), {
        group: own * (survival[group] >= _LEAST_SURVIVAL)[:, None] for group, own in masses.items()
    }


def _per_mass(plan: Coupling) -> Array:
    """Return, as a column, the factor with which a chain passes on what each of a plan's targets sends."""
    return to_host(reciprocal(inherited_mass(plan.operator)))[:, None]
