"""Packs the factors of all pairs into one sparse matrix with a row for each cell."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.sparse import SparsePlan

# Entries this far below their row's largest are lost in any float32 sum, and they are most of a factor.
_NEGLIGIBLE = 1e-8


def sparsify(factor: Tensor | sp.csr_matrix) -> sp.csr_matrix:
    """Return a factor without its negligible entries."""
    if not isinstance(factor, Tensor):
        return factor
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


def beside(
    columns: list[int], shape: tuple[int, int], stored: Any, *parts: tuple[Array, sp.csr_matrix] | None
) -> sp.csr_matrix:
    """Return some `columns` of the stored factors, and beside them a matrix of `shape` with each part in its rows."""
    new = spread_rows([part for part in parts if part is not None], shape)
    return sp.hstack([sp.csr_matrix(stored)[:, columns], new], format="csr") if columns else new


def densify(matrix: sp.csr_matrix, rows: Array | slice, first_column: int, width: int) -> Tensor:
    """Return one factor from the packed matrix."""
    return torch.from_numpy(sp.csr_matrix(matrix)[rows][:, first_column : first_column + width].toarray()).float()


def sparse_plan(plan: Plan) -> sp.csr_matrix:
    """Return a sparse or dense plan in float32, without negligible entries."""
    if isinstance(plan, SparsePlan):
        return plan.matrix.to_scipy().astype(np.float32)
    return sparsify(plan.rows(slice(None)))
