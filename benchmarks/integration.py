"""Integration by the scores of scib-metrics, and from a store that does not fit in memory."""

import tempfile

import anndata as ad
import numpy as np
import pandas as pd

import lrot_sc as lr
from benchmarks.common import header, isolated, peak_gigabytes, row, run_sections, timed, write_store
from benchmarks.quality.integration import studies, tools


def scib(device: str) -> None:
    """Give the scores that rest on neighbours and silhouettes. Those that cluster would add Leiden's noise."""
    import scib_metrics as metrics
    from scib_metrics.nearest_neighbors import NeighborsResults
    from sklearn.neighbors import NearestNeighbors

    header("data", "tool", "label silhouette", "cLISI", "batch silhouette", "iLISI", "connectivity")
    for name, adata in studies().items():
        adata = adata[:: adata.n_obs // 4000 + 1].copy()
        types, batches = (pd.factorize(adata.obs[column])[0] for column in ("type", "batch"))
        for tool, embed in list(tools(adata).items())[:2]:
            points = np.asarray(embed(), np.float32)
            distances, rows = NearestNeighbors(n_neighbors=90).fit(points).kneighbors(points)
            near = NeighborsResults(indices=rows, distances=distances)
            scores = (
                metrics.silhouette_label(points, types),
                metrics.clisi_knn(near, types),
                metrics.silhouette_batch(points, types, batches),
                metrics.ilisi_knn(near, batches),
                metrics.graph_connectivity(near.subset_neighbors(15), types),
            )
            row(name, tool, *(f"{score:.2f}" for score in scores))


def _write_samples(path: str, n_samples: int, n_cells: int) -> None:
    rng = np.random.default_rng(0)
    centres, shifts = 2 * rng.standard_normal((30, 30), "f4"), rng.standard_normal((n_samples, 30), "f4") / 2
    samples = np.repeat(np.arange(n_samples), n_cells)
    features = rng.standard_normal((len(samples), 30), "f4")
    features += centres[rng.integers(30, size=len(samples))]
    features += shifts[samples]
    obs = pd.DataFrame({"sample": pd.Categorical(samples)}).rename(index=str)
    write_store(ad.AnnData(obs=obs, obsm={"X_pca": features}), path)


def _from_store(path: str, device: str) -> dict[str, str]:
    lr.settings.progress = False
    steps = {}
    adata, steps["read_lazy"] = timed(ad.experimental.read_lazy, path)
    problem, steps["prepare"] = timed(lr.IntegrationProblem(adata).prepare, "sample")
    steps["solve"] = timed(problem.solve, device=device)[1]
    steps["embed, to disk"] = timed(lambda: problem.embed().to_zarr(f"{path}.joint"))[1]
    return {name: f"{seconds:.0f} s" for name, seconds in steps.items()} | {"peak": f"{peak_gigabytes():.1f} GB"}


def store(device: str) -> None:
    """Ten million cells in 1,000 samples, on Dask's threads."""
    with tempfile.TemporaryDirectory() as folder:
        isolated(_write_samples, f"{folder}/cells.zarr", 1000, 10_000)
        found = isolated(_from_store, f"{folder}/cells.zarr", device)
    header(*found)
    row(*found.values())


if __name__ == "__main__":
    run_sections(scib, store)
