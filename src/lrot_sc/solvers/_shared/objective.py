"""What is minimised, apart from how: W, GW and FGW for every solver and every form of plan."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import require_dense
from lrot_sc._core.products import contract
from lrot_sc.costs import Cost
from lrot_sc.costs._base import ALL
from lrot_sc.costs._dense import DenseCost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._sum import total
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.lazy import LazyPlan
from lrot_sc.couplings._plans.low_rank import LowRankPlan


@dataclass(frozen=True)
class Objective:
    """``<C, P>``, or with a quadratic term ``(1 - alpha) |P| <C, P> + alpha sum (A_ik - B_jl)^2 P_ij P_kl``.

    The mass ``|P|`` makes both terms grow alike with an unbalanced plan (Scetbon et al. 2023, equation 16).
    """

    linear: Cost | None
    quadratic: tuple[Cost, Cost] | None = None
    alpha: float = 0.0
    # For a side whose marginal is held, its weights. That side's own part of the quadratic term is then computed once.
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
        own = [(self._own_gradient(side, p) * p).sum() / 2 for side, p in enumerate(marginals)]
        if isinstance(plan, LazyPlan):
            cross = plan.inner_of_structures(*self.quadratic)
        else:
            cross = plan.inner(_cross_term(*self.quadratic, plan))
        return torch.stack([marginals[0].sum(), linear, *own, cross])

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
        rows, columns = (self.alpha * self._own_gradient(side, p) for side, p in enumerate(marginals))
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

    def _own_gradient(self, side: int, marginal: Tensor) -> Tensor:
        held = self._held_gradients[side]
        return self._squared_both_ways(side, marginal) if held is None else held

    def _squared_both_ways(self, side: int, marginal: Tensor) -> Tensor:
        assert self.quadratic is not None
        cost = self.quadratic[side]
        forward = cost.apply_squared(marginal)
        return forward + (forward if self._symmetric[side] else cost.T.apply_squared(marginal))


class GradientDamping:
    """A quadratic objective that is not concave can swing between two plans. Averaging their gradients stops that."""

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
    require_dense(plan.shape, 24, what="The GW gradient", way_out="Use factored costs, or a low-rank plan.")
    return DenseCost(first.apply(second.apply(plan.rows(ALL).T).T))


def is_symmetric(cost: Cost) -> bool:
    """Whether a square cost equals its transpose, up to rounding."""
    probe = torch.randn(
        cost.shape[0], 2, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device=CPU
    ).to(cost.like)
    forward = cost.apply(probe)
    # The two products round differently, by up to a few hundred units in the last place.
    return bool((forward - cost.T.apply(probe)).norm() <= 300 * torch.finfo(probe.dtype).eps * forward.norm())
