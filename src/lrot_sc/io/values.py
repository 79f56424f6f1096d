"""The one rule that says what the values of an expression matrix are, and their way onto one log scale."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._utils.arrays import Array, compact
from lrot_sc._utils.validation import check_choice, warn

Kind: TypeAlias = Literal["counts", "normalized", "log_counts", "log_normalized", "other"]
Stated: TypeAlias = Kind | Sequence[Kind | None] | None  # the argument `values`: for all objects, or for each

# The log2 of a million: no logarithm of counts or of TPM is larger.
_LARGEST_LOG = 20
# Files hold values to a few digits. Numbers that agree to this share are equal.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Reading:
    """What a matrix holds. Its *amounts* are its values on the linear scale, on which molecules add up."""

    kind: str  # a `Kind`, or "mixed" if its cells were not all transformed alike
    total: float = 0.0  # what every cell's amounts add up to; 0 if they differ
    base: float | None = None  # of the logarithm, if the values prove it

    @property
    def has_depth(self) -> bool:
        """Whether a cell's amounts still depend on how deeply it was sequenced, or on its own normalisation."""
        return self.kind in ("counts", "log_counts", "mixed")

    @property
    def is_linear(self) -> bool:
        """Whether the values are the amounts."""
        return self.kind in ("counts", "normalized")

    @property
    def has_amounts(self) -> bool:
        """Whether the amounts are known for certain."""
        return self.is_linear or self.base is not None

    def amounts(self, block: Any) -> sp.csr_matrix:
        """Return a copy of some cells on the linear scale. A logarithm of unknown base is taken for a natural one."""
        block = _sparse_copy(block)
        # The reading rests on a sample, which may have missed a value that rounding left below 0.
        np.maximum(block.data, 0, out=block.data)
        if not self.is_linear:
            is_log = _each_entry(block, _could_be_logs(block)) if self.kind == "mixed" else slice(None)
            block.data[is_log] = np.expm1(block.data[is_log] * math.log(self.base or math.e))
        return block


@dataclass(frozen=True, eq=False)
class LogScale:
    """Takes cells to ``log(1 + total * amounts / depth)``. A cell's depth is its sum over the `counted` genes."""

    reading: Reading
    total: float = 0.0  # 0 leaves each cell's sum as it is
    counted: Array | None = None  # columns; None for all
    base: float = math.e  # of the logarithm that is taken

    def __call__(self, block: Any) -> Any:
        """Return the cells on the log scale. Values that are there already are not copied."""
        if not (self.total or self.reading.is_linear):
            return block
        block = self.amounts(block)
        # In place, and with vector instructions, which numpy's log1p lacks on most processors.
        torch.from_numpy(block.data).log1p_()
        block.data /= np.float32(math.log(self.base))
        return block

    def amounts(self, block: Any) -> sp.csr_matrix:
        """Return a copy of the cells, normalised but on the linear scale."""
        # scanpy's normalisation would need an AnnData for each block, and its import on every Dask worker.
        block = self.reading.amounts(block)
        if self.total:
            block.data *= _each_entry(block, self.factors(block))
        return block

    def factors(self, amounts: sp.csr_matrix) -> Array:
        """Return what each cell's amounts are multiplied by."""
        if not self.total:
            return np.ones(amounts.shape[0], np.float32)
        depths = _depths(amounts, self.counted).astype(np.float32)
        return self.total / np.where(depths > 0, depths, self.total)


def molecules(reading: Reading, cells: Any) -> sp.csr_matrix:
    """Return the cells' amounts. Those that are whole multiples of their least were counts, and are counts again."""
    if reading.kind == "counts" and isinstance(cells, sp.csr_matrix) and cells.data.min(initial=0) >= 0:
        return cells
    amounts = reading.amounts(cells)
    rows = np.flatnonzero(np.diff(amounts.indptr))
    if reading.kind != "counts" and len(rows):
        filled = amounts[rows]
        multiples = filled.data / _each_entry(filled, _smallest(filled))
        was_counts = _shares(filled, _is_near_whole(multiples)) > 0.9
        amounts.data = np.where(_each_entry(filled, was_counts), multiples, filled.data)
    return amounts


def median_depth(
    reading: Reading, blocks: Iterable[Any], counted: Array | None, *, in_molecules: bool = False
) -> float:
    """Return the median amount of the `counted` genes in some blocks of cells, leaving empty cells out.

    With `in_molecules`, a cell whose normalisation can be undone has the depth that it was sequenced at. At a total far
    above that, the logarithm would turn depth into a difference in expression.
    """
    amounts = (molecules(reading, cells) if in_molecules else reading.amounts(cells) for cells in blocks)
    depths = np.concatenate([_depths(block, counted) for block in amounts])
    return float(np.median(depths[depths > 0])) if depths.any() else 0.0


