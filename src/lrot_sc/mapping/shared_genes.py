"""The genes that two objects share, on one scale whatever their technologies.

Puts the genes of two technologies on one scale, without assuming that they measured the same cell types.

Standardising each side on its own would also remove real differences in composition. So each gene of the target gets
the mean and spread that it has among the sources that the targets are matched with.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from anndata import AnnData
from torch import Tensor

from lrot_sc._utils.arrays import Array, sampled_rows
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.lazy import LazyMatrix, dense_block, dense_tensor
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.pca import principal_axes
from lrot_sc._utils.sizes import FITTED_CELLS, N_FOLDS, N_NEIGHBORS, PAIRED_CELLS, VARIABLE_GENES
from lrot_sc._utils.threads import in_blocks
from lrot_sc._utils.validation import check_integer, warn
from lrot_sc.io.comparable import SEPARATE_FITS, are_separate_pcas
from lrot_sc.io.depth import depths_over
from lrot_sc.io.expression import (
    MEASURED_KEY,
    NO_GENE_IN_COMMON,
    Expression,
    columns_of,
    detections,
    each_block,
    is_flagged,
    open_expression,
    rows_of,
    sample_of,
    warn_of_unmeasured,
    zero_genes,
)
from lrot_sc.io.features import FeatureSpec, Location, locate, principal_components, read_embedding
from lrot_sc.io.genes import match_genes, shared_genes
from lrot_sc.io.values import Stated, in_best_form, stated_for
from lrot_sc.mapping.matching import shortened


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


# Every fifth gene by variance is held out to choose on, up to a number that is cheap to store.
_MOST_HELD_OUT = 60
# These were tuned on the mapping and annotation data that the manual reports.
# Genes are divided by this power of their spread. At 0 the loud genes would rule, and at 1 the noisy ones.
_SPREAD_POWER = 0.5
# The matches are renewed this many times.
_ROUNDS = 3
# Two sides are of one technology if matching leaves less than this share of the variance between their means. Halves of
# one data set leave under 0.02, and two technologies over 0.1.
_SAME_TECHNOLOGY = 0.05
# This share of the mean variance is added to each gene's, so that a nearly silent gene is not blown up.
_VARIANCE_FLOOR = 0.02


@dataclass(frozen=True, eq=False)
class Correction:
    """A scale and a shift for each gene."""

    scale: Tensor
    shift: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        """Return the values as the sources' technology would have measured them."""
        return torch.addcmul(self.shift, values, self.scale)


_UNCHANGED = Correction(torch.ones(1, device="cpu"), torch.zeros(1, device="cpu"))


