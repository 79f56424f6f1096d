"""Clusters that maximise the modularity, at the resolution at which they are most stable.

Under the square loss, semi-relaxed GW onto unconnected nodes maximises the modularity, and its optimum sends each node
to one cluster. One run finds such a partition as the Leiden algorithm does (Traag et al. 2019): it moves single nodes,
then groups of nodes at ever coarser levels, and then nodes again on the way back.

Where a graph has real groups, every run finds them. Where a resolution asks for more or for fewer, the cuts are
arbitrary and differ between runs. So the result is the consensus at the resolution at which the runs agree best.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.threads import compiled, parallel_map
from lrot_sc.ot.solver import Stop

# Below this range only groups that hardly touch remain, and they are always stable. Above it, modularity cuts noise.
# It was set on the data sets of clusters that the manual reports.
_RESOLUTIONS = np.geomspace(0.15, 0.65, 6)
# The pieces of the merge tree are those of this resolution, so that a user can also ask for a finer cut.
_FINE_RESOLUTION = 2.0
# A larger graph is first aggregated into at most this many patches, which bounds the time of all the runs.
_MAX_PATCHES = 5000
# A resolution so high that a patch never spans two clusters.
_PATCH_RESOLUTION = 50.0
# With less entropy than this, in nats, one cluster holds nearly all edges, and the runs agree trivially.
_MIN_ENTROPY = 0.4
# Runs that disagree by less than this count as equal.
_MIN_DISAGREEMENT = 2e-3
# The consensus has converged when a pass over all nodes moves less than this share of them.
_TOLERANCE = 1e-3
_MAX_PASSES = 50


@dataclass(frozen=True)
class Consensus:
    """Pieces of the graph, and the cluster that each belongs to."""

    shares: Array  # nodes x pieces
    clusters: Array
    resolution: float
    stability: float  # the mean normalised mutual information between two runs
    moved_share: float  # of the nodes, in the last pass

    @property
    def stop(self) -> Stop:
        """Whether the majority's labels reached a local maximum of the modularity, before small clusters merged."""
        if self.moved_share < _TOLERANCE:
            return Stop(True, f"a pass moved less than {_TOLERANCE:g} of the nodes")
        return Stop(False, f"pass {_MAX_PASSES} still moved {self.moved_share:.1e} of the nodes")


def consensus_clusters(
    adjacency: sp.csr_matrix, resolution: float | None, n_runs: int, least_share: float, rng: np.random.Generator
) -> Consensus:
    """Return the runs' majority, by default at the most stable resolution. The shares say how many runs agree."""
    patches, coarse = _patches(adjacency, rng)
    volumes = shares(np.asarray(coarse.sum(1)).ravel(), 0)
    resolution, runs, agreements = _most_stable_runs(coarse, volumes, resolution, n_runs, rng)

    # The runs vote on the clusters of the most typical one, so that cuts which only that one makes vanish. The votes
    # are a dense table, which must not get a column for each isolated node.
    typical = _merge_small_clusters(coarse, runs[agreements.sum(1).argmax()], least_share)
    majority = _co_membership(runs, np.arange(len(typical)), typical).argmax(1)
    labels, moved_share = _move_to_convergence(adjacency, majority[patches], resolution, rng)
    labels = _merge_small_clusters(adjacency, labels, least_share)

    # The plan is dense too, with a column for each piece.
    fine = leiden(coarse, _FINE_RESOLUTION, rng)[patches]
    pieces = np.unique(labels * (fine.max() + 1) + fine, return_inverse=True)[1]
    pieces = _merge_small_clusters(adjacency, pieces, least_share, within=labels)
    clusters = np.empty(pieces.max() + 1, np.int64)
    clusters[pieces] = labels

    # Runs on the same graph can all make the same narrow decision. On resampled edges it falls both ways.
    mean_weight = adjacency.data.mean()
    resampled = parallel_map(
        lambda run_rng: leiden(_bootstrap(coarse, mean_weight, run_rng), resolution, run_rng), rng.spawn(n_runs)
    )
    votes = _co_membership(resampled, patches, labels)
    # No edge links a tiny connected component to any cluster, so all are equally likely for it.
    components = connected_components(coarse, directed=False)[1]
    is_tiny = np.bincount(components, volumes) < least_share
    votes[is_tiny[components[patches]]] = 1 / votes.shape[1]
    # A node's label counts as one run more than all the others together, so it keeps the majority.
    piece_shares = _shares_in_pieces(pieces, labels, clusters, votes * (n_runs / (2 * n_runs + 1)))
    return Consensus(piece_shares, clusters, resolution, float(agreements.mean()), moved_share)


