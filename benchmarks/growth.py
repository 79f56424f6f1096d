"""Each default's whole call in a new process: first at 200 cells a side, and then at two larger sizes."""

import warnings

import lrot_sc as lr
from benchmarks.common import header, isolated, peak_gigabytes, row, run_sections, timed
from benchmarks.defaults import PREPARED, tissue


def measured(name: str, device: str) -> list[str]:
    lr.settings.progress = False
    warnings.simplefilter("ignore")
    seconds = []
    for n_cells in (200, 3000, 30_000):
        adata = tissue(n_cells)
        seconds.append(timed(lambda adata=adata: PREPARED[name](adata).solve(device=device))[1])
    return [*(f"{value:.1f}" for value in seconds), f"{seconds[2] / seconds[1]:.0f}", f"{peak_gigabytes():.1f}"]


def cells(device: str) -> None:
    header("default", "first call, seconds", "3,000 a side", "30,000 a side", "ratio", "peak GB")
    for name in PREPARED:
        row(name, *isolated(measured, name, device, limit=120) or ["over 120"])


if __name__ == "__main__":
    run_sections(cells)
