"""Multiplies out chains of plans, and samples targets from the rows of a plan, in time linear in the cells."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._utils.arrays import Array, reciprocal
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.low_rank_plans import LowRankPlan, StatePlan
from lrot_sc.ot.plans import ChainedPlan, Plan, SparsePlan

# The working memory for the cumulative sums of one block of rows.
_CUMSUM_BLOCK_BYTES = 2**27


def explicit_parts(plan: Plan) -> Iterator[tuple[slice, Plan]]:
    """Yield blocks of rows with their part of the plan. A chain is multiplied out if it stays low-rank or sparse."""
    plan = plan.loaded()
    if not isinstance(plan, ChainedPlan):
        yield slice(0, plan.shape[0]), plan
        return
    steps, scalings = _flattened(plan)
    low_rank = [index for index, step in enumerate(steps) if isinstance(step, LowRankPlan)]
    if low_rank:
        yield (
            slice(0, plan.shape[0]),
            _low_rank_product(steps, scalings, min(low_rank, key=lambda index: steps[index].rank)),
        )
    elif all(isinstance(step, SparsePlan) for step in steps):
        yield from _sparse_products([step.matrix.to_scipy() for step in steps], scalings)  # type: ignore[attr-defined]
    else:
        yield slice(0, plan.shape[0]), plan


def _flattened(plan: Plan) -> tuple[list[Plan], list[torch.Tensor]]:
    """Return the steps of a chain that may hold chains, and the scalings between them."""
    if not isinstance(plan, ChainedPlan):
        return [plan], []
    steps, scalings = _flattened(plan.steps[0])
    for scaling, step in zip(plan.scalings, plan.steps[1:], strict=True):
        more_steps, more_scalings = _flattened(step)
        steps, scalings = [*steps, *more_steps], [*scalings, scaling, *more_scalings]
    return steps, scalings


def _low_rank_product(steps: list[Plan], scalings: list[torch.Tensor], index: int) -> LowRankPlan:
    """Return the whole chain as a plan through the latent states of one of its steps."""
    bottleneck = steps[index]
    assert isinstance(bottleneck, LowRankPlan)
    sources, targets = bottleneck.members
    for step, scaling in zip(steps[:index][::-1], scalings[:index][::-1], strict=True):
        sources = step.pull(sources * scaling[:, None])
    for step, scaling in zip(steps[index + 1 :], scalings[index:], strict=True):
        targets = step.push(targets * scaling[:, None])
    totals = sources.sum(0), targets.sum(0)
    latent = totals[0][:, None] * bottleneck.latent * totals[1]
    q = sources * (latent.sum(1) * reciprocal(totals[0]))
    r = targets * (latent.sum(0) * reciprocal(totals[1]))
    return LowRankPlan(q.to(latent), r.to(latent), latent)


def _sparse_products(matrices: list[sp.csr_matrix], scalings: list[torch.Tensor]) -> Iterator[tuple[slice, Plan]]:
    """Yield the product of a sparse chain in blocks of rows, sized by the expected number of entries in a row."""
    later = [sp.diags(scaling.numpy()) @ matrix for scaling, matrix in zip(scalings, matrices[1:], strict=True)]
    widest = width = 1.0
    for matrix in matrices:
        width = min(width * matrix.nnz / matrix.shape[0] + 1, matrix.shape[1])
        widest = max(widest, width)
    for rows in blocks(matrices[0].shape[0], int(64 * widest), block_bytes=LARGE_BLOCK_BYTES):
        product = matrices[0][rows]
        for matrix in later:
            product = product @ matrix
        yield rows, SparsePlan(SparseMatrix.from_scipy(product, "plan"))


def draw_partners(plan: Plan, rows: Array, rng: np.random.Generator) -> Array:
    """Return a target for each of the sources in `rows`, drawn from its row of the plan."""
    partners = np.empty(len(rows), dtype=np.int64)
    for part, block in explicit_parts(plan):
        inside = (rows >= part.start) & (rows < part.stop)
        partners[inside] = _draw_from(block, rows[inside] - part.start, rng)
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


def sample_transition_matrix(plan: Plan, count: int, rng: np.random.Generator) -> sp.csr_matrix:
    """Return a sparse transition matrix from `count` draws a row. Its expectation is the row-normalised plan.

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
    row_bytes = 64 if sp.issparse(matrix) else 32 * matrix.shape[1]
    for part in blocks(matrix.shape[0], row_bytes, block_bytes=_CUMSUM_BLOCK_BYTES):
        block = sp.csr_matrix(matrix[part], dtype=np.float64)
        totals = np.ravel(block.sum(1))
        inside = np.flatnonzero((rows >= part.start) & (rows < part.stop))
        inside = inside[totals[rows[inside] - part.start] > 0]
        local_rows = rows[inside] - part.start
        cumulative = np.r_[0, np.cumsum(block.data / np.repeat(np.where(totals > 0, totals, 1), np.diff(block.indptr)))]
        places = (
            np.searchsorted(
                cumulative, cumulative[block.indptr[local_rows]] + rng.random(len(local_rows)), side="right"
            )
            - 1
        )
        result[inside] = block.indices[np.minimum(places, block.indptr[local_rows + 1] - 1)]
    return result
