"""Low-rank plans whose factors are never held whole."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor, reciprocal, rescale
from lrot_sc._core.lazy import LazyMatrix, dense_block
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._core.random import sampled_rows
from lrot_sc.costs import Cost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._lazy import LazyCost
from lrot_sc.couplings._plans.low_rank import DEPENDENCE_CELLS, LatentPlan, LowRankPlan, label_flows, sums_by_label
from lrot_sc.couplings._plans.states import StatePlan


class LazyPlan(LatentPlan):
    """Factors that are computed or read in blocks whenever they are used."""

    q: LazyMatrix
    r: LazyMatrix

    def pull_lazily(self, values: LazyMatrix) -> LazyMatrix:
        """Return ``P @ values``. Only the pass over the targets is taken now."""
        small = self._core @ self.r.contract(values)
        return self.q.times(small.float() if np.can_cast(values.dtype, np.float32) else small)

    @cached_property
    def _core(self) -> Tensor:
        """The latent coupling's marginals are the factors' column sums, which spares two passes."""
        latent = self.latent.double()
        return reciprocal(latent.sum(1))[:, None] * latent * reciprocal(latent.sum(0))

    @cached_property
    def _whole(self) -> LowRankPlan:
        q, r = (as_tensor(factor, "factor") for factor in (self.q, self.r))
        plan = LowRankPlan(q, r, self.latent.to(q))
        plan.descent = self.descent
        return plan

    def loaded(self) -> LowRankPlan:
        return self._whole

    def pull(self, values: Tensor) -> Tensor:
        dtype = torch.promote_types(values.dtype, self.latent.dtype)
        return self.q.expand((self._core @ self.r.contract(values)).to(dtype))

    def sums(self) -> tuple[Tensor, Tensor]:
        first, second = (side.expand(self.latent.new_ones(side.width, 1))[:, 0] for side in (self.q, self.r))
        return first, second

    def between_labels(self, labels: tuple[Array, Array], counts: tuple[int, int]) -> Array:
        first, second = (
            np.sum(side.each(partial(sums_by_label, count=count), own), 0)
            for side, own, count in zip((self.q, self.r), labels, counts, strict=True)
        )
        return label_flows(first, self.latent.numpy(), second)

    def rows(self, rows: slice) -> Tensor:
        return self._whole.rows(rows)

    def inner(self, cost: Cost) -> Tensor:
        if not isinstance(cost, FactoredCost | LazyCost):
            return self._whole.inner(cost)
        return (_between(cost, self.q, self.r) * self._core).sum().to(self.like)

    def inner_of_structures(self, first: Cost, second: Cost) -> Tensor:
        """Return ``<A P B.T, P>`` for two factored costs, the cross term of GW."""
        core = self._core
        return (_between(first, self.q, self.q) @ core @ _between(second, self.r, self.r).T * core).sum().to(self.like)

    def dependence(self) -> float:
        q, r = (side.take(torch.from_numpy(sampled_rows(len(side), DEPENDENCE_CELLS))) for side in (self.q, self.r))
        return LowRankPlan(q, r, self.latent).dependence()

    def exported(self, mass: float) -> LazyPlan:
        if mass == 1:
            return self
        latent = rescale(self.latent, mass)
        q, r = (
            side.map(partial(_rescaled, mass), width=side.width, dtype=latent.numpy().dtype)
            for side in (self.q, self.r)
        )
        return LazyPlan(q, r, latent)


def as_lazy(plan: LazyPlan | StatePlan) -> LazyPlan:
    """Return a plan whose factors can be handed out as Dask arrays."""
    if isinstance(plan, LazyPlan):
        return plan
    factors = []
    for side in plan.sides:
        n = len(side.states)
        sizes = [min(part.stop, n) - part.start for part in blocks(n, 4 * side.count, block_bytes=LARGE_BLOCK_BYTES)]
        factors.append(LazyMatrix.of(side.to_scipy(), sizes).map(dense_block, width=side.count))
    return LazyPlan(factors[0], factors[1], plan.latent)


def _between(cost: Cost, q: LazyMatrix, r: LazyMatrix) -> Tensor:
    if isinstance(cost, LazyCost):
        return cost.between_any(q, r)
    assert isinstance(cost, FactoredCost)
    left, right = cost.plain_factors()
    return q.contract(left) @ r.contract(right).T


def _rescaled(mass: float, block: Any) -> Array:
    return rescale(as_tensor(block, "block"), mass).numpy()
