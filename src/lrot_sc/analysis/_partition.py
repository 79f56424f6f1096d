"""A plan from nodes to clusters as labels."""

from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import shares as normalised
from lrot_sc._core.checks import check_integer
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.solvers._partition.solve import largest_first
from lrot_sc.solvers._partition.tree import cut
from lrot_sc.storage._annotations import annotation, label_annotation
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import Change, commit


def write_partition(results: Results[Any], key_added: str) -> None:
    """Write each node's cluster, its shares and its confidence, and the graph between the clusters."""
    adata = results.adata
    rows = results.rows(0)
    plan = results.plan((0, 1))
    shares = normalised(plan.pull(np.eye(plan.shape[1], dtype=np.float32)), 1)
    links = cluster_graph(results)
    labels = pd.Categorical.from_codes(shares.argmax(1), links.index)
    commit(
        [
            label_annotation(adata, key_added, rows, labels),
            annotation(adata, f"{key_added}_confidence", rows, shares.max(1)),
            annotation(adata, f"{key_added}_membership", rows, shares),
            Change(adata, "uns", f"{key_added}_graph", links),
        ]
    )


def cluster_graph(results: Results[Any]) -> pd.DataFrame:
    """Return the share of the edge weight between each two clusters."""
    links = results.details((0, 1))["links"]
    names = [str(cluster) for cluster in range(len(links))]
    return pd.DataFrame(links, names, names)


def merge_tree(results: Results[Any]) -> pd.DataFrame:
    """Return the merges of the pieces, in their order."""
    details = results.details((0, 1))
    if "tree" not in details:
        raise ValueError("This partition was stored without its merge tree. Solve again with another `seed`.")
    table = pd.DataFrame(details["tree"], columns=["first", "second", "resolution"]).astype(
        {"first": int, "second": int}
    )
    return table.assign(n_clusters=np.arange(len(table), 0, -1))


def cut_tree(results: Results[Any], n_clusters: int, key_added: str | None) -> pd.Series:
    """Return the nodes' clusters where the merge tree has this many."""
    tree = merge_tree(results).to_numpy()[:, :3]
    if check_integer("n_clusters", n_clusters, at_least=1) > len(tree) + 1:
        raise ValueError(f"The merge tree has {len(tree) + 1} pieces. For more clusters, call `solve(n_clusters=...)`.")
    plan = results.plan((0, 1))
    assert isinstance(plan, LowRankCoupling)
    found = (plan.q @ cut(tree, n_clusters)).argmax(1)
    numbers = np.argsort(largest_first(found, n_clusters))
    labels = pd.Categorical.from_codes(numbers[found], [str(number) for number in range(n_clusters)])
    rows = results.rows(0)
    if key_added is not None:
        commit([label_annotation(results.adata, key_added, rows, labels)])
    return pd.Series(labels, results.adata.obs_names[rows])
