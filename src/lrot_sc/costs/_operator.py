"""Costs that are known only by their products."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import blocks
from lrot_sc.costs._base import Cost, Index

_EXACT_COLUMNS = 2500
_PROBES = 128


class OperatorCost(Cost):
    """Derives everything from `_apply`, a block of columns at a time."""

    def _entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        distinct, places = columns.unique(return_inverse=True)
        result = self._like.new_empty(len(rows))
        for part in self._column_blocks(len(distinct)):
            inside = (places >= part.start) & (places < part.stop)
            result[inside] = self._columns(distinct[part])[rows[inside], places[inside] - part.start]
        return result

    def _dense(self) -> Tensor:
        return self._columns(torch.arange(self.shape[1], device=self._like.device))

    def _take(self, rows: Index, columns: Index) -> Cost:
        row_index, column_index = (torch.arange(size, device=self._like.device) for size in self.shape)
        return _Part(self, row_index[rows], column_index[columns])

    def _squared_apply(self, masses: Tensor) -> Tensor:
        """Sum over all columns if they are few. Else estimate it without bias, from products with random signs."""
        m, result = self.shape[1], masses.new_zeros(self.shape[0])
        if m <= _EXACT_COLUMNS:
            for part in self._column_blocks(m):
                result += self._columns(torch.arange(m, device=masses.device)[part]).square_() @ masses[part]
            return result
        generator = torch.Generator().manual_seed(0)
        for part in self._column_blocks(_PROBES):
            signs = (
                2 * torch.randint(2, (m, part.stop - part.start), generator=generator, dtype=torch.int8, device=CPU) - 1
            )
            result += self._apply(signs.to(masses) * masses.sqrt()[:, None]).square_().sum(1) / _PROBES
        return result

    def _probe(self, count: int) -> Tensor:
        return self._columns(torch.zeros(1, dtype=torch.long, device=self._like.device)).ravel()

    def _column_blocks(self, count: int) -> list[slice]:
        return blocks(count, 32 * max(self.shape), block_bytes=2**28)


@dataclass(frozen=True, repr=False, eq=False)
class _Part(OperatorCost):
    """Some rows and columns of another cost."""

    whole: Cost
    rows: Tensor
    columns: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def T(self) -> _Part:
        return _Part(self.whole.T, self.columns, self.rows)

    @property
    def _like(self) -> Tensor:
        return self.whole._like

    def _apply(self, values: Tensor) -> Tensor:
        padded = values.new_zeros(self.whole.shape[1], values.shape[1]).index_add_(0, self.columns, values)
        return self.whole._apply(padded)[self.rows]

    def _scaled(self, factor: float) -> _Part:
        return _Part(self.whole._scaled(factor), self.rows, self.columns)

    def _to(self, device: torch.device, dtype: torch.dtype) -> _Part:
        return _Part(self.whole._to(device, dtype), self.rows.to(device), self.columns.to(device))
