"""How often `solve` raises an alarm: on real data, and on the same with the link broken.

It reads the files of `panel/`, beside the folder that LROT_SC_DATA names. They cannot be downloaded by a loader.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import anndata as ad
import numpy as np
import scipy.sparse as sp

import lrot_sc as lr
from benchmarks.common import header, local_file, row, run_sections

RNG = np.random.default_rng(0)


def read(name: str, **wanted: str) -> ad.AnnData:
    adata = ad.read_h5ad(local_file(f"panel/{name}.h5ad"))
    for column, value in wanted.items():
        adata = adata[adata.obs[column].astype(str) == value]
    adata = adata.copy()
    adata.uns.clear()
    return adata


def shuffled(adata: ad.AnnData, key: str) -> ad.AnnData:
    """Shuffle a column of `obs`, the rows of the places, or each column of `X` or of an embedding on its own."""
    adata = adata.copy()
    if key in adata.obs:
        adata.obs[key] = adata.obs[key].array[RNG.permutation(adata.n_obs)]
    elif key == "spatial":
        adata.obsm[key] = RNG.permutation(adata.obsm[key])
    elif key == "X":
        adata.X = RNG.permuted(adata.X.toarray() if sp.issparse(adata.X) else adata.X, axis=0)
    else:
        adata.obsm[key] = RNG.permuted(adata.obsm[key], axis=0)
    return adata


def cases() -> Iterator[tuple[str, ad.AnnData, str, Callable[[ad.AnnData], Any]]]:
    """Yield a name, the data, what to shuffle in them, and how to prepare them."""
    for name in ("time_worm", "time_bargaje", "clone_larry_lk"):
        adata = read(name)
        yield name, adata, "time", lambda a: lr.TemporalProblem(a).prepare("time", joint_attr=next(iter(a.obsm)))
    for name, key, control in (("time_kang", "time", "ctrl"), ("perturb_kang", "condition", "ctrl")):
        yield name, read(name), key, lambda a, key=key, control=control: lr.PerturbationProblem(a).prepare(key, control)
    for name in ("batch_pancreas", "batch_hipc"):
        yield name, read(name), "X", lambda a: lr.IntegrationProblem(a).prepare("batch", joint_attr="X")
    for name in ("cluster_pbmc3k", "cluster_zeisel"):
        yield name, read(name), "X_pca", lambda a: lr.GraphPartitionProblem(a).prepare(use_rep="X_pca")
    for name in ("space_heart", "space_starmap"):
        yield name, read(name), "spatial", lambda a: lr.SpatialAlignmentProblem(a).prepare(batch_key="section")

    def domains(adata: ad.AnnData) -> Any:
        return lr.GraphPartitionProblem(adata).prepare(use_rep="spatial", joint_attr="X" if adata.n_vars else "X_pca")

    for name in ("space_breast", "space_dlpfc_151510", "space_dlpfc_151671"):
        yield name, read(name), "spatial", domains
    for section in ("A1", "B1", "C1", "D1"):
        yield f"her2st {section}", read("space_her2st_a_to_d", section=section), "spatial", domains

    pairs = {name: (read(name, role="reference"), read(name, role="mixture")) for name in ("mix_cells", "mix_seqfish")}
    pairs["fly"] = read("cells_fly"), read("space_bdtnp")
    pairs["cortex"] = read("cells_snare_cortex"), read("space_starmap", section="BZ5")
    for name, (cells, spots) in pairs.items():
        yield name, spots, "X", lambda a, cells=cells: lr.MappingProblem(cells.copy(), a).prepare(spatial_key=None)


def alarms(device: str) -> None:
    header("data", "alarm as they are", "alarm when shuffled")
    found = []
    for name, adata, key, prepare in cases():
        found.append([])
        for version in (adata, shuffled(adata, key)):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                prepare(version).solve(device=device)
            found[-1].append(any(warning.category is lr.FailedCheckWarning for warning in caught))
        row(name, *found[-1])
    row(f"of {len(found)}", *np.sum(found, 0))


if __name__ == "__main__":
    run_sections(alarms)
