"""A chain as plans whose entries can be read off, in time linear in the cells."""

from collections.abc import Iterator

import scipy.sparse as sp
import torch

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.chain import ChainedPlan
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.couplings._plans.sparse import SparsePlan


def explicit_parts(plan: Plan) -> Iterator[tuple[slice, Plan]]:
    """Yield runs of rows, each with its part of the plan. A chain's parts are low-rank or sparse where they can be."""
    plan = plan.loaded()
    if not isinstance(plan, ChainedPlan):
        yield slice(0, plan.shape[0]), plan
        return
    steps, joints = _flattened(plan)
    low_rank = [place for place, step in enumerate(steps) if isinstance(step, LowRankPlan)]
    if low_rank:
        yield slice(0, plan.shape[0]), _through(steps, joints, min(low_rank, key=lambda place: steps[place].rank))
    elif all(isinstance(step, SparsePlan) for step in steps):
        yield from _sparse_products([step.matrix.to_scipy() for step in steps], joints)  # type: ignore[attr-defined]
    else:
        yield slice(0, plan.shape[0]), plan


def _flattened(plan: Plan) -> tuple[list[Plan], list[torch.Tensor]]:
    """Return the steps of a chain that may hold chains, and the weights between them."""
    if not isinstance(plan, ChainedPlan):
        return [plan], []
    steps, joints = _flattened(plan.steps[0])
    for joint, step in zip(plan.joints, plan.steps[1:], strict=True):
        more_steps, more_joints = _flattened(step)
        steps, joints = [*steps, *more_steps], [*joints, joint, *more_joints]
    return steps, joints


def _through(steps: list[Plan], joints: list[torch.Tensor], place: int) -> LowRankPlan:
    """Return the whole chain as a plan through the latent states of one of its steps."""
    narrowest = steps[place]
    assert isinstance(narrowest, LowRankPlan)
    sources, targets = narrowest.members
    for step, joint in zip(steps[:place][::-1], joints[:place][::-1], strict=True):
        sources = step.pull(sources * joint[:, None])
    for step, joint in zip(steps[place + 1 :], joints[place:], strict=True):
        targets = step.push(targets * joint[:, None])
    reached = sources.sum(0), targets.sum(0)
    latent = reached[0][:, None] * narrowest.latent * reached[1]
    q = sources * (latent.sum(1) * reciprocal(reached[0]))
    r = targets * (latent.sum(0) * reciprocal(reached[1]))
    return LowRankPlan(q.to(latent), r.to(latent), latent)


def _sparse_products(matrices: list[sp.csr_matrix], joints: list[torch.Tensor]) -> Iterator[tuple[slice, Plan]]:
    later = [sp.diags(joint.numpy()) @ matrix for joint, matrix in zip(joints, matrices[1:], strict=True)]
    widest = width = 1.0
    for matrix in matrices:
        width = min(width * matrix.nnz / matrix.shape[0] + 1, matrix.shape[1])
        widest = max(widest, width)
    for rows in blocks(matrices[0].shape[0], int(64 * widest), block_bytes=LARGE_BLOCK_BYTES):
        product = matrices[0][rows]
        for matrix in later:
            product = product @ matrix
        yield rows, SparsePlan(SparseMatrix.from_scipy(product, "plan"))
