"""Reads the genes that two objects share, and corrects them for the difference between the technologies.

Standardising each side separately would also remove real differences in composition. So each gene of the targets gets
the mean and spread that it has among the sources that they are matched with. `Mixture` states the correction.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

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
from lrot_sc.io.components import LoggedCells, principal_components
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
from lrot_sc.io.features import FeatureSpec, Location, locate, read_embedding
from lrot_sc.io.genes import match_genes, shared_genes
from lrot_sc.io.values import Stated, in_best_form, stated_for
from lrot_sc.mapping.matching import normalize_lengths

# Every fifth gene by variance is held out to choose parameters on, up to a number that is cheap to store.
_MAX_HELD_OUT = 60
# The targets are scaled to at most this multiple of their median depth. Beyond it, the logarithm would turn their few
# counts into large differences.
_MAX_UPSCALING = 2

# The following were tuned on the mapping and annotation data that the manual reports.
# Genes are divided by this power of their spread. At 0 the highly expressed genes would dominate, and at 1 the noise.
_SPREAD_POWER = 0.5
# This share of the mean variance is added to each gene's, so that the noise of a rare gene is not amplified.
_VARIANCE_FLOOR = 0.02
# The matches and the correction are renewed this many times.
_N_ROUNDS = 3
# Two sides are of one technology if the squared distance between their matched means is less than this share of the
# variance. Halves of one data set have under 0.02, and two technologies over 0.1.
_SAME_TECHNOLOGY = 0.05
# The uncorrected matches are not trusted if they leave more than this share of the squared distance between the means.
_MAX_UNEXPLAINED = 1 / 3


@dataclass(frozen=True)
class SharedFeatures:
    """What two objects both measured: genes on a log scale, or an embedding."""

    values: tuple[Any, Any]  # genes that are too many for memory stay on disk, as a `LazyMatrix`
    location: Location
    held_out: list[str] | None  # the held-out genes that were found
    columns: Array | None = None  # of the genes in the first object; None for an embedding
    kinds: tuple[str, ...] = ()  # what each object's expression was read as
    depths: Array | None = None  # the molecules of the shared genes in the cells of both, if they are known

    def joint_features(self, n_comps: int) -> Array:
        """Return features for the cells of both.

        An embedding is taken as it is. Expression gets one PCA; then each side is centred and scaled separately,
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
        features, axes = principal_components(LoggedCells.of(joined), genes, ~genes, n_comps)
        if len(features) < sum(side.shape[0] for side in self.values):
            features = np.concatenate([np.asarray(each_block(side, axes, features.shape[1])) for side in self.values])
        for part in np.split(features, [self.values[0].shape[0]]):
            part -= part.mean(0)
            part /= np.sqrt(part.var(0).sum()) or 1
        return features

    def totals(self) -> Array:
        """Return a column with each cell's sum. Unlike the features, it does not depend on the order of the cells."""
        return np.concatenate([np.asarray(each_block(side, _row_sums, 1)) for side in self.values])


def _row_sums(cells: Any) -> Array:
    return np.asarray(cells.sum(1), np.float32).reshape(-1, 1)


def read_shared(
    sides: Sequence[AnnData], spec: FeatureSpec, held_out: Iterable[str] | None, stated: Stated, batches: Array
) -> SharedFeatures:
    """Read the embedding that `spec` names, or the genes that both objects measured and that are not held out.

    `batches` numbers the samples of the second object.
    """
    location = locate(sides[0], spec)
    used = [np.ones(adata.n_obs, dtype=bool) for adata in sides]
    if location.attr == "obsm":
        if held_out is not None:
            raise ValueError(f"Genes cannot be held out of `obsm[{location.key!r}]`. Pass joint_attr='X', or a layer.")
        parts = [read_embedding(adata, location.key, cells) for adata, cells in zip(sides, used, strict=True)]
        if parts[0].shape[1] != parts[1].shape[1]:
            raise ValueError(f"`obsm[{location.key!r}]` has {parts[0].shape[1]} and {parts[1].shape[1]} columns.")
        if are_separate_pcas(np.concatenate(parts), np.repeat([0, 1], [len(part) for part in parts])):
            warn(f"`obsm[{location.key!r}]` of the two objects {SEPARATE_FITS} Pass joint_attr='X' for a joint PCA.")
        return SharedFeatures((parts[0], parts[1]), location, None)
    samples = np.zeros(sides[0].n_obs, dtype=int), batches
    expressions = [
        open_expression(sides[side], location.layer, samples[side], stated_for(stated, side)) for side in (0, 1)
    ]
    columns, names, is_unmeasured = usable_genes(sides, expressions, location.layer, held_out)
    warn_of_unmeasured(sides[0], is_unmeasured[None])
    # Each side may have been normalised over other genes, so both get one total over those that they share. It is the
    # sources' median, unless that is far above the targets'.
    depths, total = None, 0.0
    if all(expression.reading.has_amounts for expression in expressions):
        parts = list(map(depths_over, expressions, columns))
        depths = np.concatenate(parts)
        source_depth, target_depth = (float(np.median(part[part > 0])) if part.any() else 0.0 for part in parts)
        total = min(source_depth, _MAX_UPSCALING * target_depth)
    first, second = (_on_log_scale(expressions[side], columns[side], total) for side in (0, 1))
    kinds = tuple(expression.reading.kind for expression in expressions)
    return SharedFeatures((first, second), location, names, columns[0], kinds, depths)


