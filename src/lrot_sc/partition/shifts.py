"""The batch effect of each sample, told apart from the domains that it holds.

Centring the samples would make them all alike, and so erase a core that holds one domain. A sample's mean is instead
taken for the sum of two random effects:

    composition ~ N(0, c P),    shift ~ N(0, t I).

`P` is the covariance between neighbours within the samples, so a composition moves the mean only along the directions
in which domains differ. `c` and `t` are fitted by maximum likelihood, and the shift's posterior mean is removed. Where
all samples hold the same domains, `c` is near 0, and that centres them.
"""

import numpy as np
import scipy.sparse as sp

from lrot_sc._utils.arrays import Array
from lrot_sc.base.design import summing
from lrot_sc.partition.factors import SIGNIFICANT_Z

# The values of c / t that are compared, for a P whose largest eigenvalue is 1.
_RATIOS = np.r_[0, np.geomspace(0.1, 1e4, 41)]
# The smallest ratio is taken that a likelihood-ratio test at 5% would not reject.
_MIN_EVIDENCE = 1.92
# A shift is like those of the other samples up to this many times their mean squared length.
_USUAL_SQUARES = 4


def sample_shifts(graph: sp.csr_matrix, features: Array, samples: Array) -> Array:
    """Return a row for each sample, to be subtracted from its spots' features."""
    sizes = np.bincount(samples)
    means = summing(samples, 1 / sizes[samples], len(sizes)) @ features
    residuals = features - means[samples]
    residuals = (residuals / (residuals.std() or 1)).astype(np.float32)
    has_pattern = _has_pattern(graph, residuals, samples)
    if not has_pattern.any():
        return np.zeros_like(means)

    variances, axes = np.linalg.eigh((residuals.T @ (graph @ residuals)).astype(np.float64))
    deviations = (means - means[has_pattern].mean(0)) @ axes
    # For each ratio, the variance of a mean along each axis, in units of t.
    totals = 1 + _RATIOS[:, None] * variances.clip(min=0) / np.abs(variances).max()
    losses = np.log((np.square(deviations[has_pattern]).sum(0) / totals).mean(1) + 1e-30) + np.log(totals).mean(1)
    losses *= (has_pattern.sum() - 1) * features.shape[1] / 2
    shifts = deviations / totals[np.argmax(losses <= losses.min() + _MIN_EVIDENCE)] @ axes.T

    # A sample without a pattern is one domain, perhaps one that `P` has not seen. An unusual shift is that domain.
    squares = np.square(shifts).sum(1, keepdims=True)
    return shifts * (has_pattern[:, None] | (squares <= _USUAL_SQUARES * squares[has_pattern].mean()))


def _has_pattern(graph: sp.csr_matrix, residuals: Array, samples: Array) -> Array:
    """Flag the samples in which neighbours are more alike than shuffled spots would be."""
    # Whitened, a loud source of noise does not hide a pattern in the other directions.
    variances, axes = np.linalg.eigh((residuals.T @ residuals).astype(np.float64))
    is_varied = variances > 1e-6 * variances.max()
    white = residuals @ (axes[:, is_varied] / np.sqrt(variances[is_varied])).astype(np.float32)
    totals = np.bincount(samples, np.square(white).sum(1)) / np.bincount(samples)
    errors = totals * np.sqrt(2 * np.bincount(samples, np.ravel(graph.power(2).sum(1))) / max(is_varied.sum(), 1))
    return np.bincount(samples, (white * (graph @ white)).sum(1)) > SIGNIFICANT_Z * errors
