"""Whether another seed and a part of the cells give the same answer."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import FITTED_CELLS, LEAST_CELLS
from lrot_sc.analysis._checks.base import Case, Check
from lrot_sc.analysis._checks.domains import labels_of
from lrot_sc.analysis._samples import solved_model
from lrot_sc.analysis._transfer import transfer_values
from lrot_sc.methods import LatentTransport, Method
from lrot_sc.methods._base import run
from lrot_sc.methods._stored import stored_method
from lrot_sc.solvers._samples.model import SampleModel, corrected

# Of a long course or a screen, this many pairs are solved again.
_MOST_PAIRS = 8


def of_plans(case: Case) -> Iterator[Check]:
    """Compare where the two solves put each target: at the mean of its sources."""
    data, results = case.data, case.results
    pairs = [pair for pair in results.pairs if min(data.sizes[group] for group in pair) >= LEAST_CELLS]
    scores = {}
    for pair in pairs[:: len(pairs) // _MOST_PAIRS + 1]:
        kept = [_most_of(data.sizes[group]) for group in pair]
        rows = [data.rows(group)[own] for group, own in zip(pair, kept, strict=True)]
        again = run(_reseeded(case), data.restricted(np.sort(np.concatenate(rows))), pair, case.device).solved.coupling
        values = _what_is_carried(data, pair[0])
        plan = results.plan(pair)
        first, second = transfer_values(plan, values)[kept[1]], transfer_values(again, values[kept[0]])
        weights = np.minimum(plan.marginals[1][kept[1]], again.marginals[1]) + 1e-30
        scores[pair] = _agreement(first, second, weights)
    if scores:
        failed = [results.groups.pair_name(pair) for pair, score in scores.items() if score <= 0.5]
        advice = f"In {', '.join(failed)}, a cell's partners depend on chance. Read the plan only for large groups."
        yield Check(
            "stability: another seed and subsample find like partners", min(scores.values()), 0.5, not failed, advice
        )


def of_partition(case: Case) -> Iterator[Check]:
    """Compare the clusters with those of another seed on nine tenths of the nodes."""
    from sklearn.metrics import adjusted_rand_score

    data = case.data
    if len(data.codes) < LEAST_CELLS:
        return
    rows = np.sort(np.random.default_rng(1).permutation(len(data.codes))[: len(data.codes) * 9 // 10])
    part = replace(data.restricted(rows), graph=data.graph[rows][:, rows])
    again = run(_reseeded(case), part, (0, 1), case.device).solved.plan.rows(slice(None)).argmax(1).numpy()
    labels = labels_of(case)[rows]
    table = np.zeros((labels.max() + 1, again.max() + 1))
    np.add.at(table, (labels, again), 1)
    overlaps = (table / np.maximum(np.add.outer(table.sum(1), table.sum(0)) - table, 1)).max(1)
    score = adjusted_rand_score(labels, again)
    advice = f"The clusters {np.flatnonzero(overlaps < 0.5).tolist()} do not come out again. Ask for fewer."
    yield Check("stability: another seed and subsample find the clusters, at this ARI", score, 0.5, score > 0.5, advice)


def of_embedding(case: Case) -> Iterator[Check]:
    """Compare the embedding with that of another seed on a part of the cells."""
    model, data = solved_model(case.results)
    if len(data.codes) < LEAST_CELLS:
        return
    # Every sample must keep a cell.
    part = data.restricted(np.union1d(_most_of(len(data.codes)), np.unique(data.samples, return_index=True)[1]))
    again = SampleModel.from_arrays(run(_reseeded(case), part, (0, 1), case.device).solved.details, case.device)
    first, second = (np.asarray(corrected(own, part.features, part.samples)) for own in (model, again))
    score = _agreement(first, second, np.ones(len(first)))
    advice = "The samples' shifts depend on chance. Pool the small samples, or lower `n_states`."
    yield Check("stability: another seed and subsample give the same embedding", score, 0.9, score > 0.9, advice)


def _most_of(size: int) -> Array:
    return np.sort(np.random.default_rng(1).permutation(size)[: min(size * 4 // 5, FITTED_CELLS)])


def _reseeded(case: Case) -> Method:
    """Return the method as it was asked for, so that it chooses anew. One pair cannot choose the blur of a course."""
    method = stored_method(case.results, filled=isinstance(case.method, LatentTransport))
    return replace(method, seed=method.seed + 1 if isinstance(method.seed, int) else 1)


def _what_is_carried(data: Any, group: int) -> Array:
    """Return the sources' places if they have any, and else their features."""
    rows = data.rows(group)
    if data.coordinates is not None:
        values = data.coordinates[rows]
    else:
        values = data.own_features(0) if hasattr(data, "own") else np.asarray(data.features[rows])
    return values - values[sampled_rows(len(values), 1000)].mean(0)


def _agreement(first: Array, second: Array, weights: Array) -> float:
    """Return the concordance correlation of two matrices, over all their columns."""
    origin = np.average((first + second) / 2, 0, weights)
    total = weights @ (np.square(first - origin) + np.square(second - origin)).sum(1)
    return float(1 - weights @ np.square(first - second).sum(1) / total) if total > 0 else 1.0
