"""A CSR matrix on any device, with compiled loops for large ones on the CPU.

Each compiled loop takes a range of rows, the CSR row pointers and column indices, its operands, and last its output.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, converted
from lrot_sc._utils.memory import BLOCK_BYTES, tall_empty
from lrot_sc._utils.threads import SPARSE_ENTRIES, compiled, parallel_map

# Exponents are clipped here. Smaller ones add nothing to a sum, and would give subnormal numbers, which are slow.
_MIN_EXPONENT = -50


@compiled
def _matvec(first: int, last: int, starts: Array, columns: Array, values: Array, vector: Array, out: Array) -> None:
    """Multiply the matrix with a vector."""
    for row in range(first, last):
        total = np.float32(0)
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * vector[columns[entry]]
        out[row] = total


@compiled
def _add_offsets(
    first: int, last: int, starts: Array, columns: Array, values: Array, by_row: Array, by_column: Array, out: Array
) -> None:
    """Add a number for its row and one for its column to each entry."""
    for row in range(first, last):
        for entry in range(starts[row], starts[row + 1]):
            out[entry] = values[entry] + by_row[row] + by_column[columns[entry]]


@compiled
def _row_maxima(first: int, last: int, starts: Array, columns: Array, values: Array, out: Array) -> None:
    """Find the largest entry of each row."""
    for row in range(first, last):
        top = np.float32(-np.inf)
        for entry in range(starts[row], starts[row + 1]):
            top = values[entry] if values[entry] > top else top
        out[row] = top


@compiled
def sampled_product(
    first: int, last: int, starts: Array, columns: Array, left: Array, right: Array, out: Array
) -> None:
    """Find the entries of ``left @ right.T`` that lie on the pattern."""
    for row in range(first, last):
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            total = np.float32(0)
            for feature in range(left.shape[1]):
                total += left[row, feature] * right[column, feature]
            out[entry] = total


@compiled
def logsumexp_by_group(
    first: int, last: int, starts: Array, columns: Array, logs: Array, groups: Array, out: Array
) -> None:
    """Take the log-sum-exp of each row's entries in each group of columns. `out` starts at minus infinity."""
    sums = np.empty(out.shape[1], np.float32)
    for row in range(first, last):
        for entry in range(starts[row], starts[row + 1]):
            group = groups[columns[entry]]
            out[row, group] = max(out[row, group], logs[entry])
            sums[group] = 0
        for entry in range(starts[row], starts[row + 1]):
            group = groups[columns[entry]]
            sums[group] += np.exp(max(logs[entry] - out[row, group], np.float32(_MIN_EXPONENT)))
        for entry in range(starts[row], starts[row + 1]):
            group = groups[columns[entry]]
            if sums[group] > 1:
                out[row, group] += np.log(sums[group])
                sums[group] = 1


