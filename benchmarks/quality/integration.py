"""Of a cell's 30 neighbours: the share of its own type, times the share of another batch over what chance would give.

In the uneven rows, each batch lacks one of the types.
"""

from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
import scanpy as sc
from sklearn.neighbors import NearestNeighbors

import lrot_sc as lr
from benchmarks.quality import OURS, Contest


def harmony(adata: ad.AnnData, **options: float) -> np.ndarray:
    import harmonypy

    return np.asarray(harmonypy.run_harmony(adata.obsm["X_pca"], adata.obs, "batch", verbose=False, **options).Z_corr)


def centred(adata: ad.AnnData) -> np.ndarray:
    table = pd.DataFrame(adata.obsm["X_pca"], adata.obs_names)
    return (table - table.groupby(adata.obs["batch"], observed=True).transform("mean")).to_numpy()


def score(obs: pd.DataFrame, embedding: np.ndarray) -> float:
    neighbors = NearestNeighbors(n_neighbors=30).fit(embedding).kneighbors(return_distance=False)
    types, batches = (pd.factorize(obs[name])[0] for name in ("type", "batch"))
    is_alike = types[neighbors] == types[:, None]
    counts = pd.crosstab(types, batches).to_numpy()
    by_chance = 1 - counts[types, batches] / counts.sum(1)[types]
    mixing = (is_alike & (batches[neighbors] != batches[:, None])).sum() / (is_alike.sum(1) @ by_chance)
    return is_alike.mean() * min(mixing, 1)


def tools(adata: ad.AnnData) -> dict:
    return {
        OURS: lambda: lr.IntegrationProblem(adata.copy()).prepare("batch").solve().embed(),
        "Harmony": partial(harmony, adata),
        "Harmony, theta 8 and sigma 0.3": partial(harmony, adata, theta=8.0, sigma=0.3, max_iter_harmony=30),
        "centring each batch": partial(centred, adata),
    }


def studies() -> dict[str, ad.AnnData]:
    """Return each study as it is and uneven, with a PCA."""
    lines = lr.datasets.cellbench()[0]
    sc.pp.normalize_total(lines)
    sc.pp.log1p(lines)
    lines.obs = lines.obs.rename(columns={"technology": "batch", "cell_line": "type"})
    blood = lr.datasets.interferon()
    blood.obs = blood.obs.rename(columns={"condition": "batch", "cell_type": "type"})
    found = {}
    for name, adata in {"CellBench": lines, "Kang": blood[blood.obs["type"].notna()].copy()}.items():
        commonest = adata.obs["type"].value_counts().index[:2]
        lacking = (
            adata.obs["batch"].astype(str).map(dict(zip(adata.obs["batch"].cat.categories, commonest, strict=True)))
        )
        found |= {name: adata, f"{name}, uneven": adata[adata.obs["type"].astype(str) != lacking].copy()}
    for adata in found.values():
        sc.pp.pca(adata, 30)
    return found


def contests() -> Iterator[Contest]:
    for name, adata in studies().items():
        yield Contest(name, tools(adata), partial(score, adata.obs), tuned_on=True)
