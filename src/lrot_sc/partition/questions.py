"""What is read from a plan onto clusters: labels, the graph between them, the merge tree and markers."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lrot_sc._utils.arrays import Array, crosstab, shares
from lrot_sc._utils.validation import check_integer
from lrot_sc.base.link import CellGroup
from lrot_sc.base.markers import rank_markers
from lrot_sc.io.annotations import annotation, label_annotation
from lrot_sc.io.fields import field, read_labels
from lrot_sc.io.results import Results
from lrot_sc.io.store import Change, commit
from lrot_sc.ot.coupling import LowRankCoupling
from lrot_sc.partition.leiden import edge_shares, parent_labels
from lrot_sc.partition.tree import cut, largest_first

# Markers are ranked on at most this many cells of each cluster.
_CELLS_FOR_MARKERS = 2000


class Partition(NamedTuple):
    """The nodes' labels, and the column of `obs` that they are from, if there is one."""

    labels: pd.Categorical
    key: str | None


def masses(results: Results[Any]) -> Array:
    """Return the plan as an array of nodes by clusters."""
    plan = results.plan((0, 1))
    return plan.pull(np.eye(plan.shape[1], dtype=np.float32))


def read_partition(results: Results[Any], key: str | None) -> Partition:
    """Return the labels in a column of `obs`. By default they are the solved clusters, as the user has named them."""
    rows = results.rows(0)
    if key is not None:
        return Partition(read_labels(results.adata, key, rows), key)
    solved = masses(results)
    clusters = solved.argmax(1)
    for written in results.record.results.get("key_added", ["partition"]):
        if written in results.adata.obs:
            labels = read_labels(results.adata, written, rows)
            # The column may since have been filled with something else.
            if _label_of_each(clusters, labels) is not None:
                return Partition(labels, written)
    return Partition(_numbered(results, clusters, solved.shape[1]), None)


def _label_of_each(clusters: Array, labels: pd.Categorical) -> Array | None:
    """Return the code of each cluster's label, or None if some cluster has several."""
    codes = parent_labels(clusters, labels.codes)
    return codes if np.array_equal(codes[clusters], labels.codes) else None


def _numbered(results: Results[Any], clusters: Array, count: int) -> pd.Categorical:
    """Name clusters by their numbers. As in scanpy, the parts of the cluster "2" are "2,0", "2,1" and so on."""
    restrict_to = results.arguments.restrict_to
    prefix = "" if restrict_to is None else "-".join(restrict_to[1]) + ","
    return pd.Categorical.from_codes(clusters, [f"{prefix}{number}" for number in range(count)])


def _writing(results: Results[Any], key: str, labels: pd.Categorical) -> Change:
    """Return the change that writes the nodes' labels. Cells outside `restrict_to` get those that they have there."""
    adata, rows = results.adata, results.rows(0)
    if results.arguments.restrict_to is None:
        return label_annotation(adata, key, rows, labels)
    column = pd.Categorical(field(adata, "obs", results.arguments.restrict_to[0])).rename_categories(str)
    first = column.codes[rows].min()
    names = pd.Index([*column.categories[:first], *labels.categories, *column.categories[first:]]).unique()
    column = column.set_categories(names)
    column[rows] = labels.set_categories(names)
    return label_annotation(adata, key, np.arange(adata.n_obs), column.remove_unused_categories())


def write_partition(results: Results[Any], key_added: str) -> None:
    """Write each node's cluster, its shares and its confidence, and the graph between the clusters."""
    adata, rows = results.adata, results.rows(0)
    found = shares(masses(results), 1)
    labels = _numbered(results, found.argmax(1), found.shape[1])
    # Other cells' shares would be in other clusters, so they are not kept.
    membership = np.full((adata.n_obs, found.shape[1]), np.nan, found.dtype)
    membership[rows] = found
    links = pd.DataFrame(results.details((0, 1))["links"], labels.categories, labels.categories)
    changes = [
        _writing(results, key_added, labels),
        annotation(adata, f"{key_added}_confidence", rows, found.max(1)),
        annotation(adata, f"{key_added}_membership", np.arange(adata.n_obs), membership),
        Change(adata, "uns", f"{key_added}_graph", links),
    ]
    results.save({"key_added": np.array([key_added], object)}, changes)


