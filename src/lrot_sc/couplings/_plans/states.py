"""Low-rank plans in which each cell belongs to one state. They take memory linear in the cells at any rank."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, reciprocal, rescale, to_host
from lrot_sc._core.memory import require_dense
from lrot_sc.couplings._plans.low_rank import LowRankPlan, label_flows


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
    """The dense factors are made only where something asks for them."""

    def __init__(self, sources: Members, targets: Members, latent: Tensor) -> None:
        self.sides = sources, targets
        self.latent = latent

    @classmethod
    def between(cls, sources: Members, targets: Members, latent: Tensor) -> StatePlan:
        """Return the plan in which the cells of a state share its mass in proportion to their own."""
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

    def between_labels(self, labels: tuple[Array, Array], counts: tuple[int, int]) -> Array:
        first, second = (
            sp.coo_matrix((to_host(side.masses), (own, side.states.cpu().numpy())), (count, side.count)).toarray()
            for side, own, count in zip(self.sides, labels, counts, strict=True)
        )
        return label_flows(first, to_host(self.latent), second)

    def rows(self, rows: slice) -> Tensor:
        sources, targets = self.sides
        return (self._core[sources.states[rows]] * sources.masses[rows, None])[:, targets.states] * targets.masses

    def largest(self, k: int) -> sp.csr_matrix:
        """All sources of a state have the same partners, so they are sought once for each state."""
        sources, targets = self.sides
        states = torch.arange(sources.count, device=self.latent.device)
        by_state = StatePlan(Members(states, self._state_masses[0], sources.count), targets, self.latent)
        found = super(LowRankPlan, by_state).largest(k)
        shares = sources.with_totals(torch.ones_like(self._state_masses[0]))
        return shares.to_scipy() @ found

    def dependence(self) -> float:
        latent = self.latent / self.latent.sum()
        by_row, by_column = latent * reciprocal(latent.sum(1))[:, None], latent * reciprocal(latent.sum(0))
        return max(0.0, float((by_row * by_column).sum()) - 1)

    def exported(self, mass: float) -> Self:
        first, second = (
            Members(side.states.cpu(), rescale(side.masses.cpu(), mass), side.count) for side in self.sides
        )
        return type(self)(first, second, rescale(self.latent.cpu(), mass))
