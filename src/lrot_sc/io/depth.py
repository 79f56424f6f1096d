"""What sequencing depth alone does to log-normalised expression, and how it is taken out.

The mean of a logarithm lies below the logarithm of the mean, the more so the fewer counts there are. So shallow cells
and spots differ from deep ones of the same kind.
"""

from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.special import gammaln

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.lazy import dense_block
from lrot_sc._utils.sizes import MIN_CELLS_PER_STATE
from lrot_sc.io.expression import Expression, each_block, rows_of
from lrot_sc.io.features import Projection
from lrot_sc.io.values import LogScale, Reading, molecules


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


class Measurements(NamedTuple):
    """Some cells' values, in the form in which depth can be allowed for."""

    values: Any  # molecules; or values that are no amounts, measured from each gene's least
    depths: Array  # that each cell's molecules are in proportion to; 1 if they are not known
    are_counts: bool

    @classmethod
    def of(cls, expression: Expression, rows: Array) -> Self:
        """Read ascending rows. Normalised or logged values give back their molecules where they prove them."""
        reading, cells = expression.reading, rows_of(expression.matrix, rows)
        if not reading.has_amounts:
            if sp.issparse(cells) and cells.data.min(initial=0) >= 0:
                return cls(cells, np.ones(len(rows)), False)
            cells = dense_block(cells).astype(np.result_type(cells.dtype, np.float32))
            return cls(cells - cells.min(0), np.ones(len(rows)), False)
        counts = molecules(reading, cells)
        is_counted = (~expression.unmeasured.any(0)).astype(np.float32)
        depths = (counts @ is_counted).astype(np.float64)
        if not (reading.has_depth or expression.unmeasured.any()):
            # The user's normalisation may know more genes than these. It gave each molecule one over the depth.
            totals = reading.amounts(cells) @ is_counted
            depths = np.where(totals > 0, depths / np.maximum(totals, 1e-30), 0)
        return cls(counts, depths, True)

    def genes(self, columns: Array) -> Self:
        """Return some of the genes."""
        return self._replace(values=self.values[:, columns])

    def detected(self) -> Array:
        """Return each cell's number of detected genes."""
        return np.ravel((self.values > 0).sum(1))


def depth_proxy(detected: Array, n_genes: int) -> Array:
    """Return a column that follows the depth: the log of each cell's number of detected genes, as in MAST.

    Where most values are above their gene's least, as in cytometry, it does not, and there is no column.
    """
    return np.log1p(detected)[:, None] if 0 < detected.mean() < n_genes / 2 else np.zeros((len(detected), 0))


def kept_shares(depths: Array, samples: Array, populations: Array) -> Array:
    """Return the share of its molecules that each cell keeps, so that all samples are as deep as the shallowest.

    Cell types differ in size, so each population is compared with itself. A sample with few cells of a population is
    taken to be as deep there as it is elsewhere.
    """
    table = pd.DataFrame(
        {"sample": samples, "population": populations, "log": np.log(np.where(depths, depths, np.nan))}
    )
    grouped = table.groupby(["sample", "population"])["log"]
    shape = {"index": range(samples.max() + 1), "columns": range(populations.max() + 1)}
    sizes, means = (
        column.unstack().reindex(**shape).fillna(0).to_numpy() for column in (grouped.count(), grouped.mean())
    )
    of_samples = np.zeros((len(sizes), 1))
    for _ in range(10):
        of_populations = (shares(sizes, 0) * (means - of_samples)).sum(0)
        of_samples = (sizes * (means - of_populations)).sum(1, keepdims=True) / (sizes.sum(1, keepdims=True) + 1)
    logs = of_samples + (means - of_populations - of_samples) * sizes / (sizes + MIN_CELLS_PER_STATE)
    errors = np.nan_to_num((table["log"] - grouped.transform("mean")).std()) / np.sqrt(np.maximum(sizes, 1))
    # Thinning adds noise. So a few cells that seem shallow set no standard, and what may be chance is left alone.
    least = np.where(sizes > 0, logs + 2 * errors, np.inf).argmin(0), np.arange(sizes.shape[1])
    is_deeper = logs - logs[least] > 2.5 * np.hypot(errors, errors[least])
    standard = (shares(sizes * ~is_deeper, 0) * logs).sum(0)
    return np.exp(np.minimum(standard - logs, 0) * is_deeper)[samples, populations]


def thinned(scale: LogScale, cells: Any, kept: Array, rng: np.random.Generator, columns: Array | slice) -> Any:
    """Return some genes on the log scale, as if only a share of each cell's molecules had been sequenced."""
    reading = scale.reading
    amounts = scale.amounts(cells)[:, columns]
    counts = (reading.amounts(cells) if reading.kind == "counts" else molecules(reading, cells))[:, columns]
    counts = np.maximum(np.rint(counts.data), 1)
    chances = np.repeat(kept, np.diff(amounts.indptr))
    amounts.data *= rng.binomial(counts.astype(np.int64), chances) / (counts * chances)
    base = scale.base if scale.total else reading.base or scale.base
    amounts.data = np.log1p(amounts.data) / np.float32(np.log(base))
    return amounts


def _mean_logarithm(rates: Array, depth: float, total: float) -> Array:
    """Return each gene's expected value for Poisson counts. With many, it is expanded about their mean."""
    counts = np.arange(40)[:, None]
    means = np.maximum(depth * rates, 1e-12)
    chances = np.exp(counts * np.log(means) - means - gammaln(counts + 1))
    expanded = np.log1p(rates * total) - (rates * total / (1 + rates * total)) ** 2 / (2 * means)
    return np.where(means < 15, (chances * np.log1p(counts * total / depth)).sum(0), expanded)
