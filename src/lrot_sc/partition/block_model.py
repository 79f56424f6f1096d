"""Semi-relaxed Gromov-Wasserstein from a graph to k nodes (Halmos et al. 2024, appendix L), as a block model.

The paper's k nodes have loops of weight 1 and no edges, under the square loss. Here each loop, and one weight for all
edges, are fitted under the KL loss, which suits counts of edges. So no scale or resolution has to be chosen. An n x k
plan is linear in the nodes already, and needs no rank limit.

The plan is held as `shares`: its rows divided by their sums, which are the responsibilities of mean-field EM.
"""

import math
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
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.graph_costs import diffusion
from lrot_sc.ot.plans import DensePlan
from lrot_sc.ot.scaling import FINE_ERROR, softmax_
from lrot_sc.ot.solver import History, Solution, Stop
from lrot_sc.partition.tree import PSEUDOCOUNT, cut, merge_tree

# A tau must be above 0. Up to this one, the clusters' masses are unconstrained.
FREE_TAU = 1e-6
# The start has this many times the clusters that are wanted, so that small clusters get a piece of their own.
_OVERCLUSTERING = 6
# The most clusters of the start, if their number is open.
_MAX_START_CLUSTERS = 48
# The spectral start of a large graph is computed on this many patches. Their dense matrix then takes 16 MB.
_N_PATCHES = 2000
# A cluster's edges are taken to be at least this many times as dense as those between clusters.
_MIN_ASSORTATIVITY = 1.1


@dataclass(frozen=True)
class GraphModel:
    """A symmetric graph whose mean edge weighs 1, and the settings of its block model."""

    edges: Cost
    degrees: Tensor
    weights: Tensor  # the regularised degrees, with a sum of 1
    normalised: SparseMatrix  # the adjacency over the roots of the weights, with eigenvalues up to 1
    features: Tensor | None  # centred, with a total variance of 1
    alpha: float
    resolution: float  # at which pieces merge, if no number of clusters is asked for
    temperature: float
    penalty: float  # of the KL divergence between the clusters' masses and equal ones
    tolerance: float  # a descent has converged when a step moves less than this share of the mass
    max_iter: int


@dataclass(frozen=True)
class _Descent:
    """The result of one descent."""

    shares: Tensor
    objective: float
    converged: bool
    history: History


def fit_block_model(model: GraphModel, n_clusters: int | None, rng: np.random.Generator) -> Solution:
    """Fit too many clusters from a spectral start, then merge them. That finds clusters of very unequal sizes."""
    weights = model.weights
    n = len(weights)
    k = _n_start_clusters(model, n_clusters)
    points = start_points(model, k, rng)
    labels = cluster(points, points.new_ones(n), k, rng, steps=15).to(weights.device)

    # Equal masses are asked of the final clusters, not of the pieces that they are merged from.
    unconstrained = replace(model, penalty=0.0)
    found = _descend(unconstrained, weights.new_zeros(n, k).scatter_(1, labels[:, None], 1.0))
    while (merged := _merge_clusters(model, found.shares, n_clusters)) is not None:
        found = _descend(unconstrained, merged)
    if model.penalty:
        found = _descend(model, found.shares)
    elif model.features is None:
        # An isolated node fits all clusters equally. Its start only breaks the tie.
        isolated = model.degrees == 0
        found.shares[isolated] = 0.999 / found.shares.shape[1] + 0.001 * found.shares[isolated]

    if found.converged:
        stop = Stop(True, f"a step moved less than {model.tolerance:g} of the mass")
    else:
        stop = Stop(False, "the nodes still changed clusters", "max_iter")
    return Solution(DensePlan(found.shares.mul_(weights[:, None])), stop, found.history, found.objective)


