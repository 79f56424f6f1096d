"""Plans in which each cell has few partners."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal, rescale
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.costs import Cost
from lrot_sc.costs._factored import on_pattern
from lrot_sc.couplings._plans.base import Plan


class SparsePlan(Plan):
    """A plan held as its entries that are not 0."""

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

    def push(self, values: Tensor) -> Tensor:
        return self.matrix.T @ values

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
        (sent, received) = map(reciprocal, self.sums())
        weighted = self.like * received.index_select(0, self.matrix.pattern.indices)
        # The shares are taken before they are multiplied, or tiny masses would leave the range of float32.
        return max(0.0, float((self.like * sent[self.matrix.pattern.rows]) @ weighted) - 1)

    def exported(self, mass: float) -> SparsePlan:
        matrix = self.matrix.to(torch.device("cpu"), self.like.dtype)
        return SparsePlan(matrix.with_values(rescale(matrix.values, mass)))
