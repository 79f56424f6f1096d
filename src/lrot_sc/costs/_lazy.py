"""Factored costs whose factors stay in Dask arrays."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, ArrayLike, as_tensor, first_non_finite_row
from lrot_sc._core.devices import CPU
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc.costs._base import ALL, Cost, Index
from lrot_sc.costs._factored import FactoredCost, require_same_width

# Given a block's centred rows, its side's mean and the other side's, return the rows' offsets.
Offsets = Callable[[Tensor, Tensor, Tensor], Tensor]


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
    def like(self) -> Tensor:
        return torch.zeros((), dtype=torch.float32, device=CPU)

    @property
    def _middle(self) -> Tensor:
        """The matrix M of ``C = left @ M @ right.T``."""
        middle = self.coefficient * torch.eye(self.left.width, dtype=torch.float64, device=CPU)
        middle[-2:, -2:] = 1 - torch.eye(2, device=CPU)
        return self.unit * middle

    def apply(self, values: Tensor) -> Tensor:
        return self.left.expand((self._middle @ self.right.contract(values)).to(values))

    def between(self, q: Tensor, r: Tensor) -> Tensor:
        return self.between_any(q, r).to(q)

    def between_any(self, q: Tensor | LazyMatrix, r: Tensor | LazyMatrix) -> Tensor:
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
        features = (side[:, :-2].contiguous() for side in (left, right))
        return FactoredCost(next(features), next(features), left[:, -2], right[:, -2], self.coefficient).scaled(
            self.unit
        )

    def loaded(self) -> FactoredCost:
        return self.take(ALL, ALL)

    def scaled(self, factor: float) -> LazyCost:
        return replace(self, unit=self.unit * factor)

    def to(self, device: torch.device, dtype: torch.dtype) -> LazyCost:
        return self


def lazy_cost(
    x: ArrayLike,
    y: ArrayLike | None,
    coefficient: float,
    offsets: tuple[Offsets, Offsets],
    prepare: Callable[[Tensor], Tensor] = torch.detach,
) -> LazyCost:
    """Check two matrices in one pass each, and return the cost between their centred rows, after `prepare`."""
    sides = [LazyMatrix.of(x)] * 2 if y is None else [LazyMatrix.of(x), LazyMatrix.of(y)]
    require_same_width(sides[0].width, sides[1].width)
    surveys = [_survey(side, prepare, name) for side, name in zip(sides[: 1 if y is None else 2], "xy", strict=False)]
    means = surveys[0][0], surveys[-1][0]
    # The user's units may lie outside the range of float32.
    length = max(surveys[0][1], surveys[-1][1], float((means[0] - means[1]).abs().max())) or 1.0
    left, right = (
        side.map(partial(_columns, prepare, offset, own, other, length), width=side.width + 2)
        for side, offset, own, other in zip(sides, offsets, means, means[::-1], strict=True)
    )
    return LazyCost(left, right, coefficient, length**2)


def _second_moments(block: Array, masses: Array) -> Array:
    rows = torch.from_numpy(block).double()
    return (rows.T @ (rows * as_tensor(masses, "masses")[:, None])).numpy()


def _quadratic_form(form: Tensor, block: Array) -> Array:
    rows = torch.from_numpy(block).double()
    return (rows @ form).mul_(rows).sum(1).numpy()


def _survey(matrix: LazyMatrix, prepare: Callable[[Tensor], Tensor], name: str) -> tuple[Tensor, float]:
    """Return the mean row, and how far any entry is from it."""
    faults, sums, lows, highs = zip(*matrix.each(partial(_block_survey, prepare, name)), strict=True)
    for start, fault in zip(np.unique(np.cumsum([0, *matrix.sizes])), faults, strict=False):
        if fault is not None:
            raise ValueError(f"`{name}` has a NaN or an infinite value, first in row {start + fault}.")
    low, high = np.min(lows, 0), np.max(highs, 0)
    mean = np.clip(sum(sums) / len(matrix), low, high)  # a constant column is centred to exactly zero
    return torch.from_numpy(mean), float(np.maximum(high - mean, mean - low).max())


def _block_survey(prepare: Callable[[Tensor], Tensor], name: str, block: Any) -> tuple[int | None, Array, Array, Array]:
    given = as_tensor(block, name)
    points = prepare(given)
    total = (points - points[0]).sum(0).double() + len(points) * points[0].double()
    return first_non_finite_row(given), total.numpy(), points.amin(0).numpy(), points.amax(0).numpy()


def _columns(
    prepare: Callable[[Tensor], Tensor], offsets: Offsets, own: Tensor, other: Tensor, length: float, block: Any
) -> Array:
    points = prepare(as_tensor(block, "block"))
    own, other = own.to(points), other.to(points)
    centred = points - own
    result = points.new_ones(len(points), points.shape[1] + 2, dtype=torch.float32)
    result[:, -2] = offsets(centred, own, other) / length**2
    result[:, :-2] = centred.div_(length)
    return result.numpy()
