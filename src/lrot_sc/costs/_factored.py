"""Costs that are a product of two thin matrices."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from lrot_sc._core import sparse_loops
from lrot_sc._core.arrays import ArrayLike, as_matrix
from lrot_sc._core.memory import blocks, tall_empty
from lrot_sc._core.products import contract, expand
from lrot_sc._core.sparse import Pattern, SparseMatrix
from lrot_sc.costs._base import Cost, Index


@dataclass(frozen=True, repr=False, eq=False)
class FactoredCost(Cost):
    """``C[i, j] = coefficient * <left[i], right[j]> + row_offset[i] + column_offset[j]``.

    The offsets take what depends on one side alone, so that the factors can be centred. Only then does float32 keep
    the small differences between cells that decide the plan.
    """

    left: Tensor
    right: Tensor
    row_offset: Tensor
    column_offset: Tensor
    coefficient: float = 1.0
    error: float = 0.0

    @classmethod
    def from_offsets(cls, rows: Tensor, columns: Tensor) -> FactoredCost:
        """Return ``rows[i] + columns[j]``."""
        return cls(rows.new_zeros(len(rows), 0), columns.new_zeros(len(columns), 0), rows, columns)

    @classmethod
    def from_product(cls, left: Tensor, right: Tensor, coefficient: float = 1.0) -> FactoredCost:
        """Return ``coefficient * left @ right.T``, centred."""
        left_mean, right_mean = left.mean(0), right.mean(0)
        centred_left, centred_right = left - left_mean, right - right_mean
        return cls(
            centred_left,
            centred_right,
            coefficient * (left @ right_mean),
            coefficient * (centred_right @ left_mean),
            coefficient,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def T(self) -> FactoredCost:
        return FactoredCost(self.right, self.left, self.column_offset, self.row_offset, self.coefficient, self.error)

    @property
    def like(self) -> Tensor:
        return self.left

    def apply(self, values: Tensor) -> Tensor:
        result = expand(self.left, self.coefficient * contract(self.right, values))
        result.addcmul_(self.row_offset[:, None], values.sum(0))
        return result.add_(contract(self.column_offset[:, None], values))

    def between(self, q: Tensor, r: Tensor) -> Tensor:
        result = self.coefficient * contract(q, self.left) @ contract(self.right, r)
        result += contract(q, self.row_offset[:, None]) * r.sum(0)
        return result + q.sum(0)[:, None] * contract(self.column_offset[:, None], r)

    def plain_factors(self) -> tuple[Tensor, Tensor]:
        """Return two matrices whose product is the cost, offsets included."""
        rows, columns = self.row_offset[:, None], self.column_offset[:, None]
        left = torch.cat([self.coefficient * self.left, rows, torch.ones_like(rows)], dim=1)
        return left, torch.cat([self.right, torch.ones_like(columns), columns], dim=1)

    def apply_squared(self, masses: Tensor) -> Tensor:
        left, right = self.plain_factors()
        return (left @ contract(right, right * masses[:, None])).mul_(left).sum(1)

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        result = self.row_offset[rows] + self.column_offset[columns]
        for part in blocks(len(rows), 24 * self.left.shape[1], device=rows.device):
            pairs = self.left.index_select(0, rows[part]).mul_(self.right.index_select(0, columns[part]))
            result[part] += self.coefficient * pairs.sum(1)
        return result

    def dense(self) -> Tensor:
        return (self.row_offset[:, None] + self.column_offset).addmm_(self.left, self.right.T, alpha=self.coefficient)

    def take(self, rows: Index, columns: Index) -> FactoredCost:
        return FactoredCost(
            self.left[rows], self.right[columns], self.row_offset[rows], self.column_offset[columns], self.coefficient
        )

    def scaled(self, factor: float) -> FactoredCost:
        return replace(
            self,
            row_offset=self.row_offset * factor,
            column_offset=self.column_offset * factor,
            coefficient=self.coefficient * factor,
        )

    def to(self, device: torch.device, dtype: torch.dtype) -> FactoredCost:
        left = self.left
        right = self.right
        coefficient = self.coefficient
        if left.element_size() > dtype.itemsize:
            # The user's units may lie outside the range of the narrower type.
            left_unit, right_unit = (float(factor.abs().max()) or 1.0 for factor in (left, right))
            left = left / left_unit
            right = right / right_unit
            coefficient = coefficient * left_unit * right_unit
        left, right, rows, columns = (t.to(device, dtype) for t in (left, right, self.row_offset, self.column_offset))
        return FactoredCost(left, right, rows, columns, coefficient, self.error)


def on_pattern(cost: Cost, pattern: Pattern) -> SparseMatrix:
    """Return the entries of a cost that lie on a pattern."""
    if not (isinstance(cost, FactoredCost) and pattern.is_fused(cost.left, cost.right)):
        return SparseMatrix(pattern, cost.gather(pattern.rows, pattern.columns))
    products = pattern.filled_by(
        sparse_loops.pair_up, tall_empty(pattern.indices.shape, cost.left), cost.left, cost.right
    )
    matrix = SparseMatrix(pattern, products.mul_(cost.coefficient))
    return matrix.plus(cost.row_offset, cost.column_offset, in_place=True)


def matching_matrices(x: ArrayLike, y: ArrayLike | None, names: tuple[str, str] = ("x", "y")) -> tuple[Tensor, Tensor]:
    """Return two finite matrices with the same columns, type and device. Without `y`, both are `x`."""
    first = as_matrix(x, names[0])
    second = first if y is None else as_matrix(y, names[1])
    require_same_width(first.shape[1], second.shape[1], names)
    dtype = torch.promote_types(first.dtype, second.dtype)
    return first.to(dtype), second.to(first.device, dtype)


def require_same_width(first: int, second: int, names: tuple[str, str] = ("x", "y")) -> None:
    """Raise unless two matrices have the same number of columns."""
    if first != second:
        raise ValueError(f"`{names[0]}` has {first} columns and `{names[1]}` has {second}; they must be equal.")


def factored(left: ArrayLike, right: ArrayLike) -> Cost:
    """Return the cost ``left @ right.T``.

    Parameters
    ----------
    left
        n x d, a row for each source.
    right
        m x d, a row for each target.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.factored(x, -y).shape
    """
    return FactoredCost.from_product(*matching_matrices(left, right, ("left", "right")))