def _on_log_scale(expression: Expression, columns: Array, total: float) -> Any:
    """Return some columns on a log scale, in memory or on disk as they were."""
    genes = np.isin(np.arange(expression.matrix.shape[1]), columns)
    scale = expression.log_scale(np.arange(len(expression.samples)), genes, total)
    logged = each_block(columns_of(expression.matrix, columns), replace(scale, counted=None), len(columns))
    return logged if isinstance(logged, LazyMatrix) else in_best_form(logged)


class UsableGenes(NamedTuple):
    """The genes that both objects measured and that are not held out, and why the others are left out."""

    columns: tuple[Array, Array]  # in each object
    held_out: list[str] | None
    is_unmeasured: Array  # flags the first object's genes that both list, but only one measured


def usable_genes(
    sides: Sequence[AnnData], expressions: Sequence[Expression], layer: str | None, held_out: Iterable[str] | None
) -> UsableGenes:
    """Match the genes of the two objects."""
    first, second = shared_genes(sides[0], sides[1], layer)
    unmeasured = expressions[1].unmeasured[:, second].any(0)
    if all(expression.reading.kind != "other" for expression in expressions):
        # The two objects may be the halves of one outer join.
        samples = [sample_of(expression.matrix) for expression in expressions]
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
    is_unmeasured = np.isin(np.arange(sides[0].n_vars), first[unmeasured])
    first, second = first[~unmeasured], second[~unmeasured]
    if held_out is None:
        return UsableGenes((first, second), None, is_unmeasured)
    hidden = match_genes(sides[0], held_out, "held-out genes")
    kept = ~np.isin(first, np.concatenate(list(hidden.values())))
    if not kept.any():
        raise ValueError("All shared genes are held out.")
    return UsableGenes((first[kept], second[kept]), list(hidden), is_unmeasured)


@dataclass(frozen=True, eq=False)
class _GeneCorrection:
    """A scale and a shift for each gene."""

    scale: Tensor
    shift: Tensor

    def __call__(self, values: Tensor) -> Tensor:
        """Return the values as the sources' technology would have measured them."""
        return torch.addcmul(self.shift, values, self.scale)


_NO_CORRECTION = _GeneCorrection(torch.ones(1, device="cpu"), torch.zeros(1, device="cpu"))


