"""Each default beside the tools that people use for its job, on public data with an experimental truth.

A module of this package is one job. Its docstring explains the score, and its `contests()` yields a `Contest` for each
data set.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

OURS = "lrot-sc"


class Contest(NamedTuple):
    """One data set. Higher scores are better."""

    data: str
    tools: Mapping[str, Callable[[], Any]]  # each returns its answer; ours is called `OURS`
    score: Callable[[Any], float]
    tuned_on: bool  # whether our default was developed on these data
