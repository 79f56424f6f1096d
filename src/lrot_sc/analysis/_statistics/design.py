"""The units of a comparison, and the linear model between them: paired, unpaired, or partly both.

statsmodels fits one outcome at a time. Here the model is a few small matrices, which serve all outcomes at once.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import linalg, special

from lrot_sc._core.arrays import Array
from lrot_sc.prepare._covariates import spline_basis, varies_within

# A sample of this many cells has half the weight of a huge one, whose variance is that between samples alone.
_HALF_WEIGHT = 50
# Beside pairs, unpaired donors count this much less: they differ by more than one donor's samples do.
_UNPAIRED_VARIANCE = 4
# A cell has no counterpart if the other side has a smaller share of the cells that are like it.
_LEAST_OVERLAP = 0.01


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
            "Cells were the unit: the intervals and tests cover only the drawing of cells from these samples, not the "
            "variation between donors or replicates. For that, name at least two of them on each side in `batch_key`."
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
        of_units = self._of_units[used]
        # What the blocks already explain, such as the sex of a paired donor, is no further covariate.
        axes, lengths, _ = np.linalg.svd(of_units - intercepts @ np.linalg.pinv(intercepts) @ of_units, False)
        columns = np.c_[axes[:, lengths > 1e-4], self.is_second[used]]
        model = np.c_[intercepts, columns]
        if np.linalg.matrix_rank(model, 1e-4) < model.shape[1] or len(used) < model.shape[1] + self.has_donors:
            return None

        variances = 1 / sizes[used] + self.has_donors / _HALF_WEIGHT
        variances *= np.where(blocks == 0, _UNPAIRED_VARIANCE, 1)
        solver = linalg.solve(model.T / variances @ model, model.T / variances)
        errors = np.eye(len(used)) - model @ solver
        errors *= (solver[-1] / np.sqrt(errors.diagonal().clip(min=1e-9)))[:, None]
        products = (errors * variances) @ errors.T
        freedom = float(np.trace(products) ** 2 / max(np.square(products).sum(), 1e-300))
        spread = np.eye(len(sizes))[used]
        return Contrast(solver[-1] @ spread, errors @ spread, freedom, used, blocks, columns)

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
        return varies_within(self.covariates, self.units)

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
