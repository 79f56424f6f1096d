"""What every form of plan can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, reciprocal
from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc.costs._base import ALL, Cost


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


class Plan(ABC):
    """An n x m matrix P of masses. What a form does not override is done on blocks of dense rows."""

    descent: Descent = Descent()

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int]:
        """The numbers of sources and of targets."""

    @property
    @abstractmethod
    def like(self) -> Tensor:
        """Any tensor with the plan's device and type."""

    @abstractmethod
    def pull(self, values: Tensor) -> Tensor:
        """Return ``P @ values`` for a matrix."""

    @abstractmethod
    def rows(self, rows: slice) -> Tensor:
        """Return some rows, dense."""

    @abstractmethod
    def exported(self, mass: float) -> Self:
        """Return the plan on the host, its mass multiplied by `mass`."""

    @abstractmethod
    def _transposed(self) -> Self: ...

    @property
    def rank(self) -> int:
        """The bound on the plan's rank."""
        return min(self.shape)

    @property
    def T(self) -> Self:
        """The same plan, from targets to sources."""
        transposed = self._transposed()
        transposed.descent = self.descent.reversed()
        return transposed

    def push(self, values: Tensor) -> Tensor:
        """Return ``P.T @ values`` for a matrix."""
        return self.T.pull(values)

    def sums(self) -> tuple[Tensor, Tensor]:
        """Return the marginals."""
        n, m = self.shape
        return self.pull(self.like.new_ones(m, 1))[:, 0], self.push(self.like.new_ones(n, 1))[:, 0]

    def loaded(self) -> Plan:
        """Return the plan with all its parts in memory."""
        return self

    def row_blocks(self) -> list[slice]:
        """Return runs of rows that may each be made dense."""
        return blocks(self.shape[0], 32 * self.shape[1], block_bytes=LARGE_BLOCK_BYTES)

    def inner(self, cost: Cost) -> Tensor:
        """Return ``<C, P>``."""
        parts = ((cost.take(rows, ALL).dense() * self.rows(rows)).sum() for rows in self.row_blocks())
        return sum(parts, self.like.new_zeros(()))

    def dependence(self) -> float:
        """Return the chi-squared statistic against the independent plan."""
        per_sent, per_received = map(reciprocal, self.sums())
        total = 0.0
        for rows in self.row_blocks():
            block = self.rows(rows)
            total += float(((block * per_sent[rows, None]) * (block * per_received)).sum())
        return max(0.0, total - 1)

    def between_labels(self, labels: tuple[Array, Array], counts: tuple[int, int]) -> Array:
        """Return the mass from each source label to each target label, given as codes below `counts`."""
        flows = np.empty(counts)
        for part in blocks(counts[1], 8 * sum(self.shape), block_bytes=LARGE_BLOCK_BYTES):
            codes = np.arange(counts[1])[part]
            indicators = torch.from_numpy((labels[1][:, None] == codes).astype(np.float32))
            sent = self.pull(indicators.to(self.like.device)).cpu().numpy()
            for code, column in zip(codes, sent.T, strict=True):
                flows[:, code] = np.bincount(labels[0], column, counts[0])
        return flows

    def largest(self, k: int) -> sp.csr_matrix:
        """Return the `k` largest entries of each row."""
        n = self.shape[0]
        values = self.like.new_empty(n, k, device=CPU)
        columns = torch.empty(n, k, dtype=torch.long, device=CPU)
        for rows in self.row_blocks():
            values[rows], columns[rows] = self.rows(rows).topk(k, dim=1, sorted=False)
        return sp.csr_matrix((values.numpy().ravel(), columns.numpy().ravel(), np.arange(n + 1) * k), shape=self.shape)
