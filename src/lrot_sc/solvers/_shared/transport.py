"""A transport problem as the algorithms see it: checked, scaled and on its device."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import torch
from scipy.special import wrightomega
from torch import Tensor

from lrot_sc._core.devices import widest_float
from lrot_sc._core.memory import blocks
from lrot_sc.costs import Cost
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.numerics.scaling import Marginal
from lrot_sc.solvers._shared.objective import Objective

# For a quadratic objective: a plan of mass 1 to start from, or "linear" if the linear term alone gives a good one.
Start: TypeAlias = LowRankPlan | Literal["linear"] | None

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
    start: Start = None
    stream_to: torch.device | None = None  # where to compute, if the problem stays on the host or in Dask arrays

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sources and of targets."""
        return len(self.weights[0]), len(self.weights[1])

    @cached_property
    def totals(self) -> tuple[float, float]:
        """The sums of the weights."""
        return float(self.weights[0].sum()), float(self.weights[1].sum())

    def independent_plan(self) -> LowRankPlan:
        """Return the product of the weights, with mass 1."""
        q, r = ((weights / weights.sum())[:, None] for weights in self.weights)
        return LowRankPlan(q, r, q.new_ones(1, 1))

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

    @property
    def mass_is_free(self) -> bool:
        """Whether no marginal is held."""
        return math.isfinite(sum(self.penalties))

    @property
    def is_plain(self) -> bool:
        """Whether the objective is linear and both marginals are held."""
        return self.objective.degree == 1 and math.isinf(min(self.penalties))

    def value(self, plan: Plan) -> float:
        """Return the objective with its penalties."""
        return float(self.objective.value(plan)) + self.penalty_of(plan.sums())

    def marginals(self, temperature: float) -> tuple[Marginal, Marginal]:
        """Return the two marginals as matrix scaling takes them."""
        first, second = (Marginal.of(w, rho / temperature) for w, rho in zip(self.weights, self.penalties, strict=True))
        return first, second

    def on_cells(self, cells: Sequence[Tensor], weights: Sequence[Tensor]) -> Transport:
        """Return the problem between some of the cells, in any order and with new weights. It is in memory."""
        rows, columns = cells
        a, b = weights
        old = self.objective
        linear = old.linear and old.linear.take(rows, columns)
        quadratic = old.quadratic and (old.quadratic[0].take(rows, rows), old.quadratic[1].take(columns, columns))
        held = None if old.held[0] is None else a, None if old.held[1] is None else b
        start = self.start
        if isinstance(start, LowRankPlan):
            start = LowRankPlan(start.q[rows.to(start.q.device)], start.r[columns.to(start.r.device)], start.latent)
        objective = Objective(linear, quadratic, old.alpha, held)
        return replace(self, objective=objective, weights=(a, b), start=start, stream_to=None)

    def balanced(self) -> Transport:
        """Return the problem with both marginals held, at mass 1."""
        a, b = (weights / weights.sum() for weights in self.weights)
        return replace(self, weights=(a, b), penalties=(math.inf, math.inf))

    # The shape of the best plan can be found at mass 1, because the best multiple of any plan has a closed form.

    def divergences(self, marginals: Sequence[Tensor]) -> list[float]:
        """Return the divergences of relaxed marginals of mass 1 from the normalised weights."""
        sides = zip(self.penalties, marginals, self.weights, self.totals, strict=True)
        return [float(divergence(p, w / total)) if math.isfinite(rho) else 0 for rho, p, w, total in sides]

    def start_cost(self) -> Cost | None:
        """Return the linear cost that leads to the given start, if there is one."""
        if isinstance(self.start, LowRankPlan):
            parts = (part.to(self.weights[0]) for part in (self.start.q, self.start.r, self.start.latent))
            return self.shape_gradient(LowRankPlan(*parts))
        return self.objective.linear if self.start else None

    def shape_gradient(self, plan: Plan) -> Cost:
        """Return the cost that the shape of a plan of mass 1 feels when the plan has its best mass."""
        gradient = self.objective.gradient(plan)
        if self.objective.degree == 1 or not self.mass_is_free:
            return gradient
        value = float(self.objective.value(plan))
        divergences = self.divergences(plan.sums())
        return gradient.scaled(self.with_best_mass(value, divergences)[0])

    def with_best_mass(self, value: float, divergences: Sequence[float]) -> tuple[float, float]:
        """Return the best multiple of a plan of mass 1, given its objective and `divergences`, and the total there."""
        slope = self.penalty([kl - math.log(total) for kl, total in zip(divergences, self.totals, strict=True)])
        total_penalty = self.penalty([1, 1])
        degree = self.objective.degree
        log_mass = 0.0
        if self.mass_is_free:
            # Where degree * mass ** (degree - 1) * value + slope + total_penalty * log(mass) is 0.
            log_shrinkage = value / total_penalty
            if degree == 2:
                log_shrinkage = float(wrightomega(math.log(max(2 * log_shrinkage, 1e-300)) - slope / total_penalty))
            log_mass = min(max(-log_shrinkage - slope / total_penalty, _LEAST_LOG_MASS), -_LEAST_LOG_MASS)
        mass = math.exp(log_mass)
        return mass, mass**degree * value + mass * (slope + total_penalty * (log_mass - 1)) + self.penalty(self.totals)

    def per_unit_mass(self, mass: float, value: float, divergences: Sequence[float]) -> float:
        """Return what the shape of a plan minimises at a given mass."""
        return mass ** (self.objective.degree - 1) * value + self.penalty(divergences)


def divergence(found: Tensor, prior: Tensor) -> Tensor:
    """Return the KL divergence between two arrays of masses."""
    # In blocks, because the float64 terms of millions of cells would be the peak of a solve from disk.
    parts = blocks(len(found), row_bytes=64, device=found.device)
    return torch.stack([_divergence(found[rows], prior[rows]) for rows in parts]).sum()


def _divergence(found: Tensor, prior: Tensor) -> Tensor:
    found, prior = (masses.to(widest_float(masses.device)) for masses in (found, prior))
    tiny = torch.finfo(found.dtype).tiny
    return (found * (found.clamp(min=tiny).log() - prior.clamp(min=tiny).log()) - found + prior).sum()
