"""Opens an expression matrix, in memory or on disk. The user's matrix is never changed."""

import logging
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array, sampled_rows
from lrot_sc._utils.lazy import LazyMatrix, loaded
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._utils.sizes import FITTED_CELLS, PROBED_CELLS
from lrot_sc._utils.validation import check_flag, warn
from lrot_sc.io.fields import field, in_memory, numbers, on_disk, require_finite, require_finite_blocks
from lrot_sc.io.values import LogScale, Reading, in_best_form, median_depth, read_kind

# A gene's absence from a sample is no chance if it was expected in this many of its cells.
_EXPECTED = 20
logger = logging.getLogger("lrot_sc")
MEASURED_KEY = "measured_in_all"
NO_GENE_IN_COMMON = (
    "The groups share no expressed gene, as after an outer join of objects whose genes are named differently (symbols "
    "and Ensembl ids, or two species). Give them the same `var_names` before joining them."
)


def _nan_genes(matrix: Any, samples: Array) -> Array:
    """Flag, for each sample, the genes that are NaN in all its cells and in no cell of some other sample."""
    gaps = np.zeros((samples.max() + 1, matrix.shape[1]), dtype=bool)
    if sp.issparse(matrix) or matrix.dtype.kind != "f" or not np.isnan(matrix.min(initial=0)):
        return gaps
    counts = detections(np.isnan(matrix), samples, len(gaps))
    sizes = np.bincount(samples + 1)[1:, None]
    # In a sample of one cell, a NaN is as likely a fault.
    return (counts == sizes) & (sizes > 1) & ((counts == 0) & (sizes > 0)).any(0)


def zero_genes(detected: Array, sizes: Array) -> Array:
    """Flag, for each sample, the genes whose zeros a join must have put there.

    `detected` counts each sample's cells that have each gene. Biology turns genes down by every degree, so those that
    are off come with others that are only reduced. A join makes exact zeros alone.
    """
    is_seen = detected > 0
    rates = detected.sum(0) / np.maximum(sizes @ is_seen, 1)
    # A shallow sample detects every gene less often.
    sensitivity = detected.sum(1) / np.maximum(is_seen @ rates, 1e-9)
    expected = np.outer(np.minimum(sensitivity, sizes), rates)
    is_telling = expected > _EXPECTED
    absent = (is_telling & ~is_seen).sum(1)
    reduced = (is_telling & is_seen & (3 * detected < expected)).sum(1)
    # Between real times, conditions and cell types, at most about three genes were absent for each reduced one.
    is_joined = absent > np.maximum(5 * reduced + 2, 0.01 * is_telling.sum(1))
    # Without any gene in common, even a few cells leave no doubt.
    is_joined |= is_seen.any(1) & ~(is_seen & (is_seen.sum(0) > 1)).any(1) & (sizes > 1)
    return is_joined[:, None] & ~is_seen & is_seen.any(0)


def detections(matrix: Any, samples: Array, count: int) -> Array:
    """Return the number of cells in which each gene is detected, for each of `count` samples."""
    counts = np.zeros((count, matrix.shape[1]))
    for sample, rows in pd.Series(samples).groupby(samples).indices.items():
        for block in blocks_of(matrix, rows) if sample >= 0 else ():
            if sp.issparse(block):
                genes = block.indices if block.data.all() else block.indices[block.data != 0]
                counts[sample] += np.bincount(genes, minlength=block.shape[1])
            else:
                counts[sample] += np.count_nonzero(block, axis=0)
    return counts


def with_raw(adata: AnnData, layer: str | None, use_raw: bool | None) -> AnnData:
    """Return the AnnData whose genes are meant: itself, or its `.raw`. None prefers `.raw`, as in scanpy."""
    if use_raw is None:
        use_raw = layer is None and adata.raw is not None
    if not check_flag("use_raw", use_raw):
        return adata
    if layer is not None:
        raise ValueError("`.raw` has no layers: give `layer` or use_raw=True, not both.")
    if adata.raw is None:
        raise ValueError("use_raw=True was given, but `adata.raw` is empty.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* names are not unique")  # the user was told when the object was made
        return AnnData(adata.raw.X, obs=pd.DataFrame(index=adata.obs_names), var=in_memory(adata.raw.var))


