"""The interface of a cost."""

from __future__ import annotations

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, ArrayLike, apply_to
from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import require_dense
from lrot_sc._core.products import contract

Index = Tensor | slice
ALL = slice(None)


class Cost(ABC):
    """An n x m cost matrix that is applied without being built. The functions of :mod:`lrot_sc.costs` make one.

    ``cost @ values`` multiplies it with a vector or a matrix; numpy in gives numpy out.
    """

    error: float = 0.0
    """For a cost that approximates a matrix, an estimate of its relative error in the Frobenius norm."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of sources and of targets."""

    @property
    @abstractmethod
    def T(self) -> Cost:
        """The cost from targets to sources."""

    def __matmul__(self, values: ArrayLike) -> ArrayLike:
        return apply_to(self._apply, values, self.shape[1], self._like.device)

    def entries(self, rows: ArrayLike, columns: ArrayLike) -> Array:
        """Return the entries ``C[rows[i], columns[i]]``."""
        i, j = (torch.as_tensor(index, dtype=torch.long, device=self._like.device) for index in (rows, columns))
        if i.ndim != 1 or i.shape != j.shape:
            raise ValueError("`rows` and `columns` must be vectors of one length.")
        return self._entries(i, j).cpu().numpy()

    def to_dense(self) -> Array:
        """Return the whole matrix, or raise :class:`MemoryError` if it is too large."""
        require_dense(self.shape, self._like.element_size(), what="A dense cost", way_out="Use `@` or `entries`.")
        return self._dense().cpu().numpy().copy()

    def __repr__(self) -> str:
        error = f", error about {self.error:.1%}" if self.error else ""
        return f"{type(self).__name__}({self.shape[0]:,} x {self.shape[1]:,}{error})"

    # What follows is for this package's solvers: tensors on the cost's device, unchecked.

    @property
    @abstractmethod
    def _like(self) -> Tensor:
        """Any tensor with the cost's device and type."""

    @abstractmethod
    def _apply(self, values: Tensor) -> Tensor:
        """Return ``C @ values`` for a matrix."""

    @abstractmethod
    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor: ...

    @abstractmethod
    def _dense(self) -> Tensor:
        """Return the whole matrix. Never write to it."""

    @abstractmethod
    def _take(self, rows: Index, columns: Index) -> Cost:
        """Return the cost between some sources and some targets."""

    @abstractmethod
    def _scaled(self, factor: float) -> Cost: ...

    @abstractmethod
    def _to(self, device: torch.device, dtype: torch.dtype) -> Cost: ...

    @abstractmethod
    def _squared_apply(self, masses: Tensor) -> Tensor:
        """Return ``(C * C) @ masses``, for a vector that is not negative."""

    def _loaded(self) -> Cost:
        """Return the cost with its factors in memory."""
        return self

    def _columns(self, columns: Tensor) -> Tensor:
        """Return some columns, dense."""
        indicator = self._like.new_zeros(self.shape[1], len(columns))
        indicator[columns, torch.arange(len(columns), device=columns.device)] = 1
        return self._apply(indicator)

    def _between(self, q: Tensor, r: Tensor) -> Tensor:
        """Return ``q.T @ C @ r``."""
        return contract(q, self._apply(r))

    def _mean(self, a: Tensor, b: Tensor) -> float:
        """Return the cost of the independent plan between two probability vectors."""
        return float(self._between(a[:, None], b[:, None]))

    def _probe(self, count: int) -> Tensor:
        """Return about `count` entries, evenly spread and always the same."""
        (n, m), device = self.shape, self._like.device
        if n * m <= count:
            return self._dense().ravel()
        steps = torch.arange(count, dtype=torch.float64, device=CPU)
        golden = (5**0.5 - 1) / 2
        return self._entries((steps * (n / count)).long().to(device), (steps * golden % 1 * m).long().to(device))
