"""From ten thousand to ten million cells. Every measurement runs in a process of its own, for its peak memory."""

import os
import tempfile
import threading
import time
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import psutil
import torch

import lrot_sc as lr
from benchmarks.common import header, isolated, mixture, peak_gigabytes, row, run_sections, timed, warm_up, write_store
from benchmarks.peers import linear_score, moscot_linear, ott_linear, pot_linear

RANK = 50
PEER_SECONDS = 300  # for all of one peer's sizes together
CAP = 2 * 10**9


def _solved(n: int, device: str, kind: str = "linear") -> dict:
    warm_up(device)
    x, y = mixture(n, n)
    costs = lr.costs.sqeuclidean

    def solve() -> lr.Coupling:
        quadratic = (costs(x), costs(y)) if kind == "fused" else None
        options = {"refine": True} if kind == "refined" else {"rank": RANK}
        return lr.solve(costs(x, y), quadratic=quadratic, device=device, **options)

    plan, seconds = timed(solve)
    found = {"seconds": seconds, "peak": peak_gigabytes(), "cost": plan.cost, "converged": plan.converged}
    states = torch.randn(x.shape[1], RANK)
    product = timed(lambda: [(torch.from_numpy(z) @ states).shape for z in (x, y)], repeat=3)[1] if n == 10**6 else None
    return found | {"product": product, "error": plan.diagnostics.marginal_error}


def _report(kinds: list[str], device: str) -> None:
    header("problem", "cost", "marginal error", "converged", "seconds", "products", "peak GB")
    for kind in kinds:
        found = isolated(_solved, 10**6, device, kind)
        seconds, error = found["seconds"], f"{found['error']:.0e}"
        row(
            kind,
            found["cost"],
            error,
            found["converged"],
            f"{seconds:.1f}",
            f"{seconds / found['product']:.0f}",
            f"{found['peak']:.1f}",
        )


def million(device: str) -> None:
    _report(["linear", "fused"], device)


def million_refined(device: str) -> None:
    _report(["refined"], device)


def stack(device: str) -> None:
    """Solve and align ten small sections."""

    def run(count: int) -> None:
        adata = lr.datasets.simulate_sections((300,) * count)
        lr.SpatialAlignmentProblem(adata).prepare("section").solve(device=device).align()

    run(2)
    header("sections", "spots each", "seconds")
    row(10, 300, f"{timed(run, 10)[1]:.1f}")


def _two_days(n: int) -> ad.AnnData:
    features = np.concatenate(mixture(n, n))
    kinds = pd.Categorical.from_codes(
        np.abs(features[:, :20] * np.arange(1, 21) ** 0.5).argmax(1), list("abcdefghijklmnopqrst")
    )
    obs = pd.DataFrame({"day": np.repeat(np.int8([0, 1]), n), "kind": kinds}, np.arange(2 * n).astype(str))
    return ad.AnnData(obs=obs, obsm={"X_pca": features})


def _trip(folder: str, device: str) -> dict[str, float]:
    warm_up(device)
    adata, steps = _two_days(10**6), {}
    problem, steps["prepare"] = timed(lr.TemporalProblem(adata).prepare, "day")
    steps["solve, balanced"] = timed(problem.solve, tau_a=1, tau_b=1, device=device)[1]
    steps["solve"] = timed(problem.solve, device=device)[1]
    steps["cell_transition"] = timed(problem.cell_transition, 0, 1, "kind")[1]
    steps["write_h5ad"] = timed(adata.write_h5ad, f"{folder}/solved.h5ad")[1]
    return steps | {"peak GB": peak_gigabytes()}


def trip(device: str) -> None:
    """Take two days of a million cells each through `TemporalProblem`, with its defaults."""
    with tempfile.TemporaryDirectory() as folder:
        steps = isolated(_trip, folder, device)
    header(*steps)
    row(*(f"{value:.1f}" for value in steps.values()))


def _write_store(path: str, n: int) -> None:
    write_store(_two_days(n), path)


def _end_above_the_cap() -> None:
    while psutil.Process().memory_info().rss < CAP:
        time.sleep(0.02)
    os._exit(1)


def _from_store(path: str, device: str) -> dict[str, object]:
    from distributed import Client, LocalCluster

    threading.Thread(target=_end_above_the_cap, daemon=True).start()
    lr.settings.progress, steps = False, {}
    options = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": CAP, "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        workers = client.run(os.getpid)
        client.run(warm_up, device)
        adata, steps["read_lazy"] = timed(ad.experimental.read_lazy, path)
        problem, steps["prepare"] = timed(lr.TemporalProblem(adata).prepare, "day")
        steps["solve"] = timed(problem.solve, rank=RANK, device=device)[1]
        steps["write_back"] = timed(problem.write_back, path)[1]
        steps["cell_transition"] = timed(problem.cell_transition, 0, 1, "kind")[1]
        assert client.run(os.getpid) == workers, "a worker went over its cap"
        peaks = {"client GB": peak_gigabytes(), "worker GB": max(client.run(peak_gigabytes).values())}
    summary = problem.summary().iloc[0]
    figures = {name: f"{value:.{2 if name in peaks else 0}f}" for name, value in (steps | peaks).items()}
    return figures | dict(summary[["cost", "state"]])


def store(device: str) -> None:
    """Solve ten million cells from a Zarr store. A process that goes above 2 GB is ended."""
    with tempfile.TemporaryDirectory() as folder:
        isolated(_write_store, f"{folder}/cells.zarr", 5 * 10**6)
        found = isolated(_from_store, f"{folder}/cells.zarr", device)
        files = Path(folder, "cells.zarr", "obsm", "lrot_temporal_factors").rglob("*")
        found["factors on disk, GB"] = f"{sum(file.stat().st_size for file in files) / 1e9:.2f}"
    header(*found)
    row(*found.values())


def _peer(name: str, n: int) -> dict:
    x, y = mixture(n, n)
    if name == "ott-jax":
        plan, seconds = ott_linear(x, y, RANK, gamma=100)
    else:
        plan, seconds = pot_linear(x, y, RANK, "random") if name == "POT" else moscot_linear(x, y, RANK, gamma=100)
    return {
        "seconds": seconds,
        "peak": peak_gigabytes(),
        "cost": np.nan if plan is None else linear_score(plan, x, y)[0],
    }


def _print(name: str, runs: dict[int, dict]) -> None:
    header(f"{name}: cells", "seconds", "peak GB", "cost")
    for cells, run in runs.items():
        row(cells, run["seconds"], run["peak"], run["cost"])


SIZES = [10_000, 30_000, 100_000, 300_000, 10**6, 3 * 10**6, 10**7]  # of both sides together


def curve(device: str) -> None:
    runs = {cells: isolated(_solved, cells // 2, device) for cells in SIZES}
    _print("lrot-sc", runs)
    for key in ("seconds", "peak"):
        slopes = np.diff(np.log([run[key] for run in runs.values()])) / np.diff(np.log(SIZES))
        print(f"\nslopes of {key}: {slopes.round(2)}")


def curve_of_peers(device: str) -> None:
    for name in ("ott-jax", "POT", "moscot"):
        runs, end = {}, time.perf_counter() + PEER_SECONDS
        for cells in SIZES:
            left, last = end - time.perf_counter(), list(runs.values())[-1]["seconds"] if runs else 0
            if left < last or (found := isolated(_peer, name, cells // 2, limit=left)) is None:
                break
            runs[cells] = found
        _print(name, runs)


if __name__ == "__main__":
    run_sections(stack, million, trip, store, curve, curve_of_peers, million_refined)
