"""Adds up each unit's counts: the pseudobulk samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import dense_block
from lrot_sc.analysis._statistics.design import Design
from lrot_sc.prepare._depth import Measurements
from lrot_sc.prepare._expression import row_blocks


class Sums(NamedTuple):
    """Each field has a column for each gene."""

    observed: Array  # of each unit
    expected: Array  # of each unit, from its cells' depths and populations alone
    squares: Array  # of each side: the variance that its cells' scatter gives to its total

    @classmethod
    def joined(cls, parts: Sequence[Sums]) -> Sums:
        """Put the sums of several sets of genes side by side."""
        return cls(*(np.concatenate(own, axis=1) for own in zip(*parts, strict=True)))


def sums_of(cells: Measurements, design: Design, weights: Array, populations: Array) -> Sums:
    """Return the weighted sums, from one pass over the cells that have a weight."""
    rows = np.flatnonzero((weights > 0) & (design.units >= 0))
    if not len(rows):
        return Sums(*(np.zeros((count, cells.values.shape[1])) for count in (len(design.donors),) * 2 + (2,)))
    units, weights, depths = design.units[rows], weights[rows], cells.depths[rows]
    names, populations = np.unique(populations[rows], return_inverse=True)
    sides = design.is_second[units].astype(int)
    # A stratum is one population on one side.
    strata, n_strata, n_units = 2 * populations + sides, 2 * len(names), len(design.donors)

    # Each cell adds to its unit, to its stratum, and to its stratum's products with the depths.
    targets = np.c_[units, n_units + strata, n_units + n_strata + strata].ravel()
    entries = np.c_[weights, weights, weights**2 * depths].ravel(), targets, 3 * np.arange(len(rows) + 1)
    of_values = sp.csc_matrix(entries, (n_units + 2 * n_strata, len(rows)))
    of_squares = np.eye(2)[:, sides] * weights**2
    totals, squares = np.zeros((of_values.shape[0], cells.values.shape[1])), np.zeros((2, cells.values.shape[1]))
    for part in row_blocks(cells.values, len(rows)):
        block = cells.values[rows[part]].astype(np.float64)
        totals += dense_block(of_values[:, part].tocsr() @ block)
        squares += of_squares[:, part] @ squared(block)
    observed, of_strata, products = np.split(totals, [n_units, n_units + n_strata])

    # The squares about each stratum's own rate, with Bessel's correction.
    exposures = np.bincount(strata, weights * depths, n_strata)[:, None]
    rates = of_strata / np.maximum(exposures, 1e-300)
    explained = rates * (2 * products - rates * np.bincount(strata, (weights * depths) ** 2, n_strata)[:, None])
    scatter = squares - explained.reshape(len(names), 2, -1).sum(0)
    n_cells, n_rates = np.bincount(sides, minlength=2), (exposures > 0).reshape(-1, 2).sum(0)
    scatter = np.where(scatter > 1e-12 * squares, scatter, 0) * (n_cells / np.maximum(n_cells - n_rates, 1))[:, None]

    common_rates = (of_strata[::2] + of_strata[1::2]) / np.maximum(exposures[::2] + exposures[1::2], 1e-300)
    by_population = sp.coo_matrix((weights * depths, (units, populations)), (n_units, len(names))).toarray()
    return Sums(observed, by_population @ common_rates, scatter)


def squared(block: Any) -> Any:
    """Return the squares of a dense or sparse matrix's entries."""
    return block.power(2) if sp.issparse(block) else np.square(block)
