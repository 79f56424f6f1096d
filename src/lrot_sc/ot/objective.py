"""A transport problem as the solvers see it: its units, its objective and its marginals.

A marginal is *held* if it is a hard constraint, and *relaxed* if a KL penalty pulls it towards its weights.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import torch
from scipy.special import wrightomega
from torch import Tensor

from lrot_sc._utils.arrays import ArrayLike, as_matrix
from lrot_sc._utils.devices import CPU, widest_float
from lrot_sc._utils.memory import blocks, require_dense
from lrot_sc._utils.products import contract
from lrot_sc.ot.cost import ALL, Cost, DenseCost, dense_columns
from lrot_sc.ot.factored_costs import FactoredCost, LazyCost, total
from lrot_sc.ot.low_rank_plans import LazyPlan, LowRankPlan
from lrot_sc.ot.plans import Plan
from lrot_sc.ot.scaling import Marginal

Scale: TypeAlias = Literal["mean", "max"] | float | None

# The entries that are read to estimate the magnitude of a cost.
_N_SAMPLED_ENTRIES = 5000
# The search for a cost's largest entry starts from this many columns, and goes to their rows and back this often.
_N_SEARCHED_COLUMNS = 32
_N_SEARCH_ROUNDS = 3
# Rounding can leave a distance below 0, by up to this share of the largest.
_NEGATIVE_ROUNDING = 1e-3
# Products with a symmetric cost and with its transpose round differently, by up to this many units in the last place.
_SYMMETRY_ULPS = 300

# For a quadratic objective: a plan of mass 1 to start from, or "linear" if the linear term alone gives a good one.
Start: TypeAlias = LowRankPlan | Literal["linear"] | None

# A plan with less mass than this would leave the range of float32.
_MIN_LOG_MASS = math.log(1e-12)


def require_cost(cost: object) -> Cost:
    """Return `cost`, or raise a TypeError if it is not a `Cost`."""
    if not isinstance(cost, Cost):
        raise TypeError(f"A cost must come from `lrot_sc.costs`, not be a {type(cost).__name__}; see `costs.dense`.")
    return cost


def read_weights(weights: ArrayLike | None, size: int, name: str) -> Tensor:
    """Return checked weights in float64, on the host; by default uniform with sum 1."""
    if weights is None:
        return torch.full((size,), 1 / size, dtype=torch.float64, device=CPU)
    matrix = as_matrix(weights, name)
    if matrix.shape != (size, 1):
        raise ValueError(
            f"`{name}` must be a vector of {size} weights, but has shape {tuple(matrix.squeeze(1).shape)}."
        )
    vector = matrix[:, 0].cpu().double()
    if vector.min() < 0:
        raise ValueError(f"`{name}` has a negative weight, first in row {int((vector < 0).nonzero()[0])}.")
    if vector.max() == 0:
        raise ValueError(f"`{name}` has no positive weight.")
    return vector


def normalise_weights(a: Tensor, b: Tensor, penalties: tuple[float, float]) -> tuple[Tensor, Tensor, float]:
    """Divide both by one total, and return that too. A marginal that is held then adds up to 1."""
    totals = float(a.sum()), float(b.sum())
    held = [total for total, penalty in zip(totals, penalties, strict=True) if math.isinf(penalty)]
    if len(held) == 2:
        if not math.isclose(*totals, rel_tol=1e-5):
            raise ValueError(
                f"Balanced transport needs equal totals, but `a` sums to {totals[0]:.6g} and `b` to {totals[1]:.6g}. "
                "Normalise them, or relax a marginal with `tau_a` or `tau_b` below 1."
            )
        return a / totals[0], b / totals[1], totals[0]
    total = held[0] if held else math.sqrt(totals[0]) * math.sqrt(totals[1])
    return a / total, b / total, total


def cost_unit(cost: Cost, a: Tensor, b: Tensor, scale: Scale) -> float:
    """Return what to divide the cost by."""
    if not isinstance(scale, str):
        return scale or 1.0
    a, b = ((weights / weights.sum()).to(cost.like) for weights in (a, b))
    unit = _mean_magnitude(cost, a, b) if scale == "mean" else _largest_magnitude(cost)
    if not math.isfinite(unit):
        raise ValueError(f"The cost overflows {cost.like.dtype}. Give the features smaller units, or as float64.")
    return unit or 1.0


def mean_cost(cost: Cost, a: Tensor, b: Tensor) -> float:
    """Return the cost of the independent plan between two probability vectors."""
    return float(cost.between(a[:, None], b[:, None]))


def sample_entries(cost: Cost) -> Tensor:
    """Return a deterministic sample of a cost's entries, to estimate its magnitude."""
    n, m = cost.shape
    device = cost.like.device
    if not isinstance(cost, FactoredCost | DenseCost | LazyCost):
        # With any other cost, each column takes a whole matrix product.
        return dense_columns(cost, torch.zeros(1, dtype=torch.long, device=device)).ravel()
    if n * m <= _N_SAMPLED_ENTRIES:
        return cost.dense().ravel()
    # Steps of the golden ratio spread the columns evenly, and independently of the rows.
    steps = torch.arange(_N_SAMPLED_ENTRIES, dtype=torch.float64, device=CPU)
    rows = steps * (n / _N_SAMPLED_ENTRIES)
    columns = steps * ((5**0.5 - 1) / 2) % 1 * m
    return cost.gather(rows.long().to(device), columns.long().to(device))


