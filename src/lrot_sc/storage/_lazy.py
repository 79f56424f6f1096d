"""The matrix of all factors as a Dask array of CSR blocks, for problems whose features are one."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.lazy import LazyMatrix, stacked
from lrot_sc._core.optional import require
from lrot_sc.storage._factors import beside, densify, sparsify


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
    delayed = require("dask", extra="dask").delayed
    earlier = LazyMatrix.of(kept, spans) if columns else None
    spans = spans or (earlier.sizes if earlier else [shape[0]])
    starts = np.cumsum([0, *spans])
    placed = []
    for rows, factor in parts:
        counts = np.diff(np.searchsorted(rows, starts))
        if isinstance(factor, LazyMatrix):
            owners = np.subtract(rows, np.repeat(starts[:-1].astype(np.int32), counts), dtype=np.int32)
            placed.append(factor.map(_packed, owners, width=shape[1]).tasks())
        else:
            cuts = np.cumsum([0, *counts])
            pieces = [slice(first, last) for first, last in pairwise(cuts)]
            placed.append([_packed(factor[own], rows[own] - start) for own, start in zip(pieces, starts, strict=False)])
    before = earlier.tasks() if earlier else [None] * len(spans)
    tasks = [
        (delayed(partial(beside, columns), pure=False)((size, shape[1]), *blocks), size)
        for size, *blocks in zip(spans, before, *placed, strict=True)
    ]
    return stacked(tasks, sp.csr_matrix((0, len(columns) + shape[1]), dtype=np.float32))


def lazy_factor(matrix: Any, rows: Array, first_column: int, width: int) -> LazyMatrix:
    """Return one factor from the packed matrix."""
    return LazyMatrix.of(matrix)[rows].map(partial(_unpacked, first_column, width), width=width)


def _packed(block: Any, rows: Array) -> tuple[Array, sp.csr_matrix] | None:
    return (rows, sparsify(block if sp.issparse(block) else as_tensor(block, "factor"))) if len(rows) else None


def _unpacked(first_column: int, width: int, block: Any) -> Array:
    return densify(block, slice(None), first_column, width).numpy()
