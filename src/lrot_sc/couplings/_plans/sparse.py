"""Plans in which each cell has few partners."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal, rescale
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.costs import Cost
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
        matrix = self.matrix
        if values.shape[1] > 8 or "T" in vars(matrix):
            return matrix.T @ values
        # For a few columns this is quicker than sorting the entries by column.
        dtype = torch.promote_types(values.dtype, matrix.values.dtype)
        pattern = matrix.pattern
        sums = values.new_zeros(values.shape[1], self.shape[1], dtype=dtype)
        for total, column in zip(sums, values.T.to(dtype), strict=True):
            total.index_add_(0, pattern.columns, column[pattern.rows].mul_(matrix.values))
        return sums.T

    def rows(self, rows: slice) -> Tensor:
        return self.matrix.dense_rows(rows)

    def largest(self, k: int) -> sp.csr_matrix:
        matrix = self.matrix.to_scipy()
        rows = np.repeat(np.arange(self.shape[0]), np.diff(matrix.indptr))
        order = np.lexsort((-matrix.data, rows))
        matrix.data[order[np.arange(matrix.nnz) - matrix.indptr[rows] >= k]] = 0
        return matrix

    def inner(self, cost: Cost) -> Tensor:
        return (cost.gather(self.matrix.pattern.rows, self.matrix.pattern.columns) * self.like).sum()

    def dependence(self) -> float:
        (sent, received) = map(reciprocal, self.sums())
        pattern = self.matrix.pattern
        return max(0.0, float(((self.like * sent[pattern.rows]) * (self.like * received[pattern.columns])).sum()) - 1)

    def exported(self, mass: float) -> SparsePlan:
        matrix = self.matrix.to(torch.device("cpu"), self.like.dtype)
        return SparsePlan(matrix.with_values(rescale(matrix.values, mass)))