def _mean_magnitude(cost: Cost, a: Tensor, b: Tensor) -> float:
    """Return the cost of the independent plan. If entries are negative, that may be near 0: use their size instead."""
    entries = sample_entries(cost)
    is_positive = entries.min() >= -_NEGATIVE_ROUNDING * entries.max()
    return mean_cost(cost, a, b) if is_positive else float(entries.abs().mean())


def _largest_magnitude(cost: Cost) -> float:
    """Estimate the largest entry by maximising over rows and columns in turn. It takes linear time, and may miss."""
    largest = 0.0
    like = cost.like
    picks = torch.linspace(0, cost.shape[1] - 1, min(_N_SEARCHED_COLUMNS, cost.shape[1]), device=like.device).long()
    for operator in (cost, cost.T) * _N_SEARCH_ROUNDS:
        values, picks = dense_columns(operator, picks).abs_().max(0)
        largest = max(largest, float(values.max()))
    return largest


@dataclass(frozen=True)
class Objective:
    """``<C, P>``, or with a quadratic term ``(1 - alpha) |P| <C, P> + alpha sum (A_ik - B_jl)^2 P_ij P_kl``.

    The mass ``|P|`` makes both terms grow alike with an unbalanced plan (Scetbon et al. 2023, equation 16).
    """

    linear: Cost | None
    quadratic: tuple[Cost, Cost] | None = None
    alpha: float = 0.0
    # For a side whose marginal is held, its weights. Its term ``p A^2 p`` is then computed only once.
    held: tuple[Tensor | None, Tensor | None] = (None, None)

    @property
    def degree(self) -> int:
        """The power with which the objective grows with the plan's mass."""
        return 1 if self.quadratic is None else 2

    @property
    def is_factored(self) -> bool:
        """Whether every cost has thin factors."""
        return all(isinstance(cost, FactoredCost | None) for cost in (self.linear, *(self.quadratic or ())))

    def value(self, plan: Plan) -> Tensor:
        """Return the objective at a plan."""
        return self.combine(self.terms(plan))

    def terms(self, plan: Plan, inner: float | None = None) -> Tensor:
        """Return ``|P|``, ``<C, P>``, ``p A^2 p``, ``q B^2 q`` and ``<A P B.T, P>``, for the marginals p and q.

        `inner` is the second of them, if it is known.
        """
        zero = plan.like.new_zeros(())
        linear = zero + (inner or 0) if self.linear is None or inner is not None else plan.inner(self.linear)
        if self.quadratic is None:
            return torch.stack([zero + 1, linear, zero, zero, zero])
        marginals = plan.sums()
        squares = [(self._marginal_gradient(side, p) * p).sum() / 2 for side, p in enumerate(marginals)]
        if isinstance(plan, LazyPlan):
            cross = plan.inner_of_structures(*self.quadratic)
        else:
            cross = plan.inner(_cross_term(*self.quadratic, plan))
        return torch.stack([marginals[0].sum(), linear, *squares, cross])

    def combine(self, terms: Tensor) -> Tensor:
        """Return the objective, given its `terms`."""
        return (1 - self.alpha) * terms[0] * terms[1] + self.alpha * (terms[2] + terms[3] - 2 * terms[4])

    def gradient(self, plan: Plan) -> Cost:
        """Return the derivative with respect to the plan's entries, as an operator."""
        if self.quadratic is None:
            assert self.linear is not None
            return self.linear
        (first, second) = self.quadratic
        marginals = plan.sums()
        if all(self._symmetric):
            parts = [_cross_term(first, second, plan).scaled(-4 * self.alpha)]
        else:
            parts = [_cross_term(a, b, plan).scaled(-2 * self.alpha) for a, b in ((first, second), (first.T, second.T))]
        rows, columns = (self.alpha * self._marginal_gradient(side, p) for side, p in enumerate(marginals))
        if self.linear is not None:
            parts.append(self.linear.scaled((1 - self.alpha) * float(marginals[0].sum())))
            rows = rows + (1 - self.alpha) * plan.inner(self.linear)
        return total([*parts, FactoredCost.from_offsets(rows, columns)])

    @cached_property
    def _symmetric(self) -> tuple[bool, ...]:
        assert self.quadratic is not None
        return tuple(map(is_symmetric, self.quadratic))

    @cached_property
    def _held_gradients(self) -> list[Tensor | None]:
        return [
            None if weights is None else self._squared_both_ways(side, weights)
            for side, weights in enumerate(self.held)
        ]

    def _marginal_gradient(self, side: int, marginal: Tensor) -> Tensor:
        """Return the derivative of ``p A^2 p`` with respect to a side's marginal p."""
        held = self._held_gradients[side]
        return self._squared_both_ways(side, marginal) if held is None else held

    def _squared_both_ways(self, side: int, marginal: Tensor) -> Tensor:
        assert self.quadratic is not None
        cost = self.quadratic[side]
        forward = cost.apply_squared(marginal)
        return forward + (forward if self._symmetric[side] else cost.T.apply_squared(marginal))


