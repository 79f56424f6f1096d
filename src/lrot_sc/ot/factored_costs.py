"""Costs that are a product of two thin matrices, in memory or in Dask arrays, and sums of costs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, ArrayLike, as_matrix, as_tensor, converted, first_non_finite_row
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.lazy import LazyMatrix, is_lazy
from lrot_sc._utils.memory import TILE_BYTES, blocks, tall_empty
from lrot_sc._utils.products import contract, expand, orthonormal_basis
from lrot_sc._utils.sparse import Pattern, SparseMatrix, sampled_product
from lrot_sc.ot.cost import ALL, Cost, Index

# The rank of a sketch from which latent states are initialised. The iterations then use the cost itself.
SKETCH_WIDTH = 48
# The number of coordinates that `embed` returns.
_EMBEDDING_WIDTH = 16
# A point cloud is centred on the mean of about this many of its points. Any centre gives the same cost.
_CENTRE_SAMPLE_SIZE = 65_536

# Given centred points, their side's mean and the other side's mean, returns the points' offsets.
Offsets = Callable[[Tensor, Tensor, Tensor], Tensor]


@dataclass(frozen=True, repr=False, eq=False)
class FactoredCost(Cost):
    """``C[i, j] = coefficient * <left[i], right[j]> + row_offset[i] + column_offset[j]``.

    The offsets hold the terms that depend on one side alone, so that the factors can be centred. Only then does
    float32 keep the small differences between cells that decide the plan.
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
    def from_product(cls, left: Tensor, right: Tensor) -> FactoredCost:
        """Return ``left @ right.T``, centred."""
        left_mean, right_mean = left.mean(0), right.mean(0)
        centred_left, centred_right = left - left_mean, right - right_mean
        return cls(centred_left, centred_right, left @ right_mean, centred_right @ left_mean)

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
        parts = left, right, self.row_offset, self.column_offset
        left, right, rows, columns = (converted(part, device, dtype) for part in parts)
        return FactoredCost(left, right, rows, columns, coefficient, self.error)


def on_pattern(cost: Cost, pattern: Pattern) -> SparseMatrix:
    """Return the entries of a cost that lie on a pattern."""
    if isinstance(cost, SumCost):
        return SparseMatrix(pattern, reduce(Tensor.add_, (on_pattern(term, pattern).values for term in cost.terms)))
    if not (isinstance(cost, FactoredCost) and pattern.uses_compiled_loops(cost.left, cost.right)):
        return SparseMatrix(pattern, cost.gather(pattern.rows, pattern.columns))
    products = pattern.filled_by(sampled_product, tall_empty(pattern.indices.shape, cost.left), cost.left, cost.right)
    matrix = SparseMatrix(pattern, products.mul_(cost.coefficient))
    return matrix.plus(cost.row_offset, cost.column_offset, in_place=True)


def matching_matrices(x: ArrayLike, y: ArrayLike | None, names: tuple[str, str] = ("x", "y")) -> tuple[Tensor, Tensor]:
    """Return two finite matrices with the same columns, type and device. Without `y`, both are `x`."""
    first = as_matrix(x, names[0])
    second = first if y is None else as_matrix(y, names[1])
    _require_same_width(first.shape[1], second.shape[1], names)
    dtype = torch.float32 if first.is_mps else torch.promote_types(first.dtype, second.dtype)
    return first.to(dtype), converted(second, first.device, dtype)


def _require_same_width(first: int, second: int, names: tuple[str, str] = ("x", "y")) -> None:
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


