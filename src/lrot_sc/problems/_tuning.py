"""Grid search over the arguments of `solve`."""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import closing
from functools import partial
from itertools import product
from statistics import fmean
from typing import Any, NamedTuple

import pandas as pd

from lrot_sc._core.cluster import Client, results
from lrot_sc.problems._progress import progress_bar
from lrot_sc.solvers._options import Options

_TUNABLE = ("rank", "alpha", "tau", "tau_a", "tau_b", "epsilon", "refine")


class Trial(NamedTuple):
    """A job that may run on a worker, and what its outcome scores here, where the AnnData is."""

    job: Callable[[], Any]
    score: Callable[[Any], float]


def search_grid(
    grid: Mapping[str, Iterable[Any]],
    options_of: Callable[..., Options],
    trials: Callable[[Options], Iterable[Trial]],
    client: Client | None,
) -> tuple[pd.DataFrame, Options]:
    """Score every combination by the mean over its trials; higher is better. Return the table, and the best options."""
    if unknown := [name for name in grid if name not in _TUNABLE]:
        raise ValueError(f"{unknown} cannot be tuned. The grid may have {', '.join(_TUNABLE)}.")
    lists = {
        name: list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
        for name, values in grid.items()
    }
    if not lists or not all(lists.values()):
        raise ValueError("The grid must map arguments to lists of values, as in {'rank': [10, 100], 'tau': [0.9, 1]}.")
    points = [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    candidates = []
    for point in points:
        both = {"tau_a": point["tau"], "tau_b": point["tau"]} if "tau" in point else {}
        candidates.append(options_of(**both | {name: value for name, value in point.items() if name != "tau"}))
    scores: list[list[float]] = [[] for _ in points]
    seconds, waiting = [0.0] * len(points), deque[tuple[int, Trial]]()

    def jobs() -> Iterator[Callable[[], tuple[Any, float]]]:
        for index, options in enumerate(candidates):
            for trial in trials(options):
                waiting.append((index, trial))
                yield partial(_timed, trial.job)

    with progress_bar(len(points), "setting") as bar, closing(results(jobs(), client)) as outcomes:
        for outcome, spent in outcomes:
            index, trial = waiting.popleft()
            scores[index].append(trial.score(outcome))
            seconds[index] += spent
            bar.update(index - bar.n)
        bar.update(len(points) - bar.n)
    table = pd.DataFrame(points).assign(score=[fmean(own) for own in scores], seconds=seconds)
    table["best"] = table.index == table["score"].idxmax()
    return table, candidates[table["score"].idxmax()]


def _timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return job(), time.perf_counter() - start
