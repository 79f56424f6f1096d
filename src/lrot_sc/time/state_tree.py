"""The tree of a time course: the states of each time, and the flows that join them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from lrot_sc._utils.arrays import Array, sampled_rows, shares
from lrot_sc._utils.sizes import SAMPLE_SIZE
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.base.link import CellGroup, MatrixChoice
from lrot_sc.base.markers import rank_markers
from lrot_sc.base.states import commonest_labels, states_of
from lrot_sc.io.fields import read_labels
from lrot_sc.io.groups import Label, Pair, pairs_to_next
from lrot_sc.io.results import Results
from lrot_sc.io.store import Change, check_key, commit

StateCounts = int | Mapping[Label, int] | None

# A state ends if its descendants' share of the next time is less than this part of its own share.
_LEAST_OFFSPRING = 0.1


class Edge(NamedTuple):
    """A flow between two states. Each is a time's position, and a state's position in that time."""

    source: tuple[int, int]
    target: tuple[int, int]
    share: float  # of all that the source sends
    mass: float  # as a share of the pair's mass


@dataclass(frozen=True)
class StateTree:
    """Labelled cells at each time, and the mass between the labels of neighbouring times."""

    labels: dict[int, pd.Categorical]
    sizes: dict[int, Array]  # each state's share of its time's cells
    flows: dict[Pair, Array]  # each adds up to 1

    @classmethod
    def found(cls, results: Results[Any], n_states: StateCounts) -> Self:
        """Return the tree of the states that the features show."""
        counts: dict[int, int | None] = dict.fromkeys(np.unique(results.pairs).tolist())
        if isinstance(n_states, Mapping):
            named = {results.groups.find(time): count for time, count in n_states.items()}
        else:
            named = {} if n_states is None else dict.fromkeys(counts, n_states)
        counts |= {group: check_integer("n_states", named[group], at_least=1) for group in named.keys() & counts}
        labels = {}
        for group, codes in states_of(results, counts).items():
            names = [f"{results.groups.labels[group]}:{state}" for state in range(codes.max() + 1)]
            labels[group] = pd.Categorical.from_codes(codes, names)
        return cls._between(results, labels)

    @classmethod
    def of_column(cls, results: Results[Any], key: str) -> Self:
        """Return the tree of the labels in a column of `obs`."""
        groups = np.unique(results.pairs).tolist()
        return cls._between(results, {group: read_labels(results.adata, key, results.rows(group)) for group in groups})

    @classmethod
    def _between(cls, results: Results[Any], labels: dict[int, pd.Categorical]) -> Self:
        sizes = {group: shares(np.bincount(states.codes), 0) for group, states in labels.items()}
        to_next = pairs_to_next(results.pairs)
        from_previous = {target: (source, target) for source, target in sorted(results.pairs)}.values()
        flows = {}
        for source, target in sorted({*to_next, *from_previous}):
            codes, counts = (labels[source].codes, labels[target].codes), (len(sizes[source]), len(sizes[target]))
            masses = results.plan((source, target)).operator.between_labels(codes, counts)
            flows[source, target] = masses / masses.sum()
        return cls(labels, sizes, flows)

    def is_end(self, group: int) -> Array:
        """Flag the states of a time that leave next to no descendants."""
        sent = sum(masses.sum(1) for (source, _), masses in self.flows.items() if source == group)
        return sent < _LEAST_OFFSPRING * self.sizes[group]

    def edges(self, threshold: float) -> Iterator[Edge]:
        """Yield the flows that make up at least `threshold` of the smaller of their two states."""
        threshold = check_number("threshold", threshold, at_least=0, at_most=1)
        for (source, target), masses in self.flows.items():
            # A state that shrinks is measured by what it sends, unless that is next to nothing.
            sent = np.where(self.is_end(source), self.sizes[source], masses.sum(1))
            smaller = np.minimum.outer(sent, self.sizes[target])
            # However spread its ancestors are, a state that has any keeps its main parent.
            is_main = (masses == masses.max(0)) & (masses.sum(0) >= _LEAST_OFFSPRING * self.sizes[target])
            for i, j in np.argwhere(((masses >= threshold * smaller) | is_main) & (masses > 0)).tolist():
                yield Edge((source, i), (target, j), masses[i, j] / masses[i].sum(), masses[i, j])

    def name(self, group: int, state: int) -> Any:
        """Return a state's label."""
        return self.labels[group].categories[state]


