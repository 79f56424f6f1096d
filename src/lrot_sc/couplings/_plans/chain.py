"""Plans over several steps."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc.couplings._plans.base import Plan


class ChainedPlan(Plan):
    """The product of `steps`, with a weight on each cell at which two of them meet."""

    def __init__(self, steps: Sequence[Plan], joints: Sequence[Tensor]) -> None:
        self.steps, self.joints = tuple(steps), tuple(joints)

    @property
    def shape(self) -> tuple[int, int]:
        return self.steps[0].shape[0], self.steps[-1].shape[1]

    @property
    def rank(self) -> int:
        return min(step.rank for step in self.steps)

    @property
    def like(self) -> Tensor:
        return self.steps[0].like

    def _transposed(self) -> ChainedPlan:
        return ChainedPlan([step.T for step in reversed(self.steps)], self.joints[::-1])

    def loaded(self) -> ChainedPlan:
        return ChainedPlan([step.loaded() for step in self.steps], self.joints)

    def pull(self, values: Tensor) -> Tensor:
        for step, joint in zip(self.steps[:0:-1], self.joints[::-1], strict=True):
            values = step.pull(values) * joint[:, None]
        return self.steps[0].pull(values)

    def push(self, values: Tensor) -> Tensor:
        return _carried(self.steps[0].push(values), self.steps[1:], self.joints)

    def rows(self, rows: slice) -> Tensor:
        later = [step.loaded() for step in self.steps[1:]]
        return _carried(self.steps[0].rows(rows).T, later, self.joints).T

    def row_blocks(self) -> list[slice]:
        widest = max(step.shape[1] for step in self.steps)
        return blocks(self.shape[0], 64 * widest, block_bytes=LARGE_BLOCK_BYTES)

    def exported(self, mass: float) -> ChainedPlan:
        steps = [self.steps[0].exported(mass), *(step.exported(1) for step in self.steps[1:])]
        return ChainedPlan(steps, [joint.cpu() for joint in self.joints])


def _carried(values: Tensor, steps: Sequence[Plan], joints: Sequence[Tensor]) -> Tensor:
    """Push values through the steps, weighting them at each joint."""
    for step, joint in zip(steps, joints, strict=True):
        values = step.push(values * joint[:, None])
    return values


def chained(steps: Sequence[Plan]) -> ChainedPlan:
    """Join plans as `lrot_sc.couplings.chain` describes."""
    return ChainedPlan(steps, [reciprocal(_junction_mass(*pair)) for pair in pairwise(steps)])


def _junction_mass(first: Plan, second: Plan) -> Tensor:
    """Return the whole mass of each cell at which two plans meet. The chain divides by it."""
    # Where chains are chained, only the two plans that meet count.
    while isinstance(first, ChainedPlan):
        first = first.steps[-1]
    while isinstance(second, ChainedPlan):
        second = second.steps[0]
    if first.descent.direction == second.descent.direction == "forward":
        return inherited_mass(first)
    if first.descent.direction == second.descent.direction == "backward":
        return inherited_mass(second.T)
    # Without descent nothing grows, so a cell passes on the lesser of what it gets and what it gives.
    arriving = first.sums()[1]
    return torch.maximum(arriving, second.sums()[0].to(arriving))


def inherited_mass(plan: Plan) -> Tensor:
    """Return the whole mass of each target: what it receives, or its weight if a relaxed marginal left it less."""
    inherited, weights = plan.sums()[1], plan.descent.weights
    if weights is None:
        return inherited
    return torch.maximum(inherited, (weights / weights.sum()).to(inherited) * inherited.sum())
