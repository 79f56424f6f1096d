"""Plans that pass through a few latent states."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, ArrayLike, apply_to, as_matrix, as_tensor, reciprocal, rescale, to_host
from lrot_sc._core.memory import blocks
from lrot_sc._core.products import contract, expand
from lrot_sc.costs import Cost
from lrot_sc.couplings._base import SingleCoupling

DEPENDENCE_CELLS = 4096


class LatentCoupling(SingleCoupling):
    """Two factors, wherever they are held, and the coupling between their states."""

    _q: Any
    _r: Any
    _latent: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sources and of targets."""
        return len(self._q), len(self._r)

    @property
    def rank(self) -> int:
        """The smaller number of latent states."""
        return min(self._latent.shape)

    @property
    def latent(self) -> Array:
        """The coupling between the latent states, r1 x r2."""
        return _read_only(self._latent)

    @property
    def _like(self) -> Tensor:
        return self._latent


class LowRankCoupling(LatentCoupling):
    """The plan ``Q diag(1 / g_Q) T diag(1 / g_R) R.T``, where ``g_Q`` and ``g_R`` are the column sums of Q and R.

    With ``T = diag(g)`` this is the factorisation of Scetbon et al. (2021), and with any other ``T`` the latent
    coupling of Halmos et al. (2024).

    Parameters
    ----------
    q
        n x r1: the mass that each source gives to each of its latent states.
    r
        m x r2: the same for the targets.
    latent
        r1 x r2: the mass that goes between the latent states, or the vector ``g`` for the diagonal form.
    """

    _q: Tensor
    _r: Tensor

    def __init__(self, q: ArrayLike, r: ArrayLike, latent: ArrayLike) -> None:
        middle = as_tensor(latent, "latent")
        middle = torch.diag(middle) if middle.ndim == 1 else middle
        parts = {name: as_matrix(part, name) for name, part in {"q": q, "r": r, "latent": middle}.items()}
        for name, part in parts.items():
            if part.min() < 0:
                raise ValueError(f"`{name}` has negative entries; a plan holds masses.")
        self._q, self._r, self._latent = (part.to(parts["q"]) for part in parts.values())
        if self._latent.shape != (self._q.shape[1], self._r.shape[1]):
            raise ValueError(
                f"`latent` is {tuple(self._latent.shape)}, but `q` has {self._q.shape[1]} columns and `r` has "
                f"{self._r.shape[1]}."
            )

    @classmethod
    def _trusted(cls, q: Tensor, r: Tensor, latent: Tensor) -> LowRankCoupling:
        """Skip the checks, each of which costs a pass and, on a GPU, a synchronisation."""
        plan = cls.__new__(cls)
        plan._q, plan._r, plan._latent = q, r, latent
        return plan

    @property
    def q(self) -> Array:
        """The sources' factor, n x r1."""
        return _read_only(self._q)

    @property
    def r(self) -> Array:
        """The targets' factor, m x r2."""
        return _read_only(self._r)

    def barycenters(self, x: ArrayLike, y: ArrayLike) -> tuple[ArrayLike, ArrayLike]:
        """Return the mean of `x` over each source state and of `y` over each target state: the LC-projection.

        Parameters
        ----------
        x, y
            A value, or a row of values, for each source and for each target.
        """
        first, second = (
            apply_to(partial(contract, members), values, len(members), members.device)
            for members, values in zip(self._members, (x, y), strict=True)
        )
        return first, second

    def to_diagonal(self) -> LowRankCoupling:
        """Return the same plan with a diagonal latent coupling, on the states of the side that has fewer."""
        if self._latent.shape[0] > self._latent.shape[1]:
            plan = self._transposed().to_diagonal()._transposed()
        else:
            plan = self._trusted(self._q, self._members[1] @ self._latent.T, torch.diag(self._latent.sum(1)))
        plan.diagnostics = self.diagnostics
        plan._descent = self._descent
        return plan

    @property
    def _members(self) -> tuple[Tensor, Tensor]:
        """Q and R with each column scaled to a sum of 1."""
        return self._q * reciprocal(self._state_masses[0]), self._r * reciprocal(self._state_masses[1])

    def _with_mass(self, mass: float) -> LowRankCoupling:
        """Multiply the plan by `mass`, reusing its memory."""
        return self if mass == 1 else self._trusted(self._q.mul_(mass), self._r.mul_(mass), self._latent * mass)

    @cached_property
    def _state_masses(self) -> tuple[Tensor, Tensor]:
        return self._q.sum(0), self._r.sum(0)

    @cached_property
    def _core(self) -> Tensor:
        """The matrix K of ``P = Q K R.T``."""
        return reciprocal(self._state_masses[0])[:, None] * self._latent * reciprocal(self._state_masses[1])

    def _transposed(self) -> LowRankCoupling:
        return self._trusted(self._r, self._q, self._latent.T)

    def _pull(self, values: Tensor) -> Tensor:
        return expand(self._q, expand(self._core, contract(self._r, values)))

    def _push(self, values: Tensor) -> Tensor:
        return expand(self._r, expand(self._core.T, contract(self._q, values)))

    def _sums(self) -> tuple[Tensor, Tensor]:
        first, second = self._state_masses
        return self._q @ (self._core @ second), self._r @ (first @ self._core)

    def _between_labels(self, labels: tuple[Array, Array], counts: tuple[int, int]) -> Array:
        first, second = map(sums_by_label, (self._q, self._r), labels, counts)
        return label_flows(first, to_host(self._latent), second)

    def _rows(self, rows: slice) -> Tensor:
        return self._q[rows] @ self._core @ self._r.T

    def _inner(self, cost: Cost) -> Tensor:
        return (cost._between(self._q, self._r) * self._core).sum()

    def _dependence(self) -> float:
        """Estimate it from some thousand cells a side."""

        def overlap(factor: Tensor) -> Tensor:
            factor = factor[:: max(1, len(factor) // DEPENDENCE_CELLS)].cpu().double()
            states = factor * reciprocal(factor.sum(0))
            return states.T @ (states * reciprocal(factor.sum(1))[:, None]) * factor.sum()

        latent = self._latent.cpu().double()
        latent = latent * reciprocal(latent.sum())
        second_moment = float(((overlap(self._q) @ latent) * (latent @ overlap(self._r))).sum())
        return min(max(second_moment, 1.0), self.rank) - 1

    def _exported(self, mass: float) -> LowRankCoupling:
        return self._trusted(*(rescale(part.cpu(), mass) for part in (self._q, self._r, self._latent)))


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


def _read_only(tensor: Tensor) -> Array:
    """Return a view that users cannot write to."""
    array = tensor.cpu().numpy()
    array.flags.writeable = False
    return array
