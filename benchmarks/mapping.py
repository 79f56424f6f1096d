"""Mapping beside Tangram and nearest neighbours, and at scale."""

import anndata as ad
import numpy as np
import scanpy as sc
from sklearn.neighbors import NearestNeighbors

import lrot_sc as lr
from benchmarks.common import header, peak_gigabytes, row, run_sections, timed
from lrot_sc.base.link import gene_correlations


def peers(device: str) -> None:
    """Map 1,000 spots of one DLPFC section onto 1,000 of the other, by 500 variable genes. 100 more are held out."""
    import tangram

    adata = lr.datasets.dlpfc()
    sc.pp.normalize_total(adata)
    sc.pp.log1p(adata)
    rng = np.random.default_rng(0)
    variable = sc.pp.highly_variable_genes(adata[:, adata.X.getnnz(0) > 500], n_top_genes=600, inplace=False)
    held, seen = map(list, np.split(rng.permutation(variable.query("highly_variable").index), [100]))
    cells, section = (
        adata[rng.permutation(np.flatnonzero(adata.obs["section"] == name))[:1000]] for name in ("151673", "151674")
    )
    known, measured = (side[:, held].X.toarray() for side in (cells, section))
    cells, section = (side[:, seen].copy() for side in (cells, section))

    def ours() -> np.ndarray:
        return lr.MappingProblem(cells.copy(), section.copy()).prepare().solve(device=device).coupling.push(known)

    def with_tangram(density: str) -> np.ndarray:
        sides = cells.copy(), section.copy()
        tangram.pp_adatas(*sides)
        plan = tangram.map_cells_to_space(*sides, mode="cells", density_prior=density, num_epochs=500, verbose=False)
        return plan.X.T @ known

    def with_neighbors() -> np.ndarray:
        joint = sc.pp.pca(np.concatenate([sc.pp.scale(side.X.toarray()) for side in (cells, section)]), n_comps=30)
        index = NearestNeighbors(n_neighbors=50, metric="cosine").fit(joint[: len(cells)])
        return index.kneighbors_graph(joint[len(cells) :]) @ known

    ours()
    header("method", "Pearson", "seconds")
    methods = {
        "lrot-sc": ours,
        "Tangram, uniform density": lambda: with_tangram("uniform"),
        "Tangram, density by counts": lambda: with_tangram("rna_count_based"),
        "50 neighbours": with_neighbors,
    }
    for name, method in methods.items():
        predicted, seconds = timed(method)
        row(name, f"{gene_correlations(predicted, measured)['pearson'].mean():.3f}", f"{seconds:.1f}")


def large(device: str) -> None:
    """Map 100,000 cells of 30 types onto 100,000 spots, by the counts of 300 genes."""
    rng = np.random.default_rng(0)
    profiles = rng.lognormal(-1, 1, (30, 300))
    kinds = rng.integers(30, size=(2, 100_000))
    cells, section = (ad.AnnData(rng.poisson(profiles[own]).astype("f4"), {"kind": own}) for own in kinds)
    section.obsm["spatial"] = rng.random((section.n_obs, 2))
    problem, seconds = timed(lambda: lr.MappingProblem(cells, section).prepare().solve(device=device))
    accuracy = (problem.transfer_labels("kind")["label"] == kinds[1]).mean()
    header("partners", "labels right", "seconds", "peak GB")
    row(problem.summary()["n_partners"][0], f"{accuracy:.3f}", f"{seconds:.0f}", f"{peak_gigabytes():.1f}")


if __name__ == "__main__":
    run_sections(large, peers)
