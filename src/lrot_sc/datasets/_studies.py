"""Loaders of studies with an experimental truth. All labels are the original authors'."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.optional import require
from lrot_sc.datasets._fetch import fetch

_LINES = ["H1975", "H2228", "HCC827"]


def cellbench() -> tuple[AnnData, AnnData]:
    """Load three lung cancer lines as single cells by two technologies, and as sorted mixtures (Tian et al. 2019).

    The files are those of sc_mixology (MIT licence).

    Returns
    -------
    The cells and the wells, as counts of the genes that all have. The cells' ``obs`` has the ``"technology"``, and the
    ``"cell_line"`` that their genotype shows; doublets are left out. A well holds nine sorted cells, and
    ``obsm["sorted"]`` has their true shares.

    Examples
    --------
    >>> lines, wells = lr.datasets.cellbench()
    """
    parts = {}
    for name, technology in {"sc_celseq2": "CEL-seq2", "sc_dropseq": "Drop-seq"}.items():
        cells = _read_counts(name)
        cells = cells[cells.obs["demuxlet_cls"] == "SNG"].copy()
        cells.obs = pd.DataFrame(
            {"cell_line": pd.Categorical(cells.obs["cell_line_demuxlet"], _LINES)}, cells.obs_names
        )
        parts[technology] = cells
    cells = ad.concat(parts, label="technology", index_unique="-")

    wells = _read_counts("cellmix3")
    genes = cells.var_names.intersection(wells.var_names)
    wells = wells[wells.obs[_LINES].sum(axis=1) == 9, genes].copy()
    wells.obsm["sorted"] = wells.obs[_LINES] / 9
    wells.obs = wells.obs[[]]
    return cells[:, genes].copy(), wells


def interferon() -> AnnData:
    """Load blood cells of three donors, with and without interferon beta (Kang et al. 2018).

    The file is the subset of 100 genes in the R package distinct (GPL-3 or later). It needs the `data` extra.

    Returns
    -------
    9,517 cells, as the logarithm of 1 plus their counts per 10,000 of all genes. So pass ``values="other"`` to
    ``prepare``. ``obs`` has ``"condition"``, ``"donor"`` and ``"cell_type"``.

    Examples
    --------
    >>> pbmc = lr.datasets.interferon()
    """
    rdata = require("rdata", extra="data")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Missing constructor")  # for Bioconductor's classes, whose fields are enough
        study = rdata.read_rda(fetch("Kang_subset.RData"))["Kang_subset"]
    per_million, columns = study.assays.data.listData["cpm"], study.colData.listData
    values = sp.csr_matrix(
        (np.log1p(per_million.x / 100), per_million.i, per_million.p), per_million.Dim[::-1], np.float32
    )
    obs = {
        "condition": list(columns["stim"]),
        "donor": [str(sample).partition("_")[2] for sample in columns["sample_id"]],
        "cell_type": list(columns["cell"]),
    }
    table = pd.DataFrame(obs, np.arange(values.shape[0]).astype(str), dtype="category")
    return AnnData(values, table, pd.DataFrame(index=[str(gene) for gene in per_million.Dimnames[0]]))


def _read_counts(name: str) -> AnnData:
    counts = pd.read_csv(fetch(f"{name}.count.csv.gz"))
    obs = pd.read_csv(fetch(f"{name}.metadata.csv.gz")).loc[counts.columns]
    return AnnData(sp.csr_matrix(counts.to_numpy(np.float32).T), obs, pd.DataFrame(index=counts.index))
