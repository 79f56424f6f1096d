"""Linear transport at rank 50 and between single cells, beside ott-jax and POT."""

from functools import partial

import numpy as np
import ot
from scipy.spatial.distance import cdist

import lrot_sc as lr
from benchmarks.common import flow_cytometry, header, isolated, row, run_sections, timed, two_times
from benchmarks.peers import linear_score, ott_linear, pot_linear

RANK = 50
PEER_SECONDS = 60
peer = partial(isolated, limit=PEER_SECONDS)


def compare(x: np.ndarray, y: np.ndarray, device: str, tau: float = 1.0) -> None:
    def ours(solver: str) -> lr.Coupling:
        return lr.solve(lr.costs.sqeuclidean(x, y), rank=RANK, tau_a=tau, tau_b=tau, solver=solver, device=device)

    runs = {"lrot-sc": lambda: timed(ours, "auto", repeat=3)}
    runs |= {f"ott-jax, gamma {gamma}": partial(peer, ott_linear, x, y, RANK, gamma, tau) for gamma in (10, 100, 500)}
    if tau == 1:
        runs |= {f"POT, {init} start": partial(peer, pot_linear, x, y, RANK, init) for init in ("random", "kmeans")}
    print(f"{len(x):,} x {len(y):,} cells, {x.shape[1]} dimensions\n")
    header(
        "solver",
        *(("cost", "marginal error") if tau == 1 else ("objective", "mass")),
        "seconds",
        "cost ratio",
        "time ratio",
    )
    reference = None
    for name, run in runs.items():
        if (found := run()) is None:
            row(name, "", "", f"over {PEER_SECONDS}", "", "")
            continue
        plan, seconds = found
        score, check = (np.nan, np.nan) if plan is None else linear_score(plan, x, y, tau)
        reference = reference or (score, seconds)
        row(
            name,
            score,
            f"{check:.2g}",
            f"{seconds:.2f}",
            f"{score / reference[0]:.3f}",
            f"{seconds / reference[1]:.0f}",
        )


def flow(device: str) -> None:
    compare(*two_times(flow_cytometry(), "day", "X_arcsinh", 2, 4), device)


def refined(device: str) -> None:
    """Plans between single cells, beside POT's network simplex on all pairs."""
    x, y = (
        np.random.default_rng(0).permutation(side) for side in two_times(flow_cytometry(), "day", "X_arcsinh", 2, 4)
    )
    header("cells a side", "above the exact cost", "proven gap", "seconds", "POT's seconds")
    for n in (2000, 5000, 9000):
        plan, ours = timed(lr.solve, lr.costs.sqeuclidean(x[:n], y[:n]), refine=True, device=device, repeat=3)
        exact, theirs = timed(ot.emd2, [], [], cdist(x[:n], y[:n], "sqeuclidean"), numItermax=10**9)
        row(n, f"{plan.cost / exact - 1:.4%}", f"{plan.diagnostics.gap:.4%}", f"{ours:.2f}", f"{theirs:.2f}")


def emt(device: str) -> None:
    compare(*two_times(lr.datasets.emt(), "time", "X_latent", 1, 2), device)


def outliers(device: str) -> None:
    """Move 2% of the sources far away, and relax both marginals."""
    x, y = two_times(lr.datasets.emt(), "time", "X_latent", 1, 2)
    x[: len(x) // 50] += 10 * x.std(0)
    compare(x, y, device, tau=0.5)


if __name__ == "__main__":
    run_sections(flow, refined, emt, outliers)
