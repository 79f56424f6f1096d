"""Loaders of public data. All labels are the original authors'."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.checks import check_choice
from lrot_sc.datasets._fetch import fetch


def emt() -> AnnData:
    """Load A549 cells going through the epithelial-mesenchymal transition (Cook and Vanderhyden 2020).

    The file is the one prepared for DeepRUOTv2 (MIT licence).

    Returns
    -------
    3,133 cells. ``obs["time"]`` numbers the four time points, and ``obsm["X_latent"]`` has 10 latent dimensions, as has
    ``X``.

    Examples
    --------
    >>> lr.datasets.emt().obs["time"].value_counts()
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

    Examples
    --------
    >>> blood = lr.datasets.hematopoiesis()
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


def dlpfc() -> AnnData:
    """Load two adjacent Visium sections of the human prefrontal cortex (Maynard et al. 2021).

    The files are those of PASTE2 (BSD-3 licence), cropped so that they overlap in part.

    Returns
    -------
    5,806 spots with raw counts of the genes that both sections have. ``obs`` has ``"section"`` (``"151673"`` and
    ``"151674"``) and the cortical ``"layer"``, and ``obsm`` has ``"spatial"``.

    Examples
    --------
    >>> cortex = lr.datasets.dlpfc()
    """
    sections = {}
    for name in ("151673", "151674"):
        source = _read_old_h5ad(f"{name}.h5ad")
        obs = pd.DataFrame({"layer": source.obs["layer_guess_reordered"]})
        sections[name] = AnnData(
            source.X, obs=obs, var=source.var[["gene_ids"]], obsm={"spatial": source.obsm["spatial"]}
        )
    return ad.concat(sections, label="section", index_unique="-", merge="same")


def breast_cancer() -> AnnData:
    """Load four serial sections of a breast tumour (Stahl et al. 2016).

    The files are those of PASTE (BSD-3 licence).

    Returns
    -------
    About 250 spots a section, with raw counts of the genes that all have. ``obs["section"]`` is ``"1"`` to ``"4"``, and
    ``obsm`` has ``"spatial"``.

    Examples
    --------
    >>> tumour = lr.datasets.breast_cancer()
    """
    sections = {}
    for name in "1234":
        counts = pd.read_csv(fetch(f"slice{name}.csv"), index_col=0)
        section = AnnData(sp.csr_matrix(counts.to_numpy(np.float32)), obs=counts[[]], var=counts.T[[]])
        section.obsm["spatial"] = np.loadtxt(fetch(f"slice{name}_coor.csv"), delimiter=",")
        sections[name] = section
    return ad.concat(sections, label="section", index_unique="-")


def snare_seq() -> tuple[AnnData, AnnData]:
    """Load chromatin accessibility and RNA of the same 1,047 cells of four cell lines (Chen et al. 2019).

    The files are the features prepared for SCOT (MIT licence). Each row is scaled to length 1, as there.

    Returns
    -------
    The ATAC and the RNA object. Both have the same ``obs_names``, the number of the ``obs["cell_line"]``, and their
    features in ``obsm["X_features"]``.

    Examples
    --------
    >>> chromatin, expression = lr.datasets.snare_seq()
    """
    lines = pd.Series(np.loadtxt(fetch("SNAREseq_rna_types.txt"), dtype=int)).astype(str)
    obs = pd.DataFrame({"cell_line": pd.Categorical(lines)}, index=[f"cell_{row}" for row in lines.index])

    def modality(name: str) -> AnnData:
        features = np.load(fetch(f"SNAREseq_{name}_feat.npy"))
        features = (features / np.linalg.norm(features, axis=1, keepdims=True)).astype(np.float32)
        return AnnData(features.copy(), obs=obs.copy(), obsm={"X_features": features})

    return modality("atac"), modality("rna")


def growth_genes(organism: str) -> dict[str, list[str]]:
    """Load the ``"proliferation"`` and ``"apoptosis"`` genes of ``"human"`` or ``"mouse"``.

    The lists are those that moscot distributes (BSD-3 licence).

    Parameters
    ----------
    organism
        ``"human"`` or ``"mouse"``.

    Returns
    -------
    The lists of ``"proliferation"`` and of ``"apoptosis"`` genes.

    Examples
    --------
    >>> lr.datasets.growth_genes("mouse")["apoptosis"][:5]
    """
    check_choice("organism", organism, ["human", "mouse"])
    return {kind: fetch(f"{organism}_{kind}.txt").read_text("utf-8").split() for kind in ("proliferation", "apoptosis")}


def _read_old_h5ad(name: str) -> AnnData:
    path = fetch(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's old layout, which the user cannot change
        return ad.read_h5ad(path)
