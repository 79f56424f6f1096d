"""Grid search over the arguments of `solve`."""

from __future__ import annotations

import time
from collections.abc import Callable, Iterable, Mapping
from itertools import product
from typing import Any

import pandas as pd

from lrot_sc.problems._progress import progress_bar
from lrot_sc.solvers._options import Options

_TUNABLE = ("rank", "alpha", "tau", "tau_a", "tau_b", "epsilon", "refine")


def search_grid(
    grid: Mapping[str, Iterable[Any]], options_of: Callable[..., Options], score: Callable[[Options], float]
) -> tuple[pd.DataFrame, Options]:
    """Score every combination; higher is better. Return the table, and the best options."""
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
    rows = []
    with progress_bar(len(points), "setting") as bar:
        for point, options in zip(points, candidates, strict=True):
            start = time.perf_counter()
            rows.append(point | {"score": score(options), "seconds": time.perf_counter() - start})
            bar.update()
    table = pd.DataFrame(rows)
    table["best"] = table.index == table["score"].idxmax()
    return table, candidates[table["score"].idxmax()]
