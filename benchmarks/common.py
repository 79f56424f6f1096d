"""Data, timing and tables for all benchmarks."""

import argparse
import multiprocessing
import os
import pickle
import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np

import lrot_sc as lr


def run_sections(*sections: Callable[[str], None]) -> None:
    """Run the sections named on the command line, or all. Each takes the device."""
    by_name = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(by_name)}; by default all")
    parser.add_argument("--device", default="cpu", help="where lrot-sc runs; the peers pick their own")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(by_name):
        parser.error(f"no such section: {', '.join(unknown)}")
    warm_up(arguments.device)
    for name in arguments.sections or by_name:
        print(f"\n## {name}\n", flush=True)
        try:
            by_name[name](arguments.device)
        except FileNotFoundError as error:
            print(f"skipped: {error}")


def warm_up(device: str) -> None:
    """Load torch's kernels."""
    lr.settings.progress = False
    lr.solve(lr.costs.sqeuclidean(*mixture(500, 500)), device=device)


def isolated(function: Callable[..., Any], *args: Any, limit: float | None = None) -> Any:
    """Return a call's result from a new process, or None if it takes more than `limit` seconds."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_send, args=(sender, function, *args))
    process.start()
    sender.close()
    try:
        return receiver.recv() if receiver.poll(limit) else None
    finally:
        process.kill()


def _send(sender: Any, function: Callable[..., Any], *args: Any) -> None:
    sender.send_bytes(pickle.dumps(function(*args)))  # plain pickle: torch would share memory with an ending process


def timed(call: Callable[..., Any], *args: Any, repeat: int = 1, **kwargs: Any) -> tuple[Any, float]:
    """Return the result and the best time."""
    times = []
    for _ in range(repeat):
        start = time.perf_counter()
        result = call(*args, **kwargs)
        times.append(time.perf_counter() - start)
    return result, min(times)


def peak_gigabytes() -> float:
    """Return the most memory that this process has held."""
    if sys.platform == "linux":  # where `ru_maxrss` starts from the parent's
        return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def header(*names: str) -> None:
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells: object) -> None:
    print(
        "| "
        + " | ".join(f"{cell:.4g}" if isinstance(cell, float | np.floating) else str(cell) for cell in cells)
        + " |",
        flush=True,
    )


def local_file(name: str) -> Path:
    """Return a file that no loader serves, from the parent of the folder LROT_SC_DATA."""
    path = Path(os.environ.get("LROT_SC_DATA", ".")).parent / name
    if not path.exists():
        raise FileNotFoundError(f"{name} is not beside the folder LROT_SC_DATA")
    return path


def write_store(adata: ad.AnnData, path: str) -> None:
    """Write a Zarr store whose embedding is in chunks of whole rows."""
    import zarr

    features = adata.obsm.pop("X_pca")
    ad.settings.zarr_write_format = 3
    adata.write_zarr(path)
    root = zarr.open_group(path, use_consolidated=False)
    ad.io.write_elem(root["obsm"], "X_pca", features, dataset_kwargs={"chunks": (100_000, features.shape[1])})
    zarr.consolidate_metadata(root.store)


def flow_cytometry() -> ad.AnnData:
    return ad.read_h5ad(local_file("hesc_flow.h5ad"))


def two_times(adata: ad.AnnData, time_key: str, features: str, *times: int) -> list[np.ndarray]:
    return [adata.obsm[features][(adata.obs[time_key] == time).to_numpy()].astype("f4") for time in times]


def mixture(n: int, m: int, dimensions: int = 30, clusters: int = 25, seed: int = 0) -> list[np.ndarray]:
    """Draw two Gaussian mixtures whose variances fall as in a PCA. The second has moved centres and other weights."""
    rng = np.random.default_rng(seed)
    spectrum = (np.arange(dimensions, dtype="f4") + 1) ** -0.5
    centres = 4 * rng.standard_normal((clusters, dimensions), "f4")
    sides = []
    for size in (n, m):
        points = rng.standard_normal((size, dimensions), "f4")
        points *= 1.5
        points += centres[rng.choice(clusters, size, p=rng.dirichlet([3] * clusters))]
        points *= spectrum
        sides.append(points)
        centres = centres + rng.standard_normal(centres.shape, "f4")
    return sides
