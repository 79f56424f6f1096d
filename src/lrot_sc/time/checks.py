"""The checks of time courses."""

from collections.abc import Iterator

import numpy as np
import torch

from lrot_sc.base.checks import (
    Check,
    SolvedProblem,
    above,
    at_most,
    coverage,
    groups_differ,
    shared_structure,
    some_cells,
)
from lrot_sc.ot.low_rank_plans import LazyPlan

# The checks of the signal use this many cells of each time. That of the structure uses only the last times.
_CELLS_PER_TIME, _MOST_TIMES = 300, 10
# A pair fails if effectively less than this share of its earlier cells has descendants.
_LEAST_ANCESTOR_SHARE = 0.1


def course_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    data = case.data
    points, groups = some_cells(case, np.where(np.isin(data.codes, data.pairs), data.codes, -1), _CELLS_PER_TIME)
    advice = "The times look like samples of one population, so the plans follow noise. Check `time_key`."
    yield from groups_differ(points, groups, "times", advice)

    # Cells that have differentiated need not resemble earlier ones, so one half of each time is compared with the
    # other. After a random rotation, every axis of variation involves all features, and shuffling them destroys it.
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(points.shape[1],) * 2))[0]
    points = points @ torch.from_numpy(rotation).to(points)
    times = [points[torch.from_numpy(groups == group)] for group in np.unique(groups)[-_MOST_TIMES:]]
    advice = "The cells of each time differ only by noise, so no cell has particular descendants. Try other features."
    yield from shared_structure(
        [(cells[::2], cells[1::2]) for cells in times], "two random halves of each time", advice
    )

    advice = "Look at `unmatched()`, and check that the times share their features."
    yield from coverage(case, advice)
    yield from _enough_ancestors(case)
    if data.batches is not None:
        yield _batches_not_confounded(case)


def _batches_not_confounded(case: SolvedProblem) -> Check:
    """Count the pairs whose two times each consist of one batch, and not of the same one."""
    data = case.data
    batches = {group: np.unique(data.batches[data.rows(group)]) for group in np.unique(data.pairs)}
    confounded = [
        case.results.groups.pair_name((source, target))
        for source, target in data.pairs
        if len(batches[source]) == len(batches[target]) == 1 and batches[source] != batches[target]
    ]
    advice = (
        f"In {', '.join(confounded[:5])} each time is a separate single batch, so a batch effect that differs between "
        "cell types is taken for change. Add replicates, or confirm the result by other means."
    )
    question = "Can batch effects be told from time? The value counts the pairs of single, different batches."
    return at_most("design: batch and time", question, len(confounded), 0, advice)


def _enough_ancestors(case: SolvedProblem) -> Iterator[Check]:
    """Yield the smallest effective share of a time's cells that has descendants (Kish's effective sample size)."""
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
        question = "Do more than a few cells have descendants? The value is their effective share of all cells."
        yield above("coverage: ancestors", question, shares[worst], _LEAST_ANCESTOR_SHARE, advice)
