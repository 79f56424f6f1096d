"""Features that two AnnData objects have in common."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer
from lrot_sc._core.warnings import warn
from lrot_sc.prepare._comparable import SEPARATE_FITS, are_separate_pcas
from lrot_sc.prepare._expression import log_normalised, read_expression
from lrot_sc.prepare._features import FeatureSpec, Location, locate, read_embedding
from lrot_sc.prepare._genes import match_genes, shared_genes
from lrot_sc.prepare._pca import principal_components


def read_shared_features(
    sides: Sequence[AnnData], spec: FeatureSpec, n_comps: int, held_out: Iterable[str] | None
) -> tuple[Array, Location, list[str] | None]:
    """Return features for the cells of both, where they came from, and the held-out genes that were found.

    An embedding is taken as it is. Expression gets one PCA of the shared genes; then each side is centred and scaled on
    its own, because two technologies differ in both.
    """
    where = locate(sides[0], spec)
    used = [np.ones(adata.n_obs, dtype=bool) for adata in sides]
    if where.attr == "obsm":
        if held_out is not None:
            raise ValueError(f"Genes cannot be held out of `obsm[{where.key!r}]`. Pass joint_attr='X', or a layer.")
        parts = [read_embedding(adata, where.key, cells) for adata, cells in zip(sides, used, strict=True)]
        if parts[0].shape[1] != parts[1].shape[1]:
            raise ValueError(f"`obsm[{where.key!r}]` has {parts[0].shape[1]} and {parts[1].shape[1]} columns.")
        joined = np.concatenate(parts)
        if are_separate_pcas(joined, np.repeat([0, 1], [len(part) for part in parts])):
            warn(f"`obsm[{where.key!r}]` of the two objects {SEPARATE_FITS} Pass joint_attr='X' for a joint PCA.")
        return joined, where, None
    matrices = [read_expression(adata, where.layer, cells) for adata, cells in zip(sides, used, strict=True)]
    columns = shared_genes(sides[0], sides[1], where.layer)
    names = None
    if held_out is not None:
        hidden = match_genes(sides[0], held_out, "held-out genes")
        names = list(hidden)
        kept = ~np.isin(columns[0], np.concatenate(list(hidden.values())))
        if not kept.any():
            raise ValueError("All shared genes are held out.")
        columns = columns[0][kept], columns[1][kept]
    first, target_sum = log_normalised(matrices[0][:, columns[0]])
    second, _ = log_normalised(matrices[1][:, columns[1]], target_sum)
    joined = (
        sp.vstack([sp.csr_matrix(first), sp.csr_matrix(second)], "csr")
        if sp.issparse(first) or sp.issparse(second)
        else np.vstack([first, second])
    )
    features, _ = principal_components(joined, columns[0], None, check_integer("n_comps", n_comps, at_least=1))
    for part in np.split(features, [sides[0].n_obs]):
        part -= part.mean(0)
        part /= np.sqrt(part.var(0).sum()) or 1
    return features, where, names
