"""Features that two AnnData objects have in common."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer
from lrot_sc.prepare._expression import log_normalised, logger, read_expression
from lrot_sc.prepare._features import FeatureSpec, locate, read_embedding
from lrot_sc.prepare._genes import find_genes, first_places, gene_names, plain_name
from lrot_sc.prepare._pca import principal_components


def shared_genes(first: AnnData, second: AnnData) -> tuple[Array, Array]:
    """Return the columns of the genes that both have, under the pair of name columns that matches most of them."""
    tables = [[first_places(map(plain_name, names)) for names in gene_names(adata)] for adata in (first, second)]
    ours, theirs = max(product(*tables), key=lambda pair: len(pair[0].keys() & pair[1].keys()))
    common = sorted(ours.keys() & theirs.keys(), key=ours.__getitem__)
    if not common:
        shown = [list(adata.var_names[:3]) for adata in (first, second)]
        raise ValueError(f"The two objects share no gene: one has {shown[0]}, ... and the other {shown[1]}, ...")
    logger.info("%d genes are shared, of %d and %d.", len(common), first.n_vars, second.n_vars)
    return np.array([ours[name] for name in common]), np.array([theirs[name] for name in common])


def read_shared_features(
    sides: tuple[AnnData, AnnData], spec: FeatureSpec, n_comps: int, held_out: Iterable[str] | None
) -> tuple[Array, dict[str, str], list[str] | None]:
    """Return features for the cells of both, where they came from, and the held-out genes that were found.

    An embedding is taken as it is. Expression gets one PCA of the shared genes; then each side is centred and scaled on
    its own, because two technologies differ in both.
    """
    where, used = locate(sides[0], spec), [np.ones(adata.n_obs, dtype=bool) for adata in sides]
    if where["attr"] == "obsm":
        if held_out is not None:
            raise ValueError(f"Genes cannot be held out of `obsm[{where['key']!r}]`. Pass joint_attr='X', or a layer.")
        parts = [read_embedding(adata, where["key"], cells) for adata, cells in zip(sides, used, strict=True)]
        if parts[0].shape[1] != parts[1].shape[1]:
            raise ValueError(f"`obsm[{where['key']!r}]` has {parts[0].shape[1]} and {parts[1].shape[1]} columns.")
        return np.concatenate(parts), where, None
    matrices = [read_expression(adata, where.get("key"), cells) for adata, cells in zip(sides, used, strict=True)]
    columns, names = shared_genes(*sides), None
    if held_out is not None:
        names, hidden = find_genes(sides[0], held_out, "held-out genes")
        kept = ~np.isin(columns[0], hidden)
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
