"""Grid search over the arguments of `solve`."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from itertools import product
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.cluster import Client, results
from lrot_sc._core.progress import progress_bar
from lrot_sc.analysis._interpolation import held_out_distances, inner_times
from lrot_sc.analysis._link import End, Link, Matrix
from lrot_sc.analysis._transfer import score_expression
from lrot_sc.couplings import Coupling
from lrot_sc.models._base import Request
from lrot_sc.models._inputs import Inputs
from lrot_sc.models._rerun import Rerun
from lrot_sc.models._time import TimeCourseModel
from lrot_sc.prepare._features import locate
from lrot_sc.solvers._options import Options
from lrot_sc.storage._groups import Pair

_TUNABLE = ("rank", "alpha", "tau", "tau_a", "tau_b", "epsilon", "refine")

Grid = Mapping[str, Iterable[Any]]


class Trial(NamedTuple):
    """A job that may run on a worker, and what its outcome scores here, where the AnnData is."""

    job: Callable[[], Any]
    score: Callable[[Any], float]


def tune(
    objects: Sequence[AnnData], inputs: Inputs, grid: Grid | None, fixed: Mapping[str, Any], client: Client | None
) -> tuple[pd.DataFrame, Options]:
    """Score every combination by the mean over its trials; higher is better. Return the table, and the best options."""
    request = Request(**fixed)
    points = _combinations(_default_grid(inputs, request, fixed) if grid is None else grid)
    candidates = []
    for point in points:
        arguments = dict(point)
        both = dict.fromkeys(("tau_a", "tau_b"), arguments.pop("tau")) if "tau" in point else {}
        candidates.append(inputs.model.options(replace(request, **both | arguments), inputs))
    scores: list[list[float]] = [[] for _ in points]
    seconds = [0.0] * len(points)
    waiting = deque[tuple[int, Trial]]()

    def jobs() -> Iterator[Callable[[], tuple[Any, float]]]:
        for index, options in enumerate(candidates):
            for trial in _trials(objects, Rerun(inputs, options), client):
                waiting.append((index, trial))
                yield partial(_timed, trial.job)

    with progress_bar(len(points), "setting") as bar, closing(results(jobs(), client)) as outcomes:
        for outcome, spent in outcomes:
            index, trial = waiting.popleft()
            scores[index].append(trial.score(outcome))
            seconds[index] += spent
            bar.update(index - bar.n)
        bar.update(len(points) - bar.n)
    shown = [{name: "default" if value is None else value for name, value in point.items()} for point in points]
    table = pd.DataFrame(shown).assign(score=[fmean(own) for own in scores], seconds=seconds)
    table["best"] = table.index == table["score"].idxmax()
    return table, candidates[table["score"].idxmax()]


def _default_grid(inputs: Inputs, request: Request, fixed: Mapping[str, Any]) -> Grid:
    options = inputs.model.options(request, inputs)
    tau = options.tau_a
    grid: dict[str, Any] = {}
    # The rank hardly matters to plans that are always refined.
    if not inputs.model.options(Request(rank=1, device=request.device), inputs).refine:
        grid["rank"] = [10, 30, "auto"]
    grid["tau_a"] = [0.5, 0.9, 1.0] if tau == 1 else [tau / 3, tau, tau**0.5]
    if "tau_a" in options.chosen:
        grid["tau_a"] = [None, 0.5, 1.0]
    return {name: values for name, values in grid.items() if name not in fixed}


def _combinations(grid: Grid) -> list[dict[str, Any]]:
    if unknown := [name for name in grid if name not in _TUNABLE]:
        raise ValueError(f"{unknown} cannot be tuned. The grid may have {', '.join(_TUNABLE)}.")
    lists = [list(values) if pd.api.types.is_list_like(values) else [] for values in grid.values()]
    if not lists or not all(lists):
        raise ValueError("The grid must map arguments to lists of values, as in {'rank': [10, 100], 'tau': [0.9, 1]}.")
    return [dict(zip(grid, values, strict=True)) for values in product(*lists)]


def _trials(objects: Sequence[AnnData], rerun: Rerun, client: Client | None) -> Iterator[Trial]:
    """Yield a trial for each pair, scored on held-out genes, or without those for each held-out time."""
    inputs = rerun.inputs
    model = inputs.model

    def for_worker(groups: Sequence[int]) -> Rerun:
        return replace(rerun, inputs=inputs.for_worker(groups, client))

    def gene_score(pair: Pair, plan: Coupling) -> float:
        if len(objects) == 1:
            stated = partial(model.stated_kind, 0)
            source, target = (End(objects[0], inputs.rows(group), "", lambda: inputs.codes, stated) for group in pair)
        else:
            source, target = (
                End(adata, np.arange(adata.n_obs), "", stated=partial(model.stated_kind, side))
                for side, adata in enumerate(objects)
            )
        layer = locate(objects[0], model.joint_attr).layer
        return score_expression(Link(plan, source, target), model, None, Matrix(layer))["pearson"].mean()

    if model.held_out_genes is not None:
        for pair in inputs.pairs:
            yield Trial(partial(for_worker(pair).direct_forwards, *pair), partial(gene_score, pair))
    elif isinstance(model, TimeCourseModel):
        for times in inner_times(inputs.pairs):
            job = partial(held_out_distances, for_worker(times), times, rerun.options.seed, baselines=False)
            yield Trial(job, lambda distances: -distances["interpolated"])
    else:
        raise ValueError("`tune` needs something to score: give `held_out_genes` to `prepare`.")


def _timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return job(), time.perf_counter() - start
