"""What a time course and a test of genes cost from raw counts, and what a mapping adds to its files."""

import tempfile
import tracemalloc
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
import scipy.sparse as sp

import lrot_sc as lr
from benchmarks.common import header, row, run_sections, timed


def simulated(n_cells: int, n_genes: int, seed: int = 0) -> ad.AnnData:
    """Return cells of 12 types at two times, each with 4,000 molecules."""
    fixed, rng = np.random.default_rng(0), np.random.default_rng([1, seed])
    is_marker = fixed.random((12, n_genes)) < 0.03
    rates = fixed.lognormal(0, 1.5, n_genes) * fixed.lognormal(0, 1.5 * is_marker)
    rates *= 4000 / rates.sum(1, keepdims=True)
    types = np.array_split(rng.integers(12, size=n_cells), n_cells // 1000 + 1)
    counts = sp.vstack([sp.csr_matrix(rng.poisson(rates[part]), dtype=np.float32) for part in types], "csr")
    adata = ad.AnnData(counts)
    adata.obs["day"] = np.arange(n_cells) % 2
    adata.obs["donor"] = pd.Categorical(np.arange(n_cells) // 2 % 4)
    adata.obs["type"] = pd.Categorical(np.concatenate(types))
    return adata


def prepare(device: str) -> None:
    """Prepare 50,000 cells by 20,000 genes, beside scanpy's steps to the same number of components."""

    def theirs(adata: ad.AnnData) -> None:
        adata = adata.copy()
        sc.pp.normalize_total(adata)
        sc.pp.log1p(adata)
        sc.pp.highly_variable_genes(adata, n_top_genes=2000)
        sc.pp.pca(adata, 30)

    small, adata = simulated(1000, 5000), simulated(50_000, 20_000)
    header("step", "seconds", "further memory of numpy and scipy, over the counts' size")
    for name, run in {
        "prepare": lambda cells: lr.TemporalProblem(cells).prepare("day"),
        "scanpy's PCA": theirs,
    }.items():
        run(small)
        seconds = timed(run, adata)[1]
        tracemalloc.start()
        run(adata)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        row(name, f"{seconds:.1f}", f"{peak / (adata.X.data.nbytes + adata.X.indices.nbytes):.2f}")

    for cells in (small, adata):
        course, solving = timed(lr.TemporalProblem(cells).prepare("day").solve, device=device)
        drivers = timed(course.driver_genes, "type", 0, source=0)[1]
        treated = lr.PerturbationProblem(cells).prepare("day", 0, batch_key="donor").solve(device=device)
        genes = timed(treated.differential_genes, 1, "type")[1]
    for name, seconds in {"solve": solving, "driver_genes": drivers, "differential_genes by type": genes}.items():
        row(name, f"{seconds:.1f}", "")


def stored_mapping(device: str) -> None:
    """Map 300,000 cells onto 5,000 spots, by 300 genes, and save both objects."""
    cells, section = simulated(300_000, 300), simulated(5000, 300, seed=1)
    section.obsm["spatial"] = np.random.default_rng(0).random((section.n_obs, 2))

    def size(adata: ad.AnnData) -> int:
        with tempfile.TemporaryDirectory() as folder:
            adata.write_h5ad(path := Path(folder) / "saved.h5ad")
            return path.stat().st_size

    before = size(cells) + size(section)
    problem = lr.MappingProblem(cells, section).prepare().solve(device=device)
    header("partners", "bytes a cell or spot")
    row(problem.method.n_partners, round((size(cells) + size(section) - before) / (cells.n_obs + section.n_obs)))


if __name__ == "__main__":
    run_sections(prepare, stored_mapping)
