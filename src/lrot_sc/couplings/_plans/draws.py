"""Random partners from a plan, in time linear in the cells."""

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.explicit import explicit_parts
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.couplings._plans.sparse import SparsePlan
from lrot_sc.couplings._plans.states import StatePlan


def draw_partners(plan: Plan, rows: Array, rng: np.random.Generator) -> Array:
    """Return a target for each of the sources in `rows`, drawn from its row of the plan."""
    partners = np.empty(len(rows), dtype=np.int64)
    for part, own in explicit_parts(plan):
        inside = (rows >= part.start) & (rows < part.stop)
        partners[inside] = _draw_from(own, rows[inside] - part.start, rng)
    return partners


def _draw_from(plan: Plan, rows: Array, rng: np.random.Generator) -> Array:
    if isinstance(plan, SparsePlan):
        return _draw_columns(plan.matrix.to_scipy(), rows, rng)
    if isinstance(plan, StatePlan):
        sources, targets = plan.sides
        states = _draw_columns(plan.latent.numpy(), sources.states.numpy()[rows], rng)
        return _draw_columns(targets.to_scipy().T.tocsr(), states, rng)
    if isinstance(plan, LowRankPlan):
        states = _draw_columns(plan.q.numpy(), rows, rng)
        return _draw_columns(plan.r.numpy().T, _draw_columns(plan.latent.numpy(), states, rng), rng)
    result = np.empty(len(rows), dtype=np.int64)
    for part in plan.row_blocks():
        inside = (rows >= part.start) & (rows < part.stop)
        result[inside] = _draw_columns(plan.rows(part).numpy(), rows[inside] - part.start, rng)
    return result


def sampled_rows(plan: Plan, count: int, rng: np.random.Generator) -> sp.csr_matrix:
    """Return a sparse matrix whose rows sum to 1 and, on average, are the plan's.

    The largest entries would not do for a low-rank plan: all sources of a state share them, and most targets get none.
    """
    if isinstance(plan, SparsePlan):
        matrix = plan.matrix.to_scipy().astype(np.float64)
        empty = np.flatnonzero(np.ravel(matrix.sum(1)) == 0)
        matrix += sp.csr_matrix(
            (np.ones(len(empty)), (empty, rng.integers(plan.shape[1], size=len(empty)))), plan.shape
        )
        return sp.csr_matrix(sp.diags(1 / np.ravel(matrix.sum(1))) @ matrix)
    rows = np.repeat(np.arange(plan.shape[0]), count)
    return sp.csr_matrix((np.full(len(rows), 1 / count), (rows, draw_partners(plan, rows, rng))), plan.shape)


def _draw_columns(matrix: sp.csr_matrix | Array, rows: Array, rng: np.random.Generator) -> Array:
    """Draw a column for each row in `rows`. An empty row draws uniformly."""
    result = rng.integers(matrix.shape[1], size=len(rows))
    for part in blocks(matrix.shape[0], 64 if sp.issparse(matrix) else 32 * matrix.shape[1], block_bytes=2**27):
        block = sp.csr_matrix(matrix[part], dtype=np.float64)
        totals = np.ravel(block.sum(1))
        inside = np.flatnonzero((rows >= part.start) & (rows < part.stop))
        inside = inside[totals[rows[inside] - part.start] > 0]
        own = rows[inside] - part.start
        ends = np.r_[0, np.cumsum(block.data / np.repeat(np.where(totals > 0, totals, 1), np.diff(block.indptr)))]
        places = np.searchsorted(ends, ends[block.indptr[own]] + rng.random(len(own)), side="right") - 1
        result[inside] = block.indices[np.minimum(places, block.indptr[own + 1] - 1)]
    return result