@dataclass(frozen=True, eq=False)
class Expression:
    """All rows of a matrix, with what its values are and which genes each sample lacks."""

    matrix: Any  # CSR, an array, or a `LazyMatrix` if it is too large for memory
    reading: Reading
    samples: Array  # each cell's sample, such as its time; -1 for a cell that is not used
    unmeasured: Array  # samples x genes

    def lacking(self, rows: Array) -> Array:
        """Flag the genes that some of these cells' samples never measured."""
        return self.unmeasured[np.unique(self.samples[rows])].any(0)

    def sample(self, rows: Array) -> Any:
        """Return these rows in memory; of a matrix on disk, enough of them to fit a PCA on."""
        is_on_disk = isinstance(self.matrix, LazyMatrix)
        return rows_of(self.matrix, rows[sampled_rows(len(rows), FITTED_CELLS)] if is_on_disk else rows)

    def log_scale(self, rows: Array, genes: Array | None = None, total: float = 0.0) -> LogScale:
        """Return the way onto the log scale, on which cells have `total`, by default their median.

        A cell's depth is counted over those of the flagged `genes` that all samples measured.
        """
        is_counted = ~self.unmeasured.any(0) & (True if genes is None else genes)
        if not is_counted.any():
            raise ValueError(NO_GENE_IN_COMMON)
        needs_scaling = total or self.reading.has_depth or self.unmeasured.any()
        if not (needs_scaling and self.reading.has_amounts):
            return LogScale(self.reading)
        counted = None if is_counted.all() else np.flatnonzero(is_counted)
        if not total:
            cells = [self.sample(rows)] if isinstance(self.matrix, LazyMatrix) else blocks_of(self.matrix, rows)
            total = median_depth(self.reading, cells, counted, in_molecules=True)
        return LogScale(self.reading, total, counted)

    def logged(self, rows: Array, scale: LogScale | None = None) -> Any:
        """Return ascending rows on a log scale, in memory."""
        return in_best_form((scale or self.log_scale(rows))(rows_of(self.matrix, rows)))


def open_expression(adata: AnnData, layer: str | None, samples: Array, stated: str | None = None) -> Expression:
    """Check and read `.X` or a layer, for the cells whose number in `samples` is not -1."""
    place = "`adata.X`" if layer is None else f"`adata.layers[{layer!r}]`"
    matrix = adata.X if layer is None else field(adata, "layers", layer)
    if matrix is None or not adata.n_vars:
        raise ValueError(f"{place} is empty. Name the features to use; `adata.obsm` has {list(adata.obsm)}.")
    used = samples >= 0
    unmeasured = np.zeros((samples.max() + 1, adata.n_vars), dtype=bool)
    if (lazy := on_disk(matrix)) is not None:
        matrix = lazy
        require_finite_blocks(matrix, adata, used, place)
    else:
        matrix = loaded(matrix)
        matrix = canonical(matrix) if sp.issparse(matrix) else numbers(matrix, place)
        unmeasured = _nan_genes(matrix, samples)
        matrix = np.where(unmeasured[samples], 0, matrix) if unmeasured.any() else matrix
        require_finite(matrix, adata, used, place)

    rows = np.flatnonzero(used)
    reading = read_kind(rows_of(matrix, rows[sampled_rows(len(rows), PROBED_CELLS)]), stated, place)
    logger.info("%s is read as %s.", place, reading.kind)
    expression = Expression(matrix, reading, samples, unmeasured)
    if len(unmeasured) > 1 and reading.kind != "other":
        expression = replace(expression, unmeasured=unmeasured | _filled_with_zeros(adata, expression))
    return expression


