"""The principal components of cells on a log scale, without a copy of their matrix.

One pass over the cells finds the genes that vary most. A second adds up the covariance of these genes, and a third
projects the cells on its leading axes. Each pass takes the logarithms anew, a block at a time.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._utils.arrays import Array, as_tensor
from lrot_sc._utils.memory import BLOCK_BYTES, blocks
from lrot_sc._utils.pca import leading_axes, principal_axes
from lrot_sc._utils.sizes import VARIABLE_GENES
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc._utils.threads import SPARSE_ENTRIES, compiled, parallel_map
from lrot_sc.io.expression import blocks_of, canonical, rows_of
from lrot_sc.io.values import LogScale, in_best_form

T = TypeVar("T")

# Before genes are scaled, this share of the mean variance is added, so that one seen in a few cells is not blown up.
_VARIANCE_FLOOR = 0.1
# The covariance takes a time in the square of the genes. For more genes than this, or a smaller share of entries that
# are not 0, products with a copy of their columns are quicker.
_MAX_COVARIANCE_GENES = 3000
_MIN_DENSITY = 0.1
# The dense cells that are added to the covariance at once. With fewer, the adding takes longer than their product.
_CHUNK_BYTES = 4 * BLOCK_BYTES
# The genes are summed in this many parts, which threads share.
_N_SUMS = 16
# Nearly all counts are smaller than this, so their logarithms are taken once for each cell and then looked up.
_TABULATED_COUNTS = 32


class Moments(NamedTuple):
    """A value for each gene."""

    mean: Array
    variance: Array  # exactly 0 for a constant gene


@compiled
def _read_rows(
    rows: Array, starts: Array, genes: Array, values: Array, factors: Array, places: Array, sums: Array, dense: Array
) -> None:
    """Read rows of a CSR matrix, as ``log1p(factor * value)`` if there are `factors`, and else as they are.

    If there are `places`, write each gene to that column of `dense`. Else add it and its square to `sums`.
    """
    table = np.empty(_TABULATED_COUNTS, np.float32)
    for index, row in enumerate(rows):
        if len(factors):
            for count in range(len(table)):
                table[count] = np.log1p(factors[index] * np.float32(count))
        # Unsigned indices spare numba its check for a negative index.
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            gene, value = np.uint32(genes[entry]), np.float32(values[entry])
            if len(factors):
                count = int(value) % _TABULATED_COUNTS
                if np.float32(count) == value:
                    value = table[np.uint8(count)]
                else:
                    # In float64 this is as exact as log1p in float32, and quicker.
                    value = np.float32(np.log(1.0 + factors[index] * max(value, np.float32(0))))
            if len(places):
                dense[index, places[gene]] = value
            else:
                sums[gene, 0] += value
                sums[gene, 1] += np.float64(value) * value


@dataclass(frozen=True, eq=False)
class LoggedCells:
    """Cells on a log scale. With `factors`, the matrix is CSR and a cell's values are ``log1p(factor * value)``."""

    matrix: Any
    rows: Array
    factors: Array

    @classmethod
    def of(cls, matrix: Any, scale: LogScale | None = None, rows: Array | None = None) -> Self:
        """Take ascending rows of a matrix in memory, by default all. Sparse counts are not copied."""
        rows = np.arange(matrix.shape[0]) if rows is None else rows
        if scale is None or not scale.reading.is_linear:
            logs = rows_of(matrix, rows) if scale is None else scale(rows_of(matrix, rows))
            return cls(in_best_form(logs), np.arange(len(rows)), np.zeros(0, np.float32))
        matrix = matrix if sp.issparse(matrix) else sp.csr_matrix(matrix.astype(np.float32, copy=False))
        return cls(matrix, rows, np.concatenate([scale.factors(block) for block in blocks_of(matrix, rows)]))

    def __getitem__(self, cells: slice) -> Self:
        return replace(self, rows=self.rows[cells], factors=self.factors[cells])

    def map(self, function: Callable[[Self], T], row_bytes: int) -> list[T]:
        """Return the function's result for each block of cells, on several threads."""
        return parallel_map(lambda part: function(self[part]), blocks(len(self.rows), row_bytes))

    def sparse(self, columns: Array | slice) -> sp.csr_matrix:
        """Return a copy of some genes."""
        block = sp.csr_matrix(self.matrix[self.rows][:, columns], dtype=np.float32)
        if len(self.factors):
            block.data = np.log1p(np.maximum(block.data, 0) * np.repeat(self.factors, np.diff(block.indptr)))
        return block

    def centred(self, columns: Array, mean: Array) -> Array:
        """Return some genes less their means, dense and in float32."""
        if not sp.issparse(self.matrix):
            # Dense values may lie far from 0, so the mean is subtracted in their own precision.
            return (self.matrix[self.rows][:, columns] - mean.astype(self.matrix.dtype)).astype(np.float32, copy=False)
        if not self._is_large:
            return self.sparse(columns).toarray() - mean.astype(np.float32)
        # All other genes go to a spare column, which saves a test for each entry.
        places = np.full(self.matrix.shape[1], len(columns), np.uint32)
        places[columns] = np.arange(len(columns))
        dense = np.zeros((len(self.rows), len(columns) + 1), np.float32)
        self._read(places, np.zeros((0, 2)), dense)
        return np.subtract(dense[:, :-1], mean.astype(np.float32), out=dense[:, :-1])

    @cached_property
    def moments(self) -> Moments:
        """The genes' means and variances."""
        n, width = len(self.rows), self.matrix.shape[1]
        if not sp.issparse(self.matrix):
            mean = self.matrix.mean(0, dtype=np.float64)
            squares = sum(np.square(self.matrix[part] - mean).sum(0) for part in blocks(n, 16 * width))
            return Moments(mean, squares * (self.matrix.max(0) > self.matrix.min(0)) / n)
        step = _N_SUMS if self._is_large else 1
        parts = parallel_map(LoggedCells.sums_of_powers, [self[first::step] for first in range(step)])
        mean, second = np.sum(parts, axis=0).T / n
        return Moments(mean, np.where(second - mean**2 > 1e-12 * second, second - mean**2, 0))

    def sums_of_powers(self) -> Array:
        """Return each gene's sum and sum of squares, in two columns."""
        sums = np.zeros((self.matrix.shape[1], 2))
        if self._is_large:
            self._read(np.zeros(0, np.uint32), sums, np.zeros((0, 0), np.float32))
            return sums
        block = self.sparse(slice(None)).astype(np.float64)
        return np.column_stack([np.bincount(block.indices, block.data**power, len(sums)) for power in (1, 2)])

    @property
    def _is_large(self) -> bool:
        """Whether to use the compiled loop."""
        return self.matrix.nnz >= SPARSE_ENTRIES

    def _read(self, *outputs: Array) -> None:
        _read_rows(self.rows, self.matrix.indptr, self.matrix.indices, self.matrix.data, self.factors, *outputs)