def state_tree(results: Results[Any], n_states: StateCounts, threshold: float, key_added: str | None) -> pd.DataFrame:
    """Return the edges, and write the states."""
    adata = results.adata
    if (
        key_added is not None
        and check_key("key_added", key_added) in adata.obs
        and f"{key_added}_tree" not in adata.uns
    ):
        raise ValueError(
            f"`adata.obs[{key_added!r}]` already holds other data than a tree's states. Choose another `key_added`, "
            "or delete it first."
        )
    tree = StateTree.found(results, n_states)
    rows = [(tree.name(*edge.source), tree.name(*edge.target), *edge[2:]) for edge in tree.edges(threshold)]
    table = pd.DataFrame(rows, columns=list(Edge._fields))
    if key_added is not None:
        codes, names = np.full(adata.n_obs, -1), list[str]()
        for group, states in tree.labels.items():
            codes[results.rows(group)] = states.codes.astype(int) + len(names)
            names += list(states.categories)
        column = pd.Categorical.from_codes(codes, names)
        commit([Change(adata, "obs", key_added, column), Change(adata, "uns", f"{key_added}_tree", table.copy())])
    return table


def describe_states(
    results: Results[Any], key: str, label_key: str | None, n_genes: int, threshold: float, matrix: MatrixChoice
) -> pd.DataFrame:
    """Return a row for each state of each time."""
    n_genes = check_integer("n_genes", n_genes, at_least=0)
    tree = StateTree.of_column(results, key)
    edges = list(tree.edges(threshold))
    tables = {}
    for group, states in tree.labels.items():
        sources = [edge.source[1] for edge in edges if edge.source[0] == group]
        columns: dict[str, Any] = {
            "state": states.categories,
            "time": results.groups.labels[group],
            "n_cells": np.bincount(states.codes),
            "n_daughters": np.bincount(np.array(sources, int), minlength=len(states.categories)),
            "is_end": tree.is_end(group),
        }
        if label_key is not None:
            labels = read_labels(results.adata, label_key, results.rows(group))
            columns["label"], columns["purity"] = commonest_labels(states.codes, labels)
        tables[group] = pd.DataFrame(columns)
    if n_genes and (results.adata.n_vars or matrix.use_raw):
        for group, genes in _markers(results, tree, n_genes, matrix):
            tables[group]["markers"] = genes
    return pd.concat(tables.values(), ignore_index=True)


def _markers(
    results: Results[Any], tree: StateTree, n_genes: int, matrix: MatrixChoice
) -> Iterator[tuple[int, list[str]]]:
    """Yield each time's markers: against its other states, or against the other times if it has only one."""
    cells = CellGroup.of(results, min(tree.labels)).genes(matrix)
    expression = cells.expression(matrix.layer)
    course = np.flatnonzero(np.isin(results.codes(), list(tree.labels)))
    for group, states in tree.labels.items():
        labels = np.full(results.adata.n_obs, -1)
        labels[results.rows(group)] = states.codes
        rows = results.rows(group)[sampled_rows(len(states), SAMPLE_SIZE)]
        if len(states.categories) == 1:
            rows = np.union1d(rows, course[sampled_rows(len(course), SAMPLE_SIZE)])
        measured = ~expression.lacking(rows)
        table = rank_markers(
            expression.logged(rows)[:, measured], cells.adata.var_names[measured], labels[rows], n_genes
        )
        genes = table[table["score"] > 0].groupby("label")["gene"].agg(", ".join)
        yield group, list(genes.reindex(range(len(states.categories)), fill_value=""))
