"""Splits the cells into ordered groups, such as time points, and chooses the pairs to solve."""

import datetime
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations, pairwise
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.validation import MissingKeyError, check_choice, warn
from lrot_sc.io.fields import field, numbers, refuse_cells, require_finite
from lrot_sc.io.times import UnreadableTimesError, days_since_first, time_values

Label: TypeAlias = str | int | float
Pair: TypeAlias = tuple[int, int]  # the positions of a source group and a target group
# What a missing value becomes when a column is turned into text.
_MISSING_TEXTS = {"", "nan", "na", "n/a", "<na>", "nat", "none"}


@dataclass(frozen=True)
class Groups:
    """The groups' labels in order, and the times they stand for, where they stand for any."""

    key: str
    labels: list[Label]
    times: list[float] | None = None

    def time(self, group: int) -> float:
        """Return a group's time."""
        if self.times is None:
            raise ValueError(f"This needs numeric times, but the labels of {self.key!r} give only their order.")
        return self.times[group]

    def gap(self, pair: Pair) -> float:
        """Return the time between two groups."""
        return self.time(pair[1]) - self.time(pair[0])

    def find(self, label: object) -> int:
        """Return the position of a group. 2, 2.0 and "2" are the same label."""
        texts = [str(known) for known in self.labels]
        if (text := str(plain_label(label))) in texts:
            return texts.index(text)
        wanted = _as_number(label)
        for candidates in (
            [_as_number(known) for known in self.labels],
            self.times if isinstance(label, Real) else None,
        ):
            gaps = [abs(value - wanted) for value in candidates or []]
            # A time that was float32 once is off by its rounding.
            close = [gap for gap in gaps if gap <= 2e-7 * abs(wanted)]
            if close:
                return gaps.index(min(close))
        raise MissingKeyError(label, f"the groups of {self.key!r}", self.labels)

    def pair_name(self, pair: Pair) -> str:
        """Return a pair as messages name it."""
        return f"{self.labels[pair[0]]} -> {self.labels[pair[1]]}"


def shortest_routes(pairs: Sequence[Pair], start: int, *, directed: bool) -> dict[int, list[int]]:
    """Return, for each group that the pairs lead to from `start`, the groups on the shortest way there."""
    following: defaultdict[int, list[int]] = defaultdict(list)
    for first, second in pairs if directed else [*pairs, *(pair[::-1] for pair in pairs)]:
        following[first].append(second)
    routes = {start: [start]}
    reached = [start]
    for group in reached:
        for second in following[group]:
            if second not in routes:
                routes[second] = [*routes[group], second]
                reached.append(second)
    return routes


def plain_label(value: object) -> Label:
    """Return a label as JSON can hold it."""
    if isinstance(value, np.floating):
        return float(str(value))  # so that a float32 8.1 stays 8.1
    if isinstance(value, datetime.date | np.datetime64):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if isinstance(value, np.generic):
        value = value.item()
    return value if isinstance(value, str | int | float) else str(value)


def _as_number(label: object) -> float:
    try:
        return float(str(label))
    except ValueError:
        return math.nan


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
            labels, codes = _reordered(labels, codes, order)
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


def read_sections(adata: AnnData, key: str, noun: str = "sections") -> tuple[Groups, Array]:
    """Return the sections, or other groups, in order, and each cell's position among them; -1 for a cell in none.

    An ordered categorical keeps its order. Any other column is ordered by the numbers in its labels.
    """
    column = field(adata, "obs", key)
    values, codes = _distinct(column)
    labels = [plain_label(value) for value in values]
    _require_two(labels, key, noun)
    if not (isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered):
        try:
            order = np.argsort(_times(values, labels))
        except UnreadableTimesError:
            order = _natural_order([str(label) for label in labels])
        labels, codes = _reordered(labels, codes, order)
    _warn_of_missing(codes, key)
    return Groups(key, labels), codes


