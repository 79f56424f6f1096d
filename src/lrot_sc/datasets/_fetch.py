"""Finds or downloads the public files, each pinned to a commit and a checksum."""

import os
from functools import partial
from pathlib import Path

from lrot_sc._core.retry import retrying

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


def fetch(name: str) -> Path:
    """Return a file from the folder that ``LROT_SC_DATA`` names, which may be read-only, or else from the cache."""
    import pooch

    url, checksum = _FILES[name]
    folder = os.environ.get("LROT_SC_DATA")
    if folder and (path := Path(folder).expanduser() / name).exists():
        if pooch.file_hash(str(path)) != checksum:
            raise ValueError(f"{path} is not the published file: its checksum differs. Delete it to download it again.")
        return path
    try:
        return Path(retrying(partial(pooch.retrieve, url, f"sha256:{checksum}", name, pooch.os_cache("lrot-sc"))))
    except OSError as error:
        raise OSError(
            f"{name} could not be downloaded from {url} ({type(error).__name__}). Without a network, put it in a "
            "folder and name that in the environment variable LROT_SC_DATA."
        ) from error
