"""Tests each gene's sums for a difference between the sides.

Counts follow the quasi-likelihood model of edgeR (Lund et al. 2012). For a unit u,

    log mean_u = log expected_u + intercept of its block + covariates_u @ slopes + effect * side_u,
    variance_u = s^2 * (burst * mean_u + dispersion * mean_u^2).

`expected` is the offset, and holds the depth. `burst` is the gene's variance over its mean between cells, which is 1
for Poisson counts. The `dispersion` between units is common to all genes. Each gene's own factor s^2 has a prior from
all genes, as in limma (Smyth 2004), and the p-value of the likelihood ratio is averaged over its posterior. Without
donors, only the cells' scatter is known: the dispersion is 0, and s^2 is 1.

Values that are not counts follow the same model without the logarithm. Their variance does not depend on the mean.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy import special

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.lazy import dense_block
from lrot_sc.base.design import Contrast, Design, Estimate
from lrot_sc.io.depth import Measurements
from lrot_sc.io.expression import row_blocks

# A gene is tested if its total is as precise as a Poisson count of this many, as in edgeR's filter.
_LEAST_COUNT = 10
# With fewer genes, nothing is known of what most genes do.
_LEAST_GENES = 20
# The dispersion is estimated on this many genes: those with the most counts, where it shows best.
_DISPERSION_GENES = 200
# Units differ by at least 3%. Each gene's own dispersion is a multiple of the common one, which so must not be 0.
_LEAST_DISPERSION = 1e-3
# A prior is fitted to about this many genes or more, and to a few imagined ones with widely spread dispersions.
_GENES_PER_PRIOR = 400
_BROAD_GENES = 5
_BROAD_SCALE = 1.3
# Genes whose log fold change is more precise than this count alike towards a sample's depth.
_PRECISE_ENOUGH = 0.1


class Sums(NamedTuple):
    """Each field has a column for each gene."""

    observed: Array  # of each unit
    expected: Array  # of each unit, from its cells' depths and populations alone
    squares: Array  # of each side: the variance that its cells' scatter gives to its total

    @classmethod
    def joined(cls, parts: Sequence[Sums]) -> Sums:
        """Put the sums of several sets of genes side by side."""
        return cls(*(np.concatenate(field, axis=1) for field in zip(*parts, strict=True)))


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


def compare_genes(
    sums: Sums, design: Design, sizes: Array, are_counts: bool, level: float, extra: Array | None = None
) -> Estimate:
    """Return each gene's effect: a natural log fold change for counts, and else a difference. NaN is no test.

    `sizes` are the units' weighted numbers of cells. `extra` is a further variance of each effect.
    """
    found = np.full((4, sums.observed.shape[1]), np.nan)
    contrast = design.contrast(sizes)
    if contrast is None:
        return Estimate(*found)
    scatter = sums.squares.sum(0)
    precise_counts = np.square(sums.observed.sum(0)) / np.where(scatter > 0, scatter, np.inf)
    genes = np.flatnonzero(precise_counts >= _LEAST_COUNT)
    if not len(genes):
        return Estimate(*found)

    totals = sums.observed[:, genes].sum(0)
    # Unlike indexing, `take` keeps each unit's row contiguous, so that sums over the units are quick.
    sums = Sums(*(field.take(genes, 1) for field in sums))
    model = _of_counts(sums, design, contrast) if are_counts else _of_values(sums, design, contrast, sizes)
    if design.has_donors:
        model = model.with_dispersion(np.argsort(-totals, kind="stable")[:_DISPERSION_GENES])
    fit = model.fit(contrast.columns)
    deviances = model.deviances(fit.means)
    gains = np.maximum(model.deviances(model.estimate(contrast.columns[:, :-1])[0]) - deviances, 0)
    if design.has_donors:
        freedoms = fit.freedoms.sum(0)
        estimates = np.maximum(deviances - model.deviances(model.values), 0) / np.maximum(freedoms, 1e-9)
        factors, chances = _posterior(estimates, freedoms, fit.share_of_cells, totals)
    else:
        factors, chances = np.ones((2, 1, len(genes)))
    if extra is not None:
        factors = factors + extra[genes] / fit.variances
    scores = -np.sqrt(gains / factors)
    tails = special.ndtr(scores) if design.has_donors else special.stdtr(max(sizes.min() - 1, 1), scores)
    p_values = 2 * (chances * tails).sum(0)
    errors = np.sqrt(fit.variances * (chances * factors).sum(0))
    found[:, genes] = fit.effects, *_interval(fit.effects, errors, p_values, level), p_values.clip(max=1)
    return Estimate(*found)


class _Fit(NamedTuple):
    """Each field has a column for each gene. An effect is the slope on the last column of the design."""

    means: Array
    effects: Array
    variances: Array  # of the effects, at s^2 = 1
    share_of_cells: Array  # in that variance
    weights: Array  # of the units: one over their variances on the scale of the effects
    residuals: Array  # on that scale
    freedoms: Array  # that each unit leaves to its residual


@dataclass(frozen=True)
class _Model:
    """The used units by the tested genes."""

    values: Array  # counts over `burst`, or means over the cells' standard deviation
    start: Array  # the means from which a fit starts. For counts, they hold the offset
    of_cells: Array | None  # the variances that the cells give to the means; None for counts
    scales: Array | float  # of the effects
    contrast: Contrast
    dispersions: Array | float = 0.0

    def estimate(self, columns: Array) -> tuple[Array, Array]:
        """Return the means and the effects, by iteratively reweighted least squares. Only counts need several steps."""
        members = self.contrast.members
        if self.of_cells is not None:
            steps, slopes, _ = _regress(
                self.values - self.start, 1 / (self.of_cells + self.dispersions), members, columns
            )
            return self.start + steps, slopes
        means, effects = np.empty_like(self.start), np.zeros(self.start.shape[1])
        # These are of the genes that have not converged yet.
        genes, values, current = np.arange(len(effects)), self.values, self.start
        for _ in range(25):
            steps, slopes, _ = _regress(values / current - 1, 1 / (1 / current + self.dispersions), members, columns)
            longest = np.abs(steps).max(0)
            damping = 2 / np.maximum(longest, 2)
            means[:, genes] = current = current * np.exp(steps * damping)
            effects[genes] += slopes * damping
            genes, values, current = (part.compress(longest > 0.02, -1) for part in (genes, values, current))
            if not len(genes):
                break
        return means, effects

    def fit(self, columns: Array) -> _Fit:
        """Return the estimates with their variances."""
        means, effects = self.estimate(columns)
        residuals = self.values / means - 1 if self.of_cells is None else self.values - means
        of_cells = 1 / means if self.of_cells is None else self.of_cells
        weights = 1 / (of_cells + self.dispersions)
        axes = _regress(residuals, weights, self.contrast.members, columns)[2]
        leverages = np.sum([axis * influences for axis, influences in axes], 0)
        influences = axes[-1][1]
        variances = (influences**2 / weights).sum(0)
        share = (influences**2 * of_cells).sum(0) / variances
        # A unit that expects next to no count shows nothing of the variance.
        freedoms = (1 - leverages) * (1 if self.of_cells is not None else np.minimum(2 * means, 1))
        return _Fit(means, effects * self.scales, variances * self.scales**2, share, weights, residuals, freedoms)

    def with_dispersion(self, genes: Array) -> _Model:
        """Estimate the dispersion by moments, as a winsorised mean over some genes. Pairs have their own."""
        of_cells = None if self.of_cells is None else self.of_cells.take(genes, 1)
        model = _Model(self.values.take(genes, 1), self.start.take(genes, 1), of_cells, 1.0, self.contrast)
        is_paired = self.contrast.blocks > 0
        for _ in range(2):
            fit = model.fit(self.contrast.columns)
            excess = np.square(fit.residuals) - fit.freedoms * (1 / fit.weights - model.dispersions)
            dispersions = np.zeros((len(is_paired), 1))
            for units in filter(np.any, (is_paired, ~is_paired)):
                totals, freedoms = ((part * fit.weights**2)[units].sum(0) for part in (excess, fit.freedoms))
                estimates = totals / np.maximum(freedoms, 1e-300)
                dispersions[units] = max(estimates.clip(max=np.quantile(estimates, 0.9)).mean(), _LEAST_DISPERSION)
            model = replace(model, dispersions=dispersions)
        return replace(self, dispersions=model.dispersions)

    def deviances(self, means: Array) -> Array:
        """Return minus twice the log likelihood, up to a constant for each gene."""
        if self.of_cells is not None:
            return (np.square(self.values - means) / (self.of_cells + self.dispersions)).sum(0)
        dispersions = np.maximum(self.dispersions, 1e-12)
        terms = (self.values + 1 / dispersions) * np.log1p(dispersions * means) - self.values * np.log(means)
        return 2 * terms.sum(0)


def _of_counts(sums: Sums, design: Design, contrast: Contrast) -> _Model:
    totals = np.array([sums.observed[design.is_second == side].sum(0) for side in (False, True)])
    bursts = _per_cell(sums.squares, totals)[design.is_second[contrast.used].astype(int)]
    values = sums.observed[contrast.used] / bursts
    expected = np.maximum(sums.expected[contrast.used] / bursts, 1e-9)
    expected *= _depth_factors(values, expected, design.is_second[contrast.used])[:, None]
    # Half a count in all keeps the effect finite where one side has none.
    values = values + 0.5 * expected / expected.sum(0)
    members = contrast.members
    return _Model(values, expected * (members @ (members.T @ values / (members.T @ expected))), None, 1.0, contrast)


def _of_values(sums: Sums, design: Design, contrast: Contrast, sizes: Array) -> _Model:
    totals = np.bincount(design.is_second, sizes)[:, None]
    variances = _per_cell(sums.squares, totals)[design.is_second[contrast.used].astype(int)]
    scales = np.sqrt(sums.squares.sum(0) / totals.sum())
    sizes = sizes[contrast.used, None]
    values = (sums.observed - sums.expected)[contrast.used] / sizes / scales
    return _Model(values, np.zeros_like(values), variances / sizes / scales**2, scales, contrast)


def _per_cell(squares: Array, totals: Array) -> Array:
    """Return each side's scatter over its total, or that of both if it is larger: a side of zeros is not certain."""
    return np.maximum(squares / np.maximum(totals, 1e-300), squares.sum(0) / totals.sum(0))


