"""Fate probabilities, of solved cells and of new ones."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array, reciprocal, to_host
from lrot_sc._utils.threads import limited_threads
from lrot_sc._utils.validation import MissingKeyError
from lrot_sc.base.link import joined
from lrot_sc.base.new_cells import in_solved_features, neighbor_weights, new_cells
from lrot_sc.io.annotations import annotation
from lrot_sc.io.fields import field, read_indicators, read_labels
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.io.store import commit
from lrot_sc.ot.coupling import Coupling, is_unmatched
from lrot_sc.ot.plans import inherited_mass

# A cell has no fate if a smaller share of its descendants reaches the target. That little comes from the entropy alone.
_LEAST_SURVIVAL = 0.05
# A new cell gets the mean fates of this many solved cells.
_N_NEIGHBORS = 15

# Labels, or each label with the time at which it counts.
EndStates = Iterable[Any] | Mapping[Any, Label] | None


def fate_probabilities(
    results: Results[Any],
    key: str,
    end_states: EndStates,
    target: Label | None,
    new: AnnData | None,
    key_added: str | None,
) -> pd.DataFrame:
    """Return the fates of the cells of every group that leads to the target, or those of new cells."""
    names, masses = ancestor_masses(results, key, end_states, target)
    fates = {group: mass[:, :-1] / np.where(mass[:, -1:] > 0, mass[:, -1:], 1) for group, mass in masses.items()}
    if new is None:
        adata = results.adata
        rows, table = joined(
            adata, [(results.rows(group), pd.DataFrame(fates[group], columns=names)) for group in fates]
        )
    else:
        values = _fates_of_new_cells(results, new, fates)
        adata, rows, table = new, np.arange(new.n_obs), pd.DataFrame(values, new.obs_names, names)
    if key_added is not None:
        commit([annotation(adata, key_added, rows, table)])
    return table


def _fates_of_new_cells(results: Results[Any], new: AnnData, fates: Mapping[int, Array]) -> Array:
    """Return the mean fates of each new cell's nearest solved cells: of its own time if that was solved, or of any."""
    points = in_solved_features(results, new_cells(results, new))
    times = np.full(new.n_obs, -1)
    if results.groups.key in new.obs:
        labels = pd.Categorical(field(new, "obs", results.groups.key))
        for code, label in enumerate(labels.categories):
            with suppress(MissingKeyError):
                times[labels.codes == code] = results.groups.find(label)
    found = np.zeros((new.n_obs, next(iter(fates.values())).shape[1]))
    for time in np.unique(times).tolist():
        groups = [time] if time in fates else list(fates)
        solved = np.concatenate([results.features(group) for group in groups])
        weights = neighbor_weights(points[times == time], solved, _N_NEIGHBORS)
        found[times == time] = weights @ np.concatenate([fates[group] for group in groups])
    return found


def time_of_end_state(results: Results[Any], key: str, end_state: Any, target: Label | None) -> int:
    """Return the last group that has an end state, up to the target."""
    last = _last_group(results, target)
    ends = _end_cells(results, key, [end_state], [*_following(results, last), last])[1]
    return max(group for group, flags in ends.items() if flags.any())


def _following(results: Results[Any], last: int) -> dict[int, int]:
    """Return each group that leads to the last, with the next group on its way there."""
    return {group: route[1] for group in range(last) if (route := results.routes(group).get(last))}


def _last_group(results: Results[Any], target: Label | None) -> int:
    """Return the target's position; by default that of the last time."""
    return max(pair[1] for pair in results.pairs) if target is None else results.groups.find(target)


@limited_threads(small=True)
def ancestor_masses(
    results: Results[Any], key: str, end_states: EndStates, target: Label | None
) -> tuple[list[Any], dict[int, Array]]:
    """Return the end states, and the mass that each group's cells send to each. A last column has the total.

    A cell of an end state counts as one descendant, and what becomes of it later is not followed.
    """
    last = _last_group(results, target)
    following = _following(results, last)
    names, ends = _end_cells(results, key, end_states, [*following, last])
    # In float64, because growth compounds along a chain.
    masses = {last: np.c_[ends[last], np.maximum(ends[last].sum(1), 1)]}
    # For each cell, the probability that a line of descent from it passes through no unmatched cell.
    survival = {last: np.ones(len(ends[last]))}
    for group, later in reversed(following.items()):
        plan = results.plan((group, later))
        passed_on = masses[later]
        if later != last:
            has_ended = ends[later].any(1, keepdims=True)
            passed_on = passed_on * np.where(has_ended, len(passed_on), _inverse_inherited_mass(plan))
        pulled = plan.pull(np.c_[passed_on, survival[later], np.ones(plan.shape[1])])
        masses[group], surviving, sent = pulled[:, :-2], pulled[:, -2], pulled[:, -1]
        survival[group] = surviving / np.where(is_unmatched(sent, results.weights(group, 0)), np.inf, sent)
        is_end = ends[group].any(1)
        masses[group][is_end] = np.c_[ends[group], ends[group].sum(1)][is_end] / len(sent)
        survival[group][is_end] = 1
    return names, {group: mass * (survival[group] >= _LEAST_SURVIVAL)[:, None] for group, mass in masses.items()}


def _end_cells(
    results: Results[Any], key: str, end_states: EndStates, groups: list[int]
) -> tuple[list[Any], dict[int, Array]]:
    """Return the end states' names, and for each group a column of zeros and ones for each of them.

    Unless its time is named, an end state counts at the last time that has it.
    """
    adata = results.adata
    rows = np.concatenate([results.rows(group) for group in groups])
    if end_states is None:
        end_states = read_labels(adata, key, results.rows(groups[-1])).categories
    table = read_indicators(adata, key, list(end_states) if isinstance(end_states, Mapping) else end_states, rows)
    flags = table.to_numpy(bool)
    codes = np.repeat(groups, [len(results.rows(group)) for group in groups])
    times = [codes[column].max() for column in flags.T]
    if isinstance(end_states, Mapping):
        times = [results.groups.find(time) for time in end_states.values()]
        for (name, label), time, column in zip(end_states.items(), times, flags.T, strict=True):
            if time not in codes[column]:
                raise ValueError(f"No cell that leads to the target has the label {name!r} at {label!r}.")
    return list(table.columns), {
        group: flags[codes == group] * np.equal(times, group).astype(float) for group in groups
    }


def _inverse_inherited_mass(plan: Coupling) -> Array:
    """Return, as a column, the factors by which a chain of plans scales what this plan's targets send on."""
    return to_host(reciprocal(inherited_mass(plan.operator)))[:, None]
