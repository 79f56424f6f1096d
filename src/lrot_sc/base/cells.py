"""Each cell's own statistics: its entropy, its cost, and whether it has a partner."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from lrot_sc._utils.arrays import Array, shares
from lrot_sc.base.link import per_cell
from lrot_sc.io.annotations import annotation
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results
from lrot_sc.io.store import commit
from lrot_sc.ot.coupling import Coupling, is_unmatched
from lrot_sc.ot.low_rank_plans import EXACT_ENTRIES, LowRankPlan
from lrot_sc.ot.plans import Plan, SparsePlan
from lrot_sc.ot.sampling import explicit_parts


def cell_statistics(results: Results[Any], route: Sequence[int], key_added: str | None) -> pd.DataFrame:
    """Return both numbers for the cells of a route's first group."""
    plan = results.chain(route)
    moves = _mean_squared_moves(plan, results.features(route[0]), results.features(route[-1]))
    table = pd.DataFrame({"entropy": row_entropies(plan), "cost": moves})
    return per_cell(results.adata, [(results.rows(route[0]), table)], key_added)


def row_entropies(coupling: Coupling) -> Array:
    """Return the entropy of each source's partners, in nats."""
    return np.concatenate([_entropies(part) for _, part in explicit_parts(coupling.operator)])


def _entropies(plan: Plan) -> Array:
    if isinstance(plan, SparsePlan):
        matrix = plan.matrix.to_scipy().astype(np.float64)
        totals = np.ravel(matrix.sum(1))
        matrix.data = entr(matrix.data / np.repeat(np.where(totals > 0, totals, 1), np.diff(matrix.indptr)))
        return np.ravel(matrix.sum(1))
    if isinstance(plan, LowRankPlan) and plan.shape[0] * plan.shape[1] > EXACT_ENTRIES:
        # The entropy of the state, plus that of the partner given the state, less what the partner leaves open of it.
        # The last is taken as if the source did not matter, which is exact for states that do not overlap.
        q = plan.q.numpy()
        r = plan.r.numpy()
        latent = plan.latent.numpy()
        states = shares(q @ shares(latent, 1).astype(q.dtype), 1)
        members = shares(r, 0)
        left_open = np.minimum(states @ (entr(shares(r, 1)).sum(1) @ members), entr(states).sum(1))
        return entr(states).sum(1) + states @ entr(members).sum(0) - left_open
    return np.concatenate([entr(shares(plan.rows(rows).numpy(), 1)).sum(1) for rows in plan.row_blocks()])


def _mean_squared_moves(plan: Coupling, x: Array, y: Array) -> Array:
    """Return each source's mean squared distance to its partners."""
    origin = y.mean(0, dtype=np.float64)
    x, y = x - origin, y - origin
    sums = plan.pull(np.c_[y, np.square(y).sum(1), np.ones(len(y))])
    mass = np.where(sums[:, -1] > 0, sums[:, -1], np.inf)
    return np.maximum((np.square(x).sum(1) * sums[:, -1] - 2 * (x * sums[:, :-2]).sum(1) + sums[:, -2]) / mass, 0)


def unmatched_cells(results: Results[Any], key_added: str | None) -> pd.DataFrame:
    """Flag the cells of one AnnData that send nothing in some pair, and those that receive nothing."""
    adata = results.adata
    flags = np.zeros((adata.n_obs, 2), dtype=bool)
    for pair in results.pairs:
        for side, marginal in enumerate(results.plan(pair).marginals):
            flags[results.rows(pair[side]), side] |= is_unmatched(marginal, results.weights(pair[side], side))
    if key_added is not None:
        rows = np.flatnonzero(np.isin(results.codes(), results.pairs))
        commit([annotation(adata, key_added, rows, flags[rows].any(1))])
    return pd.DataFrame(flags, adata.obs_names, ["source", "target"])


def confidence(results: Results[Any], source: Label | None, target: Label | None, key_added: str | None) -> pd.Series:
    """Return how well two groups' cells are matched in each other, or every cell's best over the solved pairs."""
    if (source is None) != (target is None):
        raise ValueError("Give both `source` and `target`, or neither.")
    routes = list(map(list, results.pairs)) if source is None or target is None else [results.route(source, target)]
    best = np.full(results.adata.n_obs, np.nan)
    for route in routes:
        ends = (route[0], route[1]), (route[-1], route[-2])
        for (group, neighbor), marginal in zip(ends, results.chain(route).marginals, strict=True):
            # The weights are those of the side that the group was solved on, whichever way the route runs.
            side = 0 if (group, neighbor) in results.pairs else 1
            rows = results.rows(group)
            best[rows] = np.fmax(best[rows], match_confidence(marginal, results.weights(group, side)))
    rows = np.flatnonzero(~np.isnan(best))
    if key_added is not None:
        commit([annotation(results.adata, key_added, rows, best[rows])])
    return pd.Series(best[rows], results.adata.obs_names[rows], name="confidence")


def match_confidence(marginal: Array, weights: Array) -> Array:
    """Return each cell's mass over its weight, as a share of that of a well-matched cell, at most 1."""
    ratios = marginal / np.where(weights > 0, weights, np.inf)
    order = np.argsort(ratios)
    # A well-matched cell is the median one by mass, so that unmatched cells do not lower the standard.
    middle = np.searchsorted(np.cumsum(marginal[order]), marginal.sum() / 2).clip(max=len(order) - 1)
    typical = ratios[order[middle]]
    return np.minimum(ratios / (typical or 1), 1)
