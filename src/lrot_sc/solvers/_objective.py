"""What is minimised, apart from how: W, GW and FGW for every solver and every form of plan."""

from __future__ import annotations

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
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.couplings._base import SingleCoupling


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

    def value(self, plan: SingleCoupling) -> Tensor:
        """Return the objective at a plan."""
        return self.combine(self.terms(plan))

    def terms(self, plan: SingleCoupling, inner: float | None = None) -> Tensor:
        """Return ``|P|``, ``<C, P>``, ``p A^2 p``, ``q B^2 q`` and ``<A P B.T, P>``, for the marginals p and q.

        `inner` is the second of them, if it is known.
        """
        zero = plan._like.new_zeros(())
        linear = zero + (inner or 0) if self.linear is None or inner is not None else plan._inner(self.linear)
        if self.quadratic is None:
            return torch.stack([zero + 1, linear, zero, zero, zero])
        marginals = plan._sums()
        own = [(self._own_gradient(side, p) * p).sum() / 2 for side, p in enumerate(marginals)]
        return torch.stack([marginals[0].sum(), linear, *own, plan._inner(_sandwich(*self.quadratic, plan))])

    def combine(self, terms: Tensor) -> Tensor:
        """Return the objective, given its `terms`."""
        return (1 - self.alpha) * terms[0] * terms[1] + self.alpha * (terms[2] + terms[3] - 2 * terms[4])

    def gradient(self, plan: SingleCoupling) -> Cost:
        """Return the derivative with respect to the plan's entries, as an operator."""
        if self.quadratic is None:
            assert self.linear is not None
            return self.linear
        (first, second), marginals = self.quadratic, plan._sums()
        if all(self._symmetric):
            parts = [_sandwich(first, second, plan)._scaled(-4 * self.alpha)]
        else:
            parts = [_sandwich(a, b, plan)._scaled(-2 * self.alpha) for a, b in ((first, second), (first.T, second.T))]
        rows, columns = (self.alpha * self._own_gradient(side, p) for side, p in enumerate(marginals))
        if self.linear is not None:
            parts.append(self.linear._scaled((1 - self.alpha) * float(marginals[0].sum())))
            rows = rows + (1 - self.alpha) * plan._inner(self.linear)
        return total([*parts, FactoredCost.from_offsets(rows, columns)])

    @cached_property
    def _symmetric(self) -> tuple[bool, ...]:
        assert self.quadratic is not None
        return tuple(map(_is_symmetric, self.quadratic))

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
        forward = cost._squared_apply(marginal)
        return forward + (forward if self._symmetric[side] else cost.T._squared_apply(marginal))


def _sandwich(first: Cost, second: Cost, plan: SingleCoupling) -> Cost:
    """Return ``A P B.T``, in the thinnest factors that any of the three offers."""
    thinnest = plan.rank if isinstance(plan, LowRankCoupling) else float("inf")
    if isinstance(first, FactoredCost) and first.left.shape[1] + 2 < thinnest:
        left, right = first._plain_factors()
        if not isinstance(second, FactoredCost):
            return FactoredCost.from_product(left, second._apply(plan._push(right)))
        other_left, other_right = second._plain_factors()
        return FactoredCost.from_product(left, other_left @ contract(other_right, plan._push(right)))
    if isinstance(second, FactoredCost) and second.left.shape[1] + 2 < thinnest:
        return _sandwich(second, first, plan._transposed()).T
    if isinstance(plan, LowRankCoupling):
        # Each factor is scaled to probabilities first, or the core would leave the range of float32.
        left, right = plan._members
        return FactoredCost.from_product(first._apply(left) @ plan._latent, second._apply(right))
    require_dense(plan.shape, 24, what="The GW gradient", way_out="Use factored costs, or a low-rank plan.")
    return DenseCost(first._apply(second._apply(plan._rows(ALL).T).T))


def _is_symmetric(cost: Cost) -> bool:
    probe = torch.randn(
        cost.shape[0], 2, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device=CPU
    ).to(cost._like)
    forward = cost._apply(probe)
    return bool((forward - cost.T._apply(probe)).norm() <= 300 * torch.finfo(probe.dtype).eps * forward.norm())
