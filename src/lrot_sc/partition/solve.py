"""From an adjacency matrix to a plan onto clusters, with any solver."""

import time
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, reciprocal
from lrot_sc._utils.devices import CPU, working_on
from lrot_sc._utils.kmeans import cluster, group_means
from lrot_sc._utils.memory import BLOCK_BYTES, LINE_ENTRIES
from lrot_sc._utils.sizes import PROBED_CELLS
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.cost import WeightedCost, dense
from lrot_sc.ot.coupling import Diagnostics
from lrot_sc.ot.factored_costs import sqeuclidean
from lrot_sc.ot.graph_costs import GraphCost, diffusion
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.options import Options, Task
from lrot_sc.ot.plans import DensePlan
from lrot_sc.ot.solve import Solved, find_plan
from lrot_sc.ot.solver import History, Solution, Stop
from lrot_sc.partition.block_model import FREE_TAU, Graph, modularity_tree, partition, start_points
from lrot_sc.partition.modularity import contracted, stable_clusters


@dataclass(frozen=True)
class Clusters:
    """What a partition is asked for, beside the options of every solve. The methods describe the fields."""

    n_clusters: int | None
    resolution: float | None
    temperature: float
    n_runs: int = 0  # with none, the block model also finds an open number
    least_share: float = 0.0
    neighbor_share: float = 0.0


def partition_graph(
    adjacency: sp.csr_matrix, t: float | None, features: Array | None, options: Options, clusters: Clusters
) -> Solved:
    """Return the plan onto the clusters, largest first. Its states are the pieces that the clusters are merged from.

    `t` asks for the heat kernel.
    """
    start = time.perf_counter()
    rng = np.random.default_rng(options.seed)
    owners = None
    order = None
    is_by_runs = clusters.n_runs > 0 and clusters.n_clusters is None
    if is_by_runs and adjacency.shape[0] < PROBED_CELLS:
        # All runs on so few nodes take the CPU less time than a GPU needs to launch its many small steps.
        options = replace(options, device=CPU)
    if 4 * LINE_ENTRIES * adjacency.shape[0] > BLOCK_BYTES:
        # The nodes' shares outgrow the cache. With neighbours close together, a product is several times faster.
        order = reverse_cuthill_mckee(adjacency, symmetric_mode=True)
        adjacency = adjacency[order][:, order]
        features = None if features is None else features[order]
    with working_on(options.device):
        graph = _graph(adjacency, t, features, options, clusters)
        count = clusters.n_clusters
        if is_by_runs:
            solved, owners = _most_stable(graph, adjacency, clusters, rng)
        elif isinstance(options.solver, Auto):
            solved = _solved(graph, partition(graph, count, rng))
        elif count is None:
            raise ValueError("n_clusters='auto' needs solver='auto'. Give a number.")
        else:
            solved = find_plan(_task(graph, min(count, adjacency.shape[0]), rng), options)
        masses = solved.plan.rows(slice(None)).cpu().float()
    if clusters.neighbor_share:
        masses = _blurred_at_boundaries(adjacency, masses, clusters.neighbor_share)

    pieces, kept = _preferred(masses, graph.weights.cpu())
    owners = np.arange(len(kept)) if owners is None else owners[kept]
    tree = modularity_tree(edges_between(adjacency, pieces.argmax(1).numpy(), len(kept)), owners)
    members = torch.from_numpy(owners[:, None] == np.unique(owners)).to(pieces)
    members = members[:, largest_first((pieces @ members).argmax(1).numpy(), members.shape[1])]
    latent = pieces.sum(0)[:, None] * members
    if order is not None:
        pieces = pieces[np.argsort(order)]
    plan = LowRankPlan(pieces, torch.diag(latent.sum(0)), latent)
    seconds = time.perf_counter() - start
    diagnostics = replace(solved.diagnostics, device=str(options.device), n_unmatched=0, seconds=seconds)
    return replace(solved, plan=plan, diagnostics=diagnostics).with_details({"tree": tree})


def _most_stable(
    graph: Graph, adjacency: sp.csr_matrix, clusters: Clusters, rng: np.random.Generator
) -> tuple[Solved, Array]:
    """Return the plan onto the pieces of the most stable clusters, and each piece's cluster."""
    found = stable_clusters(
        adjacency, clusters.resolution, clusters.n_runs, clusters.least_share, rng, graph.weights.device
    )
    links = edges_between(adjacency, found.clusters[found.shares.argmax(1)], found.clusters.max() + 1)
    links /= links.sum()
    value = found.resolution * float(links.sum(1) @ links.sum(1)) - float(links.trace())
    history = History()
    history.add(objective=value, marginal_error=0, criterion=0)
    plan = DensePlan(torch.from_numpy(found.shares).to(graph.weights).mul_(graph.weights[:, None]))
    solved = _solved(graph, Solution(plan, Stop(True, "no node could raise the modularity by moving"), history, value))
    details = {"resolution": np.array([found.resolution]), "stability": np.array([found.stability])}
    return solved.with_details(details), found.clusters


