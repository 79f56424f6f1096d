"""The Leiden algorithm (Traag et al. 2019), which maximises the modularity of a graph.

It moves single nodes, then groups of nodes at ever coarser levels, and then nodes again on the way back. A loop counts
towards a degree, so a graph of groups has the same modularity as the graph that they were taken from.
"""

import numpy as np
import scipy.sparse as sp

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.threads import compiled
from lrot_sc.ot.solver import Stop

# The labels have converged when a pass over all nodes moves less than this share of them.
_TOLERANCE = 1e-3
_MAX_PASSES = 50


def leiden(adjacency: sp.csr_matrix, resolution: float, rng: np.random.Generator) -> Array:
    """Return each node's cluster, numbered from 0, after one run."""
    labels = _leiden_cycle(adjacency, np.arange(adjacency.shape[0]), resolution, rng)
    # The second cycle groups the nodes otherwise, and so frees parts that the first one merged too early.
    return _leiden_cycle(adjacency, labels, resolution, rng)


def aggregate(adjacency: sp.csr_matrix, labels: Array, n_labels: int | None = None) -> sp.csr_matrix:
    """Return the graph whose nodes are the clusters. The edges within a cluster become its loop."""
    k = n_labels or int(labels.max()) + 1
    order = np.argsort(labels, kind="stable")
    return sp.csr_matrix(_summed_edges(*_arrays(adjacency), labels.astype(np.int64), order, k), (k, k))


def edge_shares(adjacency: sp.csr_matrix, labels: Array, n_labels: int | None = None) -> Array:
    """Return the share of all edge weight that lies between each two clusters."""
    links = aggregate(adjacency, labels, n_labels).toarray().astype(np.float64)
    return links / (links.sum() or 1)


def parent_labels(groups: Array, labels: Array) -> Array:
    """Return the label of each group, given that all nodes of a group have the same."""
    parents = np.zeros(groups.max() + 1, np.int64)
    parents[groups] = labels
    return parents


def move_to_convergence(
    adjacency: sp.csr_matrix, labels: Array, resolution: float, rng: np.random.Generator
) -> tuple[Array, Stop]:
    """Repeat passes of local moves until one moves hardly any node.

    A pass revisits only the neighbours of a node that moved, but the move changes the clusters' volumes for all.
    """
    order = rng.permutation(len(labels))
    for _ in range(_MAX_PASSES):
        labels, moved_share = move_nodes(adjacency, labels, resolution, order)
        if moved_share < _TOLERANCE:
            return labels, Stop(True, f"a pass moved less than {_TOLERANCE:g} of the nodes")
    return labels, Stop(False, f"pass {_MAX_PASSES} still moved {moved_share:.1e} of the nodes")


def move_nodes(
    adjacency: sp.csr_matrix, labels: Array, resolution: float, order: Array, within: Array | None = None
) -> tuple[Array, float]:
    """Make one pass of local moves. Return the labels, numbered from 0, and the share of the nodes that moved.

    A node joins only neighbours that have the same number as itself in `within`.
    """
    within = np.zeros(len(labels), np.int64) if within is None else within.astype(np.int64)
    moved = labels.astype(np.int64)
    _move_queued_nodes(*_arrays(adjacency), within, resolution, order.copy(), moved)
    is_used = np.bincount(moved) > 0
    return (is_used.cumsum() - 1)[moved], np.count_nonzero(moved != labels) / len(labels)


def _leiden_cycle(adjacency: sp.csr_matrix, labels: Array, resolution: float, rng: np.random.Generator) -> Array:
    """Move the nodes, then small groups within the clusters, then the nodes again."""
    n = len(labels)
    labels = move_nodes(adjacency, labels, resolution, rng.permutation(n))[0]
    groups = move_nodes(adjacency, np.arange(n), resolution, rng.permutation(n), within=labels)[0]
    if groups.max() == n - 1:
        return labels
    group_labels = _leiden_cycle(aggregate(adjacency, groups), parent_labels(groups, labels), resolution, rng)
    return move_nodes(adjacency, group_labels[groups], resolution, rng.permutation(n))[0]


def _arrays(adjacency: sp.csr_matrix) -> tuple[Array, Array, Array]:
    """Return a matrix's arrays in fixed types, so that each loop is compiled once."""
    columns, weights = adjacency.indices.astype(np.int32, copy=False), adjacency.data.astype(np.float32, copy=False)
    return adjacency.indptr.astype(np.int64), columns, weights


@compiled
def _summed_edges(
    starts: Array, columns: Array, weights: Array, labels: Array, order: Array, k: int
) -> tuple[Array, Array, Array]:
    """Return the CSR arrays of the graph between the labels. `order` sorts the nodes by label.

    On the small graphs of a run's upper levels, scipy takes several times as long to set up its two products.
    """
    size = min(len(columns), k * k)
    sums, targets = np.zeros(size), np.zeros(size, np.int32)
    row_starts = np.zeros(k + 1, np.int64)
    places = np.full(k, -1)  # where each label's latest entry is
    end = position = 0
    for label in range(k):
        while position < len(order) and labels[order[position]] == label:
            for edge in range(starts[order[position]], starts[order[position] + 1]):
                target = labels[columns[edge]]
                if places[target] < row_starts[label]:
                    places[target], targets[end] = end, target
                    end += 1
                sums[places[target]] += weights[edge]
            position += 1
        row_starts[label + 1] = end
    return sums[:end].astype(np.float32), targets[:end].copy(), row_starts


@compiled
def _move_queued_nodes(
    starts: Array, columns: Array, weights: Array, within: Array, resolution: float, queue: Array, labels: Array
) -> None:
    """Move each node of the queue to its best cluster. The neighbours of one that moves join the queue again."""
    n = len(labels)
    degrees = np.zeros(n)
    # Cluster n + i is reserved for node i, in case it is better off alone.
    volumes = np.zeros(2 * n)
    links = np.zeros(2 * n)  # the edge weight from the present node to each cluster
    for node in range(n):
        for edge in range(starts[node], starts[node + 1]):
            degrees[node] += weights[edge]
        volumes[labels[node]] += degrees[node]
    penalty = resolution / degrees.sum()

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

        current = best = labels[node]
        volumes[current] -= degrees[node]
        # The margin keeps rounding from moving a node back and forth.
        best_gain = links[current] - penalty * degrees[node] * volumes[current] + 1e-7 * degrees[node]
        if best_gain < -penalty * degrees[node] * volumes[n + node]:
            best, best_gain = n + node, -penalty * degrees[node] * volumes[n + node]
        for edge in edges:
            label = labels[columns[edge]]
            gain = links[label] - penalty * degrees[node] * volumes[label]
            if links[label] > 0 and gain > best_gain:
                best, best_gain = label, gain
        volumes[best] += degrees[node]

        for edge in edges:
            neighbor = columns[edge]
            links[labels[neighbor]] = 0
            if best != current and labels[neighbor] != best and not is_queued[neighbor]:
                is_queued[neighbor] = True
                queue[tail % n] = neighbor
                tail += 1
        labels[node] = best
