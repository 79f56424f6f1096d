"""Grid search over the arguments of `solve`."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial, singledispatch
from itertools import product
from statistics import fmean
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from anndata import AnnData

from lrot_sc._utils.lazy import Client, results
from lrot_sc._utils.settings import progress_bar
from lrot_sc.base.link import CellGroup, CoupledGroups, MatrixChoice, score_expression
from lrot_sc.base.method import Method, Rerun
from lrot_sc.io.data import Data
from lrot_sc.io.features import locate
from lrot_sc.io.groups import Pair
from lrot_sc.ot.coupling import Coupling

Grid = Mapping[str, Iterable[Any]]


class Trial(NamedTuple):
    """A job that may run on a worker, and what its outcome scores here, where the AnnData is."""

    job: Callable[[], Any]
    score: Callable[[Any], float]


def tune(
    objects: Sequence[AnnData],
    data: Data,
    points: list[dict[str, Any]],
    candidates: list[Method],
    device: torch.device,
    client: Client | None,
) -> pd.DataFrame:
    """Score the method of each point of a grid by the mean over its trials. Higher is better."""
    scores: list[list[float]] = [[] for _ in points]
    seconds = [0.0] * len(points)
    waiting = deque[tuple[int, Trial]]()

    def jobs() -> Iterator[Callable[[], tuple[Any, float]]]:
        for index, method in enumerate(candidates):
            for trial in _trials(objects, Rerun(data, method, device), client):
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
    table = pd.DataFrame(shown).assign(score=[fmean(trial_scores) for trial_scores in scores], seconds=seconds)
    table["best"] = table.index == table["score"].idxmax()
    return table


def combinations(grid: Grid) -> list[dict[str, Any]]:
    """Return every point of a grid."""
    lists = [list(values) if pd.api.types.is_list_like(values) else [] for values in grid.values()]
    if not lists or not all(lists):
        raise ValueError("The grid must map arguments to lists of values, as in {'rank': [10, 100], 'tau': [0.9, 1]}.")
    return [dict(zip(grid, values, strict=True)) for values in product(*lists)]


def _trials(objects: Sequence[AnnData], rerun: Rerun, client: Client | None) -> Iterator[Trial]:
    """Yield a trial for each pair, scored on held-out genes, or without those for each held-out time."""
    data = rerun.data
    arguments = data.arguments

    def gene_score(pair: Pair, plan: Coupling) -> float:
        if len(objects) == 1:
            stated = partial(arguments.stated_kind, 0)
            source, target = (CellGroup(objects[0], data.rows(group), "", lambda: data.codes, stated) for group in pair)
        else:
            source, target = (
                CellGroup(adata, np.arange(adata.n_obs), "", stated=partial(arguments.stated_kind, side))
                for side, adata in enumerate(objects)
            )
        layer = locate(objects[0], arguments.joint_attr).layer
        source, target = (
            end.genes(MatrixChoice(layer, arguments.reads_raw(side))) for side, end in enumerate((source, target))
        )
        scores = score_expression(CoupledGroups(plan, source, target), arguments, None, MatrixChoice(layer))
        return scores["pearson"].mean()

    if arguments.held_out_genes is None:
        yield from trials_without_genes(data, rerun, client)
        return
    for pair in data.pairs:
        on_worker = replace(rerun, data=data.for_worker(pair, client))
        yield Trial(partial(on_worker.direct_forwards, *pair), partial(gene_score, pair))


@singledispatch
def trials_without_genes(data: Data, rerun: Rerun, client: Client | None) -> Iterator[Trial]:
    """Yield the trials of a job that has something other than genes to hold out."""
    raise ValueError("`tune` needs something to score: give `held_out_genes` to `prepare`.")


def _timed(job: Callable[[], Any]) -> tuple[Any, float]:
    start = time.perf_counter()
    return job(), time.perf_counter() - start
