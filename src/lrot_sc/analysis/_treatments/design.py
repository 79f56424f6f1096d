"""The units of a comparison, and the contrast between them: paired, unpaired, or partly both.

statsmodels fits one outcome at a time, and has no test for a design that is partly paired. Here the contrast and its
residuals are two small matrices, which serve all genes at once.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array, shares
from lrot_sc.analysis._treatments.matching import Treated

# Without donors, each side's cells are dealt into this many units.
_PARTS = 30
# A sample of this many cells has half the weight of a huge one, whose variance is that between samples alone.
_HALF_WEIGHT = 50


class Contrast(NamedTuple):
    """For values with a row for each unit, the effect is ``weights @ values``.

    Its variance is the sum of squares of ``residuals @ values``, with the HC2 correction and the degrees of freedom of
    Bell and McCaffrey (2002).
    """

    weights: Array
    residuals: Array
    freedom: float


@dataclass(frozen=True)
class Design:
    """A unit is one donor's cells on one side."""

    members: sp.csr_matrix  # units x cells, with the controls first
    donors: Array  # of each unit
    is_treated: Array
    unit: str  # "donors" or "cells"

    @classmethod
    def of(cls, results: Treated, group: int, seed: int, kept: Array | None = None) -> Design:
        """Return the design of one condition, or of its `kept` cells. Cells are the units where donors cannot be."""
        sizes = results.record.sizes[0], results.record.sizes[group]
        is_treated = np.repeat([False, True], sizes)
        used = np.arange(sum(sizes)) if kept is None else np.flatnonzero(np.r_[np.ones(sizes[0], bool), kept])
        if results.has("batches"):
            donors = np.concatenate([results.cell_array("batches", own)[:, 0] for own in (0, group)]).astype(int)
            design = cls._with_units(donors, is_treated, used, "donors")
            if design.contrast(np.ravel(design.members.sum(1))) is not None:
                return design
        # The cells' ids, not their rows, decide the units, so that the order of the rows does not matter.
        ids = np.concatenate([results.store.slots[0].cells()[results.rows(own), 1] for own in (0, group)])
        parts = np.zeros(sum(sizes), int)
        rng = np.random.default_rng(seed)
        for side in (0, 1):
            own = used[is_treated[used] == side]
            parts[own[np.argsort(ids[own])]] = side * _PARTS + rng.permutation(len(own)) % _PARTS
        return cls._with_units(parts, is_treated, used, "cells")

    @classmethod
    def _with_units(cls, donors: Array, is_treated: Array, used: Array, unit: str) -> Design:
        keys, units = np.unique(2 * donors[used] + is_treated[used], return_inverse=True)
        members = sp.csr_matrix((np.ones(len(used)), (units, used)), (len(keys), len(donors)))
        return cls(members, keys // 2, keys % 2 == 1, unit)

    @property
    def covers(self) -> str:
        """What the intervals and tests take into account."""
        if self.unit == "donors":
            return "The intervals and tests cover the variation between donors."
        return (
            "The intervals and tests cover only the drawing of cells from these samples, not the variation between "
            "donors or replicates. For that, name at least two of them on each side in `batch_key`."
        )

    def means(self, weights: Array, values: Array) -> tuple[Array, Array]:
        """Return each unit's number of cells under these weights, and its mean of the values."""
        weighted = self.members @ sp.diags(weights)
        sizes = np.ravel(weighted.sum(1))
        return sizes, weighted @ values / np.maximum(sizes, 1e-12)[:, None]

    def contrast(self, sizes: Array) -> Contrast | None:
        """Return treated less control, given the units' numbers of cells. None if its variance cannot be estimated."""
        # A unit with less than half a cell has no mean.
        present = np.flatnonzero(sizes >= 0.5)
        variances = 1 / np.maximum(sizes, 0.5) + (self.unit == "donors") / _HALF_WEIGHT
        control, treated = present[~self.is_treated[present]], present[self.is_treated[present]]
        _, first, second = np.intersect1d(self.donors[control], self.donors[treated], return_indices=True)
        rows = np.eye(len(sizes))

        parts = []
        if len(first) >= 2:
            pair_variances = variances[control[first]] + variances[treated[second]]
            parts.append(_mean_of(rows[treated[second]] - rows[control[first]], pair_variances))
            control, treated = np.delete(control, first), np.delete(treated, second)
        if min(len(control), len(treated)) >= 2:
            before, after = (_mean_of(rows[side], variances[side]) for side in (control, treated))
            # Beside pairs, unpaired donors count a quarter: they differ by more than one donor's samples do.
            parts.append((after[0] - before[0], np.r_[before[1], after[1]], 4 * (before[2] + after[2])))
        if not parts:
            return None

        says = shares(np.array([1 / variance for _, _, variance in parts]), 0)
        weights = says @ np.array([own for own, _, _ in parts])
        residuals = np.concatenate([say * own for say, (_, own, _) in zip(says, parts, strict=True)])
        products = (residuals * variances) @ residuals.T
        return Contrast(weights, residuals, float(np.trace(products) ** 2 / np.square(products).sum()))


def _mean_of(observations: Array, variances: Array) -> tuple[Array, Array, float]:
    """Return the weighted mean of independent observations, its residuals, and its variance if these are theirs."""
    weights = 1 / variances / (1 / variances).sum()
    mean = weights @ observations
    return mean, (observations - mean) * (weights / np.sqrt(1 - weights))[:, None], float(1 / (1 / variances).sum())