def in_best_form(matrix: Any) -> Any:
    """Return a matrix as CSR if it is mostly zeros, and else dense. So both forms of input give the same features."""
    filled = matrix.count_nonzero() if sp.issparse(matrix) else np.count_nonzero(matrix)
    if filled < 0.5 * matrix.shape[0] * matrix.shape[1]:
        is_ready = sp.issparse(matrix) and matrix.dtype == np.float32 and filled == matrix.nnz
        return matrix if is_ready else _sparse_copy(matrix)
    return compact(matrix.toarray() if sp.issparse(matrix) else matrix)


def checked_kinds(stated: Any, n_objects: int) -> Any:
    """Return the argument `values` as the record stores it."""
    is_pair = n_objects == 2 and isinstance(stated, tuple | list) and len(stated) == 2
    for kind in stated if is_pair else [stated]:
        check_choice("values", kind, [None, *get_args(Kind)])
    return list(stated) if is_pair else stated


def stated_for(stated: Stated, side: int) -> str | None:
    """Return what the user said of one object's values."""
    return stated if isinstance(stated, str | None) else stated[side]


def read_kind(sample: Any, stated: str | None, place: str) -> Reading:
    """Return what some cells' values are. What the user `stated` overrules the rule."""
    cells = _filled_cells(sample)
    if stated is None:
        return proven_kind(cells) or _likeliest(cells, place)
    if stated != "other" and cells.data.min(initial=0) < 0:
        raise ValueError(f"{place} has negative values, so it cannot hold values={stated!r}. Pass values='other'.")
    proven = proven_kind(cells) or Reading("other")
    if stated == "other" or proven.kind == stated:
        return proven if proven.kind == stated else Reading(stated)
    reading = Reading(stated, base=math.e if stated == "log_counts" else None)
    if proven.has_amounts and proven.is_linear != reading.is_linear:
        warn(f"{place} is read as values={stated!r}, as you asked, but its numbers are exactly {proven.kind!r}.")
    return replace(reading, base=proven.base) if proven.base and not reading.is_linear else reading


def is_whole(cells: Any) -> bool:
    """Whether the values are raw counts: whole numbers from 0 up, and more than zeros and ones."""
    values = cells.data if sp.issparse(cells) else np.asarray(cells)
    return bool(values.size and values.min() >= 0 and values.max() > 1 and (values == np.rint(values)).all())


def proven_kind(sample: Any) -> Reading | None:
    """Return the reading that the numbers prove, if any: arithmetic leaves exact traces, which chance does not."""
    cells = _filled_cells(sample)
    if not cells.nnz or cells.data.min() < 0 or cells.data.max() <= 1:
        return Reading("other")
    if is_whole(cells):
        return Reading("counts")
    is_log = _could_be_logs(cells)
    logs = _as_logs(cells[is_log]) if is_log.any() else None
    # A few cells of corrected counts could pass for logs by chance.
    if logs is not None and is_log.mean() > 0.02:
        return logs if is_log.all() else Reading("mixed", base=logs.base)
    total = _common_total(cells)
    return Reading("normalized", total) if total or _are_scaled_counts(cells) else None


def _as_logs(cells: sp.csr_matrix) -> Reading | None:
    """Undo each usual logarithm, and look for counts or for equal totals."""
    for base in (math.e, 2, 10):
        amounts = cells.copy()
        amounts.data = np.expm1(cells.data * math.log(base))
        if _most_rows(amounts, _is_near_whole(amounts.data)):
            return Reading("log_counts", base=base)
        if total := _common_total(amounts):
            return Reading("log_normalized", total, base)
        if _has_few_totals(amounts):
            return Reading("mixed", base=base)
        if _are_scaled_counts(amounts):
            return Reading("log_normalized", base=base)
    return None


def _likeliest(cells: sp.csr_matrix, place: str) -> Reading:
    """Read values that prove nothing, such as corrected counts, or their logs in a subset of the genes."""
    values = cells.data
    if values.max() > _LARGEST_LOG:
        # Expression has a long tail. Bounded measures, such as qPCR cycles or percentages, do not.
        return Reading("counts" if values.max() > 3 * values.mean() else "other")
    if _hug_whole_numbers(values) or _rise_with_depth(cells):
        warn(
            f"{place} holds small numbers that are not whole, but that behave like counts, so they are normalised and "
            "log-transformed. If that was done already, pass values='log_normalized'. To confirm, pass values='counts'."
        )
        return Reading("counts")
    return Reading("log_normalized")


