"""Low-rank plans, which pass through a few latent states.

They differ in how the factors Q and R are held: as tensors (`LowRankPlan`), as one state for each cell (`StatePlan`),
or in Dask arrays (`LazyPlan`).
"""

from __future__ import annotations

from abc import abstractmethod
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, ArrayLike, as_tensor, reciprocal, rescale, sampled_rows, shares, to_host
from lrot_sc._utils.lazy import LazyMatrix, dense_block
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks, require_dense
from lrot_sc._utils.products import contract, expand
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import FactoredCost, LazyCost
from lrot_sc.ot.plans import Plan

# The dependence is estimated from this many cells of each side. It is only compared with a rough threshold.
_DEPENDENCE_CELLS = 4096
# Up to this many entries, going through all of them takes a few seconds.
EXACT_ENTRIES = 10**8


class LatentPlan(Plan):
    """``Q diag(1 / g_Q) T diag(1 / g_R) R.T``, where ``g_Q`` and ``g_R`` are the column sums of Q and R."""

    def __init__(self, q: Any, r: Any, latent: Tensor) -> None:
        self.q = q
        self.r = r
        self.latent = latent

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.q), len(self.r)

    @property
    def rank(self) -> int:
        return min(self.latent.shape)

    @property
    def like(self) -> Tensor:
        return self.latent

    def _transposed(self) -> Self:
        return type(self)(self.r, self.q, self.latent.T)

    @property
    @abstractmethod
    def _state_masses(self) -> tuple[Tensor, Tensor]:
        """``g_Q`` and ``g_R``."""

    @cached_property
    def _core(self) -> Tensor:
        """The matrix K of ``P = Q K R.T``."""
        return reciprocal(self._state_masses[0])[:, None] * self.latent * reciprocal(self._state_masses[1])

    @abstractmethod
    def _label_sums(self, side: int, labels: Array, count: int) -> Array:
        """Return the sum of each label's rows of Q (side 0) or R (side 1), in float64."""

    def between_labels(self, labels: tuple[Array, Array], counts: tuple[int, int]) -> Array:
        sources, targets = (shares(self._label_sums(side, labels[side], counts[side]), 0) for side in (0, 1))
        return sources @ to_host(self.latent) @ targets.T


class LowRankPlan(LatentPlan):
    """A latent plan whose factors are tensors."""

    q: Tensor
    r: Tensor

    def to_diagonal(self) -> LowRankPlan:
        """Return the same plan with a diagonal latent coupling, on the states of the side that has fewer."""
        if self.latent.shape[0] > self.latent.shape[1]:
            return self.T.to_diagonal().T
        plan = LowRankPlan(self.q, self.members[1] @ self.latent.T, torch.diag(self.latent.sum(1)))
        plan.descent = self.descent
        return plan

    @property
    def members(self) -> tuple[Tensor, Tensor]:
        """Q and R with each column scaled to a sum of 1."""
        return self.q * reciprocal(self._state_masses[0]), self.r * reciprocal(self._state_masses[1])

    def with_mass(self, mass: float) -> LowRankPlan:
        """Multiply the plan by `mass`, reusing its memory."""
        return self if mass == 1 else LowRankPlan(self.q.mul_(mass), self.r.mul_(mass), self.latent * mass)

    @cached_property
    def _state_masses(self) -> tuple[Tensor, Tensor]:
        return self.q.sum(0), self.r.sum(0)

    def pull(self, values: Tensor) -> Tensor:
        return expand(self.q, expand(self._core, contract(self.r, values)))

    def push(self, values: Tensor) -> Tensor:
        return expand(self.r, expand(self._core.T, contract(self.q, values)))

    def sums(self) -> tuple[Tensor, Tensor]:
        first, second = self._state_masses
        return self.q @ (self._core @ second), self.r @ (first @ self._core)

    def _label_sums(self, side: int, labels: Array, count: int) -> Array:
        return _sums_by_label((self.q, self.r)[side], labels, count)

    def rows(self, rows: slice) -> Tensor:
        return self.q[rows] @ self._core @ self.r.T

    def largest(self, k: int) -> sp.csr_matrix:
        """In a large plan, search only among the `k` heaviest targets of each source state."""
        if self.shape[0] * self.shape[1] <= EXACT_ENTRIES:
            return super().largest(k)
        candidates = (self.r @ self._core.T).topk(k, dim=0, sorted=False).indices.unique()
        kept = self.r[candidates]
        latent = self._state_masses[0][:, None] * self._core * kept.sum(0)
        found = Plan.largest(LowRankPlan(self.q, kept, latent), k)
        return sp.csr_matrix((found.data, candidates.cpu().numpy()[found.indices], found.indptr), self.shape)

    def inner(self, cost: Cost) -> Tensor:
        return (cost.between(self.q, self.r) * self._core).sum()

    def dependence(self) -> float:
        """Estimate the chi-squared statistic from a sample of the cells."""

        def overlap(factor: Tensor) -> Tensor:
            factor = factor[_dependence_sample(len(factor)).to(factor.device)].cpu().double()
            states = factor * reciprocal(factor.sum(0))
            return states.T @ (states * reciprocal(factor.sum(1))[:, None]) * factor.sum()

        latent = self.latent.cpu().double()
        latent = latent * reciprocal(latent.sum())
        second_moment = float(((overlap(self.q) @ latent) * (latent @ overlap(self.r))).sum())
        return min(max(second_moment, 1.0), self.rank) - 1

    def exported(self, mass: float) -> Self:
        return type(self)(*(rescale(part.cpu(), mass) for part in (self.q, self.r, self.latent)))


