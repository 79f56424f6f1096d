"""Fates against barcoded sisters: 1 less the Brier score over that of one guess for all. No tool sees a clone."""

from collections.abc import Iterator
from functools import partial
from itertools import pairwise

import anndata as ad
import numpy as np
import pandas as pd
from sklearn.neighbors import NearestNeighbors

import lrot_sc as lr
from benchmarks.peers import quiet_moscot
from benchmarks.quality import OURS, Contest


def sisters_fates(adata: ad.AnnData) -> pd.DataFrame:
    """Return, for each early cell whose clone is seen on the last day, the shares of the types in it."""
    late = adata.obs[adata.obs["day"] == 6]
    by_clone = pd.crosstab(late["clone"], late["cell_type"], normalize="index")
    early = adata.obs.loc[(adata.obs["day"] < 6) & adata.obs["clone"].isin(by_clone.index), "clone"]
    return by_clone.loc[early].set_axis(early.index)


def ours(adata: ad.AnnData) -> pd.DataFrame:
    return lr.TemporalProblem(adata.copy()).prepare("day").solve().fate_probabilities("cell_type")


def pulled_back(adata: ad.AnnData, steps: dict) -> pd.DataFrame:
    days = adata.obs["day"]
    table = pd.get_dummies(adata.obs.loc[days == 6, "cell_type"]).astype(float)
    tables = []
    for pair in sorted(steps, reverse=True):
        masses = np.asarray(steps[pair] @ table.to_numpy())
        table = pd.DataFrame(masses / masses.sum(1, keepdims=True), days.index[days == pair[0]], table.columns)
        tables.append(table)
    return pd.concat(tables)


def moscot(adata: ad.AnnData, **options: float) -> pd.DataFrame:
    cells = adata.copy()
    cells.obs["day"] = cells.obs["day"].astype("category")
    problem = quiet_moscot().problems.TemporalProblem(cells).prepare("day", joint_attr="X_pca").solve(**options)
    return pulled_back(
        adata, {pair: np.asarray(problem[pair].solution.transport_matrix) for pair in pairwise((2, 4, 6))}
    )


def neighbours(adata: ad.AnnData) -> pd.DataFrame:
    clouds = {day: adata.obsm["X_pca"][adata.obs["day"] == day] for day in (2, 4, 6)}
    search = NearestNeighbors(n_neighbors=100)
    return pulled_back(adata, {(s, t): search.fit(clouds[t]).kneighbors_graph(clouds[s]) for s, t in pairwise(clouds)})


def tools(adata: ad.AnnData) -> dict:
    return {
        OURS: partial(ours, adata),
        "moscot": partial(moscot, adata),
        "moscot, epsilon 0.2 (its best)": partial(moscot, adata, epsilon=0.2),
        "100 neighbours": partial(neighbours, adata),
    }


def contests() -> Iterator[Contest]:
    adata = lr.datasets.hematopoiesis()
    truth = sisters_fates(adata)

    def skill(fates: pd.DataFrame) -> float:
        errors = fates.reindex_like(truth).fillna(0) - truth
        return 1 - np.square(errors.to_numpy()).sum() / np.square((truth - truth.mean()).to_numpy()).sum()

    yield Contest("LARRY", tools(adata), skill, tuned_on=True)