@dataclass(frozen=True, repr=False, eq=False)
class LazyCost(Cost):
    """``unit`` times a `FactoredCost`. Each side has the columns [features, offset, 1], in float32."""

    left: LazyMatrix
    right: LazyMatrix
    coefficient: float
    unit: float

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), len(self.right)

    @property
    def T(self) -> LazyCost:
        return replace(self, left=self.right, right=self.left)

    @property
    def _middle(self) -> Tensor:
        """The matrix M of ``C = left @ M @ right.T``."""
        middle = self.coefficient * torch.eye(self.left.width, dtype=torch.float64, device=CPU)
        middle[-2:, -2:] = 1 - torch.eye(2, device=CPU)
        return self.unit * middle

    def apply(self, values: Tensor) -> Tensor:
        return self.left.expand((self._middle @ self.right.contract(values)).to(values))

    def between(self, q: Tensor, r: Tensor) -> Tensor:
        return self.between_lazy(q, r).to(q)

    def between_lazy(self, q: Tensor | LazyMatrix, r: Tensor | LazyMatrix) -> Tensor:
        """Return `between` in float64, for factors that may be lazy too."""
        return self.left.contract(q).T @ self._middle @ self.right.contract(r)

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        places = torch.arange(len(rows), device=CPU)
        return self.take(rows, columns).gather(places, places)

    def dense(self) -> Tensor:
        return self.loaded().dense()

    def apply_squared(self, masses: Tensor) -> Tensor:
        second_moments = torch.from_numpy(sum(self.right.each(_second_moments, masses.numpy())))
        form = self._middle @ second_moments @ self._middle.T
        return torch.from_numpy(np.concatenate(self.left.each(partial(_quadratic_form, form)))).to(masses)

    def take(self, rows: Index, columns: Index) -> FactoredCost:
        left, right = (
            side.take(index) if isinstance(index, Tensor) else as_tensor(side[np.arange(len(side))[index]], "cost")
            for side, index in ((self.left, rows), (self.right, columns))
        )
        x, y = left[:, :-2].contiguous(), right[:, :-2].contiguous()
        return FactoredCost(x, y, left[:, -2], right[:, -2], self.coefficient).scaled(self.unit)

    def loaded(self) -> FactoredCost:
        return self.take(ALL, ALL)

    def scaled(self, factor: float) -> LazyCost:
        return replace(self, unit=self.unit * factor)

    def to(self, device: torch.device, dtype: torch.dtype) -> LazyCost:
        return self


def _lazy_cost(
    x: ArrayLike,
    y: ArrayLike | None,
    coefficient: float,
    offsets: tuple[Offsets, Offsets],
    prepare: Callable[[Tensor], Tensor] = torch.detach,
) -> LazyCost:
    """Check two matrices in one pass each, and return the cost between their centred rows, after `prepare`."""
    sides = [LazyMatrix.of(x)] * 2 if y is None else [LazyMatrix.of(x), LazyMatrix.of(y)]
    _require_same_width(sides[0].width, sides[1].width)
    statistics = [
        _mean_and_range(side, prepare, name) for side, name in zip(sides[: 1 if y is None else 2], "xy", strict=False)
    ]
    means = statistics[0][0], statistics[-1][0]
    # The user's units may lie outside the range of float32.
    length = max(statistics[0][1], statistics[-1][1], float((means[0] - means[1]).abs().max())) or 1.0
    left, right = (
        side.map(partial(_factor_block, prepare, offset, mean, other_mean, length), width=side.width + 2)
        for side, offset, mean, other_mean in zip(sides, offsets, means, means[::-1], strict=True)
    )
    return LazyCost(left, right, coefficient, length**2)


def _second_moments(block: Array, masses: Array) -> Array:
    rows = torch.from_numpy(block).double()
    return (rows.T @ (rows * as_tensor(masses, "masses")[:, None])).numpy()


def _quadratic_form(form: Tensor, block: Array) -> Array:
    rows = torch.from_numpy(block).double()
    return (rows @ form).mul_(rows).sum(1).numpy()


def _mean_and_range(matrix: LazyMatrix, prepare: Callable[[Tensor], Tensor], name: str) -> tuple[Tensor, float]:
    """Check that all entries are finite. Return the mean row, and the largest deviation of an entry from it."""
    bad_rows, sums, lows, highs = zip(*matrix.each(partial(_block_statistics, prepare, name)), strict=True)
    for start, bad_row in zip(np.unique(np.cumsum([0, *matrix.sizes])), bad_rows, strict=False):
        if bad_row is not None:
            raise ValueError(f"`{name}` has a NaN or an infinite value, first in row {start + bad_row}.")
    low, high = np.min(lows, 0), np.max(highs, 0)
    mean = np.clip(sum(sums) / len(matrix), low, high)  # a constant column is centred to exactly zero
    return torch.from_numpy(mean), float(np.maximum(high - mean, mean - low).max())


