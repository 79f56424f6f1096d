"""What sequencing depth alone does to log-normalised expression.

The mean of a logarithm lies below the logarithm of the mean, the more so the fewer counts there are. So shallow spots
differ from deep ones of the same tissue.
"""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import gammaln

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.random import sampled_rows
from lrot_sc.prepare._expression import Expression, each_block, rows_of
from lrot_sc.prepare._projection import Projection
from lrot_sc.prepare._values import LogScale, Reading, molecules


def depths_over(expression: Expression, columns: Array) -> Array:
    """Return each cell's molecules of some genes."""
    is_counted = np.isin(np.arange(expression.matrix.shape[1]), columns).astype(np.float32)[:, None]
    return np.asarray(each_block(expression.matrix, partial(_depths, expression.reading, is_counted), 1))[:, 0]


def _depths(reading: Reading, is_counted: Array, cells: Any) -> Array:
    return molecules(reading, cells) @ is_counted


def without_depth(features: Array, projection: Projection, expression: Expression) -> tuple[Array, Array | None]:
    """Subtract the features that the average profile would have at each cell's depth. Also return the depths."""
    scale = projection.scale
    if not (expression.reading.has_amounts and scale.total and scale.genes.is_unique):
        return features, None
    depths = depths_over(expression, np.flatnonzero(~expression.unmeasured.any(0)))
    rates = scale.shares[scale.genes.get_indexer(projection.genes)]
    grid = np.geomspace(max(depths.min(), 1), max(depths.max(), 1) + 1, 16)
    expected = np.array([_mean_logarithm(rates, depth, scale.total) for depth in grid]) @ projection.loadings
    logs = np.log(np.maximum(depths, 1))
    bias = np.column_stack([np.interp(logs, np.log(grid), column) for column in expected.T])
    return (features - bias + bias.mean(0)).astype(np.float32), depths[:, None].astype(np.float32)


def change_by_depth(expression: Expression, scale: LogScale, first: Array, second: Array) -> Array:
    """Return how each gene's mean on the log scale would differ between some rows if only their depths did."""
    change = np.zeros(expression.matrix.shape[1], np.float32)
    if not expression.reading.has_amounts or not scale.total:
        return change
    counted = np.arange(len(change)) if scale.counted is None else scale.counted
    samples = [rows_of(expression.matrix, rows[sampled_rows(len(rows), 2000)]) for rows in (first, second)]
    sides = [molecules(expression.reading, cells)[:, counted] for cells in samples]
    # The rates are those that both sides have, so that a real change is not taken for one of depth.
    rates = np.minimum(*(shares(np.ravel(side.sum(0)), 0) for side in sides))
    for sign, side in zip((-1, 1), sides, strict=True):
        depths = np.quantile(np.ravel(side.sum(1)), [0.1, 0.3, 0.5, 0.7, 0.9]).clip(min=1)
        change[counted] += sign * np.mean([_mean_logarithm(rates, depth, scale.total) for depth in depths], 0)
    return change


def _mean_logarithm(rates: Array, depth: float, total: float) -> Array:
    """Return each gene's expected value for Poisson counts. With many, it is expanded about their mean."""
    counts = np.arange(40)[:, None]
    means = np.maximum(depth * rates, 1e-12)
    chances = np.exp(counts * np.log(means) - means - gammaln(counts + 1))
    expanded = np.log1p(rates * total) - (rates * total / (1 + rates * total)) ** 2 / (2 * means)
    return np.where(means < 15, (chances * np.log1p(counts * total / depth)).sum(0), expanded)