def _n_start_clusters(model: GraphModel, n_clusters: int | None) -> int:
    n = len(model.weights)
    if n_clusters is None:
        return min(n, int(np.clip(2 * n**0.5, 2, _MAX_START_CLUSTERS)))
    if model.features is not None:
        return min(n, n_clusters)
    # A cluster needs about ten nodes, and a step holds three float32 arrays of nodes by clusters.
    affordable = min(n // 10, LARGE_BLOCK_BYTES // (3 * 4 * n))
    return min(n, max(2 * n_clusters, min(_OVERCLUSTERING * n_clusters, affordable)))


def start_points(model: GraphModel, k: int, rng: np.random.Generator) -> Tensor:
    """Return, on the host, the points whose k-means is the start: a spectral embedding, or the smoothed features."""
    if model.features is None:
        return _spectral_embedding(model, k, rng)
    features = model.features
    # Each pass averages a node with its neighbours. The more the graph counts, the more passes there are.
    for _ in range(round(4 * model.alpha)):
        features = model.edges.apply(features).add_(features).div_(model.degrees[:, None] + 1)
    return features.cpu()


def _spectral_embedding(model: GraphModel, k: int, rng: np.random.Generator) -> Tensor:
    """Return each node's unit vector in roughly the k leading eigenvectors; 0 for an isolated node.

    A Lanczos solver resolves each eigenvector, which takes thousands of products where the eigenvalues are close, as in
    a large neighbour graph. A start needs only their span.
    """
    n = len(model.weights)
    has_edges = (model.degrees > 0)[:, None]
    if n > 2 * _N_PATCHES:
        # A short diffusion smooths the steps between the patches.
        vectors = diffusion(model.normalised, 5.0).apply(_eigenvectors_on_patches(model, k, rng))
    else:
        # Subspace iteration with the heat kernel, on a few more vectors than are needed, and then Rayleigh-Ritz.
        heat = diffusion(model.normalised, 20.0)
        noise = rng.standard_normal((n, min(n, k + 10)), dtype=np.float32)
        vectors = torch.from_numpy(noise).to(model.weights) * has_edges
        for _ in range(12):
            vectors = orthonormal_basis(heat.apply(vectors)).contiguous()
        rotation = torch.linalg.eigh(contract(vectors, heat.apply(vectors)).cpu()).eigenvectors
        vectors = vectors @ rotation[:, -k:].to(vectors)
    return torch.nn.functional.normalize(vectors.mul_(has_edges), dim=1, eps=1e-9).cpu()


def _eigenvectors_on_patches(model: GraphModel, k: int, rng: np.random.Generator) -> Tensor:
    """Return the leading eigenvectors among the vectors that are constant on patches: the nodes nearest to a seed.

    In a large neighbour graph, diffusion would need thousands of steps to cross a cluster.
    """
    graph = model.normalised.to_scipy()
    n = len(model.weights)
    seeds = np.sort(rng.choice(n, min(n, max(_N_PATCHES, 2 * k)), replace=False))
    nearest = dijkstra(graph, indices=seeds, unweighted=True, min_only=True, return_predecessors=True)[2]
    reached = np.flatnonzero(nearest >= 0)
    patches = np.searchsorted(seeds, nearest[reached])
    masses = model.weights.cpu().numpy()[reached]
    values = np.sqrt(masses / np.bincount(patches, masses)[patches]).astype(np.float32)
    basis = sp.csr_matrix((values, (reached, patches)), (n, len(seeds)))
    vectors = torch.linalg.eigh(torch.from_numpy((basis.T @ (graph @ basis)).toarray())).eigenvectors[:, -k:]
    return torch.from_numpy(basis @ vectors.numpy()).to(model.weights)


def _descend(model: GraphModel, shares: Tensor) -> _Descent:
    """Alternate between fitting the clusters' graph and an entropic conditional gradient step on the plan."""
    degrees = model.degrees
    history = History()
    total = float(degrees.sum())
    potential = np.zeros(shares.shape[1])
    step_size = 0.5
    previous = None
    for step in range(model.max_iter):
        # The clusters' graph: the ratio of observed to expected edges within each cluster, and between all of them.
        scores = model.edges.apply(shares)
        volumes = degrees @ shares / total + 1e-9
        inside = (scores * shares).sum(0) / total
        across = (1 - inside.sum()).clamp(min=1e-3) / (1 - volumes @ volumes).clamp(min=1e-3)
        loops = torch.maximum(inside / volumes**2, _MIN_ASSORTATIVITY * across)
        objective = -model.alpha * float(inside @ loops.log() + (1 - inside.sum()) * across.log())

        # Each node's log-likelihood in each cluster.
        scores.mul_((loops / across).log()).addr_(degrees, (across - loops) * volumes).mul_(model.alpha)
        if model.features is not None:
            objective += _add_feature_scores(scores, model, shares) * len(degrees) / total
        if model.penalty:
            potential = _add_mass_potential(scores, model, potential)
        change = softmax_(scores.div_(model.temperature)).sub_(shares)

        if model.penalty:
            # Where equal masses split a cluster, its nodes score nearly alike on both sides. They either drift slowly,
            # which needs long steps, or oscillate, which needs short ones.
            oscillates = previous is not None and float((change * previous).sum()) < 0
            step_size = step_size / 2 if oscillates else min(1.2 * step_size, 1.0)
            previous = change.clone()
        else:
            step_size = _damped_step_size(model, step)
        shares = shares.add_(change, alpha=step_size)
        moved = float(degrees @ change.abs_().sum(1)) / (2 * total)
        history.add(objective=objective, marginal_error=0, criterion=moved)
        if moved < model.tolerance:
            break
    return _Descent(shares, objective, moved < model.tolerance, history)


def _damped_step_size(model: GraphModel, step: int) -> float:
    """Return how far to go towards the new plan. With full steps, two neighbours can swap clusters for ever."""
    if not model.alpha:
        return 1.0
    return 0.5 if step < 50 else 0.2


def _add_mass_potential(scores: Tensor, model: GraphModel, potential: Array) -> Array:
    """Add to the scores the dual potential that draws the clusters' masses to equal ones, and return it.

    It maximises the dual of the step, which has one variable for each cluster. `potential` is the last step's.
    """
    from scipy.optimize import minimize

    k = scores.shape[1]
    # The scores count edges, so a node's mass is put in edges too.
    node_masses = model.weights * float(model.degrees.sum())
    wide_scores = scores.to(widest_float(scores.device))

    def negative_dual(values: Array) -> tuple[float, Array]:
        logits = torch.addr(wide_scores, node_masses.to(wide_scores), torch.from_numpy(values).to(wide_scores))
        logits = logits / model.temperature
        value = model.temperature * float(logits.logsumexp(1).sum() / node_masses.sum())
        masses = to_host(model.weights.to(logits) @ logits.softmax(1))
        if math.isinf(model.penalty):
            return value - values.mean(), masses - 1 / k
        wanted = np.exp(np.minimum(-values / model.penalty, 50)) / k
        return value + model.penalty * wanted.sum(), masses - wanted

    options = {"gtol": FINE_ERROR / k, "ftol": 0, "maxiter": 100}
    potential = minimize(negative_dual, potential, jac=True, method="L-BFGS-B", options=options).x
    scores.addr_(node_masses, torch.from_numpy(potential).to(scores))
    return potential


def _add_feature_scores(scores: Tensor, model: GraphModel, shares: Tensor) -> float:
    """Add the Gaussian log-likelihood of the features about the clusters' means. Return -2 times its mean."""
    assert model.features is not None
    sizes = shares.sum(0)
    d = model.features.shape[1]
    means = contract(shares, model.features) * reciprocal(sizes)[:, None]
    norms = means.square().sum(1)
    variance = max(1 - float(sizes @ norms) / len(shares), 1e-4) / d
    weight = (1 - model.alpha) / variance
    scores.addmm_(model.features, means.T, alpha=weight).sub_(weight / 2 * norms)
    return (1 - model.alpha) * d * math.log(variance * d)


def _merge_clusters(model: GraphModel, shares: Tensor, n_clusters: int | None) -> Tensor | None:
    """Merge the most densely linked clusters down to `n_clusters`, or else while the modularity rises.

    Return the one-hot shares in the merged clusters, or None if none merge.
    """
    if shares.shape[1] <= (n_clusters or 1):
        return None
    total = float(model.degrees.sum())
    one_hot = torch.zeros_like(shares).scatter_(1, shares.max(1).indices[:, None], 1.0)
    links = to_host(contract(one_hot, model.edges.apply(one_hot)))
    volumes, masses = to_host(model.degrees @ one_hot), to_host(model.weights @ one_hot)
    used = np.flatnonzero(masses > 0)

    def affinities(between: Array, sizes: Array) -> Array:
        volume, mass = sizes.T
        if not n_clusters:
            return between - model.resolution * np.outer(volume, volume) / total
        # A tiny component has no edge to any other group, so it would be left over at the expense of a real cluster.
        # Tiny means under 0.3% of an average cluster's edges and a fifth of its mass. Such groups merge first.
        is_tiny = (volume * n_clusters < 0.003 * total) & (mass * n_clusters < 0.2)
        return (between + PSEUDOCOUNT + total * (is_tiny[:, None] | is_tiny)) / np.outer(mass, mass)

    tree = merge_tree(links[used][:, used], np.c_[volumes, masses][used], used, affinities)
    members = torch.from_numpy(cut(tree, n_clusters or 1 + int(np.sum(tree[:, 2] <= 0)))).to(one_hot)
    return one_hot[:, used] @ members if members.shape[1] < len(masses) else None
