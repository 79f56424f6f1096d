"""Clusters whose number is not known: those of the resolution at which runs from different starts agree best.

Where a graph has real groups, every run finds them. Where a resolution asks for more or for fewer, the cuts are
arbitrary and differ between runs.
"""

from dataclasses import dataclass
from itertools import chain, combinations

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.sizes import SAMPLE_SIZE
from lrot_sc.solvers._partition.moves import Run, contracted, for_moves, hard_partitions, membership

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