def _block_statistics(
    prepare: Callable[[Tensor], Tensor], name: str, block: Any
) -> tuple[int | None, Array, Array, Array]:
    given = as_tensor(block, name)
    points = prepare(given)
    total = (points - points[0]).sum(0).double() + len(points) * points[0].double()
    return first_non_finite_row(given), total.numpy(), points.amin(0).numpy(), points.amax(0).numpy()


def _factor_block(
    prepare: Callable[[Tensor], Tensor], offsets: Offsets, mean: Tensor, other_mean: Tensor, length: float, block: Any
) -> Array:
    """Return a block of one side of a `LazyCost`."""
    points = prepare(as_tensor(block, "block"))
    mean, other_mean = mean.to(points), other_mean.to(points)
    centred = points - mean
    result = points.new_ones(len(points), points.shape[1] + 2, dtype=torch.float32)
    result[:, -2] = offsets(centred, mean, other_mean) / length**2
    result[:, :-2] = centred.div_(length)
    return result.numpy()


def sqeuclidean(x: ArrayLike, y: ArrayLike | None = None) -> Cost:
    """Return the squared Euclidean distances between the rows of `x` and `y`, as exact factors.

    Parameters
    ----------
    x
        n x d points. A Dask array stays one, and is read in blocks.
    y
        m x d points. By default `x` again.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.sqeuclidean(x, y).entries([0], [1])
    """
    if is_lazy(x) or is_lazy(y):
        return _lazy_cost(x, y, -2.0, (_source_offsets, _target_offsets))
    return squared_distances(*matching_matrices(x, y))


def cosine(x: ArrayLike, y: ArrayLike | None = None) -> Cost:
    """Return one minus the cosine similarity between the rows of `x` and `y`, as exact factors.

    A row of zeros has no direction, and is at distance 1 from every row.

    Parameters
    ----------
    x
        n x d points. A Dask array stays one, and is read in blocks.
    y
        m x d points. By default `x` again.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.cosine(x, y).shape
    """
    if is_lazy(x) or is_lazy(y):
        return _lazy_cost(x, y, -1.0, (_source_cosine_offsets, _target_cosine_offsets), _unit_rows)
    sources, targets = (_unit_rows(points) for points in matching_matrices(x, y))
    source_mean, target_mean = sources.mean(0), targets.mean(0)
    left, row_offset = _centred(sources, source_mean, target_mean, _source_cosine_offsets)
    right, column_offset = _centred(targets, target_mean, source_mean, _target_cosine_offsets)
    return FactoredCost(left, right, row_offset, column_offset, coefficient=-1.0)


def squared_distances(x: Tensor, y: Tensor) -> FactoredCost:
    """Return the squared Euclidean cost between two checked matrices."""
    x_mean, y_mean = _centre(x), _centre(y)
    left, row_offset = _centred(x, x_mean, y_mean, _source_offsets)
    right, column_offset = (left, row_offset) if y is x else _centred(y, y_mean, x_mean, _target_offsets)
    return FactoredCost(left, right, row_offset, column_offset, coefficient=-2.0)


def _centred(points: Tensor, mean: Tensor, other_mean: Tensor, offsets: Offsets) -> tuple[Tensor, Tensor]:
    """Return the centred points and their offsets."""
    centred = tall_empty(points.shape, points)
    offset = points.new_empty(len(points))
    for rows in blocks(len(points), 4 * points.shape[1], block_bytes=8 * TILE_BYTES, device=points.device):
        offset[rows] = offsets(torch.sub(points[rows], mean, out=centred[rows]), mean, other_mean)
    return centred, offset


def _target_offsets(centred: Tensor, mean: Tensor, other_mean: Tensor) -> Tensor:
    return torch.linalg.vector_norm(centred, dim=1).square_().addmv_(centred, mean - other_mean, alpha=2)


def _source_offsets(centred: Tensor, mean: Tensor, other_mean: Tensor) -> Tensor:
    return _target_offsets(centred, mean, other_mean).add_((mean - other_mean).square().sum())


def _target_cosine_offsets(centred: Tensor, mean: Tensor, other_mean: Tensor) -> Tensor:
    return -(centred @ other_mean)


def _source_cosine_offsets(centred: Tensor, mean: Tensor, other_mean: Tensor) -> Tensor:
    return 1 - centred @ other_mean - mean @ other_mean