def comparable_arrays(shared: Shared, batches: Array, n_comps: int) -> dict[str, Array]:
    """Return, for the sources and then the targets, features to match on, and features and genes to choose on.

    `batches` numbers the targets' sections, each of which gets its own correction.
    """
    if shared.columns is None:
        return _from_embedding(*shared.values)
    rng = np.random.default_rng(0)
    x, y = shared.values
    genes = _variable_genes(x, rng)
    x, y = columns_of(x, genes), columns_of(y, genes)
    is_held = _held_out(x.shape[1])
    sources = _sample(x, np.arange(x.shape[0]), PAIRED_CELLS, rng)
    members = [np.flatnonzero(batches == batch) for batch in np.unique(batches)]
    samples = [_sample(y, rows, PAIRED_CELLS // 2, rng) for rows in members]
    matcher = _Matcher(sources, is_held, n_comps)
    corrections = [matcher.correction(sample) for sample in samples]

    corrected = [
        correct(sample[: PAIRED_CELLS // len(samples) + 1])
        for correct, sample in zip(corrections, samples, strict=True)
    ]
    both = torch.cat([sources, *corrected])
    held = torch.eye(x.shape[1])[:, is_held if is_held.any() else ~is_held]
    maps = {
        "matched": _axes(both, torch.ones_like(is_held), n_comps),
        "trial": _axes(both, ~is_held, n_comps),
        "held": held,
    }
    origin = both.mean(0)
    all_axes = torch.cat(list(maps.values()), dim=1)
    values = np.empty((x.shape[0] + y.shape[0], all_axes.shape[1]), np.float32)
    parts = [(x, np.arange(x.shape[0]), 0, _UNCHANGED)]
    parts += [(y, rows, x.shape[0], correct) for rows, correct in zip(members, corrections, strict=True)]
    for matrix, rows, offset, correct in parts:
        project = partial(_projected, correct, origin, all_axes)
        cells = matrix if len(rows) == matrix.shape[0] else matrix[rows]
        values[offset + rows] = np.asarray(each_block(cells, project, all_axes.shape[1]))
    ends = np.cumsum([axes.shape[1] for axes in maps.values()])
    return {name: part.copy() for name, part in zip(maps, np.split(values, ends[:-1], axis=1), strict=True)}


def _projected(correct: Correction, origin: Tensor, axes: Tensor, cells: Any) -> Array:
    # The correction is linear, so it goes into the axes, and the cells are read once.
    slopes, offsets = axes * correct.scale[:, None], (correct.shift - origin) @ axes
    parts = blocks(cells.shape[0], 12 * cells.shape[1])
    projected = in_blocks(lambda rows: torch.addmm(offsets, dense_tensor(cells[rows]), slopes), parts, CPU)
    return torch.cat(projected).numpy()


class _Matcher:
    """Matches samples of targets with a sample of the sources, on the genes that are not held out."""

    def __init__(self, sources: Tensor, is_held: Tensor, n_comps: int) -> None:
        self._sources = sources
        self._weights = _floored(sources.var(0, correction=0)) ** (-_SPREAD_POWER / 2)
        self._origin = sources.mean(0)
        self._axes = _axes(sources, ~is_held, n_comps)
        self._directions = self._directions_of(sources)

    def correction(self, targets: Tensor) -> Correction:
        """Return the correction under which the targets have the mean and spread of the sources that they match.

        Other cell types alone also change a gene's mean. So nothing is corrected if the matched sources explain it.
        """
        correction = _like(targets, self._sources, self._votes(targets))
        mean = targets.mean(0)
        unexplained, whole = (((own - mean) * self._weights).square().sum() for own in (correction(mean), self._origin))
        if unexplained < _SAME_TECHNOLOGY * (self._sources * self._weights).var(0, correction=0).sum():
            return _UNCHANGED
        if unexplained > whole / 3:
            # These matches explain little, so they are worthless. Both sides are first taken to hold the same types.
            correction = _like(targets, self._sources)
        for _ in range(_ROUNDS):
            correction = _like(targets, self._sources, self._votes(correction(targets)))
        return correction

    def _votes(self, targets: Tensor) -> Tensor:
        """Return how often each source is among a target's nearest."""
        count = min(N_NEIGHBORS, len(self._sources) // 10 + 1)
        matches = (self._directions_of(targets) @ self._directions.T).topk(count, sorted=False).indices
        return matches.flatten().bincount(minlength=len(self._sources)).float()

    def _directions_of(self, cells: Tensor) -> Tensor:
        return shortened((cells - self._origin) @ self._axes, 1.0)


def _like(targets: Tensor, sources: Tensor, weights: Tensor | None = None) -> Correction:
    """Return the correction that gives each column of the targets the weighted sources' mean and spread."""
    weights = torch.ones(len(sources)) if weights is None else weights
    mean = weights @ sources / weights.sum()
    wanted = weights @ (sources - mean).square() / weights.sum()
    scale = (_floored(wanted) / _floored(targets.var(0, correction=0))).sqrt()
    return Correction(scale, mean - scale * targets.mean(0))


def _floored(variances: Tensor) -> Tensor:
    return variances + (_VARIANCE_FLOOR * float(variances.mean()) or 1.0)


def _axes(cells: Tensor, genes: Tensor, n_comps: int) -> Tensor:
    """Return the matrix from centred genes to principal components with a total variance of 1. It uses only `genes`."""
    weights = genes * _floored(cells.var(0, correction=0)) ** (-_SPREAD_POWER / 2)
    _, axes, variances = principal_axes(cells * weights, min(n_comps, *cells.shape))
    return weights[:, None] * axes / (float(variances.sum()) ** 0.5 or 1)


def _from_embedding(x: Array, y: Array) -> dict[str, Array]:
    """Take an embedding as comparable, since the user made it for both. Its columns stand in for genes."""
    both = np.concatenate([x, y], dtype=np.float64)
    both -= both.mean(0)
    both = (both / (np.sqrt(both.var(0).sum()) or 1)).astype(np.float32)
    is_held = _held_out(both.shape[1]).numpy()
    return {"matched": both, "trial": both[:, ~is_held], "held": both[:, is_held] if is_held.any() else both}


def _held_out(n_genes: int) -> Tensor:
    places = torch.arange(n_genes)
    return (places % N_FOLDS == N_FOLDS - 1) & (places < N_FOLDS * _MOST_HELD_OUT)


def _variable_genes(x: Any, rng: np.random.Generator) -> Array:
    """Return the columns that vary most, in falling order of their variance."""
    sample = rows_of(x, np.sort(rng.permutation(x.shape[0])[:PAIRED_CELLS]))
    parts = blocks(x.shape[1], 8 * sample.shape[0])
    sample = sample.tocsc() if sp.issparse(sample) else sample
    variances = np.concatenate([dense_block(sample[:, part]).var(0, dtype=np.float64) for part in parts])
    return np.argsort(-variances, kind="stable")[:VARIABLE_GENES]


def _sample(matrix: Any, rows: Array, size: int, rng: np.random.Generator) -> Tensor:
    ascending, places = np.unique(rng.permutation(rows)[:size], return_inverse=True)
    return dense_tensor(rows_of(matrix, ascending)[places])
