"""A plan from nodes to clusters as labels."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import shares as normalised
from lrot_sc._core.checks import check_integer
from lrot_sc.analysis._link import End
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


def evidence(results: Results[Any]) -> pd.Series:
    """Return what each level of the merge tree explains."""
    details = results.details((0, 1))
    if "evidence" not in details:
        raise ValueError("Only the default domains have evidence. Name `joint_attr` in `prepare`, and solve again.")
    values = details["evidence"]
    return pd.Series(values, pd.RangeIndex(1, len(values) + 1, name="n_clusters"), name="explained")


def markers(results: Results[Any], layer: str | None, n_genes: int) -> pd.DataFrame:
    """Return each cluster's genes by scanpy's Wilcoxon test, on a log-normalised copy."""
    import scanpy as sc

    count = check_integer("n_genes", n_genes, at_least=1)
    plan = results.plan((0, 1))
    labels = plan.pull(np.eye(plan.shape[1], dtype=np.float32)).argmax(1).astype(str)
    nodes = End.of(results, 0)
    names = [name for name, size in pd.Series(labels).value_counts().items() if size > 1]
    if len(names) < 2:
        raise ValueError("Markers need two clusters of two cells or more.")
    obs = pd.DataFrame({"cluster": pd.Categorical(labels)}, np.arange(len(labels)).astype(str))
    cells = AnnData(nodes.expression(layer).logged(nodes.rows), obs, pd.DataFrame(index=results.adata.var_names))
    sc.tl.rank_genes_groups(cells, "cluster", groups=names, method="wilcoxon", n_genes=min(count, cells.n_vars))
    table = sc.get.rank_genes_groups_df(cells, None)[["group", "names", "scores", "logfoldchanges"]]
    return table.set_axis(["cluster", "gene", "score", "log2_fold_change"], axis=1)