def _centre(points: Tensor) -> Tensor:
    # Measured from the first row, a constant column is centred to exactly zero, and no digits are lost far from 0.
    return points[0] + (points[:: max(1, len(points) // _CENTRE_SAMPLE_SIZE)] - points[0]).mean(0)


def _unit_rows(points: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(points, dim=1, keepdim=True)
    return points / torch.where(norms > 0, norms, 1)


def sketch(cost: Cost, width: int, rng: np.random.Generator) -> FactoredCost:
    """Approximate a cost by a randomised range finder. A factored cost is returned as it is."""
    if isinstance(cost, FactoredCost):
        return cost
    (n, m), like = cost.shape, cost.like
    row_means = cost.apply(like.new_full((m, 1), 1 / m))[:, 0]
    column_means = cost.T.apply(like.new_full((n, 1), 1 / n))[:, 0]

    def centred(operator: Cost, values: Tensor) -> Tensor:
        product = operator.apply(values - values.mean(0))
        return product - product.mean(0)

    right = torch.from_numpy(rng.standard_normal((m, min(width, n, m)), dtype=np.float32)).to(like)
    for _ in range(2):
        left = orthonormal_basis(centred(cost, right))
        right = centred(cost.T, left)
    return FactoredCost(left, right, row_means, column_means - column_means.mean())


def embed(cost: Cost, rng: np.random.Generator) -> Tensor:
    """Return coordinates for the rows, on the host: ``U sqrt(S)`` from the SVD of the doubly centred cost."""
    factors = sketch(cost, 2 * _EMBEDDING_WIDTH, rng)
    left, right = (factor - factor.mean(0) for factor in (factors.left, factors.right))
    left_gram, right_gram = (contract(factor, factor).cpu().double() / len(factor) for factor in (left, right))
    variances, axes = torch.linalg.eigh(right_gram)
    root = factors.coefficient * axes * variances.clamp(min=0).sqrt()
    squares, rotation = torch.linalg.eigh(root.T @ left_gram @ root)
    squares = squares.clamp(min=1e-12 * float(squares[-1].abs()) + 1e-300)
    return (left @ (root @ rotation * squares**-0.25)[:, -_EMBEDDING_WIDTH:].to(left)).cpu().float()


@dataclass(frozen=True, repr=False, eq=False)
class SumCost(Cost):
    """The sum of costs that have the same shape, device and type."""

    terms: tuple[Cost, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms[0].shape

    @property
    def T(self) -> SumCost:
        return SumCost(tuple(term.T for term in self.terms))

    @property
    def like(self) -> Tensor:
        return self.terms[0].like

    def apply(self, values: Tensor) -> Tensor:
        return reduce(Tensor.add_, (term.apply(values) for term in self.terms))

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        return reduce(Tensor.add_, (term.gather(rows, columns) for term in self.terms))

    def dense(self) -> Tensor:
        return reduce(torch.add, (term.dense() for term in self.terms))

    def take(self, rows: Index, columns: Index) -> SumCost:
        return SumCost(tuple(term.take(rows, columns) for term in self.terms))

    def scaled(self, factor: float) -> SumCost:
        return SumCost(tuple(term.scaled(factor) for term in self.terms))

    def to(self, device: torch.device, dtype: torch.dtype) -> SumCost:
        return SumCost(tuple(term.to(device, dtype) for term in self.terms))


def total(terms: Sequence[Cost]) -> Cost:
    """Return the sum of costs. The factored ones are merged into one."""
    factored = [term for term in terms if isinstance(term, FactoredCost)]
    rest = [term for term in terms if not isinstance(term, FactoredCost)]
    if len(factored) > 1:
        factored = [
            FactoredCost(
                torch.cat([term.left for term in factored], dim=1),
                torch.cat([term.right * term.coefficient for term in factored], dim=1),
                reduce(torch.add, (term.row_offset for term in factored)),
                reduce(torch.add, (term.column_offset for term in factored)),
            )
        ]
    joined = (*factored, *rest)
    return joined[0] if len(joined) == 1 else SumCost(joined)


def shifted(cost: Cost, column_offset: Tensor) -> Cost:
    """Return the cost with a number added to each column."""
    return total([cost, FactoredCost.from_offsets(column_offset.new_zeros(cost.shape[0]), column_offset)])