class Members(NamedTuple):
    """A factor with one entry in each row: each cell's state, and its mass."""

    states: Tensor
    masses: Tensor
    count: int  # type: ignore[assignment]

    @classmethod
    def from_scipy(cls, factor: sp.csr_matrix) -> Members:
        """Invert `to_scipy`. A cell without mass is put in the first state."""
        entries = factor.tocoo()
        states, masses = np.zeros(factor.shape[0], np.int64), np.zeros(factor.shape[0], np.float32)
        states[entries.row] = entries.col
        masses[entries.row] = entries.data
        return cls(torch.from_numpy(states), torch.from_numpy(masses), factor.shape[1])

    def to_scipy(self) -> sp.csr_matrix:
        """Return the factor, on the host."""
        n = len(self.states)
        entries = self.masses.cpu().numpy(), self.states.cpu().numpy(), np.arange(n + 1)
        return sp.csr_matrix(entries, (n, self.count), copy=True)

    def dense(self) -> Tensor:
        """Return the factor with all its zeros."""
        shape = len(self.states), self.count
        require_dense(shape, 4, what="A factor of this plan", way_out="Use `push` and `pull`, or solve with a `rank`.")
        return self.masses.new_zeros(shape).scatter_(1, self.states[:, None], self.masses[:, None])

    def totals(self) -> Tensor:
        """Return each state's mass."""
        return self.masses.new_zeros(self.count).index_add_(0, self.states, self.masses)

    def contract(self, values: Tensor) -> Tensor:
        """Return ``factor.T @ values``."""
        weighted = values * self.masses[:, None]
        return weighted.new_zeros(self.count, values.shape[1]).index_add_(0, self.states, weighted)

    def with_totals(self, totals: Tensor) -> Members:
        """Return the same cells, scaled within each state to these masses."""
        return self._replace(masses=self.masses * (totals * reciprocal(self.totals()))[self.states])


class StatePlan(LowRankPlan):
    """A low-rank plan in which each cell belongs to one state. The dense factors are built only on demand."""

    def __init__(self, sources: Members, targets: Members, latent: Tensor) -> None:
        self.sides = sources, targets
        self.latent = latent

    @classmethod
    def between(cls, sources: Members, targets: Members, latent: Tensor) -> StatePlan:
        """Return the plan in which the cells of a state share its mass in proportion to their weights."""
        return cls(sources.with_totals(latent.sum(1)), targets.with_totals(latent.sum(0)), latent)

    @cached_property
    def q(self) -> Tensor:  # type: ignore[override]
        return self.sides[0].dense()

    @cached_property
    def r(self) -> Tensor:  # type: ignore[override]
        return self.sides[1].dense()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sides[0].states), len(self.sides[1].states)

    def _transposed(self) -> Self:
        return type(self)(self.sides[1], self.sides[0], self.latent.T)

    @cached_property
    def _state_masses(self) -> tuple[Tensor, Tensor]:
        return self.sides[0].totals(), self.sides[1].totals()

    def pull(self, values: Tensor) -> Tensor:
        sources, targets = self.sides
        gathered = targets.contract(values)
        return (self._core.to(gathered) @ gathered)[sources.states] * sources.masses[:, None]

    def push(self, values: Tensor) -> Tensor:
        return self.T.pull(values)

    def sums(self) -> tuple[Tensor, Tensor]:
        return self.sides[0].masses, self.sides[1].masses

    def _label_sums(self, side: int, labels: Array, count: int) -> Array:
        factor = self.sides[side]
        entries = to_host(factor.masses), (labels, factor.states.cpu().numpy())
        return sp.coo_matrix(entries, (count, factor.count)).toarray()

    def rows(self, rows: slice) -> Tensor:
        sources, targets = self.sides
        return (self._core[sources.states[rows]] * sources.masses[rows, None])[:, targets.states] * targets.masses

    def largest(self, k: int) -> sp.csr_matrix:
        """All sources of a state have the same partners, so they are sought once for each state."""
        sources, targets = self.sides
        states = torch.arange(sources.count, device=self.latent.device)
        by_state = StatePlan(Members(states, self._state_masses[0], sources.count), targets, self.latent)
        found = super(LowRankPlan, by_state).largest(k)
        return sources.with_totals(torch.ones_like(self._state_masses[0])).to_scipy() @ found

    def dependence(self) -> float:
        latent = self.latent / self.latent.sum()
        by_row, by_column = latent * reciprocal(latent.sum(1))[:, None], latent * reciprocal(latent.sum(0))
        return max(0.0, float((by_row * by_column).sum()) - 1)

    def exported(self, mass: float) -> Self:
        first, second = (
            Members(side.states.cpu(), rescale(side.masses.cpu(), mass), side.count) for side in self.sides
        )
        return type(self)(first, second, rescale(self.latent.cpu(), mass))