def leiden(adjacency: sp.csr_matrix, resolution: float, rng: np.random.Generator) -> Array:
    """Return each node's cluster, numbered from 0, after one run. A loop counts towards a degree."""
    labels = _leiden_cycle(adjacency, np.arange(adjacency.shape[0]), resolution, rng)
    # The second cycle groups the nodes otherwise, and so frees parts that the first one merged too early.
    return _leiden_cycle(adjacency, labels, resolution, rng)


def aggregate(adjacency: sp.csr_matrix, labels: Array, n_labels: int | None = None) -> sp.csr_matrix:
    """Return the graph whose nodes are the clusters. The edges within a cluster become its loop."""
    members = _membership(labels, n_labels)
    return members.T.tocsr() @ (adjacency @ members)


def _membership(labels: Array, n_labels: int | None = None) -> sp.csr_matrix:
    """Return the one-hot matrix of nodes by clusters."""
    n = len(labels)
    return sp.csr_matrix((np.ones(n, np.float32), labels, np.arange(n + 1)), (n, n_labels or labels.max() + 1))


def _leiden_cycle(adjacency: sp.csr_matrix, labels: Array, resolution: float, rng: np.random.Generator) -> Array:
    """Move the nodes, then small groups within the clusters, then the nodes again."""
    n = len(labels)
    labels = _move_nodes(adjacency, labels, resolution, rng.permutation(n))[0]
    groups = _move_nodes(adjacency, np.arange(n), resolution, rng.permutation(n), within=labels)[0]
    if groups.max() == n - 1:
        return labels
    group_labels = np.empty(groups.max() + 1, np.int64)
    group_labels[groups] = labels
    group_labels = _leiden_cycle(aggregate(adjacency, groups), group_labels, resolution, rng)
    return _move_nodes(adjacency, group_labels[groups], resolution, rng.permutation(n))[0]


def _move_to_convergence(
    adjacency: sp.csr_matrix, labels: Array, resolution: float, rng: np.random.Generator
) -> tuple[Array, float]:
    """Repeat passes until one moves hardly any node. Return the labels, and the share that the last pass moved.

    A pass revisits only the neighbours of a node that moved, but the move changes the clusters' volumes for all.
    """
    order = rng.permutation(len(labels))
    for _ in range(_MAX_PASSES):
        labels, moved_share = _move_nodes(adjacency, labels, resolution, order)
        if moved_share < _TOLERANCE:
            break
    return labels, moved_share


def _move_nodes(
    adjacency: sp.csr_matrix, labels: Array, resolution: float, order: Array, within: Array | None = None
) -> tuple[Array, float]:
    """Make one pass of local moves. Return the labels, numbered from 0, and the share of the nodes that moved.

    A node joins only neighbours that have the same number as itself in `within`.
    """
    weights = adjacency.data.astype(np.float32, copy=False)
    starts = adjacency.indptr.astype(np.int64)
    columns = adjacency.indices.astype(np.int32, copy=False)
    within = np.zeros(len(labels), np.int64) if within is None else within.astype(np.int64)
    moved = labels.astype(np.int64)
    _move_queued_nodes(starts, columns, weights, within, resolution, order.copy(), moved)
    is_used = np.bincount(moved) > 0
    return (is_used.cumsum() - 1)[moved], np.count_nonzero(moved != labels) / len(labels)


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


