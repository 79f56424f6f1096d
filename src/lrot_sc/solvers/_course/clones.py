"""What barcoded cells say about all cells: how wide the coupling is, and where it is wrong."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc.costs._points import squared_distances
from lrot_sc.numerics.scaling import floored_exp_, safe_log
from lrot_sc.solvers._course.fit import Step

# A clone speaks for the states within about this squared distance of its cells, in mean costs.
_BANDWIDTH = 0.05
# The coupling that the features give weighs as much as this many clones.
_PRIOR_CLONES = 0.3


def fit_clones(step: Step, cost: Tensor, earlier: sp.csr_matrix, later: sp.csr_matrix) -> tuple[Step, Tensor]:
    """Return the step with the likeliest epsilon, and the cost lowered where more clones flow than it expects.

    The matrices count each time's cells by state and clone. A clone that both times have shows a flow. One that is seen
    only later still shows which states share an ancestor, as in CoSpar (Wang et al. 2022). Each counts once.
    """
    n_earlier, n_later = np.ravel(earlier.sum(0)), np.ravel(later.sum(0))
    flows = earlier @ sp.diags(1 / np.maximum(n_earlier * n_later, 1)) @ later.T
    per_pair = (n_earlier == 0) / np.maximum(n_later * (n_later - 1), 1)
    sisters = later @ sp.diags(per_pair) @ later.T - sp.diags(later @ per_pair)
    flows, sisters = (torch.from_numpy(counts.toarray()).to(cost) for counts in (flows, sisters))

    def log_posterior(power: int) -> float:
        latent = replace(step, epsilon=2.0**power * step.epsilon).coupling(cost)
        # One barcode in a hundred may be wrong, and then says nothing. The prior keeps a few clones from deciding.
        chances = (latent * reciprocal(latent.sum(1))[:, None]).lerp(latent.sum(0), 0.01)
        return float((flows * safe_log(chances)).sum() + (sisters * safe_log(latent.T @ chances)).sum()) - power**2

    step = replace(step, epsilon=2.0 ** max(range(-3, 4), key=log_posterior) * step.epsilon)
    expected = step.coupling(cost)
    # Barcodes are not read equally often in all states.
    expected *= (flows.sum(1) * reciprocal(expected.sum(1)))[:, None]
    expected *= flows.sum(0) * reciprocal(expected.sum(0))
    first, second = (
        floored_exp_(squared_distances(side.denoised, side.denoised).dense() / (-_BANDWIDTH * step.unit))
        for side in (step.sources, step.targets)
    )
    observed, expected = (first @ counts @ second + _PRIOR_CLONES for counts in (flows, expected))
    return step, cost - step.epsilon * (observed / expected).log()