def _natural_order(names: list[str]) -> Array:
    """Order names such as "slide4_s9" by their numbers, first to last. Names with other words keep their order."""
    words = [re.sub(r"\d+", "", name) for name in names]
    keys = [(words.index(word), [*map(int, re.findall(r"\d+", name))]) for word, name in zip(words, names, strict=True)]
    return np.array(sorted(range(len(names)), key=keys.__getitem__))


def by_height(groups: Groups, codes: Array, heights: Array) -> tuple[Groups, Array]:
    """Return the sections in the order of their heights, upwards or downwards as their first and last lie."""
    labels, codes = _reordered(groups.labels, codes, np.argsort(heights * (-1 if heights[-1] < heights[0] else 1)))
    return Groups(groups.key, labels), codes


def is_missing_text(values: Iterable[object]) -> Array:
    """Flag the labels that stand for a missing value, such as "nan"."""
    return np.array([isinstance(value, str) and value.strip().lower() in _MISSING_TEXTS for value in values], bool)


def _distinct(column: pd.Series, meant: Sequence[str] = ()) -> tuple[pd.Index, Array]:
    """Return the values in use, in a categorical's order or else as they first appear, and each cell's code."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        values = column.cat.categories
    else:
        codes, values = pd.factorize(column)
    blank = is_missing_text(values) & np.array([value not in meant for value in values], bool)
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


def time_pairs(groups: Groups, policy: str, subset: Sequence[tuple[object, object]] | None) -> list[Pair]:
    """Return the pairs of a time course, each from an earlier to a later time."""
    check_choice("policy", policy, ["sequential", "all_pairs", "triu", "explicit"])
    pairs = listed_pairs(groups, policy, subset)
    for source, target in pairs:
        if source >= target:
            given = groups.labels[source], groups.labels[target]
            raise ValueError(f"In the pair {given!r} the source does not come before the target.")
    return pairs


def listed_pairs(groups: Groups, policy: str, subset: Sequence[tuple[object, object]] | None) -> list[Pair]:
    """Return the pairs in `subset`. Without one, pair each group with the next, or else with every later one."""
    if (policy == "explicit") != (subset is not None):
        raise ValueError("policy='explicit' and `subset=[(source, target), ...]` go together: give both or neither.")
    if subset is None:
        positions = range(len(groups.labels))
        return list(pairwise(positions) if policy == "sequential" else combinations(positions, 2))
    listed = list(subset)
    if not listed or any(not isinstance(pair, tuple | list) or len(pair) != 2 for pair in listed):
        raise ValueError(f"`subset` must be a list of (source, target) pairs, not {subset!r}.")
    return sorted({(groups.find(source), groups.find(target)) for source, target in listed})


def pairs_to_next(pairs: Sequence[Pair]) -> list[Pair]:
    """Return, for each source, the pair that leads to its nearest later time."""
    return list(dict(sorted(pairs, reverse=True)).items())


def section_pairs(groups: Groups, policy: str, reference: object) -> list[Pair]:
    """Return the pairs of a series of sections: each with the next, or each with a reference."""
    check_choice("policy", policy, ["sequential", "star"])
    positions = range(len(groups.labels))
    if policy == "sequential":
        if reference is not None:
            raise ValueError("Here `reference` needs policy='star'. To keep one section fixed, pass it to `align`.")
        return list(pairwise(positions))
    centre = 0 if reference is None else groups.find(reference)
    return [(position, centre) for position in positions if position != centre]


def read_weights(adata: AnnData, key: str, groups: Groups, codes: Array, needed: Iterable[int]) -> Array:
    """Return an `obs` column as weights. Only the `needed` groups are checked; other cells get 0."""
    place = f"`adata.obs[{key!r}]`"
    needed = sorted(set(needed))
    weights = numbers(field(adata, "obs", key), place)
    used = np.isin(codes, needed)
    require_finite(weights, adata, used, place)
    weights = np.where(used, weights, 0)
    refuse_cells(weights < 0, adata, f"{place} is negative")
    totals = np.bincount(codes[used], weights[used], minlength=len(groups.labels))
    for group in needed:
        if totals[group] == 0:
            raise ValueError(f"{place} is zero for every cell of {groups.labels[group]!r}.")
    return weights
