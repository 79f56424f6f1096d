"""Runs every class's default on a GPU and on the CPU, and prints a table to paste into a bug report.

    python -m benchmarks.gpu_check [--device cuda] [--cells 20000] [--simulated]

With `--simulated`, the GPU is the tests' simulation. It has no times to give, and shows the host's share of them.
"""

import argparse
import platform
import sys
import time
import warnings
from contextlib import nullcontext

import numpy as np
import torch

import lrot_sc as lr
from benchmarks.defaults import PREPARED, answer, tissue
from tests.simulated_gpu import simulated_machine

# The two answers may differ by this share of the mass.
TOLERANCE = 0.05


def compare(name: str, n_cells: int, device: str, is_simulated: bool) -> tuple[float, str]:
    """Return how much the answers differ, and the rest of the table's row."""
    adata = tissue(n_cells)
    problem = PREPARED[name](adata.copy())
    start = time.perf_counter()
    expected = answer(problem.solve(device="cpu"), adata)
    on_cpu = time.perf_counter() - start

    problem = PREPARED[name](adata.copy())
    is_cuda = device.startswith("cuda") and not is_simulated
    if is_cuda:
        torch.cuda.reset_peak_memory_stats(device)
    with simulated_machine(device) if is_simulated else nullcontext() as gpu:
        start = time.perf_counter()
        problem.solve(device=device)
        took = (
            f"{gpu.host_share:.0%} on the host ({gpu.host_seconds:.2f} s)"
            if gpu
            else f"{time.perf_counter() - start:.1f} s"
        )
        peak = gpu.peak_bytes if gpu else torch.cuda.max_memory_allocated(device) if is_cuda else np.nan
        difference = float(np.abs(answer(problem, adata) - expected).sum() / 2)
    return difference, f"{on_cpu:.1f} s | {took} | {peak / 2**20:.0f} MB"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {list(PREPARED)}; by default all")
    parser.add_argument("--device", default="mps" if torch.backends.mps.is_available() else "cuda")
    parser.add_argument("--cells", type=int, default=20_000, help="on each side")
    parser.add_argument("--simulated", action="store_true")
    options = parser.parse_args()
    if options.device.startswith("cuda") and not (options.simulated or torch.cuda.is_available()):
        sys.exit("torch finds no GPU. To check the code without one, pass --simulated.")
    lr.settings.progress = False
    if options.simulated:
        # Idle threads spin while Python runs, which would count that time twice.
        lr.settings.n_threads = 1
    warnings.simplefilter("ignore", UserWarning)

    is_cuda = options.device.startswith("cuda") and not options.simulated
    card = torch.cuda.get_device_name(options.device) if is_cuda else "simulated" if options.simulated else "Apple"
    print(f"lrot-sc {lr.__version__}, torch {torch.__version__}, {platform.platform()}, {options.device} ({card})\n")
    print("| default | difference | CPU | GPU | peak on the GPU |\n|---|---|---|---|---|")
    n_failed = 0
    for name in options.names or PREPARED:
        try:
            difference, rest = compare(name, options.cells, options.device, options.simulated)
        except Exception as error:
            difference, rest = np.nan, f"| {error!r} |"
        n_failed += not difference < TOLERANCE
        print(f"| {name} | {difference:.3f} | {rest} |", flush=True)
    sys.exit(f"{n_failed} of the defaults failed, or differ by {TOLERANCE} or more." if n_failed else 0)


if __name__ == "__main__":
    main()
