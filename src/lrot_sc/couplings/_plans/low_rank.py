"""Plans that pass through a few latent states."""

from __future__ import annotations

from functools import cached_property
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, ArrayLike, as_tensor, reciprocal, rescale, to_host
from lrot_sc._core.memory import blocks
from lrot_sc._core.products import contract, expand
from lrot_sc._core.random import sampled_rows
from lrot_sc.costs import Cost
from lrot_sc.couplings._plans.base import Plan

# Cells a side from which the dependence is estimated. It is only compared with a rough threshold.
DEPENDENCE_CELLS = 4096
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


class LowRankPlan(LatentPlan):
    """Factors in memory."""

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

    @cached_property
    def _core(self) -> Tensor:
        """The matrix K of ``P = Q K R.T``."""
        return reciprocal(self._state_masses[0])[:, None] * self.latent * reciprocal(self._state_masses[1])

    def pull(self, values: Tensor) -> Tensor:
        return expand(self.q, expand(self._core, contract(self.r, values)))

    def push(self, values: Tensor) -> Tensor:
        return expand(self.r, expand(self._core.T, contract(self.q, values)))

    def sums(self) -> tuple[Tensor, Tensor]:
        first, second = self._state_masses
        return self.q @ (self._core @ second), self.r @ (first @ self._core)

    def between_labels(self, labels: tuple[Array, Array], counts: tuple[int, int]) -> Array:
        first, second = map(sums_by_label, (self.q, self.r), labels, counts)
        return label_flows(first, to_host(self.latent), second)

    def rows(self, rows: slice) -> Tensor:
        return self.q[rows] @ self._core @ self.r.T

    def largest(self, k: int) -> sp.csr_matrix:
        """In a large plan, look only at the heaviest targets of each state. The others are mixtures of states."""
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
        """Estimate it from some thousand cells a side."""

        def overlap(factor: Tensor) -> Tensor:
            factor = (
                factor[torch.from_numpy(sampled_rows(len(factor), DEPENDENCE_CELLS)).to(factor.device)].cpu().double()
            )
            states = factor * reciprocal(factor.sum(0))
            return states.T @ (states * reciprocal(factor.sum(1))[:, None]) * factor.sum()

        latent = self.latent.cpu().double()
        latent = latent * reciprocal(latent.sum())
        second_moment = float(((overlap(self.q) @ latent) * (latent @ overlap(self.r))).sum())
        return min(max(second_moment, 1.0), self.rank) - 1

    def exported(self, mass: float) -> Self:
        return type(self)(*(rescale(part.cpu(), mass) for part in (self.q, self.r, self.latent)))


def sums_by_label(factor: ArrayLike, labels: Array, count: int) -> Array:
    """Return the sum of each label's rows of a factor, in float64."""
    factor = as_tensor(factor, "factor")
    sums = np.zeros((count, factor.shape[1]))
    for rows in blocks(len(factor), 16 * factor.shape[1]):
        own = labels[rows]
        indicator = sp.csc_matrix((np.ones(len(own)), own, np.arange(len(own) + 1)), (count, len(own)))
        sums += indicator @ factor[rows].cpu().numpy()
    return sums


def label_flows(first: Array, latent: Array, second: Array) -> Array:
    """Return the mass between labels, given both sides' `sums_by_label`."""
    first, second = (sums / np.where(sums.any(0), sums.sum(0), 1) for sums in (first, second))
    return first @ latent @ second.T
