"""Loaders of public data, each file pinned to a commit and a checksum. All labels are the original authors'."""

import os
import warnings
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.validation import check_choice, require

_HOST = "https://raw.githubusercontent.com"
_FOLDERS = {
    "raphael-group/paste2/8d34bb4a49e9370493749345f45d3d20e80e35bb/sample_data": {
        "151673.h5ad": "7f3176895b83549e1d4fd2b3034469deedaa290cfd84d90cbdda4bbdf7f4fac2",
        "151674.h5ad": "285b73c0519760240439bfe8e2964278e3e0c05f9fbefdd207e62c292e5be6f4",
    },
    "rsinghlab/SCOT/14649be6e14017dcfe7ba619091b33d1df55f6a9/data/SNARE": {
        "SNAREseq_atac_feat.npy": "80d685b6517c100a7fd612846ad38209b64ed9caf095d1630af5a1d7797bd79c",
        "SNAREseq_rna_feat.npy": "a8a2c2bbfc036dea5b350d01dd2180b93bb3b1c0008bed49493080348da96a9b",
        "SNAREseq_rna_types.txt": "3697fe94aee8b0ed2fad49c10c3226b757cedd8046a5cc0b10d0a845ad540a1d",
    },
    "zhenyiizhang/DeepRUOTv2/6b9594b8308e8b15a3f3567cc8e1bde014b0745f/data": {
        "emt.csv": "820eca0ca6a9b8c5aba970dda04052b2e2ea4489b712b948559fe5cd185a8294",
    },
    "theislab/moscot/89a7936314da65b6773688cf791d28ff48daa676/src/moscot/utils/_data": {
        "human_apoptosis.txt": "4bd80123d4f358bb40da2a8cbdb03a8ea5e91286319d544939d3190dfc5c453c",
        "human_proliferation.txt": "20c6815f566fd9a3aa717f3a48ab9586059e82e3531f13feff1ebabab9427e5f",
        "mouse_apoptosis.txt": "c3e70c06da349f05bef680d558e9d2854373b6b1acda57457d2be68702b3ce47",
        "mouse_proliferation.txt": "0348462e4669aa3f0cf83c714432a923eaca1355b6ce489f6fbb908e4ec89a15",
    },
    "raphael-group/paste/5f0d58c67c7ad2b51ccdf67bad3c31df761fd9bc/sample_data": {
        "slice1.csv": "f7e8e1b37be579b66b63f1541055c1df5380e87e993d8cbc4e6fda457dc16002",
        "slice1_coor.csv": "77647774caeb6b03bc481a76d97e1b6117d722a8ddfcf192625cc30a8144ed88",
        "slice2.csv": "c6c44953348db76aba7120d189834a6c55cb5fa4351c83b6a6b88d6b4b4ccadc",
        "slice2_coor.csv": "5eb5f4ca0ccd274a1b30caec877ae02b10cee2f1a21ed0c218d254a42dfa53d4",
        "slice3.csv": "60f49156955138ccd23775222ce6a6b8081f05ee501db3c2a816337436ab847b",
        "slice3_coor.csv": "ef073afc0e21f37cf83e75aa470ad4955064d0fcfa7f94f4ec3307d5e6899ae9",
        "slice4.csv": "23f16b06ee7be3fade69af0c04c7157454cd106aac43b85658ca84c53f0a25d3",
        "slice4_coor.csv": "b1283426f5b6ac8fe390251557ce18293bcb6fa4a411f14032b1693cbe806647",
    },
    "AllonKleinLab/cospar/ca54cad8a9db9a72152ba8a8b6d67d57eace4acb/tests/data": {
        "test_adata_preprocessed.h5ad": "3c9a5d728f402ff2b87cfecb3cd6639a7fa342fe3a7d44ad57ac526a5ef674af",
    },
    "LuyiTian/sc_mixology/7d00ffb0bd043467f365a9358d7312f294f13c9f/data/csv": {
        "cellmix3.count.csv.gz": "50584c71d220e005197f138793b85bcb20261b0b89bdcbe555d1e74ab2f7d340",
        "cellmix3.metadata.csv.gz": "99f77877713e4562bfaf7fd108e4252b0d129152a45a20537b2ba5228cbb8d74",
        "sc_celseq2.count.csv.gz": "a82aa89b8995aed412f4260c0adb343967e33a801af6f2e0aa647c1d897a5a21",
        "sc_celseq2.metadata.csv.gz": "78429916bac394d92d8c972059a8f195c5479ce578da04f1eb3ba599585ef3d9",
        "sc_dropseq.count.csv.gz": "98c0bb6a9fbf4b93967ef82cef9985d7691cf59a31dc5b0b3699f70ed1a0fd08",
        "sc_dropseq.metadata.csv.gz": "4c48f3e13778e89192d9861095bc102cc0deb9eba1a7f47a093f5a058ce1aa6a",
    },
    "SimoneTiberi/distinct/6ce135d8c3dd13294e39e9531d65fdc8f05172e3/data": {
        "Kang_subset.RData": "4b82d9da66313f08c5cd329a8e61b0b0fd39a7a45a0144e757fa27208c9c904a",
    },
}
_FILES = {name: (f"{_HOST}/{folder}/{name}", sha) for folder, files in _FOLDERS.items() for name, sha in files.items()}

