"""Halmos, Liu, Gold and Raphael (2024), "Low-rank optimal transport through factor relaxation with latent coupling"."""

import warnings

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from joblib import Parallel, delayed
from scipy.spatial.distance import cdist
from sklearn.datasets import make_moons
from sklearn.metrics import adjusted_mutual_info_score

import lrot_sc as lr
from benchmarks.common import header, local_file, row, timed
from benchmarks.papers import FIGURES
from lrot_sc.solvers import FRLC, LOT

# The paper's Table 3. For a graph, whether it is directed, and whether it has false edges: FRLC's AMI on the adjacency
# matrix and on the heat kernel.
PAPERS_TABLE = {
    ("wikipedia", False, False): (0.387, 0.444),
    ("wikipedia", False, True): (0.361, 0.400),
    ("wikipedia", True, False): (0.276, 0.304),
    ("wikipedia", True, True): (0.201, 0.177),
    ("eu_email", False, False): (0.464, 0.040),
    ("eu_email", False, True): (0.422, 0.014),
    ("eu_email", True, False): (0.398, 0.028),
    ("eu_email", True, True): (0.348, 0.012),
    ("amazon", False, False): (0.338, 0.479),
    ("amazon", False, True): (0.257, 0.453),
    ("village", False, False): (0.710, 0.579),
    ("village", False, True): (0.536, 0.829),
}
# The paper's appendix L.
FALSE_EDGES = 0.1
PENALTY = 0.01
HEAT_TIME = 10


def around(centres: np.ndarray, spread: float, rng: np.random.Generator, n: int = 1000) -> np.ndarray:
    return (centres[np.arange(n) % len(centres)] + spread * rng.normal(size=(n, centres.shape[1]))).astype("f4")


def circle(count: int, radius: float) -> np.ndarray:
    angles = 2 * np.pi * np.arange(count) / count
    return radius * np.c_[np.cos(angles), np.sin(angles)]


def table_2_costs() -> dict[str, lr.costs.Cost]:
    """Return Euclidean costs over their largest entry, on the three simulated sets of the FRLC paper."""
    rng = np.random.default_rng(0)
    sets = {
        "moons, 8 Gaussians": (3 * make_moons(1000, noise=0.1, random_state=0)[0] - 1, around(circle(8, 5), 0.55, rng))
    }
    for d in (2, 10):
        means = ([[0, 0], [0, 1], [1, 1]], [[0.5, 0.5], [-0.5, 0.5]])
        sets[f"mixtures, {d}-D"] = [around(np.pad(side, ((0, 0), (0, d - 2))), 0.05**0.5, rng) for side in means]
    matrices = {name: cdist(*points).astype("f4") for name, points in sets.items()}
    return {name: lr.costs.dense(matrix / matrix.max()) for name, matrix in matrices.items()}


def simulated_costs(device: str) -> None:
    """Repeat Table 2, at rank 100, and the lower ranks of Figure 2c."""
    solvers = {"auto": "auto", "lot": "lot", "lot, random start": LOT(init="random"), "frlc": "frlc"}
    header("data", "rank", *solvers)
    for name, cost in table_2_costs().items():
        for rank in (5, 20, 50, 100) if "10-D" in name else (100,):
            runs = [timed(lr.solve, cost, rank=rank, solver=solver, device=device) for solver in solvers.values()]
            row(name, rank, *(f"{plan.cost:.4f} ({seconds:.1f} s)" for plan, seconds in runs))