@dataclass(frozen=True, eq=False)
class Pattern:
    """A sparsity pattern in CSR form, with sorted columns, in int32 if that holds it."""

    starts: Tensor  # the row pointers, scipy's `indptr`
    indices: Tensor  # each entry's column
    shape: tuple[int, int]

    @classmethod
    def of(cls, starts: Tensor, indices: Tensor, shape: tuple[int, int]) -> Pattern:
        """Make a pattern from indices of any integer type."""
        dtype = torch.int32 if max(len(indices), *shape) < 2**31 else torch.int64
        return cls(starts.to(dtype), indices.to(dtype), shape)

    @classmethod
    def from_keys(cls, keys: Tensor, shape: tuple[int, int]) -> Pattern:
        """Invert `keys`."""
        first_keys = torch.arange(shape[0] + 1, device=keys.device) * shape[1]
        return cls.of(torch.searchsorted(keys, first_keys), keys % shape[1], shape)

    @cached_property
    def rows(self) -> Tensor:
        """Each entry's row, to index with. This and `columns` take four times the pattern's own memory."""
        return self._repeat_by_row(torch.arange(self.shape[0], device=self.starts.device))

    @cached_property
    def columns(self) -> Tensor:
        """Each entry's column, to index with."""
        return self.indices.long()

    @property
    def keys(self) -> Tensor:
        """Each entry's index in the flattened matrix, in ascending order."""
        return self._repeat_by_row(torch.arange(self.shape[0], device=self.starts.device) * self.shape[1]).add_(
            self.indices
        )

    @cached_property
    def flipped(self) -> tuple[Pattern, Tensor]:
        """The transposed pattern, and the order in which it holds the entries."""
        shape = self.shape[1], self.shape[0]
        if not self.indices.is_cpu:
            order = torch.argsort(self.columns, stable=True)
            return Pattern.from_keys(self.columns[order] * shape[1] + self.rows[order], shape), order
        # scipy sorts by counting, which is many times faster.
        numbers = np.arange(len(self.indices), dtype=self.indices.numpy().dtype)
        matrix = sp.csr_matrix((numbers, self.indices.numpy(), self.starts.numpy()), self.shape).tocsc()
        starts, indices, order = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
        return Pattern.of(starts, indices, shape), order

    def uses_compiled_loops(self, *operands: Tensor) -> bool:
        """Whether to use the compiled loops: the pattern is large, and the operands are float32 on the CPU."""
        is_plain = all(part.is_cpu and part.dtype == torch.float32 and not part.requires_grad for part in operands)
        return is_plain and len(self.indices) >= SPARSE_ENTRIES and self.indices.dtype == torch.int32

    def filled_by(self, loop: Callable[..., None], out: Tensor, *operands: Tensor) -> Tensor:
        """Run one of this module's compiled loops over all rows, in parallel, and return the `out` that it filled."""
        # Unsigned indices spare numba its check for a negative index.
        pattern = self.starts.numpy().view(np.uint32), self.indices.numpy().view(np.uint32)
        arrays = [part.contiguous().numpy() for part in (*operands, out)]
        n_blocks = 8 * len(self.indices) // BLOCK_BYTES + 1
        cuts = np.linspace(0, self.shape[0], n_blocks + 1).astype(int).tolist()
        parallel_map(lambda rows: loop(*rows, *pattern, *arrays), list(pairwise(cuts)))
        return out

    def _repeat_by_row(self, by_row: Tensor) -> Tensor:
        return by_row.repeat_interleave(self.starts.diff().long(), output_size=len(self.indices))


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """A sparsity pattern with a value for each entry."""

    pattern: Pattern
    values: Tensor

    @classmethod
    def from_scipy(cls, matrix: sp.spmatrix, name: str) -> SparseMatrix:
        """Copy a scipy matrix of any format."""
        compressed = sp.csr_matrix(matrix, copy=True)
        compressed.sum_duplicates()
        starts, indices = torch.from_numpy(compressed.indptr), torch.from_numpy(compressed.indices)
        return cls(Pattern.of(starts, indices, compressed.shape), as_tensor(compressed.data, name))

    def to_scipy(self) -> sp.csr_matrix:
        """Return a copy on the host."""
        parts = self.values, self.pattern.indices, self.pattern.starts
        return sp.csr_matrix(tuple(part.cpu().numpy() for part in parts), shape=self.pattern.shape, copy=True)

    @cached_property
    def T(self) -> SparseMatrix:
        """The transpose."""
        pattern, order = self.pattern.flipped
        return SparseMatrix(pattern, self.values.index_select(0, order))

    def __matmul__(self, dense: Tensor) -> Tensor:
        dtype = torch.promote_types(self.values.dtype, dense.dtype)
        pattern = self.pattern
        values = self.values.to(dtype)
        dense = dense.to(dtype).contiguous()
        if dense.ndim == 1 and pattern.uses_compiled_loops(values, dense):
            return pattern.filled_by(_matvec, dense.new_empty(pattern.shape[0]), values, dense)
        if values.is_mps:  # which has no sparse product
            terms = dense[pattern.columns] * values.reshape(-1, *[1] * (dense.ndim - 1))
            return dense.new_zeros(pattern.shape[0], *dense.shape[1:]).index_add_(0, pattern.rows, terms)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sparse ")
            parts = pattern.starts, pattern.indices, values
            return torch.sparse_csr_tensor(*parts, pattern.shape, device=values.device, check_invariants=False) @ dense

    def plus(self, by_row: Tensor | None, by_column: Tensor | None, *, in_place: bool = False) -> SparseMatrix:
        """Return the matrix with a number for its row and one for its column added to each entry."""
        pattern, values = self.pattern, self.values
        terms = [
            values.new_zeros(size) if term is None else term
            for term, size in zip((by_row, by_column), pattern.shape, strict=True)
        ]
        if pattern.uses_compiled_loops(values, *terms):
            out = values if in_place else tall_empty(values.shape, values)
            return self.with_values(pattern.filled_by(_add_offsets, out, values, *terms))
        values = values if in_place else values.clone()
        if by_row is not None:
            values += by_row.index_select(0, pattern.rows)
        if by_column is not None:
            values += by_column.index_select(0, pattern.columns)
        return self.with_values(values)

    def row_maxima(self) -> Tensor:
        """Return the largest entry of each row; minus infinity if it has none."""
        pattern = self.pattern
        if pattern.uses_compiled_loops(self.values):
            return pattern.filled_by(_row_maxima, self.values.new_empty(pattern.shape[0]), self.values)
        return group_maxima(self.values, pattern.rows, pattern.shape[0])

    def with_values(self, values: Tensor) -> SparseMatrix:
        """Return other values on the same pattern."""
        return replace(self, values=values)

    def where(self, keep: Tensor) -> SparseMatrix:
        """Return the matrix with only the entries that `keep` flags."""
        pattern = self.pattern
        kept = keep.nonzero()[:, 0]
        starts = torch.searchsorted(kept, pattern.starts.long())
        indices, values = (part.index_select(0, kept) for part in (pattern.indices, self.values))
        return SparseMatrix(Pattern.of(starts, indices, pattern.shape), values)

    def to(self, device: torch.device, dtype: torch.dtype) -> SparseMatrix:
        """Return the matrix on a device and in a type."""
        pattern = self.pattern
        # Devices cannot be compared: a tensor on "cuda" says "cuda:0". A pattern that stays keeps what it has cached.
        if (starts := pattern.starts.to(device)) is not pattern.starts:
            pattern = Pattern(starts, pattern.indices.to(device), pattern.shape)
        return SparseMatrix(pattern, converted(self.values, device, dtype))

    def entries(self, rows: Tensor, columns: Tensor) -> Tensor:
        """Look entries up; those not stored are 0."""
        keys = self.pattern.keys
        wanted = rows * self.pattern.shape[1] + columns
        if not len(keys):
            return self.values.new_zeros(len(wanted))
        places = torch.searchsorted(keys, wanted).clamp_(max=len(keys) - 1)
        return torch.where(keys[places] == wanted, self.values[places], 0)

    def dense_rows(self, rows: slice) -> Tensor:
        """Return a block of rows, dense."""
        pattern = self.pattern
        first, last, _ = rows.indices(pattern.shape[0])
        part = slice(int(pattern.starts[first]), int(pattern.starts[last]))
        result = self.values.new_zeros(last - first, pattern.shape[1])
        result[pattern.rows[part] - first, pattern.columns[part]] = self.values[part]
        return result


def group_maxima(values: Tensor, owners: Tensor, count: int) -> Tensor:
    """Return the maximum of the values in each of `count` groups, where `owners` has each value's group."""
    return torch.scatter_reduce(values.new_full((count,), -math.inf), 0, owners, values, "amax")


def distinct_keys(parts: list[Tensor]) -> Tensor:
    """Return the keys that are in any of the parts, in ascending order. The list is emptied, to free them."""
    keys = torch.cat(parts)
    parts.clear()
    if not keys.is_cpu:
        return keys.unique()
    # numpy sorts with vector instructions, many times faster than torch.
    keys.numpy().sort()
    return torch.unique_consecutive(keys)
