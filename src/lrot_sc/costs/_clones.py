"""The cost of coupling cells of different clones."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.costs._base import Cost, Index
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._sum import total


@dataclass(frozen=True, repr=False, eq=False)
class SparseProductCost(Cost):
    """``coefficient * left @ right.T`` for wide, very sparse factors. They stay on the host, except in `dense`."""

    left: sp.csr_matrix
    right: sp.csr_matrix
    coefficient: float
    template: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[0]

    @property
    def T(self) -> SparseProductCost:
        return replace(self, left=self.right, right=self.left)

    @property
    def like(self) -> Tensor:
        return self.template

    def apply(self, values: Tensor) -> Tensor:
        return self._tensor(self.left @ (self.right.T @ values.cpu().numpy())).to(values)

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        i, j = rows.cpu().numpy(), columns.cpu().numpy()
        sums = [np.ravel(self.left[i[part]].multiply(self.right[j[part]]).sum(1)) for part in blocks(len(i), 64)]
        return self._tensor(np.concatenate(sums))

    def dense(self) -> Tensor:
        # Sparse times dense runs on any device, and is faster than sparse times sparse where most pairs share a column.
        used = np.unique(self.left.indices)
        right = SparseMatrix.from_scipy(self.right[:, used], "right").to(self.like.device, self.like.dtype)
        left = SparseMatrix.from_scipy(self.left[:, used], "left").to(self.like.device, self.like.dtype)
        result = self.like.new_empty(self.shape)
        # MPS holds a term for each entry of `right`.
        width = self.right.nnz if self.like.is_mps else self.shape[1]
        for rows in blocks(self.shape[0], 4 * (width + len(used)), device=self.like.device):
            result[rows] = (right @ left.dense_rows(rows).T).T
        return result.mul_(self.coefficient)

    def take(self, rows: Index, columns: Index) -> SparseProductCost:
        i, j = (index if isinstance(index, slice) else index.cpu().numpy() for index in (rows, columns))
        return replace(self, left=self.left[i], right=self.right[j])

    def scaled(self, factor: float) -> SparseProductCost:
        return replace(self, coefficient=self.coefficient * factor)

    def to(self, device: torch.device, dtype: torch.dtype) -> SparseProductCost:
        return replace(self, template=self.like.to(device, dtype))

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.like).mul_(self.coefficient)


def clone_mismatch(source: sp.csr_matrix, target: sp.csr_matrix) -> Cost:
    """Return one minus the cosine between cells' barcodes. A cell whose barcodes the other side lacks pays nothing."""
    shared = sp.diags(((source.getnnz(0) > 0) & (target.getnnz(0) > 0)).astype(np.float32))
    sides = [sp.csr_matrix(side @ shared) for side in (source, target)]
    norms = [np.sqrt(np.ravel(side.multiply(side).sum(1))) for side in sides]
    left, right = (
        sp.csr_matrix(sp.diags(1 / np.where(n > 0, n, 1)) @ side) for side, n in zip(sides, norms, strict=True)
    )
    first, second = (torch.from_numpy(n > 0).float()[:, None] for n in norms)
    return total([FactoredCost.from_product(first, second), SparseProductCost(left, right, -1.0, first.new_zeros(()))])
