"""The units of a comparison, and the linear model and tests between them: paired, unpaired, or partly both.

statsmodels fits one outcome at a time. Here the model is a few small matrices, which serve all outcomes at once.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData
from scipy import special

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.sizes import N_FOLDS
from lrot_sc.io.fields import field, refuse_cells

# More labels than this are names of cells or of clones, not a covariate.
_MOST_LEVELS = 100
# A number's effect is a broken line through this many of its quantiles.
_KNOTS = 5
# A sample of this many cells has half the weight of a huge one, whose variance is that between samples alone.
_HALF_WEIGHT = 50
# Beside pairs, unpaired donors count this much less: they differ by more than one donor's samples do.
_UNPAIRED_VARIANCE = 4
# A cell has no counterpart if the other side has a smaller share of the cells that are like it.
_LEAST_OVERLAP = 0.01


def covariate_names(covariates: str | Iterable[str] | None) -> list[str]:
    """Return the argument `covariates` as a list."""
    if isinstance(covariates, str):
        return [covariates]
    names = [] if covariates is None else list(covariates) if isinstance(covariates, Iterable) else [covariates]
    if not all(isinstance(name, str) for name in names):
        raise TypeError("`covariates` must name columns of `adata.obs`. Put the values there first.")
    return names


def read_covariates(adata: AnnData, names: list[str], rows: Array) -> Array:
    """Return a column for each number, standardised, and one of zeros and ones for each label."""
    columns = [np.zeros((len(rows), 0))]
    for name in names:
        values = field(adata, "obs", name).iloc[rows]
        is_number = pd.api.types.is_numeric_dtype(values)
        is_faulty = np.zeros(adata.n_obs, bool)
        is_faulty[rows] = ~np.isfinite(values.to_numpy(float, na_value=np.nan)) if is_number else values.isna()
        refuse_cells(is_faulty, adata, f"The covariate `adata.obs[{name!r}]` has a missing or infinite value")
        if is_number:
            numbers = values.to_numpy(float)
            columns.append((numbers - numbers.mean()) / (numbers.std() or 1))
            continue
        codes, labels = pd.factorize(values, sort=True)
        if len(labels) > _MOST_LEVELS:
            raise ValueError(
                f"The covariate `adata.obs[{name!r}]` has {len(labels):,} labels, and at most {_MOST_LEVELS} can be "
                "adjusted for. If they are numbers, store them as numbers."
            )
        columns.append(np.eye(len(labels))[codes])
    return np.column_stack(columns)


def _varies_within(covariates: Array, samples: Array) -> Array:
    """Flag the columns that differ between the cells of some sample. The sample -1 is none."""
    rows = np.flatnonzero(samples >= 0)
    _, first, groups = np.unique(samples[rows], return_index=True, return_inverse=True)
    return (covariates[rows] != covariates[rows[first[groups]]]).any(0)


def spline_basis(covariates: Array) -> Array:
    """Return columns whose combinations are the broken lines in each covariate. Few values are fitted exactly."""
    columns = [np.zeros((len(covariates), 0))]
    for values in covariates.T:
        knots = np.unique(values)
        knots = knots if len(knots) <= _KNOTS else np.unique(np.quantile(knots, np.linspace(0, 1, _KNOTS)))
        columns += [np.interp(values, knots, heights) for heights in np.eye(len(knots))[1:]]
    return np.column_stack(columns)


class Contrast(NamedTuple):
    """The second side less the first. For values with a row for each unit, it is ``weights @ values``.

    Its variance is the sum of squares of ``residuals @ values``, with the HC2 correction and the degrees of freedom of
    Bell and McCaffrey (2002). The other fields are the model that this comes from, on the `used` units.
    """

    weights: Array
    residuals: Array
    freedom: float
    used: Array
    blocks: Array  # each has an intercept: 0 for all unpaired units, and a number from 1 for each pair
    members: Array  # the same as a matrix of units by blocks
    columns: Array  # the units' covariates, and last their side


@dataclass(frozen=True)
class Design:
    """A unit is one donor's cells on one side."""

    units: Array  # of each cell; -1 for one that is left out
    donors: Array  # of each unit
    is_second: Array  # of each unit
    covariates: Array  # of each cell
    has_donors: bool  # if not, the units are arbitrary parts of the sides

    @classmethod
    def of(cls, donors: Array, is_second: Array, covariates: Array, has_donors: bool) -> Design:
        """Return the design of some cells. One whose donor is -1 is left out."""
        units = np.full(len(donors), -1)
        keys, units[donors >= 0] = np.unique((2 * donors + is_second)[donors >= 0], return_inverse=True)
        return cls(units, keys // 2, keys % 2 == 1, covariates, has_donors)

    @property
    def about(self) -> dict[str, str]:
        """What a table of tests says of itself."""
        if self.has_donors:
            return {"resampled": "donors", "covers": "The intervals and tests cover the variation between donors."}
        covers = (
            "Cells were the unit: the intervals and tests cover only the sampling of cells, not the variation between "
            "donors or replicates. To cover that, give a `batch_key` with at least two of them on each side."
        )
        return {"resampled": "cells", "covers": covers}

    def with_covariates(self, columns: Array) -> Design:
        """Return the design with more covariates."""
        return replace(self, covariates=np.c_[self.covariates, columns])

    def sizes(self, weights: Array | None = None) -> Array:
        """Return each unit's number of cells, under these weights."""
        return np.bincount(self.units + 1, weights, len(self.donors) + 1)[1:].astype(float)

    def means(self, weights: Array, values: Array) -> Array:
        """Return each unit's weighted mean of the cells' values."""
        totals = summing(self.units, weights, len(self.donors)) @ values
        return totals / np.maximum(self.sizes(weights), 1e-12)[:, None]

    def contrast(self, sizes: Array) -> Contrast | None:
        """Return the model, given the units' numbers of cells. None if the sides cannot be compared."""
        used, blocks = self._blocks(sizes)
        if not len(used):
            return None
        intercepts = np.equal.outer(blocks, np.unique(blocks)).astype(float)
        columns = self._of_units[used]
        if columns.size:
            # What the blocks already explain, such as the sex of a paired donor, is no further covariate.
            axes, lengths, _ = np.linalg.svd(columns - intercepts @ np.linalg.pinv(intercepts) @ columns, False)
            columns = axes[:, lengths > 1e-4]
        columns = np.c_[columns, self.is_second[used]]
        model = np.c_[intercepts, columns]
        if np.linalg.matrix_rank(model, 1e-4) < model.shape[1] or len(used) < model.shape[1] + self.has_donors:
            return None

        variances = 1 / sizes[used] + self.has_donors / _HALF_WEIGHT
        variances *= np.where(blocks == 0, _UNPAIRED_VARIANCE, 1)
        solver = np.linalg.solve(model.T / variances @ model, model.T / variances)
        errors = np.eye(len(used)) - model @ solver
        errors *= (solver[-1] / np.sqrt(errors.diagonal().clip(min=1e-9)))[:, None]
        products = (errors * variances) @ errors.T
        freedom = float(np.trace(products) ** 2 / max(np.square(products).sum(), 1e-300))
        spread = np.eye(len(sizes))[used]
        return Contrast(solver[-1] @ spread, errors @ spread, freedom, used, blocks, intercepts, columns)

    def balanced(self, weights: Array, places: Array | None = None, depths: Array | float = 1.0) -> Array:
        """Return the cells' weights, lowered so that both sides have the same covariates and `places` on average.

        These are the overlap weights of Li, Morgan and Zaslavsky (2018): each cell counts by the chance, under a
        logistic regression, that one like it is on the other side. Cells count by their `depths`, as they do in a sum.
        """
        contrast = self.contrast(self.sizes(weights))
        if contrast is None:
            return weights
        # The means that must agree are those that the contrast takes.
        masses = weights * depths
        masses *= np.r_[np.abs(contrast.weights) / np.maximum(self.sizes(masses), 1e-12), 0][self.units]
        rows = np.flatnonzero(masses > 1e-9 * masses.max())
        features = spline_basis(self.covariates[rows][:, self._is_of_cells])
        features = features if places is None else np.c_[features, places[rows]]
        features = features[:, np.ptp(features, axis=0) > 1e-9]
        if not features.shape[1]:
            return weights
        is_second = self.is_second[self.units[rows]]
        features = (features - features.min(0)) / np.ptp(features, axis=0)
        chances = _logistic_chances(features, is_second, masses[rows] / masses[rows].mean())
        factors = np.zeros(len(weights))
        factors[rows] = 2 * np.abs(is_second - chances) * (np.minimum(chances, 1 - chances) > _LEAST_OVERLAP)
        return weights * factors

    @cached_property
    def _is_of_cells(self) -> Array:
        """Flag the covariates that vary within units. The others describe whole samples."""
        return _varies_within(self.covariates, self.units)

    @cached_property
    def _of_units(self) -> Array:
        """Each unit's values of the covariates that describe whole samples."""
        return self.means(np.ones(len(self.units)), self.covariates[:, ~self._is_of_cells])

    def _blocks(self, sizes: Array) -> tuple[Array, Array]:
        """Return the units that can be used, and their blocks. The variance of either kind needs two on each side."""
        # A unit with less than half a cell has no mean.
        present = np.flatnonzero(sizes >= 0.5)
        _, donors, counts = np.unique(self.donors[present], return_inverse=True, return_counts=True)
        is_paired = (counts[donors] == 2) & (np.sum(counts == 2) >= 2) & self.has_donors
        n_unpaired = np.bincount(self.is_second[present[~is_paired]], minlength=2).min()
        is_used = is_paired | (n_unpaired >= 1 + self.has_donors)
        return present[is_used], np.where(is_paired, donors + 1, 0)[is_used]


def _logistic_chances(features: Array, labels: Array, weights: Array) -> Array:
    """Fit a logistic regression by Newton's method. Setting up scikit-learn's takes longer than a type's test."""
    features = np.c_[features, np.ones(len(features))]
    slopes = np.zeros(features.shape[1])
    for _ in range(30):
        chances = special.expit(features @ slopes)
        # The weak penalty only keeps the fit finite where a kind of cell is on one side alone.
        gradient = (weights * (labels - chances)) @ features - 0.01 * slopes
        hessian = (features.T * weights * chances * (1 - chances)) @ features + 0.01 * np.eye(len(slopes))
        step = np.linalg.solve(hessian, gradient)
        slopes += step
        if step @ gradient < 1e-6:
            break
    return special.expit(features @ slopes)


def summing(labels: Array, weights: Array, count: int) -> sp.csr_matrix:
    """Return the matrix that takes the weighted sum of the cells of each label. The label -1 is none."""
    cells = np.flatnonzero((labels >= 0) & (weights != 0))
    return sp.csr_matrix((weights[cells], (labels[cells], cells)), (count, len(labels)))


class Estimate(NamedTuple):
    """Numbers, or arrays of them."""

    value: Array
    low: Array
    high: Array
    p_value: Array


def q_values(p_values: Array) -> Array:
    """Return Benjamini and Hochberg's false discovery rates. A missing p-value is no test."""
    from scipy.stats import false_discovery_control

    found = np.full(len(p_values), np.nan)
    is_tested = np.isfinite(p_values)
    if is_tested.any():
        found[is_tested] = false_discovery_control(p_values[is_tested])
    return found


def weighted_q_values(p_values: Array) -> Array:
    """Return false discovery rates over a whole table of groups by genes.

    A group in which many genes change gets a larger part of the allowed errors, and a quiet one a smaller. Each gene's
    weights come from the genes of the other folds (independent hypothesis weighting, Ignatiadis et al. 2016).
    """
    weights = np.ones(p_values.shape)
    folds = np.arange(p_values.shape[1]) % N_FOLDS
    for fold in range(N_FOLDS):
        others, n_tests = p_values[:, folds != fold], np.isfinite(p_values[:, folds == fold]).sum(1)
        # The share of small p-values, beside that of a hundred genes that do not change.
        rates = ((others < 0.01).sum(1) + 1) / (np.isfinite(others).sum(1) + 100)
        if n_tests.any():
            weights[:, folds == fold] = rates[:, None] / np.average(rates, weights=n_tests)
    return np.maximum(q_values((p_values / weights).clip(max=1).ravel()).reshape(p_values.shape), p_values)


def t_test(effects: Array, variances: Array, freedom: float | Array, level: float) -> Estimate:
    """Return Student's intervals and two-sided p-values."""
    errors = np.sqrt(np.maximum(variances, 1e-300))
    half = special.stdtrit(freedom, (1 + level) / 2) * errors
    return Estimate(effects, effects - half, effects + half, 2 * special.stdtr(freedom, -np.abs(effects) / errors))


def length_test(contrast: Contrast, means: Array, level: float) -> Estimate:
    """Return the length of the contrast of the units' `means`, less what their noise adds to it.

    With no effect, the squared length over the noise follows an F distribution. Its dimension is that of Huynh and
    Feldt (1976), since the features are correlated.
    """
    effect, residuals = contrast.weights @ means, contrast.residuals @ means
    freedom = contrast.freedom
    noise = max(np.square(residuals).sum(), 1e-300)
    naive = noise**2 / max(np.square(residuals @ residuals.T).sum(), 1e-300)
    dimension = np.clip(((freedom + 1) * naive - 2) / max(freedom - naive, 1e-9), 1, len(effect))
    square = effect @ effect
    p_value = special.fdtrc(dimension, dimension * freedom, square / noise)

    # The square varies by the noise times itself, and by the noise along the effect.
    unbiased = square - noise
    along = np.square(residuals @ effect).sum() / max(square, 1e-300)
    of_noise = 2 * noise**2 / dimension * (1 + 1 / freedom)
    of_effect = 4 * max(along, noise / dimension) * max(unbiased, 0)
    joint_freedom = (of_noise + of_effect) ** 2 / max(
        of_noise**2 / (dimension * freedom) + of_effect**2 / freedom, 1e-300
    )
    half = special.stdtrit(max(joint_freedom, freedom), (1 + level) / 2) * np.sqrt(of_noise + of_effect)
    low = unbiased - half if p_value < 1 - level else 0
    value, low, high = np.sqrt(np.maximum([unbiased, low, max(unbiased, 0) + half], 0))
    return Estimate(value, low, high, p_value)
