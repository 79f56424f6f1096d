"""Reads what stays on disk: Dask arrays, and the expression of a backed file."""

from typing import Any

import anndata as ad
import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import LazyMatrix, is_lazy, loaded
from lrot_sc._core.memory import budget
from lrot_sc._core.optional import require
from lrot_sc._core.sizes import PROBED_CELLS
from lrot_sc.prepare._fields import non_finite_rows, refuse_cells

_COPIES = 4  # of the matrix that a PCA in memory makes


def on_disk(matrix: Any) -> LazyMatrix | None:
    """Return a Dask or backed matrix as blocks, if it is too large to work on in memory."""
    in_memory = sp.issparse(matrix) or isinstance(matrix, np.ndarray)
    if in_memory or not (is_lazy(matrix) or hasattr(matrix, "to_memory") or hasattr(matrix, "file")):
        return None
    if hasattr(matrix, "group"):
        size = 8 * matrix.group["data"].shape[0]
    else:
        first = loaded(matrix[:PROBED_CELLS])
        size = (8 * first.nnz if sp.issparse(first) else first.nbytes) * matrix.shape[0] / first.shape[0]
    if _COPIES * size <= budget():
        return None
    require("dask", extra="dask")
    return LazyMatrix.of(
        matrix if is_lazy(matrix) else ad.experimental.read_elem_lazy(getattr(matrix, "group", matrix))
    )


def require_finite_blocks(matrix: LazyMatrix, adata: ad.AnnData, used: Array, place: str) -> None:
    """Take one pass, and raise if a cell for which `used` is true has a NaN or an infinity."""
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"{place} must hold numbers, not {matrix.dtype}.")
    faulty = np.concatenate(matrix.each(non_finite_rows))
    refuse_cells(faulty & used, adata, f"{place} has a NaN or an infinite value")