def _patches(adjacency: sp.csr_matrix, rng: np.random.Generator) -> tuple[Array, sp.csr_matrix]:
    """Return each node's patch, and the graph of the patches."""
    patches = np.arange(adjacency.shape[0])
    while (n := adjacency.shape[0]) > _MAX_PATCHES:
        groups = _move_nodes(adjacency, np.arange(n), _PATCH_RESOLUTION, rng.permutation(n))[0]
        if groups.max() + 1 == n:
            break
        patches, adjacency = groups[patches], aggregate(adjacency, groups)
    return patches, adjacency


def _most_stable_runs(
    adjacency: sp.csr_matrix, volumes: Array, resolution: float | None, n_runs: int, rng: np.random.Generator
) -> tuple[float, list[Array], Array]:
    """Return the given or else the most stable resolution, the labels of its runs, and how well those agree."""
    rngs = {float(level): rng.spawn(n_runs) for level in _RESOLUTIONS}
    if resolution is not None:
        # With the generators of the nearest level, naming the resolution that was chosen repeats the result.
        rngs = {resolution: list(rngs.values())[np.abs(_RESOLUTIONS - resolution).argmin()]}
    jobs = [(level, run_rng) for level in rngs for run_rng in rngs[level]]
    found = parallel_map(lambda job: leiden(adjacency, *job), jobs)
    runs_by_level = [found[first : first + n_runs] for first in range(0, len(found), n_runs)]

    agreements = [_agreements(runs, volumes) for runs in runs_by_level]
    entropies = np.array([min(_entropy(labels, volumes) for labels in runs) for runs in runs_by_level])
    disagreements = 1 + _MIN_DISAGREEMENT - np.mean(agreements, axis=(1, 2))
    # Few clusters are easy to agree on, so runs with twice as many may disagree about three times as much.
    scores = np.exp(1.5 * entropies) / disagreements
    if entropies.max() >= _MIN_ENTROPY:
        scores[entropies < _MIN_ENTROPY] = 0
    best = int(scores.argmax())
    return list(rngs)[best], runs_by_level[best], agreements[best]


def _bootstrap(adjacency: sp.csr_matrix, unit: float, rng: np.random.Generator) -> sp.csr_matrix:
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
        summed = entropies[one] + entropies[other]
        table[one, other] = table[other, one] = 2 - 2 * _entropy(both, weights) / summed if summed > 1e-9 else 1
    return table[~np.eye(len(runs), dtype=bool)].reshape(len(runs), -1)


def _merge_small_clusters(
    adjacency: sp.csr_matrix, labels: Array, least_share: float, within: Array | None = None
) -> Array:
    """Merge each cluster with under `least_share` of the edges into the large one that it has most edges to.

    Those with no such edge are pooled. Only clusters with the same number in `within` are merged.
    """
    links = aggregate(adjacency, labels).tocoo()
    k = links.shape[0]
    parents = np.zeros(k, np.int64)
    parents[labels] = 0 if within is None else within
    is_small = np.bincount(links.row, links.data, k) < least_share * links.data.sum()
    merged = np.where(is_small, k + parents, np.arange(k))
    allowed = np.flatnonzero(is_small[links.row] & ~is_small[links.col] & (parents[links.row] == parents[links.col]))
    # Of several assignments to one entry the last counts, so the strongest link goes last.
    allowed = allowed[np.argsort(links.data[allowed], kind="stable")]
    merged[links.row[allowed]] = links.col[allowed]
    return np.unique(merged, return_inverse=True)[1][labels]


def _co_membership(runs: list[Array], patches: Array, labels: Array) -> Array:
    """Return for each node the labels' shares among the nodes that a run puts it with, as a mean over the runs."""
    counts = (_membership(patches).T @ _membership(labels)).toarray()
    total = sum(shares(_membership(run).T @ counts, 1)[run] for run in runs)
    return (np.asarray(total, np.float32) / len(runs))[patches]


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
