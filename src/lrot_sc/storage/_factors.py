"""Packs the factors of all pairs into one sparse matrix with a row for each cell."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks
from lrot_sc.couplings._base import SingleCoupling
from lrot_sc.couplings._sparse import SparseCoupling

# Entries this far below their row's largest are lost in any float32 sum, and they are most of a factor.
_NEGLIGIBLE = 1e-8


def sparsify(factor: Tensor) -> sp.csr_matrix:
    """Return a factor without its negligible entries."""
    parts = []
    for rows in blocks(len(factor), 16 * factor.shape[1]):
        block = factor[rows].float()
        kept = (block > _NEGLIGIBLE * block.amax(1, keepdim=True)).contiguous().numpy()
        row, column = np.divmod(np.flatnonzero(kept), factor.shape[1])
        starts = np.searchsorted(row, np.arange(len(block) + 1))
        parts.append(sp.csr_matrix((block.numpy()[row, column], column, starts), shape=block.shape))
    return sp.vstack(parts, format="csr")


def spread_rows(parts: Sequence[tuple[Array, sp.csr_matrix]], shape: tuple[int, int]) -> sp.csr_matrix:
    """Return a matrix of `shape` that has each part in its rows, which ascend, and is empty elsewhere."""
    total = sp.csr_matrix(shape, dtype=np.float32)
    for rows, part in parts:
        counts = np.zeros(shape[0] + 1, dtype=np.int64)
        counts[rows + 1] = np.diff(part.indptr)
        total = total + sp.csr_matrix((part.data, part.indices, counts.cumsum()), shape=shape)
    return total


def densify(matrix: sp.csr_matrix, rows: Array | slice, first_column: int, width: int) -> Tensor:
    """Return one factor from the packed matrix."""
    return torch.from_numpy(sp.csr_matrix(matrix)[rows][:, first_column : first_column + width].toarray())


def sparse_plan(plan: SingleCoupling) -> sp.csr_matrix:
    """Return a sparse or dense plan in float32, without negligible entries."""
    if isinstance(plan, SparseCoupling):
        return plan._matrix.to_scipy().astype(np.float32)
    return sparsify(plan._rows(slice(None)))