@dataclass(frozen=True)
class Components:
    """Principal axes of some columns of a matrix on a log scale."""

    columns: Array
    mean: Array
    loadings: Array  # columns x components

    def __call__(self, block: Any) -> Array:
        """Return the features of some cells."""
        return np.asarray(canonical(block)[:, self.columns] @ self.loadings - self.mean @ self.loadings, np.float32)


def principal_components(
    cells: LoggedCells, allowed: Array, preferred: Array, n_comps: int, scale: bool = False
) -> tuple[Array, Components]:
    """Return the cells' features. Of the `allowed` genes, the `preferred` or else the most variable count."""
    mean, variance = cells.moments
    chosen = allowed & preferred
    if not chosen.any():
        chosen = allowed & (variance >= np.sort(variance[allowed])[-VARIABLE_GENES:][0])
    columns = np.flatnonzero(chosen & (variance > 0))
    columns = columns if len(columns) else np.flatnonzero(allowed)[:1]
    mean, variance = mean[columns], variance[columns]
    factors = np.ones(len(columns), np.float32)
    if scale and variance.all():
        factors = ((variance + _VARIANCE_FLOOR * variance.mean()) ** -0.5).astype(np.float32)

    # By the Cauchy-Schwarz inequality, the share of the entries that are not 0 is at least this.
    density = np.mean(mean**2 / np.maximum(mean**2 + variance, 1e-300))
    is_sparse = sp.issparse(cells.matrix) and density < _MIN_DENSITY
    count = min(n_comps, len(cells.rows))
    if len(columns) > n_comps and (is_sparse or len(columns) > _MAX_COVARIANCE_GENES):
        copy = sp.vstack(cells.map(lambda block: block.sparse(columns) @ sp.diags(factors), 4 * len(allowed)), "csr")
        matrix = SparseMatrix.from_scipy(copy, "expression") if is_sparse else as_tensor(copy, "expression")
        loadings = principal_axes(matrix, count)[1].numpy()
        features = copy @ loadings - (mean * factors) @ loadings
        return np.asarray(features, np.float32), Components(columns, mean, loadings * factors[:, None])

    loadings = np.eye(len(columns), dtype=np.float32)
    if len(columns) > n_comps:
        covariance = torch.from_numpy(_covariance(cells, columns, mean) * factors * factors[:, None])
        loadings = leading_axes(covariance.matmul, len(columns), count, covariance)[0].numpy()
    loadings = loadings * factors[:, None]
    parts = cells.map(
        lambda block: torch.from_numpy(block.centred(columns, mean)) @ torch.from_numpy(loadings), 16 * len(columns)
    )
    return torch.cat(parts).numpy(), Components(columns, mean, loadings)


def _covariance(cells: LoggedCells, columns: Array, mean: Array) -> Array:
    total = np.zeros((len(columns), len(columns)), np.float32)
    for chunk in blocks(len(cells.rows), 4 * len(columns), block_bytes=_CHUNK_BYTES):
        values = np.concatenate(cells[chunk].map(lambda block: block.centred(columns, mean), 16 * len(columns)))
        # numpy computes only one triangle of this product, and torch both.
        total += values.T @ values
    return total / np.float32(len(cells.rows))
