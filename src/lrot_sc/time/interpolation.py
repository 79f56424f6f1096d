"""Cells between two times, and how well they predict a time that was held out."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from anndata import AnnData

from lrot_sc._utils.arrays import Array, sampled_rows, shares
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.lazy import Client, dense_block
from lrot_sc._utils.memory import require_dense
from lrot_sc._utils.sizes import FITTED_CELLS, PAIRED_CELLS
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.base.design import summing
from lrot_sc.base.link import CoupledGroups, MatrixChoice
from lrot_sc.base.method import Rerun
from lrot_sc.base.new_cells import neighbor_weights
from lrot_sc.base.tuning import Trial, trials_without_genes
from lrot_sc.io.data import Arguments
from lrot_sc.io.fields import in_memory, numbers
from lrot_sc.io.genes import find_genes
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
# A new cell lies among this many real ones in an embedding. More would pull it into the gaps between clusters.
_N_NEIGHBORS = 3


class Drawn(NamedTuple):
    """Pairs of partners, each of which stands for one cell at a time between theirs."""

    rows: Array  # among the earlier cells
    columns: Array  # among the later cells
    groups: Array  # of similar pairs
    is_later: Array  # whether the cell is the later partner, moved back, or the earlier one, moved on
    fraction: float  # of the way from the earlier time to the later one

    def values(self, x: Any, y: Any) -> Array:
        """Return the cells' values, given those of all earlier and all later cells, dense or sparse.

        The midpoint of two cells has only half their noise. So each is one of its two partners, moved by the mean
        displacement of similar pairs.
        """
        earlier, later = dense_block(x[self.rows]), dense_block(y[self.columns])
        sizes = np.bincount(self.groups)
        displacements = (summing(self.groups, 1 / sizes[self.groups], len(sizes)) @ (later - earlier)).astype(x.dtype)
        steps = (self.fraction - self.is_later[:, None]).astype(x.dtype)
        return np.where(self.is_later[:, None], later, earlier) + steps * displacements[self.groups]


def draw_pairs(plan: Coupling, x: Array, y: Array, fraction: float, n_pairs: int, rng: np.random.Generator) -> Drawn:
    """Draw partners from a plan. A source counts by its mass to the power `fraction`: its growth by then."""
    probabilities = shares(np.where(plan.marginals[0] > 0, plan.marginals[0] ** fraction, 0), 0)
    evenly_spaced = (np.arange(n_pairs) + rng.random()) / n_pairs * probabilities.sum()
    rows = rng.permutation(np.searchsorted(np.cumsum(probabilities), evenly_spaced).clip(max=len(x) - 1))
    columns = draw_partners(plan.operator, rows, rng)
    ends = np.c_[x[rows], y[columns]]
    with on_host():
        pairs = torch.from_numpy(ends - ends.mean(0, dtype=np.float64)).float()
        groups = cluster(pairs, pairs.new_ones(n_pairs), _N_DISPLACEMENTS, rng).numpy()
    return Drawn(rows, columns, groups, rng.random(n_pairs) < fraction, fraction)


def cells_between(
    results: Results[Any],
    route: Sequence[int],
    time: float,
    n_cells: int | None,
    genes: bool | str | Iterable[str],
    matrix: MatrixChoice,
    seed: int,
) -> AnnData:
    """Return cells drawn at a time between the ends of a route."""
    adata, groups = results.adata, results.groups
    link = CoupledGroups.along(results, route)
    start, gap = groups.time(route[0]), groups.gap((route[0], route[-1]))
    fraction = (check_number("time", time, at_least=start, at_most=start + gap) - start) / gap
    count = len(link.source.rows) if n_cells is None else check_integer("n_cells", n_cells, at_least=1)
    x, y = (results.features(group) for group in (route[0], route[-1]))
    x, y = (side.astype(np.result_type(side, np.float32), copy=False) for side in (x, y))
    # The displacements of fewer pairs would be noisy.
    drawn = draw_pairs(link.plan, x, y, fraction, max(count, PAIRED_CELLS), np.random.default_rng(seed))
    features = drawn.values(x, y)[:count]

    sources, targets = link.source.rows[drawn.rows[:count]], link.target.rows[drawn.columns[:count]]
    moved = np.where(drawn.is_later[:count], targets, sources)
    obs = in_memory(adata.obs.iloc[moved]).set_axis(np.arange(count).astype(str))
    obs = obs.assign(**{groups.key: float(time)}).assign(
        source=adata.obs_names[sources], target=adata.obs_names[targets]
    )
    obsm = _places_in_embeddings(results, link, np.r_[x, y], features) | {"X_features": features}
    if genes is False:
        return AnnData(features.copy(), obs=obs, obsm=obsm)

    cells = link.source.genes(matrix)
    columns = slice(None) if genes is True else find_genes(cells.adata, genes, "genes", matrix.layer)[1]
    expression = cells.expression(matrix.layer)
    both = np.union1d(link.source.rows, link.target.rows)
    logged = expression.logged(both)[:, columns].astype(np.float32)
    require_dense((len(drawn.rows), logged.shape[1]), 16, what="The expression", way_out="Name fewer `genes`.")
    values = drawn.values(*(logged[np.searchsorted(both, end.rows)] for end in (link.source, link.target)))[:count]
    values[:, expression.lacking(both)[columns]] = np.nan
    return AnnData(values, obs=obs, var=in_memory(cells.adata.var).iloc[columns].copy(), obsm=obsm)


def _places_in_embeddings(
    results: Results[Any], link: CoupledGroups, known: Array, features: Array
) -> dict[str, Array]:
    """Return the new cells' places in each embedding of two or three dimensions: those of their nearest real cells.

    A UMAP is not linear, so the point between two partners would often lie where no cell is.
    """
    obsm = results.adata.obsm
    keys = [key for key in obsm if key.startswith("X_") and obsm[key].shape[1:] in ((2,), (3,))]
    if not keys:
        return {}
    sample = sampled_rows(len(known), FITTED_CELLS)
    rows = np.r_[link.source.rows, link.target.rows][sample]
    weights = neighbor_weights(features, known[sample], _N_NEIGHBORS)
    return {key: weights @ numbers(obsm[key], f"`adata.obsm[{key!r}]`")[rows] for key in keys}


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
    predictions = {
        name: draw_pairs(plan, x, y, fraction, PAIRED_CELLS, rng).values(x, y) for name, plan in plans.items()
    }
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
