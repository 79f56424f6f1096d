"""Transport plans as linear operators on tensors: the base class, and dense, sparse and chained plans.

The solvers work with these. Users get one inside a `Coupling`, which checks arguments and converts from numpy.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal, rescale
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._utils.products import expand
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.cost import ALL, Cost
from lrot_sc.ot.factored_costs import on_pattern


@dataclass(frozen=True)
class Descent:
    """Which side of a plan descends from the other.

    A chain of plans needs this to tell a cell that grows from one that a relaxed marginal left partly unmatched.
    """

    direction: Literal["forward", "backward", "none"] = "forward"
    weights: Tensor | None = None  # of the descendants, if their marginal was relaxed

    def reversed(self) -> Descent:
        """Return the descent of the transposed plan."""
        if self.direction == "none":
            return self
        return Descent("backward" if self.direction == "forward" else "forward", self.weights)


class Plan(ABC):
    """An n x m matrix P of masses. The default methods work on blocks of dense rows."""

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
        """Return blocks of rows that each fit in memory as a dense matrix."""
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


class DensePlan(Plan):
    """A plan held as an n x m matrix."""

    def __init__(self, matrix: Tensor) -> None:
        self.matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def like(self) -> Tensor:
        return self.matrix

    def _transposed(self) -> DensePlan:
        return DensePlan(self.matrix.T)

    def pull(self, values: Tensor) -> Tensor:
        return expand(self.matrix, values)

    def rows(self, rows: slice) -> Tensor:
        return self.matrix[rows]

    def exported(self, mass: float) -> DensePlan:
        return DensePlan(rescale(self.matrix.cpu(), mass))


class SparsePlan(Plan):
    """A plan held as a sparse matrix."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self.matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.pattern.shape

    @property
    def like(self) -> Tensor:
        return self.matrix.values

    def _transposed(self) -> SparsePlan:
        return SparsePlan(self.matrix.T)

    def pull(self, values: Tensor) -> Tensor:
        return self.matrix @ values

    def sums(self) -> tuple[Tensor, Tensor]:
        matrix = self.matrix
        m = self.shape[1]
        # For one column this is quicker than sorting the entries by column.
        received = matrix.values.new_zeros(m).index_add_(0, matrix.pattern.indices, matrix.values)
        return matrix @ matrix.values.new_ones(m), received

    def rows(self, rows: slice) -> Tensor:
        return self.matrix.dense_rows(rows)

    def largest(self, k: int) -> sp.csr_matrix:
        matrix = self.matrix.to_scipy()
        rows = np.repeat(np.arange(self.shape[0]), np.diff(matrix.indptr))
        order = np.lexsort((-matrix.data, rows))
        matrix.data[order[np.arange(matrix.nnz) - matrix.indptr[rows] >= k]] = 0
        return matrix

    def inner(self, cost: Cost) -> Tensor:
        return (on_pattern(cost, self.matrix.pattern).values * self.like).sum()

    def dependence(self) -> float:
        per_sent, per_received = map(reciprocal, self.sums())
        weighted = self.like * per_received.index_select(0, self.matrix.pattern.indices)
        # The shares are taken before they are multiplied, or tiny masses would leave the range of float32.
        return max(0.0, float((self.like * per_sent[self.matrix.pattern.rows]) @ weighted) - 1)

    def exported(self, mass: float) -> SparsePlan:
        matrix = self.matrix.to(CPU, self.like.dtype)
        return SparsePlan(matrix.with_values(rescale(matrix.values, mass)))


class ChainedPlan(Plan):
    """The product ``steps[0] @ diag(scalings[0]) @ steps[1] @ ...``, which is never formed."""

    def __init__(self, steps: Sequence[Plan], scalings: Sequence[Tensor]) -> None:
        self.steps, self.scalings = tuple(steps), tuple(scalings)

    @property
    def shape(self) -> tuple[int, int]:
        return self.steps[0].shape[0], self.steps[-1].shape[1]

    @property
    def rank(self) -> int:
        return min(step.rank for step in self.steps)

    @property
    def like(self) -> Tensor:
        return self.steps[0].like

    def _transposed(self) -> ChainedPlan:
        return ChainedPlan([step.T for step in reversed(self.steps)], self.scalings[::-1])

    def loaded(self) -> ChainedPlan:
        return ChainedPlan([step.loaded() for step in self.steps], self.scalings)

    def pull(self, values: Tensor) -> Tensor:
        for step, scaling in zip(self.steps[:0:-1], self.scalings[::-1], strict=True):
            values = step.pull(values) * scaling[:, None]
        return self.steps[0].pull(values)

    def push(self, values: Tensor) -> Tensor:
        return _push_through(self.steps[1:], self.scalings, self.steps[0].push(values))

    def rows(self, rows: slice) -> Tensor:
        later = [step.loaded() for step in self.steps[1:]]
        return _push_through(later, self.scalings, self.steps[0].rows(rows).T).T

    def row_blocks(self) -> list[slice]:
        widest = max(step.shape[1] for step in self.steps)
        return blocks(self.shape[0], 64 * widest, block_bytes=LARGE_BLOCK_BYTES)

    def exported(self, mass: float) -> ChainedPlan:
        steps = [self.steps[0].exported(mass), *(step.exported(1) for step in self.steps[1:])]
        return ChainedPlan(steps, [scaling.cpu() for scaling in self.scalings])


def _push_through(steps: Sequence[Plan], scalings: Sequence[Tensor], values: Tensor) -> Tensor:
    """Push values through the steps, scaling them before each."""
    for step, scaling in zip(steps, scalings, strict=True):
        values = step.push(values * scaling[:, None])
    return values


def chained(steps: Sequence[Plan]) -> ChainedPlan:
    """Join plans as `lrot_sc.couplings.chain` describes."""
    return ChainedPlan(steps, [reciprocal(_junction_mass(*pair)) for pair in pairwise(steps)])


def _junction_mass(first: Plan, second: Plan) -> Tensor:
    """Return the mass of each cell that is a target of `first` and a source of `second`. The chain divides by it."""
    # Of nested chains, only the two adjacent steps matter.
    while isinstance(first, ChainedPlan):
        first = first.steps[-1]
    while isinstance(second, ChainedPlan):
        second = second.steps[0]
    if first.descent.direction == second.descent.direction == "forward":
        return inherited_mass(first)
    if first.descent.direction == second.descent.direction == "backward":
        return inherited_mass(second.T)
    # Without descent nothing grows, so a cell passes on the lesser of what it gets and what it gives.
    arriving = first.sums()[1]
    return torch.maximum(arriving, second.sums()[0].to(arriving))


def inherited_mass(plan: Plan) -> Tensor:
    """Return the mass of each target: what it receives, or its weight if a relaxed marginal left it less."""
    inherited, weights = plan.sums()[1], plan.descent.weights
    if weights is None:
        return inherited
    return torch.maximum(inherited, (weights / weights.sum()).to(inherited) * inherited.sum())
