"""Spots as mixtures of cell states: unbalanced transport as a regression (Chapel et al. 2021).

The unknown is a plan from the states to the spots, in cells. Each gene's count in a spot is a marginal of that plan,
under a KL penalty. That is the Poisson likelihood, and the paper's multiplicative update minimises it.
"""

import torch
from torch import Tensor

from lrot_sc._core.memory import blocks

# Further steps mostly fit noise: they move mass between states that are nearly alike.
_STEPS = 80
# The genes' efficiencies follow the plan only every few steps, so that the plan explains what it can.
_STEPS_A_FIT = 5
# Fitted efficiencies always explain more. They are believed if they cut the deviance to this share.
_CLEARLY_BETTER = 0.85
# Or if they vary this much less between genes: cell types that the spots lack make the ratios vary more.
_CLEARLY_EVENER = 0.6


def efficiencies(counts: Tensor, profiles: Tensor, sizes: Tensor) -> Tensor:
    """Return how well the spots' technology catches each gene, against that of the states' `profiles`.

    The ratio of the two data sets' means is right if they hold the states in like proportions, `sizes`. Otherwise the
    efficiencies are fitted along with the plan, starting from equal ones.
    """
    ratios = (counts.mean(0) + 1e-6) / (sizes @ profiles / sizes.sum())
    fitted = torch.ones_like(ratios)
    plan = sizes.repeat(len(counts), 1)
    for step in range(_STEPS):
        plan = _update(plan, counts, profiles * fitted)
        if step >= _STEPS // 2 and step % _STEPS_A_FIT == 0:
            fitted = (counts.sum(0) + 1e-6) / (plan.sum(0) @ profiles)
    fitted_deviance, ratios_deviance = (
        _deviance(counts, cells_in_spots(counts, profiles * factors, sizes) @ (profiles * factors))
        for factors in (fitted, ratios)
    )
    is_caught = counts.sum(0) > 0
    fitted_spread, ratios_spread = (factors[is_caught].log().var(correction=0) for factors in (fitted, ratios))
    is_evener = fitted_spread < _CLEARLY_EVENER * ratios_spread and _CLEARLY_BETTER * fitted_deviance < ratios_deviance
    return fitted if is_evener or fitted_deviance < _CLEARLY_BETTER * ratios_deviance else ratios


def cells_in_spots(counts: Tensor, profiles: Tensor, sizes: Tensor) -> Tensor:
    """Return the plan, spots by states. `profiles` holds the counts that one cell of each state gives."""
    plan = sizes.repeat(len(counts), 1)
    for rows in blocks(len(counts), 12 * sum(profiles.shape)):
        for _ in range(_STEPS):
            plan[rows] = _update(plan[rows], counts[rows], profiles)
    return plan


def _update(plan: Tensor, counts: Tensor, profiles: Tensor) -> Tensor:
    ratios = counts / (plan @ profiles).clamp_(min=1e-12)
    # The floor keeps the arithmetic off denormal numbers, which are slow.
    return (plan * (ratios @ profiles.T) / profiles.sum(1)).clamp_(min=1e-12)


def _deviance(counts: Tensor, expected: Tensor) -> float:
    return float((torch.xlogy(counts, counts / expected.clamp(min=1e-12)) - counts + expected).sum())
