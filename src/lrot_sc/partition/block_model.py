"""Semi-relaxed GW from a graph to k nodes (Halmos et al. 2024, appendix L).

The paper's k nodes have loops of weight 1 and no edges, under the square loss. Here each loop, and one weight for all
edges, are fitted under the KL loss, which suits counts of edges. So no scale or resolution has to be chosen. An n x k
plan is linear in the nodes already, and needs no rank limit.

The leading eigenvectors of a graph, roughly: enough to start a partition.

scipy's Lanczos solver resolves each eigenvector, which takes thousands of products where eigenvalues crowd, as in a
large neighbour graph. A start needs only their span.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal, to_host
from lrot_sc._utils.devices import widest_float
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES
from lrot_sc._utils.products import contract, orthonormal_basis
from lrot_sc._utils.sizes import PAIRED_CELLS
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.graph_costs import diffusion
from lrot_sc.ot.plans import DensePlan
from lrot_sc.ot.scaling import FINE_ERROR, softmax_
from lrot_sc.ot.solver import History, Solution, Stop


def spectral_points(matrix: SparseMatrix, weights: Tensor, linked: Tensor, k: int, rng: np.random.Generator) -> Tensor:
    """Return, on the host, each node's direction in the k leading eigenvectors; 0 for a node that is not `linked`.

    `matrix` is the adjacency, divided on both sides by the roots of `weights`, with eigenvalues up to 1.
    """
    n = len(weights)
    if n > 2 * PAIRED_CELLS:
        vectors = diffusion(matrix, 5.0).apply(_patch_vectors(matrix, weights, k, rng))
    else:
        heat = diffusion(matrix, 20.0)
        vectors = (
            torch.from_numpy(rng.standard_normal((n, min(n, k + 10)), dtype=np.float32)).to(weights) * linked[:, None]
        )
        for _ in range(12):
            vectors = orthonormal_basis(heat.apply(vectors)).contiguous()
        turn = torch.linalg.eigh(contract(vectors, heat.apply(vectors)).cpu()).eigenvectors
        vectors = vectors @ turn[:, -k:].to(vectors)
    return torch.nn.functional.normalize(vectors.mul_(linked[:, None]), dim=1, eps=1e-9).cpu()


def _patch_vectors(matrix: SparseMatrix, weights: Tensor, k: int, rng: np.random.Generator) -> Tensor:
    """Return the eigenvectors among vectors that are even on patches of nodes.

    In a large neighbour graph, diffusion would need thousands of steps to cross a cluster.
    """
    graph = matrix.to_scipy()
    n = len(weights)
    seeds = np.sort(rng.choice(n, min(n, max(PAIRED_CELLS, 2 * k)), replace=False))
    nearest = dijkstra(graph, indices=seeds, unweighted=True, min_only=True, return_predecessors=True)[2]
    reached = np.flatnonzero(nearest >= 0)
    patches = np.searchsorted(seeds, nearest[reached])
    masses = weights.cpu().numpy()[reached]
    values = np.sqrt(masses / np.bincount(patches, masses)[patches]).astype(np.float32)
    basis = sp.csr_matrix((values, (reached, patches)), (n, len(seeds)))
    vectors = torch.linalg.eigh(torch.from_numpy((basis.T @ (graph @ basis)).toarray())).eigenvectors[:, -k:]
    return torch.from_numpy(basis @ vectors.numpy()).to(weights)


# Made-up edges between any two groups, so that tiny components merge before real clusters do.
MADE_UP = 0.1


def merge_tree(between: Array, sizes: Array, clusters: Array, heights_of: Callable[[Array, Array], Array]) -> Array:
    """Return a row for each merge: the two groups, and its height. Merge i makes the group `len(between) + i`.

    `between` has a number for each two pieces, and `sizes` a row for each. Both add up when pieces merge. From them,
    `heights_of` gives the height at which any two groups would merge, and the highest go first. But the pieces of each
    of the `clusters` merge before any others, so that these are a level of the tree.
    """
    between, sizes = between.astype(np.float64), sizes.astype(np.float64)
    n_pieces = len(between)
    names = list(range(n_pieces))
    merges = []
    while len(names) > 1:
        heights = heights_of(between, sizes)
        if len(set(clusters)) < len(clusters):
            heights[clusters[:, None] != clusters] = -np.inf
        np.fill_diagonal(heights, -np.inf)
        first, second = sorted(divmod(heights.argmax(), len(heights)))
        merges.append((names[first], names[second], heights[first, second]))
        for sums in (between, between.T, sizes):
            sums[first] += sums[second]
        kept = np.arange(len(names)) != second
        between, sizes, clusters = between[kept][:, kept], sizes[kept], clusters[kept]
        names[first] = n_pieces + len(merges) - 1
        del names[second]
    tree = np.array(merges, dtype=np.float64).reshape(-1, 3)
    # A merge that had to wait for the clusters to form is drawn no higher than the last of theirs.
    tree[:, 2] = np.minimum.accumulate(tree[:, 2])
    return tree


def modularity_tree(links: Array, clusters: Array) -> Array:
    """Merge groups at the resolution at which modularity would: their edges over chance's (Bonald et al. 2018)."""

    def resolutions(between: Array, volumes: Array) -> Array:
        return (between + MADE_UP) * volumes.sum() / np.outer(volumes + 1, volumes + 1)

    return merge_tree(links, links.sum(1), clusters, resolutions)