class LazyPlan(LatentPlan):
    """A latent plan whose factors are computed or read in blocks whenever they are used."""

    q: LazyMatrix
    r: LazyMatrix

    def pull_lazily(self, values: LazyMatrix) -> LazyMatrix:
        """Return ``P @ values``. The pass over the targets is computed now, and that over the sources later."""
        small = self._core @ self.r.contract(values)
        return self.q.times(small.float() if np.can_cast(values.dtype, np.float32) else small)

    @cached_property
    def _state_masses(self) -> tuple[Tensor, Tensor]:
        # The latent coupling's marginals are the factors' column sums, which saves a pass over each factor.
        latent = self.latent.double()
        return latent.sum(1), latent.sum(0)

    @cached_property
    def _in_memory(self) -> LowRankPlan:
        q, r = (as_tensor(factor, "factor") for factor in (self.q, self.r))
        plan = LowRankPlan(q, r, self.latent.to(q))
        plan.descent = self.descent
        return plan

    def loaded(self) -> LowRankPlan:
        return self._in_memory

    def pull(self, values: Tensor) -> Tensor:
        dtype = torch.promote_types(values.dtype, self.latent.dtype)
        return self.q.expand((self._core @ self.r.contract(values)).to(dtype))

    def sums(self) -> tuple[Tensor, Tensor]:
        first, second = (side.expand(self.latent.new_ones(side.width, 1))[:, 0] for side in (self.q, self.r))
        return first, second

    def _label_sums(self, side: int, labels: Array, count: int) -> Array:
        return np.sum((self.q, self.r)[side].each(partial(_sums_by_label, count=count), labels), 0)

    def rows(self, rows: slice) -> Tensor:
        return self._in_memory.rows(rows)

    def inner(self, cost: Cost) -> Tensor:
        if not isinstance(cost, FactoredCost | LazyCost):
            return self._in_memory.inner(cost)
        return (_between(cost, self.q, self.r) * self._core).sum().to(self.like)

    def inner_of_structures(self, first: Cost, second: Cost) -> Tensor:
        """Return ``<A P B.T, P>`` for two factored costs, the cross term of GW."""
        core = self._core
        return (_between(first, self.q, self.q) @ core @ _between(second, self.r, self.r).T * core).sum().to(self.like)

    def dependence(self) -> float:
        q, r = (side.take(_dependence_sample(len(side))) for side in (self.q, self.r))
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


def _dependence_sample(n_cells: int) -> Tensor:
    return torch.from_numpy(sampled_rows(n_cells, _DEPENDENCE_CELLS))


def _sums_by_label(factor: ArrayLike, labels: Array, count: int) -> Array:
    """Return the sum of each label's rows of a factor, in float64."""
    factor = as_tensor(factor, "factor")
    sums = np.zeros((count, factor.shape[1]))
    for rows in blocks(len(factor), 16 * factor.shape[1]):
        codes = labels[rows]
        indicator = sp.csc_matrix((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (count, len(codes)))
        sums += indicator @ factor[rows].cpu().numpy()
    return sums


def _between(cost: Cost, q: LazyMatrix, r: LazyMatrix) -> Tensor:
    """Return ``q.T @ C @ r`` in float64, for a factored or a lazy cost."""
    if isinstance(cost, LazyCost):
        return cost.between_lazy(q, r)
    assert isinstance(cost, FactoredCost)
    left, right = cost.plain_factors()
    return q.contract(left) @ r.contract(right).T


def _rescaled(mass: float, block: Any) -> Array:
    return rescale(as_tensor(block, "block"), mass).numpy()
