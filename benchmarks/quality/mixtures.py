"""Shares of three cell lines in wells of nine sorted cells: 1 less the total variation from the true shares."""

from collections.abc import Iterator
from functools import partial

import anndata as ad
import numpy as np
import pandas as pd
from scipy.optimize import nnls

import lrot_sc as lr
from benchmarks.quality import OURS, Contest


def ours(cells: ad.AnnData, wells: ad.AnnData) -> pd.DataFrame:
    return lr.MappingProblem(cells.copy(), wells.copy()).prepare(spatial_key=None).solve().proportions("cell_line")


def flashdeconv(cells: ad.AnnData, wells: ad.AnnData) -> pd.DataFrame:
    import flashdeconv

    wells = wells.copy()
    wells.obsm["spatial"] = np.random.default_rng(0).random((wells.n_obs, 2))
    flashdeconv.tl.deconvolve(wells, cells, cell_type_key="cell_line", lambda_spatial=0.0)
    return wells.obsm["flashdeconv"]


def tacco(cells: ad.AnnData, others: ad.AnnData, key: str = "cell_line") -> pd.DataFrame:
    import tacco

    return tacco.tl.annotate(others.copy(), cells.copy(), key, assume_valid_counts=True, verbose=0)


def least_squares(cells: ad.AnnData, wells: ad.AnnData) -> pd.DataFrame:
    profiles = cells.to_df().groupby(cells.obs["cell_line"], observed=True).mean()
    weights = 1 / np.sqrt(profiles.mean().to_numpy() + 1e-6)
    found = np.array([nnls(profiles.to_numpy().T * weights[:, None], well * weights)[0] for well in wells.X.toarray()])
    return pd.DataFrame(found / found.sum(1, keepdims=True), wells.obs_names, list(profiles.index))


def contests() -> Iterator[Contest]:
    lines, wells = lr.datasets.cellbench()
    truth = wells.obsm["sorted"]
    for technology in lines.obs["technology"].cat.categories:
        cells = lines[lines.obs["technology"] == technology].copy()
        tools = {OURS: ours, "TACCO": tacco, "FlashDeconv": flashdeconv, "weighted least squares": least_squares}
        yield Contest(
            f"CellBench, {technology} reference",
            {name: partial(tool, cells, wells) for name, tool in tools.items()},
            lambda shares: 1 - (shares - truth).abs().sum(axis=1).mean() / 2,
            tuned_on=True,
        )
