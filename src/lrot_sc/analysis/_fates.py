"""What each cell's descendants become."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import torch

from lrot_sc._core.arrays import Array, shares
from lrot_sc.analysis._clonal_fates import corrected_fates
from lrot_sc.analysis._link import joined
from lrot_sc.couplings import Coupling, chain
from lrot_sc.couplings._low_rank import as_coupling
from lrot_sc.couplings._plans.states import StatePlan
from lrot_sc.methods._priors import barcode_matrices
from lrot_sc.methods._snapshots import members_of
from lrot_sc.prepare._annotations import read_indicators
from lrot_sc.prepare._batches import corrected_features
from lrot_sc.prepare._stored import stored_data
from lrot_sc.storage._annotations import annotation
from lrot_sc.storage._groups import Label, Pair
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
    chosen = table.to_numpy(np.float64)
    final = np.c_[chosen, 1 - chosen.sum(1)].clip(min=0)
    masses = {last: final}
    for group in range(last):
        if route := results.routes(group).get(last):
            masses[group] = _masses_along(results, route, final)
    return list(table.columns), {group: np.c_[mass[:, :-1], mass.sum(1)] for group, mass in masses.items()}


def _masses_along(results: Results[Any], route: list[int], final: Array) -> Array:
    """Return the mass that each cell at a route's start sends to each column of `final`."""
    masses = chain(*(fate_plan(results, pair) for pair in pairwise(route))).pull(final)
    if not results.has("clones") or "fates" not in results.details((route[0], route[1])):
        return masses
    data: Any = stored_data(results, route)
    earlier, later = barcode_matrices(data, data.clones, (route[0], route[-1]))
    points = np.asarray(corrected_features(data, route[0]))
    return masses.sum(1, keepdims=True) * corrected_fates(shares(masses, 1), points, earlier, later.T @ final)


def fate_plan(results: Results[Any], pair: Pair) -> Coupling:
    """Return the blurred plan that a method gave for fates. A method that gave none has only the plan itself."""
    plan = results.plan(pair)
    details = results.details(pair)
    if "fates" not in details:
        return plan
    own = plan.operator
    sources, targets = (
        own.sides if isinstance(own, StatePlan) else members_of(stored_data(results, pair), pair, details)
    )
    fates = StatePlan.between(sources, targets, torch.from_numpy(details["fates"]))
    fates.descent = own.descent
    return as_coupling(fates)
