"""Intervals and p-values for a contrast."""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from lrot_sc._core.arrays import Array
from lrot_sc.analysis._treatments.design import Contrast


class Estimate(NamedTuple):
    """Numbers, or arrays of them."""

    value: Array
    low: Array
    high: Array
    p_value: Array


def q_values(p_values: Array) -> Array:
    """Return Benjamini and Hochberg's false discovery rates. A missing p-value is no test."""
    from statsmodels.stats.multitest import fdrcorrection

    found = np.full(len(p_values), np.nan)
    is_tested = np.isfinite(p_values)
    if is_tested.any():
        found[is_tested] = fdrcorrection(p_values[is_tested])[1]
    return found


def t_test(effects: Array, variances: Array, freedom: float | Array, level: float) -> Estimate:
    """Return Student's intervals and two-sided p-values."""
    errors = np.sqrt(np.maximum(variances, 1e-300))
    half = special.stdtrit(freedom, (1 + level) / 2) * errors
    return Estimate(effects, effects - half, effects + half, 2 * special.stdtr(freedom, -np.abs(effects) / errors))


def moderated(variances: Array, expected: Array, abundances: Array, freedom: float) -> tuple[Array, float]:
    """Return variances that are shared between genes as in limma (Smyth 2004), and their degrees of freedom.

    What is shared is their ratio to the `expected` ones, which the cells alone would give. That ratio follows a trend
    in the genes' `abundances`: donors add little to the noise of a rare gene, and most of that of an abundant one.
    """
    is_usable = (expected > 0) & (variances > 0)
    if is_usable.sum() < 10:
        return np.maximum(variances, expected), freedom
    logs = np.log(variances[is_usable] / expected[is_usable]) - special.digamma(freedom / 2) + np.log(freedom / 2)
    # Ranks keep a few abundant genes from bending the curve. Each of its terms needs some genes.
    basis = np.vander(stats.rankdata(abundances) / len(abundances), min(is_usable.sum() // 25 + 1, 4))
    trend = basis @ np.linalg.lstsq(basis[is_usable], logs, rcond=None)[0]
    excess = (logs - trend[is_usable]).var(ddof=basis.shape[1]) - special.polygamma(1, freedom / 2)
    # Genes are not independent, so the prior is never worth more than this many donors.
    most = 20.0
    prior_freedom = most
    if excess > special.polygamma(1, most / 2):
        prior_freedom = optimize.brentq(lambda value: special.polygamma(1, value / 2) - excess, 1e-3, most)
    ratio = np.exp(trend + special.digamma(prior_freedom / 2) - np.log(prior_freedom / 2))
    # No design has less noise than its cells give. In a small group, all genes can seem to by chance.
    ratio = np.maximum(ratio, 1)
    shared = (prior_freedom * ratio * expected + freedom * variances) / (prior_freedom + freedom)
    return shared, freedom + prior_freedom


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
    own_freedom = (of_noise + of_effect) ** 2 / max(
        of_noise**2 / (dimension * freedom) + of_effect**2 / freedom, 1e-300
    )
    half = special.stdtrit(max(own_freedom, freedom), (1 + level) / 2) * np.sqrt(of_noise + of_effect)
    low = unbiased - half if p_value < 1 - level else 0
    value, low, high = np.sqrt(np.maximum([unbiased, low, max(unbiased, 0) + half], 0))
    return Estimate(value, low, high, p_value)
