"""Puts the genes of two technologies on one scale, without assuming that they measured the same cell types.

Standardising each side on its own would also remove real differences in composition. So each gene of the target gets
the mean and spread that it has among the sources that the targets are matched with.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import dense_block, dense_tensor
from lrot_sc._core.memory import blocks
from lrot_sc.numerics.pca import principal_axes
from lrot_sc.prepare._expression import columns_of, each_block, rows_of
from lrot_sc.prepare._shared import Shared
from lrot_sc.solvers._soft.choice import correlations
from lrot_sc.solvers._soft.shares import shortened

# Means, spreads and principal axes are measured on this many cells of a side, and on the most variable genes.
_SAMPLE = 3000
_MOST_GENES = 2000
# Every fifth gene by variance is held out to choose on, up to a number that is cheap to store.
_HELD_OUT_STRIDE = 5
_MOST_HELD_OUT = 60
# These were tuned on the mapping and annotation data that the manual reports.
# Genes are divided by this power of their spread. At 0 the loud genes would rule, and at 1 the noisy ones.
_SPREAD_POWER = 0.5
# A target is matched with this many sources, and the matches are renewed this many times.
_MATCHES = 15
_ROUNDS = 3
# A larger correction must raise the held-out genes' mean correlation by this much.
_CLEARLY_BETTER = 0.01
# This share of the mean variance is added to each gene's, so that a nearly silent gene is not blown up.
_VARIANCE_FLOOR = 0.02
# Two sides are in other units if their overall spreads differ by more than this, as a logarithm.
_OTHER_UNITS = 0.7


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
    sources = _sample(x, np.arange(x.shape[0]), _SAMPLE, rng)
    members = [np.flatnonzero(batches == batch) for batch in np.unique(batches)]
    samples = [_sample(y, rows, _SAMPLE // 2, rng) for rows in members]
    matcher = _Matcher(sources, is_held, n_comps)
    corrections = [matcher.correction(sample) for sample in samples]

    corrected = [
        correct(sample[: _SAMPLE // len(samples) + 1]) for correct, sample in zip(corrections, samples, strict=True)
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
        values[offset + rows] = np.asarray(each_block(matrix[rows], project, all_axes.shape[1]))
    ends = np.cumsum([axes.shape[1] for axes in maps.values()])
    return {name: part.copy() for name, part in zip(maps, np.split(values, ends[:-1], axis=1), strict=True)}


def unshared_components(matrix: Any, n_comps: int) -> Array:
    """Return principal components of the genes that only the sources have."""
    rng = np.random.default_rng(0)
    matrix = columns_of(matrix, _variable_genes(matrix, rng))
    sample = _sample(matrix, np.arange(matrix.shape[0]), _SAMPLE, rng)
    axes = _axes(sample, torch.ones(sample.shape[1]), n_comps)
    return np.asarray(each_block(matrix, partial(_projected, _UNCHANGED, sample.mean(0), axes), axes.shape[1]))


def _projected(correct: Correction, origin: Tensor, axes: Tensor, cells: Any) -> Array:
    parts = blocks(cells.shape[0], 12 * cells.shape[1])
    return torch.cat([(correct(dense_tensor(cells[rows])) - origin) @ axes for rows in parts]).numpy()


class _Matcher:
    """Matches samples of targets with a sample of the sources, on the genes that are not held out."""

    def __init__(self, sources: Tensor, is_held: Tensor, n_comps: int) -> None:
        self._sources = sources
        self._is_held = is_held
        self._origin = sources.mean(0)
        self._axes = _axes(sources, ~is_held, n_comps)
        self._directions = self._directions_of(sources)

    def correction(self, targets: Tensor) -> Correction:
        """Return the least correction that no larger one clearly beats."""
        units = _like(targets.reshape(-1, 1), self._sources.reshape(-1, 1))
        # Other cell types alone change the overall mean and spread a little.
        is_alike = abs(float(units.scale.log())) < _OTHER_UNITS and abs(float(units.shift)) < float(self._sources.std())
        least = _UNCHANGED if is_alike else units
        matched = self._settled(targets, least)
        # This start takes the cell types of both sides to be the same.
        standardised = self._settled(targets, _like(targets, self._sources))
        # The standard error of a mean correlation. If the targets are all of one type, the scores are only that.
        noise = (len(targets) * max(int(self._is_held.sum()), 1)) ** -0.5
        margins = {least: 0.0, matched: noise, standardised: _CLEARLY_BETTER + 3 * noise}
        return max(margins, key=lambda correction: self._score(targets, correction) - margins[correction])

    def _settled(self, targets: Tensor, correction: Correction) -> Correction:
        for _ in range(_ROUNDS):
            votes = self._matches(correction(targets)).flatten().bincount(minlength=len(self._sources))
            correction = _like(targets, self._sources, votes.float())
        return correction

    def _score(self, targets: Tensor, correction: Correction) -> float:
        genes = self._is_held if self._is_held.any() else ~self._is_held
        predicted = self._sources[:, genes][self._matches(correction(targets))].mean(1)
        return float(correlations(predicted, targets[:, genes]).mean())

    def _matches(self, targets: Tensor) -> Tensor:
        count = min(_MATCHES, len(self._sources) // 10 + 1)
        return (self._directions_of(targets) @ self._directions.T).topk(count, sorted=False).indices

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
    return (places % _HELD_OUT_STRIDE == _HELD_OUT_STRIDE - 1) & (places < _HELD_OUT_STRIDE * _MOST_HELD_OUT)


def _variable_genes(x: Any, rng: np.random.Generator) -> Array:
    """Return the columns that vary most, in falling order of their variance."""
    sample = rows_of(x, np.sort(rng.permutation(x.shape[0])[:_SAMPLE]))
    parts = blocks(x.shape[1], 8 * sample.shape[0])
    sample = sample.tocsc() if sp.issparse(sample) else sample
    variances = np.concatenate([dense_block(sample[:, part]).var(0, dtype=np.float64) for part in parts])
    return np.argsort(-variances, kind="stable")[:_MOST_GENES]


def _sample(matrix: Any, rows: Array, size: int, rng: np.random.Generator) -> Tensor:
    ascending, places = np.unique(rng.permutation(rows)[:size], return_inverse=True)
    return dense_tensor(rows_of(matrix, ascending)[places])