def _hug_whole_numbers(values: Array) -> bool:
    """Whether the values lie near 1, 2, 3 and so on, as counts do after ambient RNA was taken off."""
    larger = values[values > 1.5]
    return len(larger) >= 20 and np.cos(2 * np.pi * larger).mean() > 0.5


def _rise_with_depth(cells: sp.csr_matrix) -> bool:
    """Whether cells with more detected genes have larger values. Normalising makes theirs the smaller ones."""
    detected = np.diff(cells.indptr)
    means = _depths(cells, None) / detected
    if detected.mean() > 0.7 * cells.shape[1] or not (detected.std() and means.std()):
        return False
    return np.corrcoef(detected, means)[0, 1] > 0.3 + 2 / math.sqrt(len(means))


def _common_total(amounts: sp.csr_matrix) -> float:
    """Return the total that the cells were normalised to, or 0."""
    totals = _depths(amounts, None)
    middle = float(np.median(totals))
    is_common = np.abs(totals - middle) < _ROUNDING * middle
    return middle if is_common.all() and len(np.unique(amounts.max(1).data)) > 1 else 0.0


def _has_few_totals(amounts: sp.csr_matrix) -> bool:
    """Whether the cells fall into a few samples, each normalised to a total of its own."""
    logs = np.sort(np.log(_depths(amounts, None)))
    runs = np.split(logs, np.flatnonzero(np.diff(logs) > _ROUNDING / 10) + 1)
    n_distinct = len(np.unique(amounts.max(1).data))
    return 5 * len(runs) <= n_distinct and all(np.ptp(run) < _ROUNDING for run in runs)


def _are_scaled_counts(amounts: sp.csr_matrix) -> bool:
    """Whether each cell's amounts are multiples of its smallest, which was one molecule."""
    smallest = _smallest(amounts)
    multiples = amounts.data / _each_entry(amounts, smallest)
    # A cell whose values are all equal shows nothing, and one whose smallest is 1 was not scaled.
    is_telling = (np.maximum.reduceat(multiples, amounts.indptr[:-1]) > 1.5) & (abs(smallest - 1) > _ROUNDING)
    if is_telling.mean() < 0.2:
        return False
    return _most_rows(amounts[is_telling], _is_near_whole(multiples)[_each_entry(amounts, is_telling)])


def _is_near_whole(values: Array) -> Array:
    # Large numbers are near a whole one by any share of themselves, so the margin is capped.
    return np.abs(values - np.rint(values)) < np.minimum(_ROUNDING * values, 0.05)


def _most_rows(cells: sp.csr_matrix, holds: Array) -> bool:
    """Whether something holds for nine in ten of the entries, in more than half of the cells."""
    return bool(np.mean(_shares(cells, holds) > 0.9) > 0.5)


def _shares(cells: sp.csr_matrix, holds: Array) -> Array:
    return np.add.reduceat(holds, cells.indptr[:-1], dtype=float) / np.diff(cells.indptr)


def _smallest(cells: sp.csr_matrix) -> Array:
    return np.minimum.reduceat(cells.data, cells.indptr[:-1])


def _could_be_logs(cells: sp.csr_matrix) -> Array:
    """Flag the cells whose values are all small, and not all whole."""
    owners = _each_entry(cells, np.arange(cells.shape[0]))
    n_large = np.bincount(owners, cells.data > _LARGEST_LOG, cells.shape[0])
    n_broken = np.bincount(owners, cells.data != np.rint(cells.data), cells.shape[0])
    return (n_large == 0) & (n_broken > 0)


def _depths(amounts: sp.csr_matrix, counted: Array | None) -> Array:
    if counted is None:
        return np.asarray(amounts.sum(1)).ravel()
    return amounts @ np.bincount(counted, minlength=amounts.shape[1]).astype(np.float32)


def _each_entry(cells: sp.csr_matrix, by_cell: Array) -> Array:
    return np.repeat(by_cell, np.diff(cells.indptr))


def _filled_cells(sample: Any) -> sp.csr_matrix:
    cells = _sparse_copy(sample, np.float64)
    return cells[np.diff(cells.indptr) > 0]


def _sparse_copy(matrix: Any, dtype: Any = np.float32) -> sp.csr_matrix:
    matrix = sp.csr_matrix(matrix, dtype=dtype, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix
