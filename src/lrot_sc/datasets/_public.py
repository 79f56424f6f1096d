"""Loaders of public data. All labels are the original authors'."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc.datasets._fetch import fetch


def emt() -> AnnData:
    """Load A549 cells going through the epithelial-mesenchymal transition (Cook and Vanderhyden 2020).

    The file is the one prepared for DeepRUOTv2 (MIT licence).

    Returns
    -------
    3,133 cells. ``obs["time"]`` numbers the four time points, and ``obsm["X_latent"]`` has 10 latent dimensions, as has
    ``X``.
    """
    table = pd.read_csv(fetch("emt.csv"))
    table.index = table.index.astype(str)
    obs = pd.DataFrame({"time": table.pop("samples")})
    latent = table.to_numpy(np.float32)
    return AnnData(latent.copy(), obs=obs, var=pd.DataFrame(index=table.columns), obsm={"X_latent": latent})


def hematopoiesis() -> AnnData:
    """Load barcoded mouse blood progenitors as they differentiate in vitro (Weinreb et al. 2020).

    The file is the subset prepared for CoSpar (MIT licence).

    Returns
    -------
    781 cells and 2,481 genes, log-transformed. ``obs`` has ``"day"``, ``"cell_type"`` and ``"clone"``, and ``obsm`` has
    ``"X_pca"``, ``"X_umap"``, the authors' layout ``"X_emb"`` and the barcode matrix ``"X_clone"``.
    """
    source = _read_old_h5ad("test_adata_preprocessed.h5ad")
    barcodes = source.obsm["X_clone"].tocsr()
    clones = pd.Series(np.asarray(barcodes.argmax(1)).ravel(), source.obs_names).astype(str)
    obs = pd.DataFrame(
        {
            "day": source.obs["time_info"].astype(int),
            "cell_type": source.obs["state_info"],
            "clone": clones.where(barcodes.getnnz(1) > 0).astype("category"),
        }
    )
    return AnnData(
        source.X.log1p(),
        obs=obs,
        var=source.var[["highly_variable"]],
        obsm={key: source.obsm[key] for key in ("X_pca", "X_umap", "X_emb", "X_clone")},
        uns={"cell_type_colors": source.uns["state_info_colors"]},
    )


def _read_old_h5ad(name: str) -> AnnData:
    path = fetch(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's old layout, which the user cannot change
        return ad.read_h5ad(path)