def cluster_graph(results: Results[Any], partition: Partition, graph: Callable[[], sp.csr_matrix]) -> pd.DataFrame:
    """Return the share of the edge weight between each two groups. The graph is read only if they divide a cluster."""
    labels = partition.labels
    names = labels.categories
    codes = _label_of_each(masses(results).argmax(1), labels)
    if codes is None:
        links = edge_shares(graph(), labels.codes, len(names))
    else:
        members = np.eye(len(names))[codes]
        links = members.T @ results.details((0, 1))["links"][: len(codes), : len(codes)] @ members
    table = pd.DataFrame(links, names, names)
    table.attrs = {"partition_key": partition.key, "sizes": np.bincount(labels.codes, minlength=len(names)).tolist()}
    return table


def _tree(results: Results[Any]) -> tuple[Array, Array]:
    """Return the merges, and the nodes' masses in the pieces."""
    tree, plan = results.details((0, 1)).get("tree"), results.plan((0, 1))
    if tree is None or not isinstance(plan, LowRankCoupling):
        raise ValueError("This partition was stored without its merge tree. Solve again with another `seed`.")
    return tree, plan.q


def merge_tree(results: Results[Any], partition: Partition) -> pd.DataFrame:
    """Return the merges of the pieces, in their order. A piece has the label that most of its nodes have."""
    tree, piece_masses = _tree(results)
    labels = partition.labels
    counts = crosstab(piece_masses.argmax(1), labels.codes, (len(tree) + 1, len(labels.categories))).astype(np.int64)
    sizes, codes = counts.sum(1).tolist(), [{code} for code in counts.argmax(1)]
    for first, second in tree[:, :2].astype(int):
        sizes.append(sizes[first] + sizes[second])
        codes.append(codes[first] | codes[second])
    table = pd.DataFrame(tree, columns=["first", "second", "resolution"]).astype({"first": int, "second": int})
    table = table.assign(
        n_clusters=np.arange(len(tree), 0, -1),
        size=sizes[len(counts) :],
        clusters=[" + ".join(map(str, labels.categories[sorted(group)])) for group in codes[len(counts) :]],
    )
    table.attrs = {
        "partition_key": partition.key,
        "piece_labels": labels.categories[counts.argmax(1)].tolist(),
        "piece_sizes": sizes[: len(counts)],
    }
    return table


def cut_tree(results: Results[Any], n_clusters: int, key_added: str | None) -> pd.Series:
    """Return the nodes' clusters where the merge tree has this many."""
    tree, piece_masses = _tree(results)
    if check_integer("n_clusters", n_clusters, at_least=1) > len(tree) + 1:
        raise ValueError(f"The merge tree has {len(tree) + 1} pieces. For more clusters, call `solve(n_clusters=...)`.")
    found = (piece_masses @ cut(tree, n_clusters)).argmax(1)
    labels = _numbered(results, np.argsort(largest_first(found, n_clusters))[found], n_clusters)
    if key_added is not None:
        commit([_writing(results, key_added, labels)])
    return pd.Series(labels, results.adata.obs_names[results.rows(0)])


def evidence(results: Results[Any]) -> pd.Series:
    """Return what each level of the merge tree explains."""
    values = results.details((0, 1)).get("evidence")
    if values is None:
        raise ValueError("`evidence` needs domains. Pass `joint_attr` to `prepare`, and solve with the default method.")
    return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="n_clusters"), name="explained")


def markers(results: Results[Any], partition: Partition, layer: str | None, n_genes: int) -> pd.DataFrame:
    """Return each cluster's genes, on a log-normalised copy of a sample of its cells."""
    labels = partition.labels
    if np.count_nonzero(np.bincount(labels.codes) > 1) < 2:
        raise ValueError("Markers need two clusters of two cells or more.")
    nodes = CellGroup.of(results, 0)
    turns = pd.Series(np.random.default_rng(0).random(len(labels))).groupby(labels.codes).rank()
    some = np.flatnonzero(turns <= _CELLS_FOR_MARKERS)
    logged = nodes.expression(layer).logged(nodes.rows[some])
    table = rank_markers(logged, results.adata.var_names, labels.codes[some].astype(int), n_genes)
    clusters = pd.Categorical.from_codes(table.pop("label"), labels.categories.map(str))
    return pd.concat([pd.Series(clusters, name="cluster"), table], axis=1)
