"""What barcoded cells say about all cells: how wide the coupling is, and where it is wrong.

`clones` has, for each of the two times, the number of cells of each state in each clone. Every clone counts once.
"""

from collections.abc import Callable, Sequence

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


def likeliest_epsilon(coupling: Callable[[float], Tensor], epsilon: float, clones: Sequence[sp.csr_matrix]) -> float:
    """Return the multiple of `epsilon` under whose coupling the clones are likeliest.

    A clone that is seen at both times shows a flow. One that is seen only later still shows which states share an
    ancestor, as in CoSpar (Wang et al. 2022).
    """
    later = clones[1]
    n_earlier, n_later = (np.ravel(counts.sum(0)) for counts in clones)
    per_pair = (n_earlier == 0) / np.maximum(n_later * (n_later - 1), 1)
    sisters = later @ sp.diags(per_pair) @ later.T - sp.diags(later @ per_pair)
    flows, sisters = _flows(clones), torch.from_numpy(sisters.toarray())

    scores = {}
    for power in range(-3, 4):
        latent = coupling(2.0**power * epsilon)
        # One barcode in a hundred may be wrong, and then says nothing.
        chances = (latent * reciprocal(latent.sum(1))[:, None]).lerp(latent.sum(0), 0.01)
        seen = (flows, chances), (sisters, latent.T @ chances)
        # The prior keeps a few clones from deciding alone.
        scores[2.0**power] = sum(float((counts.to(own) * safe_log(own)).sum()) for counts, own in seen) - power**2
    return epsilon * max(scores, key=scores.__getitem__)


def log_enrichment(step: Step, latent: Tensor, clones: Sequence[sp.csr_matrix]) -> Tensor:
    """Return the log of the clones that flow from near one state to near another, over what `latent` expects."""
    observed = _flows(clones).to(latent)
    expected = latent * (observed.sum(1) * reciprocal(latent.sum(1)))[:, None]
    # Barcodes are not read equally often in all later states.
    expected *= observed.sum(0) * reciprocal(expected.sum(0))
    first, second = (
        floored_exp_(squared_distances(side.denoised, side.denoised).dense() / (-_BANDWIDTH * step.unit))
        for side in (step.sources, step.targets)
    )
    observed, expected = (first @ flows @ second + _PRIOR_CLONES for flows in (observed, expected))
    return (observed / expected).log()


def _flows(clones: Sequence[sp.csr_matrix]) -> Tensor:
    """Return the number of clones that go from each earlier state to each later one."""
    earlier, later = clones
    n_pairs = np.ravel(earlier.sum(0)) * np.ravel(later.sum(0))
    return torch.from_numpy((earlier @ sp.diags(1 / np.maximum(n_pairs, 1)) @ later.T).toarray())