def edges_between(adjacency: sp.csr_matrix, labels: Array, count: int) -> Array:
    """Return the edge weight between each two clusters."""
    return contracted(adjacency, labels, count).toarray().astype(np.float64)


def largest_first(labels: Array, count: int) -> Array:
    """Return the labels in falling order of their number of nodes; ties in the order in which they appear."""
    used, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    return np.r_[used[np.lexsort((firsts, -sizes))], np.setdiff1d(np.arange(count), used)]


def _preferred(masses: Tensor, weights: Tensor) -> tuple[Tensor, Array]:
    """Return the columns that some node prefers, largest first, with each node's whole weight. Also their numbers."""
    labels = masses.max(1).indices.numpy()
    kept = largest_first(labels, masses.shape[1])[: len(np.unique(labels))]
    masses = masses[:, kept].clamp_(min=1e-30)
    return masses.mul_((weights / masses.sum(1))[:, None]), kept


def _blurred_at_boundaries(adjacency: sp.csr_matrix, masses: Tensor, share: float) -> Tensor:
    """Mix in the neighbours' shares. The model takes edges for independent, and so is sure of nearly every node."""
    shares = torch.nn.functional.normalize(masses, p=1, eps=1e-30)
    around = torch.nn.functional.normalize(torch.from_numpy(adjacency @ shares.numpy()).float(), p=1, eps=1e-30)
    return shares.lerp_(around, share)


def _solved(graph: Graph, found: Solution) -> Solved:
    assert found.objective is not None
    diagnostics = Diagnostics(
        solver="auto",
        device=str(graph.weights.device),
        converged=found.stop.converged,
        stop_reason=found.stop.reason,
        cost=found.objective,
        objective=found.objective,
        marginal_error=float((found.plan.sums()[0] - graph.weights).abs().sum()),
        dependence=found.plan.dependence(),
        n_unmatched=0,
        seconds=0.0,
        history=found.history.arrays(),
    )
    return Solved(found.plan, diagnostics, found.stop)


def _graph(
    adjacency: sp.csr_matrix, t: float | None, features: Array | None, options: Options, clusters: Clusters
) -> Graph:
    matrix = SparseMatrix.from_scipy(adjacency, "graph").to(options.device, torch.float32)
    degrees = matrix @ matrix.values.new_ones(adjacency.shape[0])
    if not degrees.any():
        raise ValueError("The graph has no edge between two different nodes.")

    def normalised(sums: Tensor) -> SparseMatrix:
        scales = reciprocal(sums).sqrt()
        return matrix.with_values(matrix.values * scales[matrix.pattern.rows] * scales[matrix.pattern.columns])

    # Without the mean added to each degree, dangling chains and tiny components would lead the spectrum.
    padded = degrees + degrees.mean()
    regular = normalised(padded)
    vector = padded.sqrt()
    # Power iteration finds the largest eigenvalue, from below; hence the margin.
    for _ in range(30):
        vector = torch.nn.functional.normalize(regular @ vector + vector, dim=0)
    regular = regular.with_values(regular.values / (1.05 * vector @ (regular @ vector)))
    points = None
    alpha = 1.0 if options.alpha is None else options.alpha
    if features is not None and alpha < 1:
        points = as_tensor(features - features.mean(0, dtype=np.float64), "features")
        points = (points / (points.square().sum(1).mean().sqrt() or 1)).to(degrees)
    limits = options.solver if isinstance(options.solver, Auto) else Auto()
    return Graph(
        edges=GraphCost(matrix) if t is None else WeightedCost(diffusion(normalised(degrees), t), degrees.sqrt()),
        degrees=degrees,
        weights=padded / padded.sum(),
        normalised=regular,
        features=points,
        alpha=alpha,
        resolution=clusters.resolution or 1.0,
        temperature=clusters.temperature / (1 if points is None else 2) + options.epsilon,
        penalty=options.penalties[1] if options.tau_b > FREE_TAU else 0.0,
        tolerance=limits.tolerance,
        # A step goes half of the way, so two are one iteration.
        most_steps=2 * limits.max_iter,
    )


def _task(graph: Graph, count: int, rng: np.random.Generator) -> Task:
    """Pose the paper's problem, scaled so that it maximises modularity. The clusters' features stay the start's."""
    weights = graph.weights
    structure = WeightedCost(graph.edges.scaled(1 / (2 * float(graph.degrees.sum()) * graph.resolution)), 1 / weights)
    # The independent plan is a saddle here, because all clusters are alike.
    labels = cluster(start_points(graph, count, rng), weights.cpu(), count, rng).to(weights.device)
    start = weights.new_zeros(len(weights), count).scatter_(1, labels[:, None], weights[:, None])
    masses = torch.diag(start.sum(0))
    linear = (
        None
        if graph.features is None
        else sqeuclidean(graph.features, group_means(graph.features, weights, labels, count))
    )
    return Task(
        linear,
        (structure, dense(np.eye(count, dtype=np.float32))),
        weights,
        np.full(count, float(weights.sum()) / count),
        start=LowRankPlan(start, masses, masses),
    )