def roots_of_unity(device: str) -> None:
    """Repeat Figure 3: ten clusters go to five."""
    rng = np.random.default_rng(0)
    centres = circle(10, 3), circle(5, 1)
    x, y = (around(side, 0.1, rng) for side in centres)
    figure, axes = plt.subplots(1, 3, figsize=(9, 3.2), layout="constrained")
    header("solver", "states", "cost", "barycentres inside a cluster")
    for ax, (solver, states) in zip(axes, [("frlc", (10, 5)), ("lot", 5), ("auto", (10, 5))], strict=True):
        plan = lr.solve(lr.costs.euclidean(x, y), rank=states, solver=solver, device=device)
        ends = plan.barycenters(x, y)
        inside = sum((cdist(found, true).min(1) < 0.3).sum() for found, true in zip(ends, centres, strict=True))
        row(solver, states, plan.cost, f"{inside} of {sum(map(len, ends))}")
        for points, found, color in zip((x, y), ends, ("tab:orange", "tab:green"), strict=True):
            ax.scatter(*points.T, s=2, color=color, alpha=0.3)
            ax.scatter(*found.T, s=25, color="black", zorder=3)
        for i, j in np.argwhere(plan.latent > 0.005):
            ax.plot(*np.array([ends[0][i], ends[1][j]]).T, color="black", linewidth=12 * plan.latent[i, j])
        ax.set(title=f"{solver}: {len(ends[0])} and {len(ends[1])} states", aspect="equal", xticks=[], yticks=[])
    handles = axes[0].collections[0], axes[0].collections[2], axes[0].collections[1], axes[0].lines[0]
    labels = "sources", "targets", "barycentres", "latent coupling"
    figure.legend(handles, labels, loc="outside lower center", ncols=4, frameon=False, markerscale=2)
    figure.savefig(FIGURES / "roots_of_unity.png", dpi=80)


def read_graph(name: str, is_directed: bool, is_noisy: bool) -> tuple[sp.csr_matrix, np.ndarray]:
    labels = pd.read_csv(local_file(f"graphs/{name}_labels.csv"))["label"].to_numpy()
    edges = pd.read_csv(local_file(f"graphs/{name}_edges.csv")).to_numpy()
    if is_noisy:
        edges = np.r_[edges, np.random.default_rng(0).integers(len(labels), size=(int(FALSE_EDGES * len(edges)), 2))]
    matrix = sp.csr_matrix((np.ones(len(edges), "f4"), edges.T), shape=(len(labels),) * 2)
    return (matrix if is_directed else matrix.maximum(matrix.T)).sign(), labels


def directed_heat_kernel(matrix: sp.csr_matrix) -> lr.costs.Cost:
    """Return the heat kernel of Chung's Laplacian. `costs.heat_kernel` would drop the directions."""
    values, vectors = np.linalg.eigh(nx.directed_laplacian_matrix(nx.DiGraph(matrix)).astype("f4"))
    return lr.costs.dense(vectors * np.exp(-HEAT_TIME * values) @ vectors.T)


def partition_scores(graph: tuple[str, bool, bool], n_starts: int, solver: FRLC, device: str) -> list[float]:
    """Return the mean AMI over the starts, on the adjacency matrix and on the heat kernel."""
    lr.settings.progress = False
    matrix, labels = read_graph(*graph)
    n_clusters = len(set(labels))
    heat = directed_heat_kernel(matrix) if graph[1] else lr.costs.heat_kernel(matrix, t=HEAT_TIME)
    options = {"rank": n_clusters, "tau_b": PENALTY / (1 + PENALTY), "scale_cost": None, "device": device}

    def score(structure: lr.costs.Cost, seed: int) -> float:
        quadratic = structure, lr.costs.dense(np.eye(n_clusters, dtype="f4"))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lr.ConvergenceWarning)
            plan = lr.solve(quadratic=quadratic, solver=solver, seed=seed, **options)
        return adjusted_mutual_info_score(labels, plan.to_dense().argmax(1))

    return [np.mean([score(cost, seed) for seed in range(n_starts)]) for cost in (lr.costs.graph(matrix), heat)]


def graphs(device: str, n_starts: int = 2, max_iter: int = 500, max_inner_iter: int = 20) -> None:
    """Repeat Table 3. The paper has ten starts, and its code 50 inner iterations."""
    solver = FRLC(tolerance=0, max_iter=max_iter, max_inner_iter=max_inner_iter)
    # The matrices are too small for threads, so each core takes its own graphs.
    parallel = Parallel(torch.get_num_threads(), return_as="generator")
    found = parallel(delayed(partition_scores)(graph, n_starts, solver, device) for graph in PAPERS_TABLE)
    header("graph", "adjacency", "paper", "heat kernel", "paper")
    table = []
    for ((name, is_directed, is_noisy), paper), ours in zip(PAPERS_TABLE.items(), found, strict=True):
        table.append([ours[0], paper[0], ours[1], paper[1]])
        row(name + ", directed" * is_directed + ", noisy" * is_noisy, *(f"{score:.3f}" for score in table[-1]))
    row("mean", *(f"{score:.3f}" for score in np.mean(table, axis=0)))
