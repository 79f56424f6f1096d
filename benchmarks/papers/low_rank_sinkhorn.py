"""Scetbon, Cuturi and Peyré (2021), "Low-rank Sinkhorn factorization"."""

import matplotlib.pyplot as plt
import numpy as np
import ot

import lrot_sc as lr
from benchmarks.common import header, row, timed
from benchmarks.papers import FIGURES


def cost_against_time(device: str, n: int = 5000, ranks: tuple[int, ...] = (10, 50, 100, 500)) -> None:
    """Repeat Figure 2: two Gaussians in the plane."""
    rng = np.random.default_rng(0)
    x, y = 1 + rng.normal(size=(n, 2)), 0.1**0.5 * rng.normal(size=(n, 2))
    exact, exact_seconds = timed(lambda: ot.emd2([], [], ot.dist(x, y), numItermax=10**9))
    cost = lr.costs.sqeuclidean(x.astype("f4"), y.astype("f4"))
    curves = {
        "lot": ("rank", ranks),
        "auto": ("rank", ranks[:-1]),  # at rank 500 it can take minutes
        "sinkhorn": ("epsilon", (0.1, 0.02, 0.005, 0.002)),
    }

    figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
    header("solver", "setting", "cost over the exact cost", "seconds")
    for solver, (name, values) in curves.items():
        runs = [timed(lr.solve, cost, solver=solver, device=device, **{name: value}) for value in values]
        points = [(seconds, 100 * (plan.cost / exact - 1)) for plan, seconds in runs]
        ax.plot(*zip(*points, strict=True), "o-", label=f"{solver}, by {name}")
        for value, point, (plan, seconds) in zip(values, points, runs, strict=True):
            ax.annotate(
                str(value), point, xytext=(4, 4 if name == "rank" else -10), textcoords="offset points", fontsize=8
            )
            row(solver, f"{name} {value}", f"{plan.cost / exact:.4f}", f"{seconds:.2f}")
    row("POT's simplex", "", 1, f"{exact_seconds:.2f}")
    ax.set(xscale="log", yscale="log", xlabel="seconds", ylabel="cost above the exact one, %")
    ax.margins(0.1)
    figure.legend(loc="outside upper center", ncols=len(curves), frameon=False)
    figure.savefig(FIGURES / "cost_against_time.png", dpi=100)
