"""From an adjacency matrix to a plan onto clusters: by modularity, by the block model, or by the papers' solvers.

Each way finds the nodes' masses in some pieces of the graph. The plan has those pieces as its states, and its latent
coupling sends each piece to its cluster.
"""

import time
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, reciprocal
from lrot_sc._utils.devices import CPU, working_on
from lrot_sc._utils.kmeans import cluster, group_means
from lrot_sc._utils.memory import BLOCK_BYTES, LINE_ENTRIES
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
from lrot_sc.ot.solver import History, Solution
from lrot_sc.partition.block_model import FREE_TAU, GraphModel, fit_block_model, start_points
from lrot_sc.partition.communities import find_communities
from lrot_sc.partition.data import GraphData
from lrot_sc.partition.leiden import aggregate, edge_shares
from lrot_sc.partition.tree import largest_first, modularity_tree

# Power iteration approaches the largest eigenvalue from below, so its estimate is raised by a margin.
_POWER_STEPS = 30
_EIGENVALUE_MARGIN = 1.05


def solve_block_model(
    data: GraphData,
    options: Options,
    *,
    n_clusters: int | None,
    resolution: float | None,
    temperature: float,
    neighbor_share: float = 0.0,
) -> Solved:
    """Return the plan of semi-relaxed GW onto the clusters."""
    start = time.perf_counter()
    rng = np.random.default_rng(options.seed)
    adjacency, order = _reordered(data.graph)
    features = data.features if data.features is None or order is None else data.features[order]
    t = data.arguments.t if data.arguments.structure == "heat" else None
    with working_on(options.device):
        model = _graph_model(adjacency, t, features, options, resolution or 1.0, temperature)
        if isinstance(options.solver, Auto):
            solved = _solved(fit_block_model(model, n_clusters, rng), model.weights)
        elif n_clusters is None:
            raise ValueError("Choosing the number of clusters needs solver='auto'. Pass a number as `n_clusters`.")
        else:
            solved = find_plan(_papers_task(model, min(n_clusters, adjacency.shape[0]), rng), options)
        masses = solved.plan.rows(slice(None)).cpu().float()
    masses = _mix_with_neighbors(adjacency, masses, neighbor_share)
    plan, details = _cluster_plan(adjacency, order, masses, model.weights.cpu(), np.arange(masses.shape[1]))
    return _with_plan(solved, plan, options.device, start).with_details(details)


def solve_communities(
    data: GraphData, seed: int, *, resolution: float | None, n_runs: int, least_share: float, neighbor_share: float
) -> Solved:
    """Return the plan onto the consensus of several runs that maximise the modularity. They run on the CPU."""
    start = time.perf_counter()
    adjacency, order = _reordered(data.graph)
    with working_on(CPU):
        padded = _regularised(torch.from_numpy(adjacency @ np.ones(adjacency.shape[0], np.float32)))
        weights = padded / padded.sum()
        found = find_communities(adjacency, resolution, n_runs, least_share, np.random.default_rng(seed))
        links = edge_shares(adjacency, found.clusters[found.shares.argmax(1)], found.clusters.max() + 1)
        objective = found.resolution * float(links.sum(1) @ links.sum(1)) - float(links.trace())
        history = History()
        history.add(objective=objective, marginal_error=0, criterion=0)
        masses = torch.from_numpy(found.shares).to(weights).mul_(weights[:, None])
        solved = _solved(Solution(DensePlan(masses), found.stop, history, objective), weights)
    masses = _mix_with_neighbors(adjacency, masses, neighbor_share)
    plan, details = _cluster_plan(adjacency, order, masses, weights, found.clusters)
    details |= {"resolution": np.array([found.resolution]), "stability": np.array([found.stability])}
    return _with_plan(solved, plan, CPU, start).with_details(details)


def _reordered(adjacency: sp.csr_matrix) -> tuple[sp.csr_matrix, Array | None]:
    """Return a large graph with neighbours in nearby rows, and the order of its nodes. A small one stays as it is.

    Once the nodes' shares outgrow the cache, that makes a product with them several times faster.
    """
    if 4 * LINE_ENTRIES * adjacency.shape[0] <= BLOCK_BYTES:
        return adjacency, None
    order = reverse_cuthill_mckee(adjacency, symmetric_mode=True)
    return adjacency[order][:, order], order


def _regularised(degrees: Tensor) -> Tensor:
    """Add the mean to each degree. Without it, dangling chains and tiny components would lead the spectrum."""
    if not degrees.any():
        raise ValueError("The graph has no edge between two different nodes.")
    return degrees + degrees.mean()


def _mix_with_neighbors(adjacency: sp.csr_matrix, masses: Tensor, share: float) -> Tensor:
    """Mix in the neighbours' shares. The models take edges for independent, and so are sure of nearly every node."""
    if not share:
        return masses
    shares = torch.nn.functional.normalize(masses, p=1, eps=1e-30)
    around = torch.nn.functional.normalize(torch.from_numpy(adjacency @ shares.numpy()).float(), p=1, eps=1e-30)
    return shares.lerp_(around, share)


