"""Clusters that maximise the modularity, at the resolution at which they are most stable.

Hard plans from nodes to clusters, by moving first single nodes and then whole groups.

Under the square loss, semi-relaxed GW onto unconnected nodes maximises modularity. Its optimum sends each node to one
cluster. This is coordinate descent on such plans at ever coarser levels, in the order of the Leiden algorithm (Traag et
al. 2019), and again on the way back to the nodes.

Clusters whose number is not known: those of the resolution at which runs from different starts agree best.

Where a graph has real groups, every run finds them. Where a resolution asks for more or for fewer, the cuts are
arbitrary and differ between runs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from scipy.special import entr
from torch import Tensor

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.sizes import SAMPLE_SIZE
from lrot_sc._utils.sparse import SparseMatrix, largest_of
from lrot_sc._utils.threads import compiled, side_by_side


@dataclass(frozen=True)
class DeviceGraph:
    """The graphs of several runs as the parts of one. No edge joins two parts, so no cluster does."""

    rows: Tensor
    columns: Tensor
    weights: Tensor
    chances: Tensor  # of each node: the resolution over the total weight of its part

    @classmethod
    def of(cls, graphs: Sequence[sp.csr_matrix], resolutions: Sequence[float], device: torch.device) -> DeviceGraph:
        """Join graphs of the same nodes. One that occurs several times is copied to the device once."""
        distinct = {id(graph): graph for graph in graphs}
        copies = {key: SparseMatrix.from_scipy(own, "graph").to(device, torch.float32) for key, own in distinct.items()}
        parts = [copies[id(graph)] for graph in graphs]
        n = graphs[0].shape[0]
        return cls(
            torch.cat([part.pattern.rows + run * n for run, part in enumerate(parts)]),
            torch.cat([part.pattern.columns + run * n for run, part in enumerate(parts)]),
            torch.cat([part.values for part in parts]),
            torch.cat([(resolutions[run] / part.values.sum()).expand(n) for run, part in enumerate(parts)]),
        )

    def contracted(self, groups: Array) -> DeviceGraph:
        """Return the graph whose nodes are the groups."""
        count = int(groups.max()) + 1
        owners = torch.from_numpy(groups).to(self.rows)
        chances = self.chances.new_empty(count).index_copy_(0, owners, self.chances)
        return DeviceGraph(*_added_up(owners[self.rows], owners[self.columns], self.weights, count), chances)

    def moved(self, labels: Array, rng: np.random.Generator, within: Array | None = None) -> Array:
        """Return the labels after sweeps in which a random half of the nodes go to their best clusters.

        If all of them did, two neighbours could swap their clusters for ever. As in the compiled loop, a node is looked
        at again only if a neighbour has moved.
        """
        n = len(labels)
        degrees = self.weights.new_zeros(n).index_add_(0, self.rows, self.weights)
        is_used = self.rows != self.columns
        if within is not None:
            parts = torch.from_numpy(within).to(self.rows)
            is_used &= parts[self.rows] == parts[self.columns]
        used = is_used.nonzero()[:, 0]
        rows, columns, weights = self.rows[used], self.columns[used], self.weights[used]
        found = torch.from_numpy(labels).to(rows)
        is_queued = torch.ones_like(found, dtype=torch.bool)
        # Moves that are made at once need not raise the modularity, so their number is bounded.
        for _ in range(200):
            if not is_queued.any():
                break
            is_due = is_queued & torch.from_numpy(rng.integers(2, size=n, dtype=bool)).to(is_queued)
            edges = is_due[rows].nonzero()[:, 0]
            starts, ends = rows[edges], columns[edges]
            before = found
            found = self._best_clusters(is_due.nonzero()[:, 0], (starts, found[ends], weights[edges]), found, degrees)
            # A neighbour that moved in the same sweep may have spoilt a move, so a node that made one stays queued.
            has_moved = found != before
            is_queued = is_queued & ~is_due | has_moved
            is_queued[ends[has_moved[starts] & (found[starts] != found[ends])]] = True
        return found.unique(return_inverse=True)[1].cpu().numpy()

    def _best_clusters(self, nodes: Tensor, edges: tuple[Tensor, ...], labels: Tensor, degrees: Tensor) -> Tensor:
        """Return the labels with each of the `nodes` in its best cluster. `edges` lead from them to clusters."""
        n = len(labels)
        # A node may also stay, or go to cluster n + i, which is its own to be alone in.
        rows = torch.cat([edges[0], nodes, nodes])
        clusters = torch.cat([edges[1], labels[nodes], n + nodes])
        weights = torch.cat([edges[2], degrees.new_zeros(2 * len(nodes))])
        rows, clusters, links = _added_up(rows, clusters, weights, 2 * n)
        volumes = degrees.new_zeros(2 * n).index_add_(0, labels, degrees)
        is_own = clusters == labels[rows]
        others = volumes[clusters] - degrees[rows] * is_own
        # The margin keeps rounding from moving a node back and forth.
        gains = links - self.chances[rows] * degrees[rows] * others + 1e-5 * degrees[rows] * is_own
        is_best = (gains == largest_of(gains, rows, n)[rows]) & (degrees[rows] > 0)
        best = is_best.nonzero()[:, 0]
        return labels.index_copy(0, rows[best], clusters[best])


def _added_up(rows: Tensor, columns: Tensor, weights: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return each pair of a row and a column once, with the sum of its weights."""
    keys, places = (rows * width + columns).unique(return_inverse=True)
    return keys // width, keys % width, weights.new_zeros(len(keys)).index_add_(0, places, weights)


