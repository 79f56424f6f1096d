"""The interface of a transport plan."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, ArrayLike, apply_to
from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import blocks, require_dense
from lrot_sc.costs import Cost
from lrot_sc.couplings._diagnostics import Diagnostics


@dataclass(frozen=True)
class Descent:
    """Which side of a plan descends from the other. A chain needs it to tell growth from made-up mass."""

    direction: Literal["forward", "backward", "none"] = "forward"
    weights: Tensor | None = None  # of the descendants, if their marginal was relaxed

    def reversed(self) -> Descent:
        """Return the descent of the transposed plan."""
        if self.direction == "none":
            return self
        return Descent("backward" if self.direction == "forward" else "forward", self.weights)


class Coupling(ABC):
    """A transport plan ``P``: entry ``(i, j)`` is the mass that goes from source ``i`` to target ``j``."""

    diagnostics: Diagnostics | None = None
    """How the plan was found; ``None`` for a plan that no solver made, such as a chain."""

    _descent: Descent = Descent()

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of sources and of targets."""

    @property
    def rank(self) -> int:
        """The bound on the plan's rank."""
        return min(self.shape)

    @property
    def cost(self) -> float:
        """The transport cost in the user's units; NaN for a plan that no solver made."""
        return float("nan") if self.diagnostics is None else self.diagnostics.cost

    @property
    def converged(self) -> bool:
        """Whether every solver behind this plan met its criterion."""
        return self.diagnostics is None or self.diagnostics.converged

    @property
    def T(self) -> Coupling:
        """The same plan, from targets to sources."""
        transposed = self._transposed()
        transposed.diagnostics = self.diagnostics
        transposed._descent = self._descent.reversed()
        return transposed

    @property
    def marginals(self) -> tuple[Array, Array]:
        """The mass that each source sends and the mass that each target receives."""
        return self.pull(np.ones(self.shape[1])), self.push(np.ones(self.shape[0]))

    def push(self, values: ArrayLike) -> ArrayLike:
        """Return ``P.T @ values``, unnormalised, for a vector or matrix with a row for each source."""
        return apply_to(self._push, values, self.shape[0], self._like.device)

    def pull(self, values: ArrayLike) -> ArrayLike:
        """Return ``P @ values``, unnormalised, for a vector or matrix with a row for each target."""
        return apply_to(self._pull, values, self.shape[1], self._like.device)

    def to_dense(self) -> Array:
        """Return the whole plan, or raise :class:`MemoryError` if it is too large."""
        require_dense(
            self.shape, self._like.element_size(), what="A dense plan", way_out="Use `push`, `pull` or `to_sparse`."
        )
        result = self._like.new_empty(self.shape, device="cpu")
        for rows in self._row_blocks():
            result[rows] = self._rows(rows)
        return result.numpy()

    def to_sparse(self, k: int = 30) -> sp.csr_matrix:
        """Return the `k` largest entries of each row, unchanged, working in blocks of rows.

        Parameters
        ----------
        k
            The most entries to keep in a row.
        """
        if not isinstance(k, int | np.integer) or k < 1:
            raise ValueError(f"`k` must be a positive integer, not {k!r}.")
        matrix = self._largest(min(int(k), self.shape[1]))
        matrix.eliminate_zeros()
        matrix.sort_indices()
        return matrix

    def __repr__(self) -> str:
        text = f"{type(self).__name__}({self.shape[0]:,} x {self.shape[1]:,}, rank {self.rank}"
        if self.diagnostics is None:
            return text + ")"
        return f"{text}, cost {self.cost:.4g}, {'converged' if self.converged else 'not converged'})"

    # What follows is for this package: tensors on the plan's device, unchecked.

    @property
    @abstractmethod
    def _like(self) -> Tensor:
        """Any tensor with the plan's device and type."""

    @abstractmethod
    def _transposed(self) -> Coupling: ...

    @abstractmethod
    def _pull(self, values: Tensor) -> Tensor: ...

    @abstractmethod
    def _rows(self, rows: slice) -> Tensor:
        """Return some rows, dense."""

    def _push(self, values: Tensor) -> Tensor:
        return self._transposed()._pull(values)

    def _sums(self) -> tuple[Tensor, Tensor]:
        """Return the marginals in the plan's own type."""
        n, m = self.shape
        return self._pull(self._like.new_ones(m, 1))[:, 0], self._push(self._like.new_ones(n, 1))[:, 0]

    def _loaded(self) -> Coupling:
        """Return the plan with all its parts in memory."""
        return self

    def _between_labels(self, labels: tuple[Array, Array], counts: tuple[int, int]) -> Array:
        """Return the mass from each source label to each target label, given as codes below `counts`."""
        flows = np.empty(counts)
        for columns in blocks(counts[1], 8 * sum(self.shape), block_bytes=2**28):
            codes = np.arange(counts[1])[columns]
            for code, sent in zip(codes, self.pull((labels[1][:, None] == codes).astype(np.float32)).T, strict=True):
                flows[:, code] = np.bincount(labels[0], sent, counts[0])
        return flows

    def _row_blocks(self) -> list[slice]:
        return blocks(self.shape[0], 8 * self.shape[1], block_bytes=2**26)

    def _largest(self, k: int) -> sp.csr_matrix:
        n = self.shape[0]
        values, columns = self._like.new_empty(n, k, device="cpu"), torch.empty(n, k, dtype=torch.long, device=CPU)
        for rows in self._row_blocks():
            values[rows], columns[rows] = self._rows(rows).topk(k, dim=1, sorted=False)
        return sp.csr_matrix((values.numpy().ravel(), columns.numpy().ravel(), np.arange(n + 1) * k), shape=self.shape)


class SingleCoupling(Coupling):
    """A plan over one step, as a solver makes it."""

    @abstractmethod
    def _transposed(self) -> SingleCoupling: ...

    @abstractmethod
    def _inner(self, cost: Cost) -> Tensor:
        """Return ``<C, P>``."""

    @abstractmethod
    def _dependence(self) -> float:
        """Return the chi-squared statistic against the independent plan."""

    @abstractmethod
    def _exported(self, mass: float) -> SingleCoupling:
        """Return the plan on the host, its mass multiplied by `mass`."""
