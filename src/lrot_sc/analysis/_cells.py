"""How undecided each cell is, and how far it goes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import entr

from lrot_sc._core.arrays import Array, shares
from lrot_sc.analysis._link import per_cell
from lrot_sc.couplings import Coupling
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.explicit import explicit_parts
from lrot_sc.couplings._plans.low_rank import EXACT_ENTRIES, LowRankPlan
from lrot_sc.couplings._plans.sparse import SparsePlan
from lrot_sc.storage._results import Results


def cell_statistics(results: Results[Any], route: Sequence[int], key_added: str | None) -> pd.DataFrame:
    """Return both numbers for the cells of a route's first group."""
    plan = results.chain(route)
    moves = mean_squared_moves(plan, results.features(route[0]), results.features(route[-1]))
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


def mean_squared_moves(plan: Coupling, x: Array, y: Array) -> Array:
    """Return each source's mean squared distance to its partners."""
    origin = y.mean(0, dtype=np.float64)
    x, y = x - origin, y - origin
    sums = plan.pull(np.c_[y, np.square(y).sum(1), np.ones(len(y))])
    mass = np.where(sums[:, -1] > 0, sums[:, -1], np.inf)
    return np.maximum((np.square(x).sum(1) * sums[:, -1] - 2 * (x * sums[:, :-2]).sum(1) + sums[:, -2]) / mass, 0)