def comparable_arrays(shared: SharedFeatures, batches: Array, n_comps: int) -> dict[str, Array]:
    """Return the corrected arrays "matched", "trial" and "held" of `PairedData`: the sources' rows, then the targets'.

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
    fitter = _CorrectionFitter(sources, is_held, n_comps)
    corrections = [fitter.fit(sample) for sample in samples]

    corrected = [
        correct(sample[: PAIRED_CELLS // len(samples) + 1])
        for correct, sample in zip(corrections, samples, strict=True)
    ]
    both = torch.cat([sources, *corrected])
    held = torch.eye(x.shape[1])[:, is_held if is_held.any() else ~is_held]
    maps = {
        "matched": _principal_map(both, torch.ones_like(is_held), n_comps),
        "trial": _principal_map(both, ~is_held, n_comps),
        "held": held,
    }
    origin = both.mean(0)
    all_axes = torch.cat(list(maps.values()), dim=1)
    values = np.empty((x.shape[0] + y.shape[0], all_axes.shape[1]), np.float32)
    parts = [(x, np.arange(x.shape[0]), 0, _NO_CORRECTION)]
    parts += [(y, rows, x.shape[0], correct) for rows, correct in zip(members, corrections, strict=True)]
    for matrix, rows, offset, correct in parts:
        project = partial(_projected, correct, origin, all_axes)
        cells = matrix if len(rows) == matrix.shape[0] else matrix[rows]
        values[offset + rows] = np.asarray(each_block(cells, project, all_axes.shape[1]))
    ends = np.cumsum([axes.shape[1] for axes in maps.values()])
    return {name: part.copy() for name, part in zip(maps, np.split(values, ends[:-1], axis=1), strict=True)}


def _projected(correct: _GeneCorrection, origin: Tensor, axes: Tensor, cells: Any) -> Array:
    # The correction is linear, so it goes into the axes, and the cells are read once.
    slopes, offsets = axes * correct.scale[:, None], (correct.shift - origin) @ axes
    parts = blocks(cells.shape[0], 12 * cells.shape[1])
    projected = in_blocks(lambda rows: torch.addmm(offsets, dense_tensor(cells[rows]), slopes), parts, CPU)
    return torch.cat(projected).numpy()


class _CorrectionFitter:
    """Fits a section's correction, by matching it with a sample of the sources on the genes that are not held out."""

    def __init__(self, sources: Tensor, is_held: Tensor, n_comps: int) -> None:
        self._sources = sources
        self._weights = _floored(sources.var(0, correction=0)) ** (-_SPREAD_POWER / 2)
        self._origin = sources.mean(0)
        self._axes = _principal_map(sources, ~is_held, n_comps)
        self._directions = self._directions_of(sources)

    def fit(self, targets: Tensor) -> _GeneCorrection:
        """Return the correction under which the targets have the mean and spread of the sources that they match.

        Other cell types alone also change a gene's mean. So nothing is corrected if the matched sources explain it.
        """
        correction = _match_moments(targets, self._sources, self._match_counts(targets))
        mean = targets.mean(0)
        unexplained, total = (
            ((other - mean) * self._weights).square().sum() for other in (correction(mean), self._origin)
        )
        if unexplained < _SAME_TECHNOLOGY * (self._sources * self._weights).var(0, correction=0).sum():
            return _NO_CORRECTION
        if unexplained > _MAX_UNEXPLAINED * total:
            # Start instead from the assumption that both sides hold the same types.
            correction = _match_moments(targets, self._sources)
        for _ in range(_N_ROUNDS):
            correction = _match_moments(targets, self._sources, self._match_counts(correction(targets)))
        return correction

    def _match_counts(self, targets: Tensor) -> Tensor:
        """Return how often each source is among a target's nearest."""
        # Of a small reference, a target takes at most a tenth, so that its matches are still of its own type.
        count = min(N_NEIGHBORS, len(self._sources) // 10 + 1)
        matches = (self._directions_of(targets) @ self._directions.T).topk(count, sorted=False).indices
        return matches.flatten().bincount(minlength=len(self._sources)).float()

    def _directions_of(self, cells: Tensor) -> Tensor:
        return normalize_lengths((cells - self._origin) @ self._axes, 1.0)


def _match_moments(targets: Tensor, sources: Tensor, weights: Tensor | None = None) -> _GeneCorrection:
    """Return the correction that gives each column of the targets the weighted sources' mean and spread."""
    weights = torch.ones(len(sources)) if weights is None else weights
    mean = weights @ sources / weights.sum()
    variance = weights @ (sources - mean).square() / weights.sum()
    scale = (_floored(variance) / _floored(targets.var(0, correction=0))).sqrt()
    return _GeneCorrection(scale, mean - scale * targets.mean(0))


def _floored(variances: Tensor) -> Tensor:
    return variances + (_VARIANCE_FLOOR * float(variances.mean()) or 1.0)


def _principal_map(cells: Tensor, genes: Tensor, n_comps: int) -> Tensor:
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
    """Flag the genes to hold out, of some that are in falling order of their variance."""
    ranks = torch.arange(n_genes)
    return (ranks % N_FOLDS == N_FOLDS - 1) & (ranks < N_FOLDS * _MAX_HELD_OUT)


def _variable_genes(x: Any, rng: np.random.Generator) -> Array:
    """Return the columns that vary most, in falling order of their variance."""
    sample = rows_of(x, np.sort(rng.permutation(x.shape[0])[:PAIRED_CELLS]))
    parts = blocks(x.shape[1], 8 * sample.shape[0])
    sample = sample.tocsc() if sp.issparse(sample) else sample
    variances = np.concatenate([dense_block(sample[:, part]).var(0, dtype=np.float64) for part in parts])
    return np.argsort(-variances, kind="stable")[:VARIABLE_GENES]


def _sample(matrix: Any, rows: Array, size: int, rng: np.random.Generator) -> Tensor:
    ascending, positions = np.unique(rng.permutation(rows)[:size], return_inverse=True)
    return dense_tensor(rows_of(matrix, ascending)[positions])
