"""Learns how the targets' features translate into the sources', for technologies that differ by more than a scale.

A source is modelled as a linear function of the target that it belongs to, plus correlated noise. The function, the
noise and a balanced plan are fitted in turn. Directions in which the sources are mostly noise then count for little.
"""

import numpy as np
import torch
from torch import Tensor

from lrot_sc.solvers._soft.shares import shortened

# The fit uses this many cells of a side.
_SAMPLE = 1500
# With more rounds, the function and the plan start to confirm each other's mistakes.
_ROUNDS = 8
_SCALING_STEPS = 10
# The blur of the first plan, whose costs are squared distances between directions.
_FIRST_BLUR = 0.15
# The noise's correlations are shrunk by this share.
_SHRINKAGE = 0.3
# This share of the mean variance is added to each direction's, so that every covariance has an inverse.
_VARIANCE_FLOOR = 1e-4


def translated(x: Tensor, y: Tensor, unshared: Tensor, used: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Return the sources, and the source that each target predicts, in units of the noise.

    `unshared` holds features that only the sources have: they too tell where a source belongs. The fit uses only the
    sources whose numbers are in `used`.
    """
    rows = used[rng.permutation(len(used))[:_SAMPLE]]
    columns = rng.permutation(len(y))[:_SAMPLE]
    plan = _balanced_plan(torch.cdist(shortened(x[rows], 1), shortened(y[columns], 1)).square() / _FIRST_BLUR)
    x = torch.cat([x, unshared], dim=1)
    x, y = x - x[rows].mean(0), y - y[columns].mean(0)
    # With whitened targets, the regression under a plan is a single product.
    y = y @ _whitening(y[columns].T @ y[columns] / len(columns))
    some_x, some_y = x[rows], y[columns]
    for _ in range(_ROUNDS):
        function = (plan @ some_y).T @ some_x
        noise = (some_x.T * plan.sum(1)) @ some_x - function.T @ function
        units = _whitening(noise.lerp(noise.diag().diag(), _SHRINKAGE))
        plan = _balanced_plan(torch.cdist(some_x @ units, some_y @ function @ units).square() / 2)
    # The total variance is 1 again, as that of the features was.
    units = units / (some_x @ units).var(0, correction=0).sum().sqrt().clamp(min=1e-12)
    return x @ units, y @ (function @ units)


def _whitening(covariance: Tensor) -> Tensor:
    variances, axes = torch.linalg.eigh(covariance.double())
    variances = variances.clamp(min=0)
    return (axes / (variances + (_VARIANCE_FLOOR * float(variances.mean()) or 1.0)).sqrt()).float()


def _balanced_plan(costs: Tensor) -> Tensor:
    """Return the entropic plan of mass 1 between even weights, after a few steps of scaling."""
    costs = costs - costs.amin(1, keepdim=True)
    kernel = (costs.amin(0) - costs).clamp_(min=-30).exp_()
    v = torch.ones(kernel.shape[1])
    for _ in range(_SCALING_STEPS):
        u = 1 / (kernel @ v)
        v = 1 / (u @ kernel)
    return kernel.mul_(u[:, None]).mul_(v / len(v))
