"""A sparse matrix on any device, whose values can be swapped while its pattern stays."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import as_tensor


@dataclass(frozen=True, eq=False)
class Pattern:
    """The places of the entries, sorted by row and then by column."""

    rows: Tensor
    columns: Tensor
    shape: tuple[int, int]

    @cached_property
    def compressed(self) -> tuple[Tensor, Tensor]:
        """Where each row starts, and the columns, in the narrowest type that holds them."""
        dtype = torch.int32 if max(len(self.rows), *self.shape) < 2**31 else torch.int64
        starts = torch.searchsorted(self.rows, torch.arange(self.shape[0] + 1, device=self.rows.device))
        return starts.to(dtype), self.columns.to(dtype)

    @cached_property
    def flipped(self) -> tuple[Pattern, Tensor]:
        """The transposed pattern, and the order in which it holds the entries."""
        order = torch.argsort(self.columns, stable=True)
        return Pattern(self.columns[order], self.rows[order], (self.shape[1], self.shape[0])), order

    @property
    def keys(self) -> Tensor:
        """One ascending number for each entry."""
        return self.rows * self.shape[1] + self.columns

    @classmethod
    def from_keys(cls, keys: Tensor, shape: tuple[int, int]) -> Pattern:
        """Invert `keys`."""
        return cls(keys // shape[1], keys % shape[1], shape)


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Values on a pattern."""

    pattern: Pattern
    values: Tensor

    @classmethod
    def from_scipy(cls, matrix: sp.spmatrix, name: str) -> SparseMatrix:
        """Copy a scipy matrix of any format."""
        compressed = sp.csr_matrix(matrix, copy=True)
        compressed.sum_duplicates()
        entries = compressed.tocoo()
        rows, columns = (torch.from_numpy(index.astype(np.int64)) for index in (entries.row, entries.col))
        return cls(Pattern(rows, columns, entries.shape), as_tensor(entries.data, name))

    def to_scipy(self) -> sp.csr_matrix:
        """Return a copy on the host."""
        parts = (self.values, *self.pattern.compressed[::-1])
        return sp.csr_matrix(tuple(part.cpu().numpy() for part in parts), shape=self.pattern.shape, copy=True)

    @cached_property
    def T(self) -> SparseMatrix:
        """The transpose."""
        pattern, order = self.pattern.flipped
        return SparseMatrix(pattern, self.values[order])

    def __matmul__(self, dense: Tensor) -> Tensor:
        dtype = torch.promote_types(self.values.dtype, dense.dtype)
        pattern = self.pattern
        values = self.values.to(dtype)
        dense = dense.to(dtype).contiguous()
        if values.is_mps:  # which has no sparse product
            terms = dense[pattern.columns] * values.reshape(-1, *[1] * (dense.ndim - 1))
            return dense.new_zeros(pattern.shape[0], *dense.shape[1:]).index_add_(0, pattern.rows, terms)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse ")
            return (
                torch.sparse_csr_tensor(
                    *pattern.compressed, values, pattern.shape, device=values.device, check_invariants=False
                )
                @ dense
            )

    def with_values(self, values: Tensor) -> SparseMatrix:
        """Return other values on the same pattern."""
        return replace(self, values=values)

    def where(self, keep: Tensor) -> SparseMatrix:
        """Return only some entries."""
        pattern = self.pattern
        return SparseMatrix(Pattern(pattern.rows[keep], pattern.columns[keep], pattern.shape), self.values[keep])

    def to(self, device: torch.device, dtype: torch.dtype) -> SparseMatrix:
        """Move and convert."""
        pattern = self.pattern
        if pattern.rows.device != device:
            pattern = Pattern(pattern.rows.to(device), pattern.columns.to(device), pattern.shape)
        return SparseMatrix(pattern, self.values.to(device, dtype))

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Look entries up; those not stored are 0."""
        keys = self.pattern.keys
        wanted = rows * self.pattern.shape[1] + columns
        if not len(keys):
            return self.values.new_zeros(len(wanted))
        places = torch.searchsorted(keys, wanted).clamp_(max=len(keys) - 1)
        return torch.where(keys[places] == wanted, self.values[places], 0)

    def dense_rows(self, rows: slice) -> Tensor:
        """Return a run of rows, dense."""
        pattern = self.pattern
        first, last, _ = rows.indices(pattern.shape[0])
        part = slice(int(pattern.compressed[0][first]), int(pattern.compressed[0][last]))
        result = self.values.new_zeros(last - first, pattern.shape[1])
        result[pattern.rows[part] - first, pattern.columns[part]] = self.values[part]
        return result