class GradientDamping:
    """A quadratic objective that is not concave can oscillate between two plans. Averaging the gradients stops it."""

    def __init__(self) -> None:
        self.is_on = False  # the solver sets it once the objective has risen
        self._previous: Cost | None = None

    def damped(self, gradient: Cost) -> Cost:
        """Return the gradient, or its mean with the one before."""
        previous = self._previous
        if self.is_on:
            self._previous = gradient
        return gradient if previous is None else total([gradient, previous]).scaled(0.5)


def _cross_term(first: Cost, second: Cost, plan: Plan) -> Cost:
    """Return ``A P B.T``, in the thinnest factors that any of the three offers."""
    thinnest = plan.rank if isinstance(plan, LowRankPlan) else float("inf")
    if isinstance(first, FactoredCost) and first.left.shape[1] + 2 < thinnest:
        left, right = first.plain_factors()
        if not isinstance(second, FactoredCost):
            return FactoredCost.from_product(left, second.apply(plan.push(right)))
        other_left, other_right = second.plain_factors()
        return FactoredCost.from_product(left, other_left @ contract(other_right, plan.push(right)))
    if isinstance(second, FactoredCost) and second.left.shape[1] + 2 < thinnest:
        return _cross_term(second, first, plan.T).T
    if isinstance(plan, LowRankPlan):
        # Each factor is scaled to probabilities first, or the core would leave the range of float32.
        left, right = plan.members
        return FactoredCost.from_product(first.apply(left) @ plan.latent, second.apply(right))
    way_out = "Use factored costs, or a low-rank plan."
    require_dense(plan.shape, 24, what="The GW gradient", way_out=way_out, device=plan.like.device)
    return DenseCost(first.apply(second.apply(plan.rows(ALL).T).T))


def is_symmetric(cost: Cost) -> bool:
    """Whether a square cost equals its transpose, up to rounding."""
    probe = torch.randn(
        cost.shape[0], 2, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device=CPU
    ).to(cost.like)
    forward = cost.apply(probe)
    return bool(
        (forward - cost.T.apply(probe)).norm() <= _SYMMETRY_ULPS * torch.finfo(probe.dtype).eps * forward.norm()
    )


