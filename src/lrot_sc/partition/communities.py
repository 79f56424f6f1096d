"""Clusters of a graph, when their number is not given.

Modularity cuts a large cluster for its size alone, and absorbs a small one however far apart it lies. So:

1. Several runs of Leiden, each on resampled edges, vote on the clusters at one resolution.
2. Two clusters merge if the runs disagree on their border, a lower resolution would join them, and together they
   stand out from the rest.
3. A piece of a cluster is set apart if its cut from the rest is clearly smaller than those of the other pieces.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from lrot_sc._utils.arrays import Array, crosstab, shares
from lrot_sc._utils.threads import parallel_map
from lrot_sc.ot.solver import Stop
from lrot_sc.partition.leiden import aggregate, edge_shares, leiden, move_nodes, move_to_convergence, parent_labels
from lrot_sc.partition.tree import levels, merge_tree

# The numbers down to `_GAP` were set on the data sets of clusters that the manual reports.
# The default resolution is this many times the background, and at least the lowest one.
_ABOVE_BACKGROUND = 2.0
_LOWEST_RESOLUTION = 0.5
# Two clusters merge if this share of the resolution would join them, the runs mix them up to this degree, and they are
# linked this many times as densely to each other as to the rest, or less so the more they are mixed up.
_MERGING_SHARE = 0.36
_MERGING_OVERLAP = 0.02
_MERGING_CONTRAST = 2.0
# A cut is clearly smaller than the usual one if it is smaller by this factor.
_GAP = 2.5
# Each cluster is cut into pieces as a graph of its own, at the standard resolution.
_PIECE_RESOLUTION = 1.0
# A graph of more nodes is first reduced to patches, at a resolution so high that none spans two clusters.
_MAX_NODES = 300
_PATCH_RESOLUTION = 100.0


@dataclass(frozen=True)
class Consensus:
    """Pieces of the graph, and the cluster that each belongs to."""

    shares: Array  # nodes x pieces
    clusters: Array
    resolution: float
    stability: float  # the mean normalised mutual information between two runs
    stop: Stop


def find_communities(
    adjacency: sp.csr_matrix, resolution: float | None, n_runs: int, least_share: float, rng: np.random.Generator
) -> Consensus:
    """Return the clusters, with shares that say how many runs agree. A given resolution stops after the vote."""
    patches, coarse = _patches(adjacency, resolution or 1, rng)
    gamma = resolution or _default_resolution(coarse, np.random.default_rng(0))
    volumes = shares(np.ravel(coarse.sum(1)), 0)
    resampled = _bootstraps(coarse, adjacency.data.mean(), n_runs, rng)
    runs = parallel_map(lambda job: leiden(job[0], gamma, job[1]), list(zip(resampled, rng.spawn(n_runs), strict=True)))
    agreements = _agreements(runs, volumes)

    # The runs vote on the clusters of the most typical one, so that cuts which only that one makes vanish. The votes
    # are a dense table, which must not get a column for each isolated node.
    typical = _absorb_small(coarse, runs[agreements.sum(1).argmax()], least_share)
    labels = _renumbered(_votes(runs, np.arange(len(typical)), typical).argmax(1))
    if resolution is None:
        labels = _merge_confused(coarse, labels, runs, _MERGING_SHARE * gamma)
    pieces = _pieces(coarse, labels, least_share, rng)
    if resolution is None:
        # A piece that lies apart does so in every run, however the modularity treats it.
        is_apart = _lie_apart(coarse, labels, pieces)[pieces]
        labels, *runs = (_renumbered(np.where(is_apart, -1 - pieces, found)) for found in (labels, *runs))

    labels, stop = move_to_convergence(adjacency, labels[patches], gamma, rng)
    labels = _absorb_small(adjacency, labels, least_share)
    pieces = _renumbered(labels * (pieces.max() + 1) + pieces[patches])
    pieces = _absorb_small(adjacency, pieces, least_share, within=labels)

    votes = _votes(runs, patches, labels)
    # No edge links a tiny connected component to any cluster, so all are equally likely for it.
    components = connected_components(coarse, directed=False)[1]
    is_tiny = np.bincount(components, volumes) < least_share
    votes[is_tiny[components[patches]]] = 1 / votes.shape[1]
    # A node's label counts as one run more than all the others together, so it keeps the majority.
    votes *= n_runs / (2 * n_runs + 1)
    clusters = parent_labels(pieces, labels)
    return Consensus(
        _shares_in_pieces(pieces, labels, clusters, votes), clusters, gamma, float(agreements.mean()), stop
    )


def _default_resolution(adjacency: sp.csr_matrix, rng: np.random.Generator) -> float:
    """Return a resolution well above the background: the edges between clusters, as a share of those expected."""
    links = edge_shares(adjacency, leiden(adjacency, 1, rng))
    background = (1 - links.trace()) / max(1 - links.sum(1) @ links.sum(1), 1e-9)
    return float(np.clip(_ABOVE_BACKGROUND * background, _LOWEST_RESOLUTION, 1))


def _merge_confused(adjacency: sp.csr_matrix, labels: Array, runs: list[Array], least_resolution: float) -> Array:
    """Merge the most densely linked clusters first, as long as the runs disagree on their border."""

    def resolutions(links: Array, overlaps: Array) -> Array:
        volumes = links.sum(1) + 1e-9
        directions = overlaps / (np.linalg.norm(overlaps, axis=1, keepdims=True) + 1e-9)
        confusion = directions @ directions.T
        joint = np.add.outer(volumes, volumes)
        leaving = joint - np.add.outer(links.diagonal(), links.diagonal()) - 2 * links
        densities = links / np.outer(volumes, volumes)
        stand_out = densities * joint * (volumes.sum() - joint) >= _MERGING_CONTRAST * (1 - confusion) * leaving
        return (confusion > _MERGING_OVERLAP) * stand_out * densities * volumes.sum()

    # Each cluster's volume in every cluster of every run. Two rows are orthogonal if no run confuses the two.
    degrees = np.ravel(adjacency.sum(1))
    overlaps = np.hstack([sp.coo_matrix((degrees, (labels, run))).toarray() for run in runs])
    links = aggregate(adjacency, labels).toarray()
    tree = merge_tree(links, overlaps, np.arange(len(links)), resolutions)
    return _renumbered(levels(tree)[np.sum(tree[:, 2] <= least_resolution)])[labels]


def _pieces(adjacency: sp.csr_matrix, labels: Array, least_share: float, rng: np.random.Generator) -> Array:
    """Run Leiden within each cluster. With all clusters scaled to one volume, a single run does that."""
    inner = adjacency.copy()
    row_labels = np.repeat(labels, np.diff(inner.indptr))
    inner.data *= row_labels == labels[inner.indices]
    volumes = np.bincount(row_labels, inner.data, labels.max() + 1)
    inner.data /= np.maximum(volumes, 1e-9)[row_labels]
    inner.eliminate_zeros()
    pieces = leiden(inner, _PIECE_RESOLUTION * np.count_nonzero(volumes), rng)
    return _absorb_small(adjacency, pieces, least_share, within=labels)


def _lie_apart(adjacency: sp.csr_matrix, labels: Array, pieces: Array) -> Array:
    """Flag each piece that has far fewer edges to the rest of its cluster than the other pieces have."""
    clusters = parent_labels(pieces, labels)
    links = aggregate(adjacency, pieces).toarray() * (clusters[:, None] == clusters)
    volumes = links.sum(1) + 1e-9
    totals = np.bincount(clusters, volumes)[clusters]
    # Over the geometric mean of the two volumes, the cuts through one cloud of cells are alike whatever their sizes.
    cuts = (volumes - links.diagonal()) / np.sqrt(volumes * (totals - volumes) + 1e-9)
    usual = np.bincount(clusters, volumes * cuts)[clusters] / totals
    return _GAP * cuts < usual


def _patches(adjacency: sp.csr_matrix, resolution: float, rng: np.random.Generator) -> tuple[Array, sp.csr_matrix]:
    """Return each node's patch, and the graph of the patches."""
    patches = np.arange(adjacency.shape[0])
    while (n := adjacency.shape[0]) > _MAX_NODES:
        groups = move_nodes(adjacency, np.arange(n), _PATCH_RESOLUTION * max(resolution, 1), rng.permutation(n))[0]
        if groups.max() + 1 == n:
            break
        patches, adjacency = groups[patches], aggregate(adjacency, groups)
    return patches, adjacency


def _bootstraps(adjacency: sp.csr_matrix, unit: float, count: int, rng: np.random.Generator) -> list[sp.csr_matrix]:
    """Return Bayesian bootstraps of the graph, in which a weight of `unit` counts as one observation."""
    edges = adjacency.tocoo()
    keys = np.minimum(edges.row, edges.col).astype(np.int64) * edges.shape[0] + np.maximum(edges.row, edges.col)
    _, firsts, undirected = np.unique(keys, return_index=True, return_inverse=True)
    draws = unit * rng.gamma(edges.data[firsts] / unit, size=(count, len(firsts))).astype(np.float32)
    return [sp.csr_matrix((draw[undirected], adjacency.indices, adjacency.indptr), edges.shape) for draw in draws]


def _agreements(runs: list[Array], weights: Array) -> Array:
    """Return each run's normalised mutual information with each other one."""

    def entropy(labels: Array) -> float:
        return float(entr(np.bincount(labels, weights)).sum())

    entropies = [entropy(labels) for labels in runs]
    table = np.zeros((len(runs),) * 2)
    for one, other in combinations(range(len(runs)), 2):
        both = _renumbered(runs[one] * len(weights) + runs[other])
        summed = entropies[one] + entropies[other]
        table[one, other] = table[other, one] = 2 - 2 * entropy(both) / summed if summed > 1e-9 else 1
    return table[~np.eye(len(runs), dtype=bool)].reshape(len(runs), -1)


def _renumbered(labels: Array) -> Array:
    return np.unique(labels, return_inverse=True)[1]


def _absorb_small(adjacency: sp.csr_matrix, labels: Array, least_share: float, within: Array | None = None) -> Array:
    """Merge each cluster with under `least_share` of the edges into the large one that it has most edges to.

    Those with no such edge are pooled. Only clusters with the same number in `within` are merged.
    """
    links = aggregate(adjacency, labels).tocoo()
    k = links.shape[0]
    parents = np.zeros(k, np.int64) if within is None else parent_labels(labels, within)
    is_small = np.bincount(links.row, links.data, k) < least_share * links.data.sum()
    merged = np.where(is_small, k + parents, np.arange(k))
    allowed = np.flatnonzero(is_small[links.row] & ~is_small[links.col] & (parents[links.row] == parents[links.col]))
    # Of several assignments to one entry the last counts, so the strongest link goes last.
    allowed = allowed[np.argsort(links.data[allowed], kind="stable")]
    merged[links.row[allowed]] = links.col[allowed]
    return _renumbered(merged)[labels]


def _votes(runs: list[Array], patches: Array, labels: Array) -> Array:
    """Return for each node the labels' shares among the nodes that a run puts it with, as a mean over the runs."""
    counts = crosstab(patches, labels)
    total = np.zeros(counts.shape, np.float32)
    for run in runs:
        sums = np.zeros((run.max() + 1, counts.shape[1]))
        np.add.at(sums, run, counts)
        total += shares(sums, 1)[run]
    return (total / len(runs))[patches]


def _shares_in_pieces(pieces: Array, labels: Array, clusters: Array, votes: Array) -> Array:
    """Return the nodes' shares in the pieces. Votes for another cluster are spread over its pieces, by their sizes."""
    nodes = np.arange(len(pieces))
    elsewhere = votes.copy()
    elsewhere[nodes, labels] = 0
    sizes = np.bincount(pieces)
    result = elsewhere[:, clusters]
    result *= (sizes / np.bincount(clusters, sizes)[clusters]).astype(np.float32)
    result[nodes, pieces] = 1 - elsewhere.sum(1)
    return result
