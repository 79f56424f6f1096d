"""Repeats the five papers' claims, and sets `lot` beside ott-jax."""

from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group
from sklearn.datasets import make_moons

import lrot_sc as lr
from benchmarks.common import flow_cytometry, header, mixture, row, run_sections, timed, two_times
from benchmarks.peers import gw_energy, linear_score, ott_linear, ott_quadratic
from lrot_sc.solvers import LOT

FIGURES = Path(__file__).parents[1] / "docs" / "figures"
SOLVERS = ("auto", "lot", "frlc")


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


def rotated_copy(n: int) -> tuple[np.ndarray, np.ndarray]:
    x = mixture(n, 1, dimensions=10, clusters=8)[0]
    return x, np.random.default_rng(0).permutation(x @ special_ortho_group.rvs(10, random_state=0).astype("f4"))


def solve_gw(x: np.ndarray, y: np.ndarray, **options: object) -> lr.Coupling:
    return lr.solve(quadratic=(lr.costs.sqeuclidean(x), lr.costs.sqeuclidean(y)), **options)


def rank(device: str) -> None:
    cost = table_2_costs()["mixtures, 10-D"]
    header("rank", *SOLVERS)
    for value in (5, 20, 50):
        row(value, *(lr.solve(cost, rank=value, solver=solver, device=device).cost for solver in SOLVERS))


def table_2(device: str) -> None:
    solvers = {"auto": "auto", "lot": "lot", "lot, random start": LOT(init="random"), "frlc": "frlc"}
    header("data", *solvers)
    for name, cost in table_2_costs().items():
        runs = [timed(lr.solve, cost, rank=100, solver=solver, device=device) for solver in solvers.values()]
        row(name, *(f"{plan.cost:.4f} ({seconds:.1f} s)" for plan, seconds in runs))


def roots_of_unity(device: str) -> None:
    import matplotlib.pyplot as plt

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
        ax.set(title=f"{solver}, rank {states}", aspect="equal", xticks=[], yticks=[])
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / "roots_of_unity.png", dpi=80)


def translation(device: str) -> None:
    cost = lr.costs.sqeuclidean(*two_times(lr.datasets.emt(), "time", "X_latent", 1, 2))
    header("tau", "inner loop", "inner iterations", "objective", "seconds")
    for tau in (0.5, 0.95):
        for name, flag in {"translation-invariant": True, "plain": False}.items():
            solver = LOT(translation_invariant=flag, max_inner_iter=5000)
            found = lr.solve(cost, rank=20, tau_a=tau, tau_b=tau, solver=solver, device=device).diagnostics
            row(tau, name, int(found.history["inner_iterations"].sum()), found.objective, f"{found.seconds:.1f}")


def gw_scaling(device: str) -> None:
    header("points", "auto: energy", "seconds", "lot: energy", "seconds", "ms a step")
    for n in (1000, 10_000, 100_000):
        x, y = rotated_copy(n)
        (ours, our_time), (lot, lot_time) = (
            timed(solve_gw, x, y, rank=10, solver=s, device=device) for s in SOLVERS[:2]
        )
        step = 1000 * lot_time / len(lot.diagnostics.history["objective"])
        row(f"{n:,}", gw_energy(ours, x, y), f"{our_time:.1f}", gw_energy(lot, x, y), f"{lot_time:.1f}", f"{step:.0f}")


def path(device: str) -> None:
    rng = np.random.default_rng(0)
    header("size", "breakpoints", "seconds", "outliers among the last tenth to enter")
    for n in (100, 500):
        x, y = rng.normal(size=(n, 10)), rng.normal(size=(n, 10))
        y[: n // 10] += 2
        found, seconds = timed(lr.solvers.regularization_path, lr.costs.sqeuclidean(x, y))
        last = np.argsort(found.entry_lambdas[1])[-n // 10 :]
        row(f"{n} x {n}", len(found.lambdas), f"{seconds:.1f}", f"{(last < n // 10).sum()} of {n // 10}")


def against_ott(device: str) -> None:
    """Give ott-jax the gamma that `benchmarks.linear` finds best."""
    header("problem", *SOLVERS, "ott-jax")
    x, y = rotated_copy(1000)
    runs = [timed(solve_gw, x, y, rank=20, solver=solver, device=device) for solver in SOLVERS]
    runs.append(min((ott_quadratic(x, y, 20, gamma) for gamma in (10, 100)), key=lambda run: gw_energy(run[0], x, y)))
    row("GW, 1,000 points, rank 20", *(f"{gw_energy(plan, x, y):.4f} ({seconds:.1f} s)" for plan, seconds in runs))
    x, y = two_times(flow_cytometry(), "day", "X_arcsinh", 2, 4)
    runs = [timed(lr.solve, lr.costs.sqeuclidean(x, y), rank=50, solver=solver, device=device) for solver in SOLVERS]
    runs.append(ott_linear(x, y, 50, 500))
    row("flow cytometry, rank 50", *(f"{linear_score(plan, x, y)[0]:.3f} ({seconds:.1f} s)" for plan, seconds in runs))


if __name__ == "__main__":
    run_sections(rank, table_2, roots_of_unity, translation, gw_scaling, path, against_ott)