def hard_partitions(runs: Sequence[Run], rngs: Sequence[np.random.Generator], device: torch.device) -> list[Array]:
    """Return each node's cluster, from 0, in each of some runs on the same nodes. A loop counts towards a degree."""
    adjacency = runs[0].adjacency
    n = adjacency.shape[0]

    def solve(part: slice) -> Array:
        graph = for_moves(runs[part], device)
        rng = rngs[part.start]
        first = _cycle(graph, np.arange(n * len(runs[part])), rng)
        # The second cycle groups the nodes otherwise, and so frees parts that the first one merged too early.
        return _cycle(graph, first, rng).reshape(-1, n)

    if device.type == "cpu":
        found = side_by_side(solve, [slice(first, first + 1) for first in range(len(runs))])
    else:
        found = [solve(part) for part in blocks(len(runs), 96 * adjacency.nnz, device=device)]
    return [np.unique(labels, return_inverse=True)[1] for labels in np.concatenate(found)]


def for_moves(runs: Sequence[Run], device: torch.device) -> Run | DeviceGraph:
    """Return runs in the form in which their nodes move on a device. The CPU takes one at a time."""
    if device.type == "cpu":
        return runs[0]
    return DeviceGraph.of([run.adjacency for run in runs], [run.resolution for run in runs], device)


def _cycle(graph: Run | DeviceGraph, labels: Array, rng: np.random.Generator) -> Array:
    """Move the nodes, then small groups within the clusters, then the nodes again."""
    n = len(labels)
    labels = graph.moved(labels, rng)
    groups = graph.moved(np.arange(n), rng, within=labels)
    if groups.max() == n - 1:
        return labels
    coarse = np.empty(groups.max() + 1, np.int64)
    coarse[groups] = labels
    coarse = _cycle(graph.contracted(groups), coarse, rng)
    return graph.moved(coarse[groups], rng)


@dataclass(frozen=True)
class Run:
    """A graph and a resolution. On the CPU, a compiled loop moves its nodes one by one."""

    adjacency: sp.csr_matrix
    resolution: float

    def contracted(self, groups: Array) -> Run:
        """Return the graph whose nodes are the groups."""
        return Run(contracted(self.adjacency, groups), self.resolution)

    def moved(self, labels: Array, rng: np.random.Generator, within: Array | None = None) -> Array:
        """Return the labels after single nodes have moved for as long as that raises modularity.

        A node joins only neighbours that have the same number as itself in `within`.
        """
        n = len(labels)
        weights = self.adjacency.data.astype(np.float32, copy=False)
        starts = self.adjacency.indptr.astype(np.int64)
        columns = self.adjacency.indices.astype(np.int32, copy=False)
        labels = labels.astype(np.int64)
        within = np.zeros(n, np.int64) if within is None else within.astype(np.int64)
        _move_nodes(starts, columns, weights, within, self.resolution, rng.permutation(n), labels)
        is_used = np.bincount(labels) > 0
        return (is_used.cumsum() - 1)[labels]


def membership(labels: Array, count: int | None = None) -> sp.csr_matrix:
    """Return the matrix of nodes by clusters, with a one in each row."""
    n = len(labels)
    return sp.csr_matrix((np.ones(n, np.float32), labels, np.arange(n + 1)), (n, count or labels.max() + 1))


def contracted(adjacency: sp.csr_matrix, labels: Array, count: int | None = None) -> sp.csr_matrix:
    """Return the graph whose nodes are the clusters. The edges within a cluster become its loop."""
    members = membership(labels, count)
    return members.T.tocsr() @ (adjacency @ members)


