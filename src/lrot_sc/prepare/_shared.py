"""Features that two AnnData objects have in common."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import FITTED_CELLS
from lrot_sc._core.warnings import warn
from lrot_sc.prepare._depth import depths_over
from lrot_sc.prepare._expression import (
    MEASURED_KEY,
    NO_GENE_IN_COMMON,
    Expression,
    columns_of,
    each_block,
    is_flagged,
    open_expression,
    rows_of,
    sample_of,
    warn_of_unmeasured,
)
from lrot_sc.prepare._features import FeatureSpec, Location, locate, read_embedding
from lrot_sc.prepare._genes import match_genes, shared_genes
from lrot_sc.prepare._measured import detections, zero_genes
from lrot_sc.prepare._pca import principal_components
from lrot_sc.prepare._separate import SEPARATE_FITS, are_separate_pcas
from lrot_sc.prepare._values import Stated, in_best_form, stated_for


@dataclass(frozen=True)
class Shared:
    """What two objects both measured: genes on a log scale, or an embedding."""

    values: tuple[Any, Any]  # genes that are too many for memory stay on disk, as a `LazyMatrix`
    location: Location
    held_out: list[str] | None  # the held-out genes that were found
    columns: Array | None = None  # of the genes in the first object; None for an embedding
    kinds: tuple[str, ...] = ()  # what each object's expression was read as
    depths: Array | None = None  # the molecules of the shared genes in the cells of both, if they are known

    def joint_features(self, n_comps: int) -> Array:
        """Return features for the cells of both.

        An embedding is taken as it is. Expression gets one PCA; then each side is centred and scaled on its own,
        because two technologies differ in both.
        """
        if self.columns is None:
            return np.concatenate(self.values)
        samples = [rows_of(side, sampled_rows(side.shape[0], FITTED_CELLS // 2)) for side in self.values]
        if any(map(sp.issparse, samples)):
            joined = sp.vstack([sp.csr_matrix(sample) for sample in samples], "csr")
        else:
            joined = np.vstack(samples)
        genes = np.ones(len(self.columns), dtype=bool)
        n_comps = check_integer("n_comps", n_comps, at_least=1)
        features, axes = principal_components(in_best_form(joined), genes, ~genes, n_comps)
        if len(features) < sum(side.shape[0] for side in self.values):
            features = np.concatenate([np.asarray(each_block(side, axes, features.shape[1])) for side in self.values])
        for part in np.split(features, [self.values[0].shape[0]]):
            part -= part.mean(0)
            part /= np.sqrt(part.var(0).sum()) or 1
        return features


def read_shared(
    sides: Sequence[AnnData], spec: FeatureSpec, held_out: Iterable[str] | None, stated: Stated, batches: Array
) -> Shared:
    """Read the embedding that `spec` names, or the genes that both objects measured and that are not held out.

    `batches` numbers the samples of the second object.
    """
    where = locate(sides[0], spec)
    used = [np.ones(adata.n_obs, dtype=bool) for adata in sides]
    if where.attr == "obsm":
        if held_out is not None:
            raise ValueError(f"Genes cannot be held out of `obsm[{where.key!r}]`. Pass joint_attr='X', or a layer.")
        parts = [read_embedding(adata, where.key, cells) for adata, cells in zip(sides, used, strict=True)]
        if parts[0].shape[1] != parts[1].shape[1]:
            raise ValueError(f"`obsm[{where.key!r}]` has {parts[0].shape[1]} and {parts[1].shape[1]} columns.")
        if are_separate_pcas(np.concatenate(parts), np.repeat([0, 1], [len(part) for part in parts])):
            warn(f"`obsm[{where.key!r}]` of the two objects {SEPARATE_FITS} Pass joint_attr='X' for a joint PCA.")
        return Shared((parts[0], parts[1]), where, None)
    samples = np.zeros(sides[0].n_obs, dtype=int), batches
    both = [open_expression(sides[side], where.layer, samples[side], stated_for(stated, side)) for side in (0, 1)]
    columns, names = visible_genes(sides, both, where.layer, held_out)
    # Each side may have been normalised over other genes, so both get one total over those that they share. It is the
    # sources', unless that is far above the targets': the logarithm would turn their few counts into large differences.
    depths, total = None, 0.0
    if all(own.reading.has_amounts for own in both):
        parts = list(map(depths_over, both, columns))
        depths = np.concatenate(parts)
        ours, theirs = (float(np.median(own[own > 0])) if own.any() else 0.0 for own in parts)
        total = min(ours, 2 * theirs)
    first, second = (_on_log_scale(expression, own, total) for expression, own in zip(both, columns, strict=True))
    return Shared((first, second), where, names, columns[0], tuple(own.reading.kind for own in both), depths)


def _on_log_scale(expression: Expression, columns: Array, total: float) -> Any:
    """Return some columns on a log scale, in memory or on disk as they were."""
    genes = np.isin(np.arange(expression.matrix.shape[1]), columns)
    scale = expression.log_scale(np.arange(len(expression.samples)), genes, total)
    logged = each_block(columns_of(expression.matrix, columns), replace(scale, counted=None), len(columns))
    return logged if isinstance(logged, LazyMatrix) else in_best_form(logged)


def visible_genes(
    sides: Sequence[AnnData], both: Sequence[Expression], layer: str | None, held_out: Iterable[str] | None
) -> tuple[tuple[Array, Array], list[str] | None]:
    """Return each object's columns of the genes that both measured and that are not held out, and those held out."""
    first, second = shared_genes(sides[0], sides[1], layer)
    unmeasured = both[1].unmeasured[:, second].any(0)
    if all(own.reading.kind != "other" for own in both):
        # The two objects may be the halves of one outer join.
        samples = [sample_of(own.matrix) for own in both]
        detected = [
            detections(cells, np.zeros(cells.shape[0], dtype=int), 1)[0, columns]
            for cells, columns in zip(samples, (first, second), strict=True)
        ]
        is_stated = is_flagged(sides[0], MEASURED_KEY)[first] | is_flagged(sides[1], MEASURED_KEY)[second]
        unmeasured |= (
            zero_genes(np.array(detected), np.array([cells.shape[0] for cells in samples])).any(0) & ~is_stated
        )
    if unmeasured.all():
        raise ValueError(NO_GENE_IN_COMMON)
    warn_of_unmeasured(sides[0], np.isin(np.arange(sides[0].n_vars), first[unmeasured])[None])
    first, second = first[~unmeasured], second[~unmeasured]
    if held_out is None:
        return (first, second), None
    hidden = match_genes(sides[0], held_out, "held-out genes")
    kept = ~np.isin(first, np.concatenate(list(hidden.values())))
    if not kept.any():
        raise ValueError("All shared genes are held out.")
    return (first[kept], second[kept]), list(hidden)
