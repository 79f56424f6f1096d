"""Plans in which each cell has few partners."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal, rescale
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.costs import Cost
from lrot_sc.couplings._base import SingleCoupling


class SparseCoupling(SingleCoupling):
    """A plan held as its entries that are not 0."""

    def __init__(self, matrix: SparseMatrix) -> None:
        self._matrix = matrix

    @property
    def shape(self) -> tuple[int, int]:
        return self._matrix.pattern.shape

    @property
    def _like(self) -> Tensor:
        return self._matrix.values

    def _transposed(self) -> SparseCoupling:
        return SparseCoupling(self._matrix.T)

    def _pull(self, values: Tensor) -> Tensor:
        return self._matrix @ values

    def _push(self, values: Tensor) -> Tensor:
        matrix = self._matrix
        if values.shape[1] > 8 or "T" in vars(matrix):
            return matrix.T @ values
        # For a few columns this is quicker than sorting the entries by column.
        dtype, pattern = torch.promote_types(values.dtype, matrix.values.dtype), matrix.pattern
        sums = values.new_zeros(values.shape[1], self.shape[1], dtype=dtype)
        for total, column in zip(sums, values.T.to(dtype), strict=True):
            total.index_add_(0, pattern.columns, column[pattern.rows].mul_(matrix.values))
        return sums.T

    def _rows(self, rows: slice) -> Tensor:
        return self._matrix.dense_rows(rows)

    def _largest(self, k: int) -> sp.csr_matrix:
        matrix = self._matrix.to_scipy()
        rows = np.repeat(np.arange(self.shape[0]), np.diff(matrix.indptr))
        order = np.lexsort((-matrix.data, rows))
        matrix.data[order[np.arange(matrix.nnz) - matrix.indptr[rows] >= k]] = 0
        return matrix

    def _inner(self, cost: Cost) -> Tensor:
        return (cost._entries(self._matrix.pattern.rows, self._matrix.pattern.columns) * self._like).sum()

    def _dependence(self) -> float:
        (sent, received), pattern = map(reciprocal, self._sums()), self._matrix.pattern
        return max(0.0, float(((self._like * sent[pattern.rows]) * (self._like * received[pattern.columns])).sum()) - 1)

    def _exported(self, mass: float) -> SparseCoupling:
        matrix = self._matrix.to(torch.device("cpu"), self._like.dtype)
        return SparseCoupling(matrix.with_values(rescale(matrix.values, mass)))
