"""The adjusted Rand index with the cortical layers that Maynard et al. drew, with their number given and open."""

from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
import scanpy as sc
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import GaussianMixture
from sklearn.neighbors import kneighbors_graph

import lrot_sc as lr
from benchmarks.quality import OURS, Contest


def ours(section: ad.AnnData, count: int | str) -> np.ndarray:
    section = section.copy()
    lr.GraphPartitionProblem(section).prepare(use_rep="spatial", joint_attr="X").solve(n_clusters=count)
    return section.obs["partition"].to_numpy()


def smoothed(section: ad.AnnData, count: int | str) -> np.ndarray:
    section = section.copy()
    sc.pp.normalize_total(section)
    sc.pp.log1p(section)
    section = section[:, np.argsort(-section.to_df().var().to_numpy())[:2000]].copy()
    sc.pp.scale(section)
    sc.pp.pca(section, 15)
    section.obsm["X_pca"] = kneighbors_graph(section.obsm["spatial"], 15, include_self=True) @ section.obsm["X_pca"]
    if count != "auto":
        return GaussianMixture(count, covariance_type="tied", n_init=3, random_state=0).fit_predict(
            section.obsm["X_pca"]
        )
    sc.pp.neighbors(section, 50, use_rep="X_pca", transformer="sklearn")
    sc.tl.leiden(section, 0.5, flavor="igraph", n_iterations=2)
    return section.obs["leiden"].to_numpy()


def contests() -> Iterator[Contest]:
    cortex = lr.datasets.dlpfc()
    for name in cortex.obs["section"].cat.categories:
        section = cortex[(cortex.obs["section"] == name) & cortex.obs["layer"].notna()]
        for count, peer in {7: "a mixture of smoothed PCs", "auto": "Leiden on smoothed PCs"}.items():
            tools = {OURS: partial(ours, section, count), peer: partial(smoothed, section, count)}
            score = partial(adjusted_rand_score, section.obs["layer"])
            yield Contest(f"DLPFC {name}, n_clusters={count}", tools, score, tuned_on=True)
