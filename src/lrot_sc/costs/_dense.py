"""Costs that the user has already built as a matrix."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lrot_sc._core.arrays import ArrayLike, as_matrix
from lrot_sc._core.memory import blocks
from lrot_sc._core.products import expand
from lrot_sc.costs._base import Cost, Index


@dataclass(frozen=True, repr=False, eq=False)
class DenseCost(Cost):
    """``C = coefficient * matrix``; the coefficient spares a scaled copy."""

    matrix: Tensor
    coefficient: float = 1.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def T(self) -> DenseCost:
        return DenseCost(self.matrix.T, self.coefficient)

    @property
    def like(self) -> Tensor:
        return self.matrix

    def apply(self, values: Tensor) -> Tensor:
        return expand(self.matrix, values).mul_(self.coefficient)

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        return self.coefficient * self.matrix[rows, columns]

    def dense(self) -> Tensor:
        return self.matrix if self.coefficient == 1 else self.coefficient * self.matrix

    def apply_squared(self, masses: Tensor) -> Tensor:
        parts = blocks(len(self.matrix), 8 * self.shape[1])
        return torch.cat([(self.coefficient * self.matrix[rows]).square_() @ masses for rows in parts])

    def take(self, rows: Index, columns: Index) -> DenseCost:
        if isinstance(rows, Tensor) and isinstance(columns, Tensor):
            rows = rows[:, None]
        return DenseCost(self.matrix[rows, columns], self.coefficient)

    def scaled(self, factor: float) -> DenseCost:
        return DenseCost(self.matrix, self.coefficient * factor)

    def to(self, device: torch.device, dtype: torch.dtype) -> DenseCost:
        if self.matrix.element_size() > dtype.itemsize:
            # The user's units may lie outside the range of the narrower type.
            return DenseCost(self.dense().to(device, dtype))
        return DenseCost(self.matrix.to(device, dtype), self.coefficient)


def dense(matrix: ArrayLike) -> Cost:
    """Return a cost given as an n x m matrix. The matrix is not copied.

    Parameters
    ----------
    matrix
        The cost from each source (row) to each target (column).

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.dense([[0, 1], [1, 0]]).to_dense()
    """
    return DenseCost(as_matrix(matrix, "matrix"))
