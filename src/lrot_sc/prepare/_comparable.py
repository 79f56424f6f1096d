"""Reads features for groups that will be compared, and holds an embedding against the genes that it stands for."""

import warnings
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import LazyMatrix, loaded
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import N_NEIGHBORS, PAIRED_CELLS
from lrot_sc._core.warnings import warn
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.prepare._expression import canonical, open_expression, rows_of
from lrot_sc.prepare._features import Features, FeatureSpec, read_features
from lrot_sc.prepare._fields import field, in_memory
from lrot_sc.prepare._separate import SEPARATE_FITS, are_separate_pcas, have_opposite_loadings
from lrot_sc.prepare._values import proven_kind
from lrot_sc.storage._groups import Groups

# What the difference between the groups is to the user: the answer, a part of it, or a batch effect.
Difference: TypeAlias = Literal["wanted", "part", "nuisance"]


def read_comparable_features(
    adata: AnnData,
    spec: FeatureSpec,
    groups: Groups,
    codes: Array,
    samples: Array,
    difference: Difference,
    **options: Any,
) -> Features:
    """Return `read_features` for the cells that have a group. A default embedding with a fault gives way to genes."""
    features = read_features(adata, spec, samples, **options)
    if features.projection is not None:
        if features.kind in ("mixed", "other") and options.get("stated") is None:
            _warn_of_mixed_kinds(adata, features, groups, codes)
        return features
    place = f"`adata.obsm[{features.location.key!r}]`"
    if are_separate_pcas(features.values, codes) or have_opposite_loadings(adata, features.values, codes):
        fault, advice, may_replace = SEPARATE_FITS, "Compute one PCA of all the cells together", True
    elif found := _fault_against_genes(adata, features, codes, samples, difference, options.get("stated")):
        fault, advice, may_replace = found
    else:
        return features
    if may_replace and spec is None and adata.X is not None and adata.n_vars:
        warn(f"{place} {fault} A joint PCA of `adata.X` is used instead. To insist, name it in `joint_attr`.")
        return read_comparable_features(adata, "X", groups, codes, samples, difference, **options)
    warn(f"{place} {fault} {advice}, or pass joint_attr='X'.")
    return features


def some_cells(adata: AnnData, rows: Array, layer: str | None = None) -> AnnData | None:
    """Return `.X` or a layer of some ascending rows in memory, or None if there is none or it is on disk in columns."""
    matrix = adata.X if layer is None else field(adata, "layers", layer)
    if matrix is None or not adata.n_vars or (getattr(matrix, "format", "") == "csc" and adata.isbacked):
        return None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")  # the user was told when the object was made
        return AnnData(canonical(loaded(matrix[rows])), var=in_memory(adata.var))


def _fault_against_genes(
    adata: AnnData, features: Features, codes: Array, samples: Array, difference: Difference, stated: str | None
) -> tuple[str, str, bool] | None:
    """Return what is wrong with an embedding, what to do, and whether the genes are surely the better features."""
    is_pca = features.location.key == "X_pca"
    if isinstance(features.values, LazyMatrix) or not (is_pca or difference == "wanted"):
        return None
    rows = np.flatnonzero(codes >= 0)
    rows = rows[sampled_rows(len(rows), PAIRED_CELLS)]
    # The user did not ask for `.X`, so what is wrong with it is no reason to stop, or to warn.
    with suppress(ValueError, TypeError), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (cells := some_cells(adata, rows)) is None:
            return None
        if is_pca and open_expression(cells, None, samples[rows], stated).unmeasured.any():
            fault = "rests on genes that some groups never measured, as after an outer join."
            return fault, "Compute it on the genes that all groups share", True
        embedding = features.values[rows]
        if difference == "nuisance" or _is_pca_of(cells, adata.varm.get("PCs"), embedding):
            return None
        genes = read_features(cells, "X", samples[rows], min(embedding.shape[1], 50), stated=stated).values
        (in_genes, noise), (in_embedding, _) = (_segregation(points, codes[rows]) for points in (genes, embedding))
        if in_genes - in_embedding > max(in_genes / 2, 5 * noise):
            fault = (
                "shows little of the difference between the groups that their genes show. An integration or batch "
                "correction has probably removed it."
            )
            return fault, "Use an embedding that was not corrected for these groups", difference == "wanted"
    return None


def _is_pca_of(cells: AnnData, loadings: Any, embedding: Array) -> bool:
    """Whether scanpy's stored loadings still give the embedding, which spares a closer look."""
    if not isinstance(loadings, np.ndarray) or loadings.shape[1] < embedding.shape[1]:
        return False
    errors = np.asarray(cells.X @ loadings[:, : embedding.shape[1]]) - embedding
    return bool(errors.var(0).sum() < 1e-4 * embedding.var(0).sum())


def _segregation(points: Array, codes: Array) -> tuple[float, float]:
    """Return how much more often than by chance a cell's neighbours are of its own group, and the standard error."""
    neighbors = nearest(points, points, N_NEIGHBORS + 1)[1][:, 1:].numpy()
    chance = (np.bincount(codes)[codes] - 1) / (len(codes) - 1)
    excess = (codes[neighbors] == codes[:, None]).mean(1) - chance
    return float(excess.mean()), float(excess.std() / np.sqrt(len(codes)))


def _warn_of_mixed_kinds(adata: AnnData, features: Features, groups: Groups, codes: Array) -> None:
    """Warn if the groups' values are of several kinds."""
    layer = features.location.layer
    matrix = adata.X if layer is None else field(adata, "layers", layer)
    if not (sp.issparse(matrix) or isinstance(matrix, np.ndarray)):
        return
    matrix = canonical(matrix)
    labels: dict[str, list[Any]] = {}
    for group in np.unique(codes[codes >= 0]):
        cells = rows_of(matrix, np.flatnonzero(codes == group)[:PAIRED_CELLS])
        # A few cells may have no value above 1, whatever their kind.
        if cells.max() > 1 and (reading := proven_kind(cells)) is not None:
            labels.setdefault(reading.kind, []).append(groups.labels[group])
    if len(labels) > 1:
        kinds = ", and that of ".join(
            f"{own} is {'raw counts' if kind == 'counts' else kind}" for kind, own in sorted(labels.items())
        )
        outcome = "they were brought onto one scale" if features.kind == "mixed" else "they cannot be compared"
        warn(f"The expression of {kinds}, so {outcome}. It is safer to give all of them in the same form.")
