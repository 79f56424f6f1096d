"""Cells between two times, and how well they predict a time that was held out."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from anndata import AnnData

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.lazy import Client
from lrot_sc._utils.sizes import PAIRED_CELLS
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.base.link import CoupledGroups
from lrot_sc.base.method import Rerun
from lrot_sc.base.tuning import Trial, trials_without_genes
from lrot_sc.io.data import Arguments
from lrot_sc.io.groups import Pair
from lrot_sc.io.results import Results
from lrot_sc.ot.coupling import Coupling, LowRankCoupling
from lrot_sc.ot.factored_costs import sqeuclidean
from lrot_sc.ot.options import Options, Task
from lrot_sc.ot.sampling import draw_partners
from lrot_sc.ot.solve import find_plan
from lrot_sc.time.data import CourseData

Triple = tuple[int, int, int]

# Pairs of partners are clustered into this many groups, each with one displacement. Many more would follow the noise.
_N_DISPLACEMENTS = 10


def cells_between(results: Results[Any], route: Sequence[int], time: float, n_cells: int | None, seed: int) -> AnnData:
    """Return cells drawn at a time between the ends of a route."""
    link = CoupledGroups.along(results, route)
    start = results.groups.time(route[0])
    gap = results.groups.gap((route[0], route[-1]))
    fraction = (check_number("time", time, at_least=start, at_most=start + gap) - start) / gap
    count = len(link.source.rows) if n_cells is None else check_integer("n_cells", n_cells, at_least=1)
    x = results.features(route[0])
    y = results.features(route[-1])
    points, rows, columns = interpolate(link.plan, x, y, fraction, count, np.random.default_rng(seed))
    names = {"source": link.source.names[rows], "target": link.target.names[columns]}
    return AnnData(points, obs=pd.DataFrame(names, index=np.arange(count).astype(str)))


def interpolate(
    plan: Coupling, x: Array, y: Array, fraction: float, n_points: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return points that are `fraction` of the way between partners, and the partners' rows.

    The midpoint of two cells has only half their noise. So each point is one of the two cells, moved by the mean
    displacement of similar pairs. Sources are drawn by their mass to the power `fraction`, since they have done only
    that part of their growth by then.
    """
    n_pairs = max(n_points, PAIRED_CELLS)
    probabilities = shares(np.where(plan.marginals[0] > 0, plan.marginals[0] ** fraction, 0), 0)
    evenly_spaced = (np.arange(n_pairs) + rng.random()) / n_pairs * probabilities.sum()
    rows = rng.permutation(np.searchsorted(np.cumsum(probabilities), evenly_spaced).clip(max=len(x) - 1))
    columns = draw_partners(plan.operator, rows, rng)

    ends = np.c_[x[rows], y[columns]]
    with on_host():
        pairs = torch.from_numpy(ends - ends.mean(0, dtype=np.float64)).float()
        groups = cluster(pairs, pairs.new_ones(n_pairs), _N_DISPLACEMENTS, rng).numpy()
    displacements = pd.DataFrame(y[columns] - x[rows]).groupby(groups).transform("mean").to_numpy()
    is_later = rng.random((n_pairs, 1)) < fraction
    points = np.where(is_later, y[columns] - (1 - fraction) * displacements, x[rows] + fraction * displacements)
    return points[:n_points], rows[:n_points], columns[:n_points]


def leave_one_out(results: Results[Arguments], seed: int) -> pd.DataFrame:
    """Return, for each inner time, how far its cells are from each prediction of them."""
    rerun = Rerun.of(results, np.unique(results.pairs).tolist())
    rows = {
        results.groups.labels[times[1]]: _held_out_distances(rerun, times, seed, baselines=True)
        for times in _inner_times(results.pairs)
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis(results.groups.key)


def _inner_times(pairs: Sequence[Pair]) -> list[Triple]:
    """Return each inner time between its neighbours."""
    used = np.unique(pairs).tolist()
    if len(used) < 3:
        raise ValueError(
            "Holding a time out needs at least three. For `tune`, give `held_out_genes` to `prepare` instead."
        )
    return list(zip(used, used[1:], used[2:], strict=False))


def _held_out_distances(rerun: Rerun, times: Triple, seed: int, *, baselines: bool) -> dict[str, float]:
    """Return how far the middle time's cells are from each prediction of them."""
    before, middle, after = times
    groups = rerun.data.groups
    fraction = groups.gap((before, middle)) / groups.gap((before, after))
    x, observed, y = (np.asarray(rerun.data.features[rerun.data.rows(group)]) for group in times)
    plans = {"interpolated": rerun.direct_forwards(before, after)}
    if baselines:
        plans["independent"] = LowRankCoupling(np.ones((len(x), 1)), np.ones((len(y), 1)), [1.0])
    rng = np.random.default_rng(seed)
    predictions = {name: interpolate(plan, x, y, fraction, PAIRED_CELLS, rng)[0] for name, plan in plans.items()}
    if baselines:
        predictions |= {"previous": x, "next": y}
    options = Options.checked(refine=True, seed=seed, device=rerun.device)
    return {name: _wasserstein(observed, predicted, options) for name, predicted in predictions.items()}


def _wasserstein(x: Array, y: Array, options: Options) -> float:
    """Return the 2-Wasserstein distance between samples of two sets of points."""
    rng = np.random.default_rng(options.seed)
    x, y = (z[np.sort(rng.permutation(len(z))[:PAIRED_CELLS])] for z in (x, y))
    return max(find_plan(Task(sqeuclidean(x, y)), options).diagnostics.cost, 0) ** 0.5


@trials_without_genes.register
def _held_out_times(data: CourseData, rerun: Rerun, client: Client | None) -> Iterator[Trial]:
    for times in _inner_times(data.pairs):
        on_worker = replace(rerun, data=data.for_worker(times, client))
        job = partial(_held_out_distances, on_worker, times, rerun.method.seed, baselines=False)
        yield Trial(job, lambda distances: -distances["interpolated"])