def warn_of_unmeasured(adata: AnnData, unmeasured: Array) -> None:
    """Say which genes are left out because some sample never measured them."""
    if len(names := adata.var_names[unmeasured.any(0)]):
        warn(
            f"{len(names):,} of {adata.n_vars:,} genes, such as {list(names[:3])}, are missing or 0 in all cells of "
            "some group or batch, as after an outer join. They count as not measured there, and are not compared. If "
            f"the zeros are real, set `adata.var[{MEASURED_KEY!r}] = True`."
        )


def _filled_with_zeros(adata: AnnData, expression: Expression) -> Array:
    matrix, samples = expression.matrix, expression.samples
    if isinstance(matrix, LazyMatrix):
        rows = sampled_rows(len(matrix), FITTED_CELLS)
        matrix, samples = rows_of(matrix, rows), samples[rows]
    count = len(expression.unmeasured)
    flags = zero_genes(detections(matrix, samples, count), np.bincount(samples + 1, minlength=count + 1)[1:])
    return flags & ~is_flagged(adata, MEASURED_KEY)


def is_flagged(adata: AnnData, column: str) -> Array:
    """Return a column of flags in `var`, whatever type its writer gave it; all false if it is not there."""
    flags = in_memory(adata.var).get(column, pd.Series(False, adata.var_names))
    return flags.astype(str).isin(["True", "1", "1.0"]).to_numpy()


def rows_of(matrix: Any, rows: Array) -> Any:
    """Return ascending rows of a matrix, in memory."""
    if not isinstance(matrix, LazyMatrix):
        return matrix if len(rows) == matrix.shape[0] else matrix[rows]
    parts = matrix[rows].each(canonical)
    return sp.vstack(parts, format="csr") if sp.issparse(parts[0]) else np.concatenate(parts)


def blocks_of(matrix: Any, rows: Array) -> Iterator[Any]:
    """Yield some rows of a matrix in memory, a few at a time. Never write to them."""
    width = matrix.nnz // matrix.shape[0] + 1 if sp.issparse(matrix) else matrix.shape[1]
    for part in blocks(len(rows), 8 * width):
        chosen = rows[part]
        if sp.issparse(matrix) and (np.diff(chosen) == 1).all():
            # scipy's indexing, and its constructor too, would copy the entries.
            starts = matrix.indptr[chosen[0] : chosen[-1] + 2]
            block = sp.csr_matrix((len(starts) - 1, matrix.shape[1]), dtype=matrix.dtype)
            block.data, block.indices = (array[starts[0] : starts[-1]] for array in (matrix.data, matrix.indices))
            block.indptr = starts - starts[0]
            yield block
        else:
            yield matrix[chosen]


def row_blocks(matrix: Any, n_rows: int) -> list[slice]:
    """Return runs of rows that are small enough to be copied as float64."""
    width = matrix.nnz // matrix.shape[0] + 1 if sp.issparse(matrix) else matrix.shape[1]
    return blocks(n_rows, 64 * width, block_bytes=LARGE_BLOCK_BYTES)


def sample_of(matrix: Any) -> Any:
    """Return a matrix in memory as it is, and some rows of one on disk: enough to fit a PCA on."""
    return rows_of(matrix, sampled_rows(len(matrix), FITTED_CELLS)) if isinstance(matrix, LazyMatrix) else matrix


def each_block(matrix: Any, function: Callable[[Any], Any], width: int) -> Any:
    """Apply a function of rows to a matrix. One on disk stays there, and the result has `width` columns."""
    return matrix.map(function, width=width) if isinstance(matrix, LazyMatrix) else function(matrix)


def columns_of(matrix: Any, columns: Array) -> Any:
    """Return some columns of a matrix, in memory or on disk as it was."""
    return each_block(matrix, partial(_columns, columns), len(columns))


def _columns(columns: Array, block: Any) -> Any:
    is_all = np.array_equal(columns, np.arange(block.shape[1]))
    return canonical(block) if is_all else canonical(block)[:, columns]


def canonical(matrix: Any) -> Any:
    """Return a sparse matrix as CSR with no entry twice, and a dense one as it is."""
    if not sp.issparse(matrix):
        return matrix
    matrix = sp.csr_matrix(matrix)
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return matrix
