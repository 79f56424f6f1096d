"""Runs every class's default and every solver on a GPU and on the CPU, and prints a table to paste into a bug report.

    python -m benchmarks.gpu_check [NAME ...] [--device cuda] [--cells 20000] [--simulated]

With `--simulated`, the GPU is the tests' simulation. It has no times to give. It shows the host's share of them,
and counts the calls that would launch a kernel or make the host wait.
"""

import argparse
import ctypes
import platform
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np
import pandas as pd
import torch

import lrot_sc as lr
from benchmarks.common import header, row, timed
from benchmarks.defaults import PREPARED, answer, halves, tissue
from tests.simulated_gpu import simulated_machine

# The two answers may differ by this share of the mass.
TOLERANCE = 0.05
# A first run of this size loads the kernels and starts the device, which takes seconds.
WARM_UP_CELLS = 300

# The arguments of `lr.solve`.
SOLVERS: dict[str, dict[str, Any]] = {
    "auto": {},
    "refined": {"refine": True},
    "lot": {"solver": "lot", "rank": 20},
    "frlc": {"solver": "frlc", "rank": 20},
    "sinkhorn": {"solver": "sinkhorn", "epsilon": 0.01},
    "mm": {"solver": "mm", "tau_a": 0.5, "tau_b": 0.5},
}
DENSE_SOLVERS = ("sinkhorn", "mm")
MAX_DENSE_CELLS = 2000
NAMES = [*PREPARED, *SOLVERS]


def prepare(name: str, n_cells: int) -> tuple[Callable[[str], Any], Callable[[Any], np.ndarray]]:
    """Return a call that solves on a device, and one that reads from its result the mass between the planted types."""
    if name in PREPARED:
        adata = tissue(n_cells)
        problem = PREPARED[name](adata.copy())
        return lambda device: problem.solve(device=device), lambda solved: answer(solved, adata)

    sides = halves(tissue(min(n_cells, MAX_DENSE_CELLS) if name in DENSE_SOLVERS else n_cells))
    cost = lr.costs.sqeuclidean(*(side.obsm["X_pca"] for side in sides))
    first, second = (pd.get_dummies(side.obs["type"]).to_numpy(float) for side in sides)
    return lambda device: lr.solve(cost, device=device, **SOLVERS[name]), lambda plan: first.T @ plan.pull(second)


def compare(name: str, n_cells: int, device: str, is_simulated: bool) -> tuple[float, list[str]]:
    """Return how much the answers differ, and the rest of the table's row."""
    solve, read = prepare(name, n_cells)
    solved, cpu_seconds = timed(solve, "cpu")
    expected = read(solved)

    solve, read = prepare(name, n_cells)
    is_cuda = device.startswith("cuda") and not is_simulated
    if is_cuda:
        torch.cuda.reset_peak_memory_stats(device)
    with simulated_machine(device) if is_simulated else nullcontext() as gpu:
        solved, seconds = timed(solve, device)  # the plan ends on the host, so the device has finished
        if gpu:
            on_host = f"{gpu.host_share:.0%} ({gpu.host_seconds:.2f} s)"
            measures = [on_host, f"{gpu.launches:,}", f"{gpu.synchronisations:,}", f"{gpu.uploads:,}"]
        else:
            measures = [f"{seconds:.2f} s"]
        peak = gpu.peak_bytes if gpu else torch.cuda.max_memory_allocated(device) if is_cuda else np.nan
        difference = float(np.abs(read(solved) - expected).sum() / 2)
    return difference, [f"{cpu_seconds:.2f} s", *measures, f"{peak / 2**20:.0f} MB"]


def keep_freed_memory() -> None:
    """Keep freed memory as torch does on a GPU. Else the host's time would include giving it back to the system."""
    if sys.platform == "linux":
        trim_threshold, mmap_max = -1, -4  # as glibc numbers its settings
        ctypes.CDLL(None).mallopt(trim_threshold, -1)
        ctypes.CDLL(None).mallopt(mmap_max, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {NAMES}; by default all")
    parser.add_argument("--device", default="mps" if torch.backends.mps.is_available() else "cuda")
    parser.add_argument(
        "--cells", type=int, default=20_000, help=f"on each side; at most {MAX_DENSE_CELLS} for a dense solver"
    )
    parser.add_argument("--simulated", action="store_true")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"no such case: {', '.join(unknown)}")
    if options.device.startswith("cuda") and not (options.simulated or torch.cuda.is_available()):
        sys.exit("torch finds no GPU. To check the code without one, pass --simulated.")
    lr.settings.progress = False
    if options.simulated:
        # Idle threads spin while Python runs, which would count that time twice.
        lr.settings.n_threads = 1
        keep_freed_memory()
    warnings.simplefilter("ignore", UserWarning)

    is_cuda = options.device.startswith("cuda") and not options.simulated
    card = torch.cuda.get_device_name(options.device) if is_cuda else "simulated" if options.simulated else "Apple"
    print(f"lrot-sc {lr.__version__}, torch {torch.__version__}, {platform.platform()}, {options.device} ({card})\n")
    measures = ["on the host", "launches", "synchronisations", "of them uploads"] if options.simulated else ["GPU"]
    header("case", "difference", "CPU", *measures, "peak on the GPU")
    n_failed = 0
    for name in options.names or NAMES:
        try:
            compare(name, WARM_UP_CELLS, options.device, options.simulated)
            difference, rest = compare(name, options.cells, options.device, options.simulated)
        except Exception as error:
            difference, rest = np.nan, [repr(error)]
        n_failed += not difference < TOLERANCE
        row(name if name in PREPARED else f"lr.solve, {name}", f"{difference:.3f}", *rest)
    sys.exit(f"{n_failed} of the cases failed, or differ by {TOLERANCE} or more." if n_failed else 0)


if __name__ == "__main__":
    main()
