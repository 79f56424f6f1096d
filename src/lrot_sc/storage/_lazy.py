"""The matrix of all factors as a Dask array of CSR blocks, for problems whose features are one."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.lazy import LazyMatrix, stacked
from lrot_sc._core.optional import require
from lrot_sc.storage._factors import densify, sparsify, spread_rows


def with_columns(
    kept: Any,
    columns: list[int],
    parts: Sequence[tuple[Array, Any]],
    shape: tuple[int, int],
    spans: Sequence[int] | None,
) -> Any:
    """Return some `columns` of `kept`, and beside them a matrix of `shape` that has each factor in its rows.

    Lazy factors come from the same blocks of cells, of sizes `spans`, so no block of the result needs another's.
    """
    delayed, earlier = require("dask", extra="dask").delayed, LazyMatrix.of(kept, spans) if columns else None
    spans = spans or (earlier.sizes if earlier else [shape[0]])
    starts, placed = np.cumsum([0, *spans]), []
    for rows, factor in parts:
        counts = np.diff(np.searchsorted(rows, starts))
        if isinstance(factor, LazyMatrix):
            owners = rows - np.repeat(starts[:-1], counts)
            placed.append(factor.map(_packed, owners.astype(np.int32), width=shape[1]).tasks())
        else:
            cuts = np.cumsum([0, *counts])
            pieces = [slice(first, last) for first, last in pairwise(cuts)]
            placed.append([_packed(factor[own], rows[own] - start) for own, start in zip(pieces, starts, strict=False)])
    before = earlier.map(partial(_picked, columns), width=len(columns)).tasks() if earlier else [None] * len(spans)
    tasks = [
        (delayed(_joined, pure=False)((size, shape[1]), *blocks), size)
        for size, *blocks in zip(spans, before, *placed, strict=True)
    ]
    return stacked(tasks, sp.csr_matrix((0, len(columns) + shape[1]), dtype=np.float32))


def lazy_factor(matrix: Any, rows: Array, first_column: int, width: int) -> LazyMatrix:
    """Return one factor from the packed matrix."""
    return LazyMatrix.of(matrix)[rows].map(partial(_unpacked, first_column, width), width=width)


def _packed(block: Any, rows: Array) -> tuple[Array, sp.csr_matrix] | None:
    return (rows, sparsify(as_tensor(block, "factor"))) if len(rows) else None


def _picked(columns: list[int], block: Any) -> sp.csr_matrix:
    return sp.csr_matrix(block)[:, columns]


def _joined(shape: tuple[int, int], before: Any, *parts: tuple[Array, sp.csr_matrix] | None) -> sp.csr_matrix:
    new = spread_rows([part for part in parts if part is not None], shape)
    return new if before is None else sp.hstack([before, new], format="csr")


def _unpacked(first_column: int, width: int, block: Any) -> Array:
    return densify(block, slice(None), first_column, width).numpy()