def _cluster_plan(
    adjacency: sp.csr_matrix, order: Array | None, masses: Tensor, weights: Tensor, piece_clusters: Array
) -> tuple[LowRankPlan, dict[str, Array]]:
    """Return the plan through the pieces onto the clusters, largest first, with their merge tree and their graph.

    `masses` is nodes x pieces. The nodes come in the `order` of `_reordered`, and the plan has them as the user does.
    """
    # A piece that no node prefers is dropped, and each node's whole weight goes to the others.
    labels = masses.max(1).indices.numpy()
    kept = largest_first(labels, masses.shape[1])[: len(np.unique(labels))]
    q = masses[:, kept].clamp_(min=1e-30)
    q.mul_((weights / q.sum(1))[:, None])
    piece_clusters = piece_clusters[kept]
    piece_links = aggregate(adjacency, q.argmax(1).numpy(), len(kept)).toarray().astype(np.float64)
    tree = modularity_tree(piece_links, piece_clusters)

    members = torch.from_numpy(piece_clusters[:, None] == np.unique(piece_clusters)).to(q)
    members = members[:, largest_first((q @ members).argmax(1).numpy(), members.shape[1])]
    links = edge_shares(adjacency, (q @ members).argmax(1).numpy(), members.shape[1])
    latent = q.sum(0)[:, None] * members
    if order is not None:
        q = q[np.argsort(order)]
    return LowRankPlan(q, torch.diag(latent.sum(0)), latent), {"tree": tree, "links": links}


def _with_plan(solved: Solved, plan: LowRankPlan, device: torch.device, start: float) -> Solved:
    seconds = time.perf_counter() - start
    diagnostics = replace(solved.diagnostics, device=str(device), n_unmatched=0, seconds=seconds)
    return replace(solved, plan=plan, diagnostics=diagnostics)


def _solved(found: Solution, weights: Tensor) -> Solved:
    assert found.objective is not None
    diagnostics = Diagnostics(
        solver="auto",
        device=str(weights.device).removesuffix(":0"),
        converged=found.stop.converged,
        stop_reason=found.stop.reason,
        cost=found.objective,
        objective=found.objective,
        marginal_error=float((found.plan.sums()[0] - weights).abs().sum()),
        dependence=found.plan.dependence(),
        n_unmatched=0,
        seconds=0.0,
        history=found.history.arrays(),
    )
    return Solved(found.plan, diagnostics, found.stop)


def _graph_model(
    adjacency: sp.csr_matrix,
    t: float | None,
    features: Array | None,
    options: Options,
    resolution: float,
    temperature: float,
) -> GraphModel:
    """Put the graph and the features on the device, normalised. `t` asks for the heat kernel."""
    matrix = SparseMatrix.from_scipy(adjacency, "graph").to(options.device, torch.float32)
    degrees = matrix @ matrix.values.new_ones(adjacency.shape[0])
    padded = _regularised(degrees)

    def normalised(sums: Tensor) -> SparseMatrix:
        scales = reciprocal(sums).sqrt()
        return matrix.with_values(matrix.values * scales[matrix.pattern.rows] * scales[matrix.pattern.columns])

    regular = normalised(padded)
    vector = padded.sqrt()
    for _ in range(_POWER_STEPS):
        vector = torch.nn.functional.normalize(regular @ vector + vector, dim=0)
    regular = regular.with_values(regular.values / (_EIGENVALUE_MARGIN * vector @ (regular @ vector)))
    points = None
    alpha = 1.0 if options.alpha is None else options.alpha
    if features is not None and alpha < 1:
        points = as_tensor(features - features.mean(0, dtype=np.float64), "features")
        points = (points / (points.square().sum(1).mean().sqrt() or 1)).to(degrees)
    limits = options.solver if isinstance(options.solver, Auto) else Auto()
    return GraphModel(
        edges=GraphCost(matrix) if t is None else WeightedCost(diffusion(normalised(degrees), t), degrees.sqrt()),
        degrees=degrees,
        weights=padded / padded.sum(),
        normalised=regular,
        features=points,
        alpha=alpha,
        resolution=resolution,
        temperature=temperature / (1 if points is None else 2) + options.epsilon,
        penalty=options.penalties[1] if options.tau_b > FREE_TAU else 0.0,
        tolerance=limits.tolerance,
        # A step goes half of the way, so two are one iteration.
        max_iter=2 * limits.max_iter,
    )


def _papers_task(model: GraphModel, k: int, rng: np.random.Generator) -> Task:
    """Pose the paper's problem, scaled so that it maximises modularity. The clusters' features stay the start's."""
    weights = model.weights
    structure = WeightedCost(model.edges.scaled(1 / (2 * float(model.degrees.sum()) * model.resolution)), 1 / weights)
    # The independent plan is a saddle here, because all clusters are alike.
    labels = cluster(start_points(model, k, rng), weights.cpu(), k, rng).to(weights.device)
    start = weights.new_zeros(len(weights), k).scatter_(1, labels[:, None], weights[:, None])
    masses = torch.diag(start.sum(0))
    linear = None
    if model.features is not None:
        linear = sqeuclidean(model.features, group_means(model.features, weights, labels, k))
    return Task(
        linear,
        (structure, dense(np.eye(k, dtype=np.float32))),
        weights,
        np.full(k, float(weights.sum()) / k),
        start=LowRankPlan(start, masses, masses),
    )
