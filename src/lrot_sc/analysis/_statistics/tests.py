"""Intervals and p-values for a contrast."""

from typing import NamedTuple

import numpy as np
from scipy import special

from lrot_sc._core.arrays import Array
from lrot_sc._core.sizes import N_FOLDS
from lrot_sc.analysis._statistics.design import Contrast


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
    own_freedom = (of_noise + of_effect) ** 2 / max(
        of_noise**2 / (dimension * freedom) + of_effect**2 / freedom, 1e-300
    )
    half = special.stdtrit(max(own_freedom, freedom), (1 + level) / 2) * np.sqrt(of_noise + of_effect)
    low = unbiased - half if p_value < 1 - level else 0
    value, low, high = np.sqrt(np.maximum([unbiased, low, max(unbiased, 0) + half], 0))
    return Estimate(value, low, high, p_value)