def _depth_factors(values: Array, expected: Array, is_second: Array) -> Array:
    """Return each unit's depth in the genes that change least, over its depth in all.

    Genes that rise take counts from all others. So the outer quarters of the changes are trimmed, as by the trimmed
    mean of Robinson and Oshlack (2010).
    """
    if values.shape[1] < _LEAST_GENES:
        return np.ones(len(values))
    counts, offsets = (np.array([table[~is_second].sum(0), table[is_second].sum(0)]) for table in (values, expected))
    changes = np.diff(np.log((counts + 0.5) / offsets), axis=0)[0]
    weights = 1 / ((1 / (offsets + 0.5)).sum(0) + _PRECISE_ENOUGH**2)
    low, high = np.quantile(changes, [0.25, 0.75], weights=weights, method="inverted_cdf")
    weights *= ((low <= changes) & (changes <= high)) / offsets.sum(0)
    return (values @ weights + weights.max()) / (expected @ weights + weights.max())


def _regress(values: Array, weights: Array, members: Array, columns: Array) -> tuple[Array, Array, list[Any]]:
    """Regress each gene on the blocks and columns under its own weights, by Gram and Schmidt's method.

    Return the fitted values, the last slopes, and the orthogonal axes, each with the units' influence on its slope.
    """
    within = weights / (members @ (members.T @ weights))
    fitted = members @ (members.T @ (within * values))
    slopes = np.zeros(values.shape[1])
    axes: list[Any] = [(1.0, within)]
    for column in columns.T:
        rest = column[:, None] - members @ ((members.T * column) @ within)
        for other, its_influences in axes[1:]:
            rest -= other * (its_influences * rest).sum(0)
        influences = weights * rest
        influences /= (influences * rest).sum(0)
        slopes = (influences * values).sum(0)
        fitted += rest * slopes
        axes.append((rest, influences))
    return fitted, slopes, axes


