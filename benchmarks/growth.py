"""How each default's whole call grows with the data. It draws docs/figures/growth.png."""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import anndata as ad
import numpy as np
import scipy.sparse as sp

import lrot_sc as lr
from benchmarks.common import header, isolated, peak_gigabytes, row, run_sections, timed
from benchmarks.defaults import PREPARED, halves, tissue

Call = Callable[[], Any]


def of_cells(name: str, factor: float) -> Call:
    return partial(PREPARED[name], tissue(round(3000 * factor)))


def of_groups(name: str, factor: float) -> Call:
    """20 conditions or samples of 300 cells, times the factor."""
    count = max(round(20 * factor), 2)
    adata = tissue(150 * count)
    adata.obs["group"] = np.arange(adata.n_obs) % count
    return partial(PREPARED[name], adata)


def of_genes(name: str, factor: float) -> Call:
    """2,000 cells a side with the counts of 1,000 genes, times the factor."""
    adata = tissue(2000)
    rng = np.random.default_rng(0)
    rates = rng.lognormal(-2, 1, (6, round(1000 * factor)))
    counts = sp.csr_matrix(rng.poisson(rates[adata.obs["type"].cat.codes]).astype(np.float32))
    adata = ad.AnnData(counts, adata.obs, obsm={"spatial": adata.obsm["spatial"]})
    if name == "mapping":
        return lambda: lr.MappingProblem(*halves(adata)).prepare()
    return partial(PREPARED[name], adata)


CASES = [(name, "cells", of_cells) for name in PREPARED]
CASES += [("treatment", "conditions", of_groups), ("integration", "samples", of_groups)]
CASES += [(name, "genes", of_genes) for name in ("time course", "mapping")]


def measured(name: str, make: Callable[[str, float], Call], device: str) -> list[float]:
    """Return the seconds of a first, tiny call; the seconds and peaks at two sizes; and the checks' share."""
    from lrot_sc.base.workflow import Workflow

    lr.settings.progress = False
    warnings.simplefilter("ignore")
    checking: list[float] = []
    check = Workflow._check_quickly
    Workflow._check_quickly = lambda *arguments: checking.append(timed(check, *arguments)[1])
    seconds, peaks = [], []
    for factor in (0.1, 1, 10):
        prepare = make(name, factor)
        seconds.append(timed(lambda prepare=prepare: prepare().solve(device=device))[1])
        peaks.append(peak_gigabytes())
    return [*seconds, *peaks[1:], checking[-1] / (seconds[-1] - checking[-1])]


def tenfold(device: str) -> None:
    import matplotlib.pyplot as plt

    header("default", "of", "first call, s", "small, s", "ten times that, s", "peak GB", "the checks add")
    ratios = {}
    for name, what, make in CASES:
        first, small, large, low, high, checks = isolated(measured, name, make, device)
        row(name, what, f"{first:.1f}", f"{small:.2f}", f"{large:.1f}", f"{high:.1f}", f"{checks:.0%}")
        ratios[f"{name}: {what}"] = large / small, high / low
    figure, ax = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
    for values, label in zip(np.transpose(list(ratios.values())), ("time", "peak memory"), strict=True):
        ax.plot(values, list(ratios), "o", label=label)
    ax.axvline(10, color="0.8", zorder=0)
    ax.set(xlabel="factor at ten times the data", xlim=(0, None))
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(frameon=False, loc="outside upper right", ncols=2)
    figure.savefig(Path(__file__).parents[1] / "docs/figures/growth.png", dpi=90)


if __name__ == "__main__":
    run_sections(tenfold)