@dataclass(frozen=True)
class OTProblem:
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
        return self.penalty([float(_kl_divergence(p, w)) if math.isfinite(rho) else 0 for rho, p, w in pairs])

    def marginal_error(self, marginals: Sequence[Tensor]) -> float:
        """Return the largest L1 error of a marginal that is held."""
        pairs = zip(self.penalties, marginals, self.weights, strict=True)
        return max((float((p - w).abs().sum()) for rho, p, w in pairs if math.isinf(rho)), default=0.0)

    @property
    def mass_is_free(self) -> bool:
        """Whether no marginal is held."""
        return math.isfinite(sum(self.penalties))

    @property
    def is_balanced_linear(self) -> bool:
        """Whether the objective is linear and both marginals are held."""
        return self.objective.degree == 1 and math.isinf(min(self.penalties))

    def value(self, plan: Plan) -> float:
        """Return the objective with its penalties."""
        return float(self.objective.value(plan)) + self.penalty_of(plan.sums())

    def marginals(self, temperature: float) -> tuple[Marginal, Marginal]:
        """Return the two marginals as matrix scaling takes them."""
        first, second = (Marginal.of(w, rho / temperature) for w, rho in zip(self.weights, self.penalties, strict=True))
        return first, second

    def subset(self, cells: Sequence[Tensor], weights: Sequence[Tensor]) -> OTProblem:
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

    def balanced(self) -> OTProblem:
        """Return the problem with both marginals held, at mass 1."""
        a, b = (weights / weights.sum() for weights in self.weights)
        return replace(self, weights=(a, b), penalties=(math.inf, math.inf))

    # Solvers can work on plans of mass 1, because the best multiple of any plan has a closed form.

    def divergences(self, marginals: Sequence[Tensor]) -> list[float]:
        """Return the divergences of relaxed marginals of mass 1 from the normalised weights."""
        sides = zip(self.penalties, marginals, self.weights, self.totals, strict=True)
        return [float(_kl_divergence(p, w / total)) if math.isfinite(rho) else 0 for rho, p, w, total in sides]

    def start_cost(self) -> Cost | None:
        """Return a linear cost whose solution is the given start, or None if there is no start."""
        if isinstance(self.start, LowRankPlan):
            parts = (part.to(self.weights[0]) for part in (self.start.q, self.start.r, self.start.latent))
            return self.gradient_at_best_mass(LowRankPlan(*parts))
        return self.objective.linear if self.start else None

    def gradient_at_best_mass(self, plan: Plan) -> Cost:
        """Given a plan of mass 1, return the objective's gradient at the best multiple of it."""
        gradient = self.objective.gradient(plan)
        if self.objective.degree == 1 or not self.mass_is_free:
            return gradient
        value = float(self.objective.value(plan))
        divergences = self.divergences(plan.sums())
        return gradient.scaled(self.with_best_mass(value, divergences)[0])

    def with_best_mass(self, value: float, divergences: Sequence[float]) -> tuple[float, float]:
        """Given the objective and `divergences` of a plan of mass 1, return its best mass and penalised objective."""
        slope = self.penalty([kl - math.log(total) for kl, total in zip(divergences, self.totals, strict=True)])
        total_penalty = self.penalty([1, 1])
        degree = self.objective.degree
        log_mass = 0.0
        if self.mass_is_free:
            # Where degree * mass ** (degree - 1) * value + slope + total_penalty * log(mass) is 0.
            log_shrinkage = value / total_penalty
            if degree == 2:
                log_shrinkage = float(wrightomega(math.log(max(2 * log_shrinkage, 1e-300)) - slope / total_penalty))
            log_mass = min(max(-log_shrinkage - slope / total_penalty, _MIN_LOG_MASS), -_MIN_LOG_MASS)
        mass = math.exp(log_mass)
        return mass, mass**degree * value + mass * (slope + total_penalty * (log_mass - 1)) + self.penalty(self.totals)

    def per_unit_mass(self, mass: float, value: float, divergences: Sequence[float]) -> float:
        """Return the penalised objective per unit of `mass`, without the terms that depend on the mass alone."""
        return mass ** (self.objective.degree - 1) * value + self.penalty(divergences)


def _kl_divergence(found: Tensor, prior: Tensor) -> Tensor:
    """Return the KL divergence between two arrays of masses."""
    # In blocks, because the float64 terms of millions of cells would be the peak of a solve from disk.
    parts = blocks(len(found), row_bytes=64, device=found.device)
    return torch.stack([_kl_of_block(found[rows], prior[rows]) for rows in parts]).sum()


def _kl_of_block(found: Tensor, prior: Tensor) -> Tensor:
    found, prior = (masses.to(widest_float(masses.device)) for masses in (found, prior))
    tiny = torch.finfo(found.dtype).tiny
    return (found * (found.clamp(min=tiny).log() - prior.clamp(min=tiny).log()) - found + prior).sum()
