"""How uncertain a fate is: two snapshots show where the cells went, but not which of them went where."""

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc.numerics.scaling import entropic_plan, floored_exp_, safe_log


def appearing_variance(latent: Tensor, x: Tensor, y: Tensor, populations: Tensor) -> Tensor:
    """Return, for each source state, the variance that its population's descendants gain.

    It is summed over the directions in which they gain any. Variance that is lost elsewhere does not make up for it.
    """
    gains = []
    for rows in populations.argsort().split(populations.bincount().tolist()):
        flows = latent[rows]
        gains.append(_covariance(y, flows.sum(0)) - _covariance(x[rows], flows.sum(1)))
    return torch.linalg.eigvalsh(torch.stack(gains).cpu()).clamp(min=0).sum(1).to(x)[populations]


def blurred(cost: Tensor, marginals: tuple[Tensor, Tensor], blurs: Tensor) -> Tensor:
    """Return the balanced entropic plan in which each row has an epsilon of its own."""
    return floored_exp_(entropic_plan((cost - cost.amin(1, keepdim=True)) / blurs[:, None], marginals, 1.0)[0])


def likeliest_factor(
    cost: Tensor, marginals: tuple[Tensor, Tensor], blurs: Tensor, clones: list[sp.csr_matrix] | None
) -> float:
    """Return the factor on the blurs under which the clones are likeliest; 1 with none.

    `clones` has each time's counts by state and clone. A clone that is seen at both times shows a flow. One that is
    seen only later still shows which states share an ancestor, as in CoSpar (Wang et al. 2022). Each counts once.
    """
    if clones is None:
        return 1.0
    earlier, later = clones
    n_earlier, n_later = (np.ravel(counts.sum(0)) for counts in clones)
    flows = earlier @ sp.diags(1 / np.maximum(n_earlier * n_later, 1)) @ later.T
    per_pair = (n_earlier == 0) / np.maximum(n_later * (n_later - 1), 1)
    sisters = later @ sp.diags(per_pair) @ later.T - sp.diags(later @ per_pair)
    flows, sisters = (torch.from_numpy(counts.toarray()).to(cost) for counts in (flows, sisters))

    scores = {}
    for power in range(-4, 4):
        plan = blurred(cost, marginals, 2.0**power * blurs)
        # One barcode in a hundred may be wrong, and then says nothing.
        chances = (plan * reciprocal(plan.sum(1))[:, None]).lerp(marginals[1], 0.01)
        likelihood = (flows * safe_log(chances)).sum() + (sisters * safe_log(plan.T @ chances)).sum()
        # The prior keeps a few clones from deciding alone.
        scores[2.0**power] = float(likelihood) - power**2
    return max(scores, key=scores.__getitem__)


def _covariance(points: Tensor, masses: Tensor) -> Tensor:
    shares = masses / masses.sum().clamp(min=1e-30)
    centred = points - shares @ points
    return centred.T @ (centred * shares[:, None])