def levels(tree: Array) -> Array:
    """Return each piece's group, as a row for each number of groups from 1 up."""
    rows = [np.arange(len(tree) + 1)]
    for step, (first, second, _) in enumerate(tree):
        rows.append(np.where((rows[-1] == first) | (rows[-1] == second), len(tree) + 1 + step, rows[-1]))
    return np.array(rows[::-1])


def cut(tree: Array, count: int) -> Array:
    """Return the matrix from the pieces to `count` groups, with a one in each row."""
    groups = levels(tree)[min(count - 1, len(tree))]
    return (groups[:, None] == np.unique(groups)).astype(np.float32)


# The first cut has this many times the clusters that are wanted, so that small clusters get a piece of their own.
_FINER = 6
# A tau must be above 0, and up to this one the clusters' masses are free.
FREE_TAU = 1e-6


@dataclass(frozen=True)
class Graph:
    """A symmetric graph whose mean edge weighs 1, and how to cut it."""

    edges: Cost
    degrees: Tensor
    weights: Tensor  # the regularised degrees, with a sum of 1
    normalised: SparseMatrix  # the adjacency over the roots of the weights, with eigenvalues up to 1
    features: Tensor | None  # centred, with a total variance of 1
    alpha: float
    resolution: float  # at which pieces merge, if no number of clusters is asked for
    temperature: float
    penalty: float  # on the clusters' masses departing from equal ones
    tolerance: float  # a step that moves less than this share of the mass ends a descent
    most_steps: int


@dataclass(frozen=True)
class Optimum:
    """Where one start ended."""

    shares: Tensor
    value: float
    converged: bool
    history: History


