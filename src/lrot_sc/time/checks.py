"""The checks of time courses."""

from collections.abc import Iterator

import numpy as np
import torch

from lrot_sc.base.checks import Case, Check, coverage, groups_differ, shared_structure, some_cells
from lrot_sc.ot.low_rank_plans import LazyPlan


def course_checks(case: Case) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    data = case.data
    points, groups = some_cells(case, np.where(np.isin(data.codes, data.pairs), data.codes, -1), 300)
    advice = "The times look like samples of one population, so the plans follow noise. Check `time_key`."
    yield from groups_differ(points, groups, "times", advice)
    # Cells that have moved on need not resemble the earlier ones. So each time is held against its own other half.
    # Turned at random, an axis along which cells vary involves all features, so that shuffling breaks it.
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(points.shape[1],) * 2))[0]
    points = points @ torch.from_numpy(turn).to(points)
    times = [points[torch.from_numpy(groups == group)] for group in np.unique(groups)[-10:]]
    advice = "Each time is one cloud of noise, so nothing points from a cell to particular others. Try other features."
    yield from shared_structure([(own[::2], own[1::2]) for own in times], "cells of a time", advice)
    yield from coverage(case, 0.5, "Look at `unmatched()`, and check that the times share their features.")
    yield from _carried_by_many(case)
    if data.batches is not None:
        yield _batches_apart_from_time(case)


def _batches_apart_from_time(case: Case) -> Check:
    """Find the pairs in which a batch effect neither shows within a time nor cancels between the two."""
    data = case.data
    seen = {group: np.unique(data.batches[data.rows(group)]) for group in np.unique(data.pairs)}
    confounded = [
        case.results.groups.pair_name((source, target))
        for source, target in data.pairs
        if len(seen[source]) == len(seen[target]) == 1 and seen[source] != seen[target]
    ]
    advice = (
        f"In {', '.join(confounded[:5])} each time is one batch of its own, so a batch effect that differs between "
        "cell types is taken for change. Add replicates, or confirm the result by other means."
    )
    return Check("design: this many pairs confound batch with time", len(confounded), 0, not confounded, advice)


def _carried_by_many(case: Case) -> Iterator[Check]:
    shares = {}
    for pair in case.results.pairs:
        plan = case.results.plan(pair).operator
        # A lazy plan's marginal would take one more pass over the cells.
        if not isinstance(plan, LazyPlan):
            sent = plan.sums()[0].double()
            n_cells = int(np.count_nonzero(case.results.weights(pair[0], 0)))
            shares[pair] = float(sent.sum() ** 2 / sent.square().sum()) / n_cells
    if shares:
        worst = min(shares, key=shares.__getitem__)
        advice = (
            f"In {case.results.groups.pair_name(worst)}, a few cells are the ancestors of all. Unless a bottleneck is "
            "expected, raise `tau_a`."
        )
        yield Check(
            "coverage: this effective share of the cells has descendants",
            shares[worst],
            0.1,
            shares[worst] > 0.1,
            advice,
        )
