"""The ordered groups of a problem, such as time points, and the ways between them."""

import datetime
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from lrot_sc._core.checks import MissingKeyError

Label: TypeAlias = str | int | float
Pair: TypeAlias = tuple[int, int]  # the positions of a source group and a target group


@dataclass(frozen=True)
class Groups:
    """The groups' labels in order, and the times they stand for, where they stand for any."""

    key: str
    labels: list[Label]
    times: list[float] | None = None

    def time(self, group: int) -> float:
        """Return a group's time."""
        if self.times is None:
            raise ValueError(f"This needs the times' values, but the labels of {self.key!r} give only their order.")
        return self.times[group]

    def gap(self, pair: Pair) -> float:
        """Return the time between two groups."""
        return self.time(pair[1]) - self.time(pair[0])

    def find(self, label: object) -> int:
        """Return the position of a group. 2, 2.0 and "2" are the same label."""
        texts = [str(own) for own in self.labels]
        if (text := str(plain_label(label))) in texts:
            return texts.index(text)
        wanted = _as_number(label)
        for candidates in ([_as_number(own) for own in self.labels], self.times if isinstance(label, Real) else None):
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
