"""What is read from a plan onto clusters: labels, the merge tree, markers and the checks."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from anndata import AnnData
from scipy.sparse.csgraph import minimum_spanning_tree

from lrot_sc._utils.arrays import Array, sampled_rows
from lrot_sc._utils.arrays import shares as normalised
from lrot_sc._utils.neighbors import separations
from lrot_sc._utils.sizes import MIN_CELLS, PAIRED_CELLS, SAMPLE_SIZE
from lrot_sc._utils.validation import check_integer
from lrot_sc.base.checks import Check, SolvedProblem, reseeded, shared_structure
from lrot_sc.base.link import CellGroup
from lrot_sc.base.method import run
from lrot_sc.io.annotations import annotation, label_annotation
from lrot_sc.io.features import read_embedding
from lrot_sc.io.results import Results
from lrot_sc.io.store import Change, commit
from lrot_sc.ot.coupling import LowRankCoupling
from lrot_sc.partition.domains import SIGNIFICANT_Z
from lrot_sc.partition.tree import cut, largest_first

# The parts into which one Gaussian is cut lie up to 3.5 standard deviations apart. Real clusters lie further.
_MIN_SEPARATION = 3.8
# Domains that explain more than this share of the variance in log counts are likely made by the depth.
_MAX_DEPTH_SHARE = 0.85
# A partition is stable above this adjusted Rand index, and a single cluster above this Jaccard index.
_MIN_ARI = 0.5
_MIN_JACCARD = 0.5


def write_partition(results: Results[Any], key_added: str) -> None:
    """Write each node's cluster, its shares and its confidence, and the graph between the clusters."""
    adata = results.adata
    rows = results.rows(0)
    shares = normalised(_masses(results), 1)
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

    n_genes = check_integer("n_genes", n_genes, at_least=1)
    labels = _masses(results).argmax(1).astype(str)
    nodes = CellGroup.of(results, 0)
    names = [name for name, size in pd.Series(labels).value_counts().items() if size > 1]
    if len(names) < 2:
        raise ValueError("Markers need two clusters of two cells or more.")
    obs = pd.DataFrame({"cluster": pd.Categorical(labels)}, np.arange(len(labels)).astype(str))
    cells = AnnData(nodes.expression(layer).logged(nodes.rows), obs, pd.DataFrame(index=results.adata.var_names))
    sc.tl.rank_genes_groups(cells, "cluster", groups=names, method="wilcoxon", n_genes=min(n_genes, cells.n_vars))
    table = sc.get.rank_genes_groups_df(cells, None)[["group", "names", "scores", "logfoldchanges"]]
    return table.set_axis(["cluster", "gene", "score", "log2_fold_change"], axis=1)


def _masses(results: Results[Any]) -> Array:
    """Return the plan as an array of nodes by clusters."""
    plan = results.plan((0, 1))
    return plan.pull(np.eye(plan.shape[1], dtype=np.float32))


def partition_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    details = case.results.stored((0, 1)).arrays
    data = case.data
    if len(data.codes) < MIN_CELLS:
        return
    if "autocorrelation" in details:
        value, error = details["autocorrelation"]
        null = SIGNIFICANT_Z * error
        advice = "Neighbours are no more alike than shuffled spots, so any domains are noise. Check the coordinates."
        yield Check("signal: neighbours are alike, with this Moran's I", value, null, value > null, advice)
    links = details["links"]
    if len(links) == 1:
        return
    if data.features is None:
        yield _modularity_check(links, np.diff(data.graph.indptr))
    if data.features is None and data.arguments.use_rep is not None:
        yield from _embedding_checks(case, _masses(case.results).argmax(1))
    if data.depths is not None and np.ptp(data.depths):
        yield _depth_check(np.log1p(data.depths[:, 0]), _masses(case.results).argmax(1))


def _modularity_check(links: Array, degrees: Array) -> Check:
    """Compare the modularity with the best of a random graph of these degrees (Reichardt and Bornholdt 2006)."""
    chance = float(links.sum(1) @ links.sum(1))
    value = float(links.trace()) - chance
    # 0.97 is the paper's constant for many clusters. The last factor lowers the bound for few or unequal ones.
    null = 0.97 * np.sqrt(degrees).mean() / degrees.mean() * min(1.6 * (1 - chance), 1)
    advice = "A random graph can be cut as well as this one. It may have no groups."
    return Check("signal: the modularity is above a random graph's", value, null, value > null, advice)


def _embedding_checks(case: SolvedProblem, labels: Array) -> Iterator[Check]:
    """Check that a gap divides the clusters in the embedding, and that its features are not noise."""
    rows = sampled_rows(len(labels), SAMPLE_SIZE)
    points = read_embedding(case.results.adata, case.data.arguments.use_rep, np.ones(len(labels), bool))[rows]
    names, labels = np.unique(labels[rows], return_inverse=True)
    on_device = torch.from_numpy(points - points.mean(0)).to(case.device, torch.float32)
    distances = separations(on_device, torch.from_numpy(labels).to(case.device), len(names)).cpu().numpy()
    value = float(minimum_spanning_tree(np.triu(distances, 1)).max())
    advice = "No gap divides the cells, so the clusters are arbitrary cuts. Treat them as one, or as a gradient."
    name = "signal: some clusters are this many deviations apart"
    yield Check(name, value, _MIN_SEPARATION, value > _MIN_SEPARATION, advice)
    if points.shape[1] > 3:
        advice = "The features vary independently of each other, as noise does. Check the embedding."
        sample = on_device[np.random.default_rng(0).permutation(len(rows))[:PAIRED_CELLS]]
        yield from shared_structure([(sample[::2], sample[1::2])], "cells", advice)


def _depth_check(depths: Array, labels: Array) -> Check:
    """Check that the domains do not just follow the sequencing depth."""
    means = np.bincount(labels, depths) / np.maximum(np.bincount(labels), 1)
    value = float(means[labels].var() / depths.var())
    advice = "The domains follow the number of counts. Check whether a part of the section was damaged or badly read."
    name = "design: the domains explain only this share of the depth"
    return Check(name, value, _MAX_DEPTH_SHARE, value < _MAX_DEPTH_SHARE, advice)


def partition_stability(case: SolvedProblem) -> Iterator[Check]:
    """Compare the clusters with those of another seed on nine tenths of the nodes."""
    from sklearn.metrics import adjusted_rand_score

    data = case.data
    if len(data.codes) < MIN_CELLS:
        return
    rows = np.sort(np.random.default_rng(1).permutation(len(data.codes))[: len(data.codes) * 9 // 10])
    part = replace(data.restricted(rows), graph=data.graph[rows][:, rows])
    again = run(reseeded(case), part, (0, 1), case.device).solved.plan.rows(slice(None)).argmax(1).numpy()
    labels = _masses(case.results).argmax(1)[rows]
    table = np.zeros((labels.max() + 1, again.max() + 1))
    np.add.at(table, (labels, again), 1)
    jaccard = (table / np.maximum(np.add.outer(table.sum(1), table.sum(0)) - table, 1)).max(1)
    score = adjusted_rand_score(labels, again)
    advice = f"The clusters {np.flatnonzero(jaccard < _MIN_JACCARD).tolist()} do not come out again. Ask for fewer."
    name = "stability: another seed and subsample find the clusters, at this ARI"
    yield Check(name, score, _MIN_ARI, score > _MIN_ARI, advice)
