"""A transport problem as the algorithms see it: checked, scaled and on its device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lrot_sc._core.devices import widest_float
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.solvers._objective import Objective

# A plan with less mass than this would leave the range of float32.
_LEAST_LOG_MASS = math.log(1e-12)


@dataclass(frozen=True)
class Transport:
    """Minimise ``objective(P) + sum of penalty * KL(marginal | weights)``. An infinite penalty holds its marginal.

    The weights of a marginal that is held add up to 1.
    """

    objective: Objective
    weights: tuple[Tensor, Tensor]
    penalties: tuple[float, float]
    epsilon: float = 0.0

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sources and of targets."""
        return len(self.weights[0]), len(self.weights[1])

    @cached_property
    def totals(self) -> tuple[float, float]:
        """The sums of the weights."""
        return float(self.weights[0].sum()), float(self.weights[1].sum())

    def independent_plan(self) -> LowRankCoupling:
        """Return the product of the weights, with mass 1."""
        q, r = ((weights / weights.sum())[:, None] for weights in self.weights)
        return LowRankCoupling._trusted(q, r, q.new_ones(1, 1))

    @cached_property
    def independent_value(self) -> float:
        """The objective of the independent plan."""
        return float(self.objective.value(self.independent_plan()))

    def penalty(self, divergences: Sequence[float]) -> float:
        """Weigh and add the divergences of the marginals that are not held."""
        return sum(rho * kl for rho, kl in zip(self.penalties, divergences, strict=True) if math.isfinite(rho))

    def penalty_of(self, marginals: Sequence[Tensor]) -> float:
        """Return the penalty that a plan with these marginals pays."""
        pairs = zip(self.penalties, marginals, self.weights, strict=True)
        return self.penalty([float(divergence(p, w)) if math.isfinite(rho) else 0 for rho, p, w in pairs])

    def marginal_error(self, marginals: Sequence[Tensor]) -> float:
        """Return the largest L1 error of a marginal that is held."""
        pairs = zip(self.penalties, marginals, self.weights, strict=True)
        return max((float((p - w).abs().sum()) for rho, p, w in pairs if math.isinf(rho)), default=0.0)

    def with_best_mass(self, value: float, divergences: Sequence[float]) -> tuple[float, float]:
        """Return the best multiple of a plan of mass 1, and the objective there, penalties included.

        `value` is that plan's objective, and `divergences` are its marginals' from the normalised weights.
        """
        slope = self.penalty([kl - math.log(total) for kl, total in zip(divergences, self.totals, strict=True)])
        strength = self.penalty([1, 1])
        log_mass = 0.0
        if math.isfinite(sum(self.penalties)):
            log_mass = min(max(-(value + slope) / strength, _LEAST_LOG_MASS), -_LEAST_LOG_MASS)
        mass = math.exp(log_mass)
        return mass, mass * (value + slope + strength * (log_mass - 1)) + self.penalty(self.totals)


def divergence(found: Tensor, prior: Tensor) -> Tensor:
    """Return the KL divergence between two arrays of masses."""
    found, prior = (masses.to(widest_float(masses.device)) for masses in (found, prior))
    tiny = torch.finfo(found.dtype).tiny
    return (found * (found.clamp(min=tiny).log() - prior.clamp(min=tiny).log()) - found + prior).sum()