@compiled
def _move_nodes(
    starts: Array, columns: Array, weights: Array, within: Array, resolution: float, queue: Array, labels: Array
) -> None:
    """Move each node of the queue to its best cluster. The neighbours of one that moves join the queue again."""
    n = len(labels)
    degrees = np.zeros(n)
    # Cluster n + i is node i's to go to if it is better off alone.
    volumes = np.zeros(2 * n)
    links = np.zeros(2 * n)  # from the present node to each cluster
    for node in range(n):
        for edge in range(starts[node], starts[node + 1]):
            degrees[node] += weights[edge]
        volumes[labels[node]] += degrees[node]
    chance = resolution / degrees.sum()

    is_queued = np.ones(n, np.bool_)
    head = 0
    tail = n
    while head < tail:
        node = queue[head % n]
        head += 1
        is_queued[node] = False
        edges = range(starts[node], starts[node + 1])
        for edge in edges:
            if columns[edge] != node and within[columns[edge]] == within[node]:
                links[labels[columns[edge]]] += weights[edge]

        own = best = labels[node]
        volumes[own] -= degrees[node]
        # The margin keeps rounding from moving a node back and forth.
        best_gain = links[own] - chance * degrees[node] * volumes[own] + 1e-7 * degrees[node]
        if best_gain < -chance * degrees[node] * volumes[n + node]:
            best, best_gain = n + node, -chance * degrees[node] * volumes[n + node]
        for edge in edges:
            label = labels[columns[edge]]
            gain = links[label] - chance * degrees[node] * volumes[label]
            if links[label] > 0 and gain > best_gain:
                best, best_gain = label, gain
        volumes[best] += degrees[node]

        for edge in edges:
            neighbor = columns[edge]
            links[labels[neighbor]] = 0
            if best != own and labels[neighbor] != best and not is_queued[neighbor]:
                is_queued[neighbor] = True
                queue[tail % n] = neighbor
                tail += 1
        labels[node] = best


# Below this range only groups that hardly touch remain, and they are always stable. Above it, modularity cuts noise.
# It was set on the clusters data that the manual reports.
_RESOLUTIONS = np.geomspace(0.15, 0.65, 6)
# The pieces of the merge tree are those of this resolution, so that a user can also ask for a finer cut.
_FINE_RESOLUTION = 2.0
# A resolution so high that a patch never spans two clusters.
_PATCH_RESOLUTION = 50.0
# With less entropy than this, in nats, one cluster holds nearly all edges. Runs agree on that for nothing.
_LEAST_ENTROPY = 0.4
# Runs that disagree by less than this count as equal.
_LEAST_DISAGREEMENT = 2e-3


@dataclass(frozen=True)
class Stable:
    """Pieces of the graph, and the cluster that each belongs to."""

    shares: Array  # nodes x pieces
    clusters: Array
    resolution: float
    stability: float  # the mean normalised mutual information between two runs


def stable_clusters(
    adjacency: sp.csr_matrix,
    resolution: float | None,
    n_runs: int,
    least_share: float,
    rng: np.random.Generator,
    device: torch.device,
) -> Stable:
    """Return the runs' majority, by default at the most stable resolution. Shares say how many runs agree."""
    patches, coarse = _patches(adjacency, rng, device)
    weights = shares(np.asarray(coarse.sum(1)).ravel(), 0)
    starts = {float(level): rng.spawn(n_runs) for level in _RESOLUTIONS}
    if resolution is not None:
        # With the starts of the nearest level, naming the resolution that was chosen repeats the result.
        starts = {resolution: list(starts.values())[np.abs(_RESOLUTIONS - resolution).argmin()]}
    all_runs = [Run(coarse, level) for level in starts for _ in range(n_runs)]
    found = hard_partitions(all_runs, list(chain(*starts.values())), device)
    trials = [found[first : first + n_runs] for first in range(0, len(found), n_runs)]
    agreements = [_agreements(runs, weights) for runs in trials]
    entropies = np.array([min(_entropy(labels, weights) for labels in runs) for runs in trials])
    disagreements = 1 + _LEAST_DISAGREEMENT - np.mean(agreements, axis=(1, 2))
    # Few clusters are easy to agree on, so runs with twice as many may disagree about three times as much.
    scores = np.exp(1.5 * entropies) / disagreements
    if entropies.max() >= _LEAST_ENTROPY:
        scores[entropies < _LEAST_ENTROPY] = 0
    level = int(scores.argmax())
    resolution = list(starts)[level]
    runs = trials[level]

    typical = _without_crumbs(coarse, runs[agreements[level].sum(1).argmax()], least_share)
    # The runs vote on its clusters, so that cuts which only this one makes vanish.
    majority = _agreed(runs, np.arange(len(typical)), typical).argmax(1)
    labels = _without_crumbs(
        adjacency, for_moves([Run(adjacency, resolution)], device).moved(majority[patches], rng), least_share
    )
    fine = hard_partitions([Run(coarse, _FINE_RESOLUTION)], [rng], device)[0][patches]
    pieces = np.unique(labels * (fine.max() + 1) + fine, return_inverse=True)[1]
    pieces = _without_crumbs(adjacency, pieces, least_share, within=labels)
    clusters = np.empty(pieces.max() + 1, np.int64)
    clusters[pieces] = labels
    # Runs on the same graph can all make the same narrow decision. On resampled edges it falls both ways.
    rngs = rng.spawn(n_runs)
    resampled = [Run(_resampled(coarse, adjacency.data.mean(), own), resolution) for own in rngs]
    agreed = _agreed(hard_partitions(resampled, rngs, device), patches, labels)
    # Tiny islands are pooled only for want of a place, so no cluster is likelier for them than another.
    islands = connected_components(coarse, directed=False)[1]
    agreed[(np.bincount(islands, weights) < least_share)[islands[patches]]] = 1 / agreed.shape[1]
    # A node's own cluster counts as much as all the runs together, so it keeps the majority.
    votes = _votes(pieces, labels, clusters, agreed * (n_runs / (2 * n_runs + 1)))
    return Stable(votes, clusters, resolution, float(agreements[level].mean()))


