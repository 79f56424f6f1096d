"""Low-rank plans whose factors are never held whole."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, ArrayLike, as_tensor, reciprocal, rescale
from lrot_sc._core.devices import CPU
from lrot_sc._core.lazy import LazyMatrix, is_lazy
from lrot_sc.costs import Cost
from lrot_sc.couplings._low_rank import DEPENDENCE_CELLS, LatentCoupling, LowRankCoupling, label_flows, sums_by_label


class LazyCoupling(LatentCoupling):
    """A :class:`LowRankCoupling` whose factors are Dask arrays, computed or read in blocks whenever they are used.

    ``push`` and ``pull`` take one pass over each side. Given a Dask array, they return one. :func:`lrot_sc.solve`
    and :class:`lrot_sc.TemporalProblem` make such plans; the constructor is not public.
    """

    _q: LazyMatrix
    _r: LazyMatrix

    def __init__(self, q: LazyMatrix, r: LazyMatrix, latent: Tensor) -> None:
        self._q, self._r, self._latent = q, r, latent

    @property
    def q(self) -> Any:
        """The sources' factor, n x r1, as a Dask array."""
        return self._q.to_dask()

    @property
    def r(self) -> Any:
        """The targets' factor, m x r2, as a Dask array."""
        return self._r.to_dask()

    def push(self, values: ArrayLike) -> ArrayLike:
        """Return ``P.T @ values``, unnormalised, for a vector or matrix with a row for each source."""
        return self._transposed().pull(values)

    def pull(self, values: ArrayLike) -> ArrayLike:
        """Return ``P @ values``, unnormalised, for a vector or matrix with a row for each target."""
        if not is_lazy(values):
            return super().pull(values)
        matrix = LazyMatrix.of(values)
        if len(matrix) != self.shape[1]:
            raise ValueError(f"Expected a vector or a matrix with {self.shape[1]} rows, but got shape {values.shape}.")
        small = self._core @ self._r.contract(matrix)
        result = self._q.times(small.float() if np.can_cast(matrix.dtype, np.float32) else small).to_dask()
        return result[:, 0] if values.ndim == 1 else result

    def to_memory(self) -> LowRankCoupling:
        """Return the same plan with its factors in memory, or raise :class:`MemoryError` if they are too large."""
        q, r = (as_tensor(factor, "factor") for factor in (self._q, self._r))
        plan = LowRankCoupling._trusted(q, r, self._latent.to(q))
        plan.diagnostics = self.diagnostics
        plan._descent = self._descent
        return plan

    @cached_property
    def _core(self) -> Tensor:
        """The latent coupling's marginals are the factors' column sums, which spares two passes."""
        latent = self._latent.double()
        return reciprocal(latent.sum(1))[:, None] * latent * reciprocal(latent.sum(0))

    @cached_property
    def _whole(self) -> LowRankCoupling:
        return self.to_memory()

    def _loaded(self) -> LowRankCoupling:
        return self._whole

    def _transposed(self) -> LazyCoupling:
        return LazyCoupling(self._r, self._q, self._latent.T)

    def _pull(self, values: Tensor) -> Tensor:
        dtype = torch.promote_types(values.dtype, self._latent.dtype)
        return self._q.expand((self._core @ self._r.contract(values)).to(dtype))

    def _sums(self) -> tuple[Tensor, Tensor]:
        first, second = (side.expand(self._latent.new_ones(side.width, 1))[:, 0] for side in (self._q, self._r))
        return first, second

    def _between_labels(self, labels: tuple[Array, Array], counts: tuple[int, int]) -> Array:
        first, second = (
            np.sum(side.each(partial(sums_by_label, count=count), own), 0)
            for side, own, count in zip((self._q, self._r), labels, counts, strict=True)
        )
        return label_flows(first, self.latent, second)

    def _rows(self, rows: slice) -> Tensor:
        return self._whole._rows(rows)

    def _inner(self, cost: Cost) -> Tensor:
        return self._whole._inner(cost)

    def _dependence(self) -> float:
        q, r = (
            side.take(torch.arange(0, len(side), max(1, len(side) // DEPENDENCE_CELLS), device=CPU))
            for side in (self._q, self._r)
        )
        return LowRankCoupling._trusted(q, r, self._latent)._dependence()

    def _exported(self, mass: float) -> LazyCoupling:
        if mass == 1:
            return self
        latent = rescale(self._latent, mass)
        q, r = (
            side.map(partial(_rescaled, mass), width=side.width, dtype=latent.numpy().dtype)
            for side in (self._q, self._r)
        )
        return LazyCoupling(q, r, latent)


def _rescaled(mass: float, block: Any) -> Array:
    return rescale(as_tensor(block, "block"), mass).numpy()
