"""Hard plans from nodes to clusters, by moving first single nodes and then whole groups.

Under the square loss, semi-relaxed GW onto unconnected nodes maximises modularity. Its optimum sends each node to one
cluster. This is coordinate descent on such plans at ever coarser levels, in the order of the Leiden algorithm (Traag et
al. 2019), and again on the way back to the nodes.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.compiled import compiled
from lrot_sc._core.memory import blocks
from lrot_sc._core.threads import side_by_side
from lrot_sc.solvers._partition.sweeps import DeviceGraph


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