_CELLBENCH_LINES = ["H1975", "H2228", "HCC827"]
_CELLS_PER_WELL = 9


def fetch(name: str) -> Path:
    """Return a file from the folder that ``LROT_SC_DATA`` names, which may be read-only, or else from the cache."""
    import pooch

    url, checksum = _FILES[name]
    folder = os.environ.get("LROT_SC_DATA")
    if folder and (path := Path(folder).expanduser() / name).exists():
        if pooch.file_hash(str(path)) != checksum:
            raise ValueError(f"{path} is not the published file: its checksum differs. Delete it to download it again.")
        return path
    cache = pooch.create(pooch.os_cache("lrot-sc"), "", registry={name: checksum}, urls={name: url}, retry_if_failed=3)
    try:
        return Path(cache.fetch(name))
    except OSError as error:
        raise OSError(
            f"{name} could not be downloaded from {url} ({type(error).__name__}). Download it by hand into a "
            "folder, and set the environment variable LROT_SC_DATA to that folder."
        ) from error


def emt() -> AnnData:
    """Load A549 cells going through the epithelial-mesenchymal transition (Cook and Vanderhyden 2020).

    The file is the one prepared for DeepRUOTv2 (MIT licence).

    Returns
    -------
    3,133 cells. ``obs["time"]`` numbers the four time points, and both ``X`` and ``obsm["X_latent"]`` hold 10 latent
    dimensions. There are no genes.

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
    The ATAC and the RNA object. Both have the same ``obs_names``, the cell line as a number in ``obs["cell_line"]``,
    and their features in ``obsm["X_features"]``.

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
            {"cell_line": pd.Categorical(cells.obs["cell_line_demuxlet"], _CELLBENCH_LINES)}, cells.obs_names
        )
        parts[technology] = cells
    cells = ad.concat(parts, label="technology", index_unique="-")

    wells = _read_counts("cellmix3")
    genes = cells.var_names.intersection(wells.var_names)
    wells = wells[wells.obs[_CELLBENCH_LINES].sum(axis=1) == _CELLS_PER_WELL, genes].copy()
    wells.obsm["sorted"] = wells.obs[_CELLBENCH_LINES] / _CELLS_PER_WELL
    wells.obs = wells.obs[[]]
    return cells[:, genes].copy(), wells


def interferon() -> AnnData:
    """Load blood cells of three donors, with and without interferon beta (Kang et al. 2018).

    The file is the subset of 100 genes in the R package distinct (GPL-3 or later). It needs the `data` extra.

    Returns
    -------
    9,517 cells. ``X`` is log-normalised, and the counts cannot be recovered from these 100 genes, so pass
    ``values="other"`` to ``prepare``. ``obs`` has ``"condition"``, ``"donor"`` and ``"cell_type"``.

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


def _read_old_h5ad(name: str) -> AnnData:
    path = fetch(name)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the file's old layout, which the user cannot change
        return ad.read_h5ad(path)


def _read_counts(name: str) -> AnnData:
    counts = pd.read_csv(fetch(f"{name}.count.csv.gz"))
    obs = pd.read_csv(fetch(f"{name}.metadata.csv.gz")).loc[counts.columns]
    return AnnData(sp.csr_matrix(counts.to_numpy(np.float32).T), obs, pd.DataFrame(index=counts.index))
