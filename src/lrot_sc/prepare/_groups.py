"""Splits the cells into ordered groups, such as time points."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.warnings import warn
from lrot_sc.prepare._fields import field, refuse_cells
from lrot_sc.prepare._times import UnreadableTimesError, days_since_first, time_values
from lrot_sc.storage._groups import Groups, Label, plain_label

# What a missing value becomes when a column is turned into text.
_MISSING_TEXTS = {"", "nan", "na", "n/a", "<na>", "nat", "none"}


def read_times(adata: AnnData, key: str) -> tuple[Groups, Array]:
    """Return the time points in order, and each cell's position among them; -1 for a cell with no time."""
    column = field(adata, "obs", key)
    values, codes = _distinct(column)
    labels = [plain_label(value) for value in values]
    ordered = isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered
    _require_two(labels, key, "time points")
    times: list[float] | None
    try:
        times = _times(values, labels)
    except UnreadableTimesError as error:
        if not ordered:
            shown = ", ".join(map(repr, labels[:8])) + (", ..." if len(labels) > 8 else "")
            raise ValueError(
                f"The labels of `adata.obs[{key!r}]` ({shown}) give no order: {error}. Give numbers, or set the order: "
                f"`adata.obs[{key!r}] = pd.Categorical(adata.obs[{key!r}], categories=[...], ordered=True)`."
            ) from None
        times = None
    if times is not None:
        refuse_cells(np.r_[np.isinf(times), False][codes], adata, f"`adata.obs[{key!r}]` is infinite")
        order = np.argsort(times)
        if not ordered:
            (labels, codes) = _reordered(labels, codes, order)
            times = sorted(times)
        elif (np.diff(order) < 0).any():
            times = None
    _warn_of_missing(codes, key)
    return Groups(key, labels, times), codes


def read_conditions(adata: AnnData, key: str, controls: list[object]) -> tuple[Groups, Array, list[Label]]:
    """Return the conditions, each cell's position among them or -1, and the controls' labels.

    The controls are pooled, and come first, under the name of the first.
    """
    if not controls:
        raise ValueError("`control` must name at least one condition.")
    # A control may well be called "none".
    values, codes = _distinct(field(adata, "obs", key), meant=list(map(str, controls)))
    labels = [plain_label(value) for value in values]
    pooled = list(dict.fromkeys(map(Groups(key, labels).find, controls)))
    kept = [pooled[0], *(place for place in range(len(labels)) if place not in pooled)]
    _require_two([labels[place] for place in kept], key, "conditions")
    positions = np.r_[np.zeros(len(labels), np.int32), -1].astype(np.int32)
    positions[kept] = np.arange(len(kept))
    _warn_of_missing(codes, key)
    return Groups(key, [labels[place] for place in kept]), positions[codes], [labels[place] for place in pooled]


def read_sections(adata: AnnData, key: str) -> tuple[Groups, Array]:
    """Return the sections in order, and each cell's position among them; -1 for a cell in none."""
    column = field(adata, "obs", key)
    values, codes = _distinct(column)
    labels = [plain_label(value) for value in values]
    _require_two(labels, key, "sections")
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        with suppress(UnreadableTimesError):
            labels, codes = _reordered(labels, codes, np.argsort(_times(values, labels)))
    _warn_of_missing(codes, key)
    return Groups(key, labels), codes


def _distinct(column: pd.Series, meant: Sequence[str] = ()) -> tuple[pd.Index, Array]:
    """Return the values in use, in a categorical's order or else as they first appear, and each cell's code."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        values = column.cat.categories
    else:
        codes, values = pd.factorize(column)
    blank = np.array([isinstance(value, str) and value.strip().lower() in _MISSING_TEXTS for value in values], bool)
    blank &= np.array([value not in meant for value in values], bool)
    used = (np.bincount(codes.astype(np.int64) + 1, minlength=len(values) + 1)[1:] > 0) & ~blank
    values = values[used]
    if pd.api.types.is_float_dtype(values) and values.dtype.itemsize < 8:
        values = pd.Index([plain_label(value) for value in values.to_numpy("float32")])
    return values, np.r_[np.where(used, np.cumsum(used) - 1, -1), -1].astype(np.int32)[codes]


def _times(values: pd.Index, labels: list[Label]) -> list[float]:
    values = pd.Index(list(values))
    if isinstance(values, pd.DatetimeIndex | pd.TimedeltaIndex):
        return days_since_first(values)
    if isinstance(values, pd.IntervalIndex):
        return [float(middle) for middle in values.mid]
    if not any(isinstance(label, str) for label in labels):
        return [float(label) for label in labels]
    return time_values([str(label) for label in labels])


def _reordered(labels: list[Label], codes: Array, order: Array) -> tuple[list[Label], Array]:
    return [labels[position] for position in order], np.r_[np.argsort(order), -1].astype(np.int32)[codes]


def _require_two(labels: list[Label], key: str, kind: str) -> None:
    if len(labels) < 2:
        raise ValueError(f"`adata.obs[{key!r}]` must hold at least two {kind}, but holds {labels}.")


def _warn_of_missing(codes: Array, key: str) -> None:
    if count := int((codes < 0).sum()):
        warn(f"{count:,} cell(s) have no value in `adata.obs[{key!r}]` and are left out.")