def _patches(adjacency: sp.csr_matrix, rng: np.random.Generator, device: torch.device) -> tuple[Array, sp.csr_matrix]:
    """Return each node's patch, and the graph of the patches. Their number bounds the time of all the runs."""
    patches = np.arange(adjacency.shape[0])
    while adjacency.shape[0] > SAMPLE_SIZE:
        groups = for_moves([Run(adjacency, _PATCH_RESOLUTION)], device).moved(np.arange(adjacency.shape[0]), rng)
        if groups.max() + 1 == adjacency.shape[0]:
            break
        patches, adjacency = groups[patches], contracted(adjacency, groups)
    return patches, adjacency


def _resampled(adjacency: sp.csr_matrix, unit: float, rng: np.random.Generator) -> sp.csr_matrix:
    """Return a Bayesian bootstrap of the graph, in which a weight of `unit` counts as one observation."""
    upper = sp.triu(adjacency, 1, format="csr")
    upper.data = (unit * rng.gamma(upper.data / unit)).astype(np.float32)
    return (upper + upper.T + sp.diags(adjacency.diagonal())).tocsr()


def _entropy(labels: Array, weights: Array) -> float:
    return float(entr(np.bincount(labels, weights)).sum())


def _agreements(runs: list[Array], weights: Array) -> Array:
    """Return each run's normalised mutual information with each other one."""
    entropies = [_entropy(labels, weights) for labels in runs]
    table = np.zeros((len(runs),) * 2)
    for one, other in combinations(range(len(runs)), 2):
        both = np.unique(runs[one] * len(weights) + runs[other], return_inverse=True)[1]
        apart = entropies[one] + entropies[other]
        table[one, other] = table[other, one] = 2 - 2 * _entropy(both, weights) / apart if apart > 1e-9 else 1
    return table[~np.eye(len(runs), dtype=bool)].reshape(len(runs), -1)


def _without_crumbs(adjacency: sp.csr_matrix, labels: Array, least_share: float, within: Array | None = None) -> Array:
    """Join each tiny group to the larger one that it has most edges to, or else pool the tiny ones.

    Only groups with the same number in `within` are joined.
    """
    links = contracted(adjacency, labels).tocoo()
    count = links.shape[0]
    parents = np.zeros(count, np.int64)
    parents[labels] = 0 if within is None else within
    is_tiny = np.bincount(links.row, links.data, count) < least_share * links.data.sum()
    homes = np.where(is_tiny, count + parents, np.arange(count))
    offers = np.flatnonzero(is_tiny[links.row] & ~is_tiny[links.col] & (parents[links.row] == parents[links.col]))
    # Of several assignments to one place the last counts, so the strongest link goes last.
    offers = offers[np.argsort(links.data[offers], kind="stable")]
    homes[links.row[offers]] = links.col[offers]
    return np.unique(homes, return_inverse=True)[1][labels]


def _agreed(runs: list[Array], patches: Array, labels: Array) -> Array:
    """Return for each node the labels' shares among the nodes that a run puts it with, as a mean over the runs."""
    counts = (membership(patches).T @ membership(labels)).toarray()
    total = sum(shares(membership(run).T @ counts, 1)[run] for run in runs)
    return (np.asarray(total, np.float32) / len(runs))[patches]


def _votes(pieces: Array, labels: Array, clusters: Array, agreed: Array) -> Array:
    """Return the nodes' shares in the pieces. A run that puts a node with another cluster's nodes votes for that."""
    nodes = np.arange(len(pieces))
    elsewhere = agreed.copy()
    elsewhere[nodes, labels] = 0
    sizes = np.bincount(pieces)
    result = elsewhere[:, clusters]
    result *= (sizes / np.bincount(clusters, sizes)[clusters]).astype(np.float32)
    result[nodes, pieces] = 1 - elsewhere.sum(1)
    return result
