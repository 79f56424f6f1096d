"""A problem's groups and their cells, found through its public methods."""

from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc.prepare._fields import field
from lrot_sc.storage._groups import Groups, Label, plain_label, shortest_routes


def groups_of(problem: Any) -> Groups:
    """Return the groups in order."""
    about = problem.summary().attrs
    return Groups(about["group_key"], about["groups"], about["times"])


def route_of(problem: Any, source: Label, target: Label) -> list[Label]:
    """Return the groups on the chain of pairs from one to another."""
    problem[source, target]  # raises if there is none
    groups = groups_of(problem)
    pairs = [(groups.find(first), groups.find(second)) for first, second in problem.pairs]
    routes = shortest_routes(pairs, groups.find(source), directed=problem.summary().attrs["directed"])
    return [groups.labels[group] for group in routes[groups.find(target)]]


def rows_of(problem: Any, label: Label) -> Array:
    """Return the rows of a group's cells."""
    adata = problem.adata
    groups = groups_of(problem)
    label = groups.labels[groups.find(label)]
    pair = next(pair for pair in problem.pairs if label in pair)
    names = (problem.pull if label == pair[0] else problem.push)(*pair).index
    if adata.obs_names.is_unique:
        return adata.obs_names.get_indexer(names)
    column = pd.Categorical(field(adata, "obs", groups.key))
    is_label = np.array([plain_label(value) == label for value in column.categories.to_numpy()] + [False])
    rows = np.flatnonzero(is_label[column.codes])
    if not adata.obs_names[rows].equals(names):
        raise ValueError(
            f"`adata.obs[{groups.key!r}]` has changed since solving. Call `adata.obs_names_make_unique()`, so that "
            "the cells can be found by name."
        )
    return rows