def partition(graph: Graph, count: int | None, rng: np.random.Generator) -> Solution:
    """Cut too finely from a spectral start, then merge. That finds clusters of very unequal sizes."""
    n = len(graph.weights)
    weights = graph.weights
    if count is None:
        k = min(n, int(np.clip(2 * n**0.5, 2, 48)))
    elif graph.features is None:
        # A step holds three arrays of nodes by clusters.
        k = min(n, max(2 * count, min(_FINER * count, n // 10, LARGE_BLOCK_BYTES // (12 * n))))
    else:
        k = min(n, count)
    points = start_points(graph, k, rng)
    # Equal masses are asked of the final clusters, not of the pieces that they are merged from.
    held = graph
    graph = replace(graph, penalty=0.0)

    labels = cluster(points, points.new_ones(n), k, rng, steps=15).to(weights.device)
    found = _descend(graph, weights.new_zeros(n, k).scatter_(1, labels[:, None], 1.0))
    while (fewer := _merged(graph, found.shares, count)) is not None:
        found = _descend(graph, fewer)
    if held.penalty:
        found = _descend(held, found.shares)
    elif graph.features is None:
        # Nothing speaks for any cluster of a node with no edge. It keeps its start's only as a tie-break.
        isolated = graph.degrees == 0
        found.shares[isolated] = 0.999 / found.shares.shape[1] + 0.001 * found.shares[isolated]
    reason = f"a step moved less than {graph.tolerance:g} of the mass"
    reason = reason if found.converged else "the nodes still changed clusters"
    plan = DensePlan(found.shares.mul_(weights[:, None]))
    return Solution(
        plan, Stop(found.converged, reason, None if found.converged else "max_iter"), found.history, found.value
    )


def start_points(graph: Graph, k: int, rng: np.random.Generator) -> Tensor:
    """Return the points whose k-means is the start: spectral ones, or the features averaged over neighbours."""
    if graph.features is None:
        return spectral_points(graph.normalised, graph.weights, graph.degrees > 0, k, rng)
    features = graph.features
    for _ in range(round(4 * graph.alpha)):
        features = neighbor_means(graph, features)
    return features.cpu()


def neighbor_means(graph: Graph, values: Tensor) -> Tensor:
    """Return the mean of the rows of each node and its neighbours."""
    return graph.edges.apply(values).add_(values).div_(graph.degrees[:, None] + 1)


def _descend(graph: Graph, shares: Tensor) -> Optimum:
    """Alternate between the target graph and an entropic conditional gradient step on the plan."""
    degrees = graph.degrees
    history = History()
    total = float(graph.degrees.sum())
    potential = np.zeros(shares.shape[1])
    length = 0.5
    previous = None
    for _ in range(graph.most_steps):
        scores = graph.edges.apply(shares)
        volumes = degrees @ shares / total + 1e-9
        inside = (scores * shares).sum(0) / total
        across = (1 - inside.sum()).clamp(min=1e-3) / (1 - volumes @ volumes).clamp(min=1e-3)
        loops = torch.maximum(inside / volumes**2, 1.1 * across)
        value = -graph.alpha * float(inside @ loops.log() + (1 - inside.sum()) * across.log())
        scores.mul_((loops / across).log()).addr_(degrees, (across - loops) * volumes).mul_(graph.alpha)
        if graph.features is not None:
            value += _add_features(scores, graph, shares) * len(degrees) / total
        if graph.penalty:
            potential = _hold_masses(scores, graph, potential)
        change = softmax_(scores.div_(graph.temperature)).sub_(shares)
        if graph.penalty:
            # Where equal masses force a cluster apart, its nodes gain nearly alike on both sides. They creep, which
            # wants long steps, or swap places, which wants short ones.
            turned_back = previous is not None and float((change * previous).sum()) < 0
            length = length / 2 if turned_back else min(1.2 * length, 1.0)
            previous = change.clone()
        else:
            length = _step_length(graph, len(history))
        shares = shares.add_(change, alpha=length)
        moved = float(degrees @ change.abs_().sum(1)) / (2 * total)
        history.add(objective=value, marginal_error=0, criterion=moved)
        if moved < graph.tolerance:
            break
    return Optimum(shares, value, moved < graph.tolerance, history)


def _step_length(graph: Graph, step: int) -> float:
    """Return how far to go towards the new plan. Neighbours that all move at once can swap places for ever."""
    if not graph.alpha:
        return 1.0
    return 0.5 if step < 50 else 0.2


def _hold_masses(scores: Tensor, graph: Graph, potential: Array) -> Array:
    """Add to the scores the clusters' potential that draws their masses to equal ones, and return it.

    It maximises the dual of the step, which has one variable a cluster. `potential` is the last step's.
    """
    from scipy.optimize import minimize

    count = scores.shape[1]
    temperature = graph.temperature
    # The scores are in edges, of which a node has its weight's share.
    leverage = graph.weights * float(graph.degrees.sum())
    wide_scores = scores.to(widest_float(scores.device))

    def negative_dual(values: Array) -> tuple[float, Array]:
        logits = (
            torch.addr(wide_scores, leverage.to(wide_scores), torch.from_numpy(values).to(wide_scores)) / temperature
        )
        value = temperature * float(logits.logsumexp(1).sum() / leverage.sum())
        masses = to_host(graph.weights.to(logits) @ logits.softmax(1))
        if math.isinf(graph.penalty):
            return value - values.mean(), masses - 1 / count
        wanted = np.exp(np.minimum(-values / graph.penalty, 50)) / count
        return value + graph.penalty * wanted.sum(), masses - wanted

    options = {"gtol": FINE_ERROR / count, "ftol": 0, "maxiter": 100}
    potential = minimize(negative_dual, potential, jac=True, method="L-BFGS-B", options=options).x
    scores.addr_(leverage, torch.from_numpy(potential).to(scores))
    return potential


def _add_features(scores: Tensor, graph: Graph, shares: Tensor) -> float:
    """Add the Gaussian log-likelihood of the features about the clusters' means. Return minus its mean, doubled."""
    assert graph.features is not None
    sizes = shares.sum(0)
    d = graph.features.shape[1]
    means = contract(shares, graph.features) * reciprocal(sizes)[:, None]
    norms = means.square().sum(1)
    variance = max(1 - float(sizes @ norms) / len(shares), 1e-4) / d
    weight = (1 - graph.alpha) / variance
    scores.addmm_(graph.features, means.T, alpha=weight).sub_(weight / 2 * norms)
    return (1 - graph.alpha) * d * math.log(variance * d)


def _merged(graph: Graph, shares: Tensor, count: int | None) -> Tensor | None:
    """Merge the most densely linked clusters down to `count`, or else while modularity rises. None if none merge."""
    if shares.shape[1] <= (count or 1):
        return None
    total = float(graph.degrees.sum())
    labels = shares.max(1).indices
    hard = torch.zeros_like(shares).scatter_(1, labels[:, None], 1.0)
    links, volumes, masses = (
        to_host(part) for part in (contract(hard, graph.edges.apply(hard)), graph.degrees @ hard, graph.weights @ hard)
    )
    used = np.flatnonzero(masses > 0)

    def affinities(between: Array, sizes: Array) -> Array:
        volume, mass = sizes.T
        if not count:
            return between - graph.resolution * np.outer(volume, volume) / total
        # Tiny components touch nothing. Without made-up edges they would outlast real clusters.
        tiny = (volume * count < 0.003 * total) & (mass * count < 0.2)
        return (between + MADE_UP + total * (tiny[:, None] | tiny)) / np.outer(mass, mass)

    tree = merge_tree(links[used][:, used], np.c_[volumes, masses][used], used, affinities)
    members = torch.from_numpy(cut(tree, count or 1 + int(np.sum(tree[:, 2] <= 0)))).to(hard)
    return hard[:, used] @ members if members.shape[1] < len(masses) else None
