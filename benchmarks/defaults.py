"""Every class's default on simulated cells of any number, for the benchmarks that run them all."""

from collections.abc import Callable
from typing import Any

import anndata as ad
import numpy as np
import pandas as pd

import lrot_sc as lr


def tissue(n: int, seed: int = 0) -> ad.AnnData:
    """Return two groups of `n` cells of six types, in uneven stripes. The second group is shifted."""
    rng = np.random.default_rng(seed)
    places = rng.random((2 * n, 2)) * (1, 0.7)
    kinds = np.digitize(places[:, 0] + 0.4 * places[:, 1] ** 2, [0.12, 0.3, 0.55, 0.7, 0.95])
    groups = np.repeat([0, 1], n)
    centres = np.cumsum(np.random.default_rng(0).normal(size=(6, 20)), axis=0) * 1.5
    features = (centres[kinds] + rng.normal(size=(2 * n, 20)) + 0.4 * groups[:, None]).astype(np.float32)
    obs = pd.DataFrame({"group": groups, "type": pd.Categorical(kinds)}).rename(index=str)
    return ad.AnnData(obs=obs, obsm={"X_pca": features, "spatial": places, "edits": np.c_[kinds + 1]})


def halves(adata: ad.AnnData) -> list[ad.AnnData]:
    return [adata[adata.obs["group"] == group].copy() for group in (0, 1)]


PREPARED: dict[str, Callable[[ad.AnnData], Any]] = {
    "time course": lambda adata: lr.TemporalProblem(adata).prepare("group"),
    "plain transport": lambda adata: lr.TransportProblem(adata).prepare("group"),
    "lineage": lambda adata: lr.LineageProblem(adata).prepare("group", barcodes_key="edits"),
    "treatment": lambda adata: lr.PerturbationProblem(adata).prepare("group", 0),
    "integration": lambda adata: lr.IntegrationProblem(adata).prepare("group"),
    "sections": lambda adata: lr.SpatialAlignmentProblem(adata).prepare(batch_key="group"),
    "growing tissue": lambda adata: lr.SpatioTemporalProblem(adata).prepare("group"),
    "mapping": lambda adata: lr.MappingProblem(*halves(adata)).prepare(joint_attr="X_pca"),
    "modalities": lambda adata: lr.TranslationProblem(*halves(adata)).prepare(source_attr="X_pca", target_attr="X_pca"),
    "domains": lambda adata: lr.GraphPartitionProblem(halves(adata)[0]).prepare(use_rep="spatial", joint_attr="X_pca"),
    "clusters": lambda adata: lr.GraphPartitionProblem(halves(adata)[0]).prepare(use_rep="X_pca"),
}


def answer(problem: Any, adata: ad.AnnData) -> np.ndarray:
    """Return the mass between the planted types, or from them to the clusters. It does not depend on chance."""
    first, second = (pd.get_dummies(part.obs["type"]).to_numpy(float) for part in halves(adata))
    if isinstance(problem, lr.GraphPartitionProblem):
        by_cluster = problem.coupling.push(first)
        flows = by_cluster.T @ (by_cluster / by_cluster.sum(1, keepdims=True))
    else:
        flows = first.T @ (problem.coupling if hasattr(problem, "coupling") else problem[0, 1]).pull(second)
    return flows / flows.sum()
