"""Scetbon, Peyré and Cuturi (2022), "Linear-time Gromov Wasserstein distances using low rank couplings and costs"."""

import warnings

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group
from sklearn.neighbors import kneighbors_graph

import lrot_sc as lr
from benchmarks.common import header, mixture, row, timed
from benchmarks.peers import gw_energy

# The paper's start, and one of its fixed steps.
PAPERS_LOT = lr.solvers.LOT(init="lower_bound", gamma=100, adaptive=False)


def foscttm(plan: lr.Coupling, y: np.ndarray) -> float:
    """Return the mean share of targets that are closer to a source's image than its true partner, in the same row."""
    distances = cdist(plan.pull(y) / plan.marginals[0][:, None], y)
    return float((distances < np.diag(distances)[:, None]).sum(1).mean() / (len(y) - 1))


def compare(costs: list[lr.costs.Cost], y: np.ndarray, epsilons: tuple[float, ...], device: str) -> None:
    """Print the energy and the FOSCTTM of low-rank and of entropic GW."""
    settings = {f"entropic, epsilon {value:g}": {"solver": "sinkhorn", "epsilon": value} for value in epsilons}
    for name, solver in {"lot, the paper's start and step": PAPERS_LOT, "lot": "lot", "auto": "auto"}.items():
        settings |= {f"{name}, rank {rank}": {"solver": solver, "rank": rank} for rank in (10, 100)}
    header("solver", "energy", "FOSCTTM", "converged")
    for name, options in settings.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", lr.ConvergenceWarning)  # the table shows it
            plan = lr.solve(quadratic=tuple(costs), scale_cost="max", device=device, **options)
        row(name, f"{plan.diagnostics.objective:.5f}", f"{foscttm(plan, y):.3f}", "yes" if plan.converged else "no")


def isometry(device: str, n: int = 2500) -> None:
    """Repeat appendix D.4 on a spiral and its rotated, shifted copy. The paper has 10,000 points."""
    rng = np.random.default_rng(0)
    angles = 3 * np.pi * np.sqrt(rng.random(n))
    x = (angles[:, None] * np.c_[np.cos(angles), np.sin(angles)] + 0.3 * rng.normal(size=(n, 2))).astype("f4")
    y = x @ special_ortho_group.rvs(2, random_state=0).astype("f4") + 20
    compare([lr.costs.sqeuclidean(z) for z in (x, y)], y, (0.01, 0.004), device)


def snare_seq(device: str, n_neighbors: int = 50) -> None:
    """Repeat Figure 5: shortest paths in each modality's graph of neighbours by correlation."""
    features = [adata.obsm["X_features"] for adata in lr.datasets.snare_seq()]
    graphs = (kneighbors_graph(z, n_neighbors, metric="correlation") for z in features)
    paths = [shortest_path(graph, directed=False).astype("f4") for graph in graphs]
    costs = [lr.costs.dense(np.minimum(matrix, matrix[np.isfinite(matrix)].max())) for matrix in paths]
    compare(costs, features[1], (0.01, 0.004), device)


def rotated_copy(n: int) -> tuple[np.ndarray, np.ndarray]:
    x = mixture(n, 1, dimensions=10, clusters=8)[0]
    return x, np.random.default_rng(0).permutation(x @ special_ortho_group.rvs(10, random_state=0).astype("f4"))


def solve_gw(x: np.ndarray, y: np.ndarray, **options: object) -> lr.Coupling:
    return lr.solve(quadratic=(lr.costs.sqeuclidean(x), lr.costs.sqeuclidean(y)), **options)


def gw_scaling(device: str) -> None:
    """Show that the time is linear in the points."""
    header("points", "auto: energy", "seconds", "lot: energy", "seconds", "ms a step")
    for n in (1000, 10_000, 100_000):
        x, y = rotated_copy(n)
        (ours, our_time), (lot, lot_time) = (
            timed(solve_gw, x, y, rank=10, solver=solver, device=device) for solver in ("auto", "lot")
        )
        step = 1000 * lot_time / len(lot.diagnostics.history["objective"])
        row(f"{n:,}", gw_energy(ours, x, y), f"{our_time:.1f}", gw_energy(lot, x, y), f"{lot_time:.1f}", f"{step:.0f}")