def _posterior(factors: Array, freedoms: Array, of_cells: Array, totals: Array) -> tuple[Array, Array]:
    """Return a column of possible values of s^2 for each gene, and their chances, given the genes' own estimates.

    The true s^2 is ``of_cells + (1 - of_cells) * ratio``, where the ratio is the gene's dispersion over the common one.
    The prior of the ratio is fitted on a grid by EM, so it may have any shape (Ignatiadis and Sen 2025). Genes of like
    `totals` share one. Rare genes show little of theirs, so each fit starts from that of the next more abundant genes.
    """
    logs = np.arange(-4, 8, min(0.5, np.sqrt(2 / max(freedoms.max(), 1))))
    candidates = of_cells + (1 - of_cells) * np.exp(logs)[:, None]
    chances = -freedoms / 2 * (np.log(candidates) + factors / candidates)
    np.exp(chances - chances.max(0), out=chances)
    # Student's density with four degrees of freedom.
    prior = shares((1 + (logs / _BROAD_SCALE) ** 2 / 4) ** -2.5, 0)
    imagined = _BROAD_GENES * prior
    for genes in np.array_split(np.argsort(-totals, kind="stable"), min(len(totals) // _GENES_PER_PRIOR + 1, 5)):
        likelihoods = chances.take(genes, 1)
        # A step of EM does not depend on the prior's scale, so it is left as numbers of genes.
        for _ in range(30):
            prior = prior * likelihoods.dot(np.reciprocal(prior.dot(likelihoods))) + imagined
        chances[:, genes] = likelihoods * prior[:, None]
    return candidates, shares(chances, 0)


def _interval(effects: Array, errors: Array, p_values: Array, level: float) -> tuple[Array, Array]:
    """Return the standard interval, with its end towards 0 moved so that it reaches 0 just where the test does.

    The two differ where few counts make the likelihood skewed, and where few donors leave the variance uncertain.
    """
    quantile = special.ndtri((1 + level) / 2)
    scores = -special.ndtri(p_values.clip(1e-300, 1) / 2)
    stretch = np.log((np.abs(effects) / errors + 1e-3) / (scores + 1e-3)) * quantile / np.maximum(scores, quantile)
    inward = quantile * errors * np.exp(stretch)
    outward = np.maximum(inward, quantile * errors)
    return effects - np.where(effects > 0, inward, outward), effects + np.where(effects > 0, outward, inward)
