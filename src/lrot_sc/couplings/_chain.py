"""Plans over several steps."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.memory import blocks
from lrot_sc.couplings._base import Coupling


class ChainedCoupling(Coupling):
    """The product of `steps`, with a weight on each cell at which two of them meet."""

    def __init__(self, steps: Sequence[Coupling], joints: Sequence[Tensor]) -> None:
        self.steps, self._joints = tuple(steps), tuple(joints)

    @property
    def shape(self) -> tuple[int, int]:
        return self.steps[0].shape[0], self.steps[-1].shape[1]

    @property
    def rank(self) -> int:
        return min(step.rank for step in self.steps)

    @property
    def converged(self) -> bool:
        return all(step.converged for step in self.steps)

    @property
    def _like(self) -> Tensor:
        return self.steps[0]._like

    def _transposed(self) -> ChainedCoupling:
        return ChainedCoupling([step.T for step in reversed(self.steps)], self._joints[::-1])

    def _loaded(self) -> ChainedCoupling:
        return ChainedCoupling([step._loaded() for step in self.steps], self._joints)

    def _pull(self, values: Tensor) -> Tensor:
        for step, joint in zip(self.steps[:0:-1], self._joints[::-1], strict=True):
            values = step._pull(values) * joint[:, None]
        return self.steps[0]._pull(values)

    def _push(self, values: Tensor) -> Tensor:
        return self._carry(self.steps[0]._push(values))

    def _rows(self, rows: slice) -> Tensor:
        return self._loaded()._carry(self.steps[0]._rows(rows).T).T

    def _row_blocks(self) -> list[slice]:
        return blocks(self.shape[0], 16 * max(step.shape[1] for step in self.steps), block_bytes=2**26)

    def _carry(self, values: Tensor) -> Tensor:
        """Take values on the first step's targets to the end of the chain."""
        for step, joint in zip(self.steps[1:], self._joints, strict=True):
            values = step._push(values * joint[:, None])
        return values


def chain(*steps: Coupling) -> Coupling:
    """Return the plan over several steps, without building it.

    Each cell in between passes its descendants on to its ancestors, in proportion to what it received from them:
    ``P1 @ diag(1 / P1.sum(0)) @ P2``. For balanced plans this is the Markov chain. For unbalanced plans growth
    compounds, so an ancestor of cells that die leaves no descendants.

    No mass is made up on the way. Where a solve left a cell in between with only a part of its weight, only that part
    of its descendants have ancestors. The chain of the transposed plans, in reverse, is the transposed chain.

    Parameters
    ----------
    steps
        Plans in order. The targets of each are the sources of the next.
    """
    if not steps or not all(isinstance(step, Coupling) for step in steps):
        raise TypeError("`chain` takes one or more couplings, as in `chain(first, second)`.")
    for position, (first, second) in enumerate(pairwise(steps), start=1):
        if first.shape[1] != second.shape[0]:
            raise ValueError(
                f"Step {position} has {first.shape[1]} targets, but step {position + 1} has {second.shape[0]} sources."
            )
    if len(steps) == 1:
        return steps[0]
    return ChainedCoupling(steps, [reciprocal(_junction_mass(*pair)) for pair in pairwise(steps)])


def _junction_mass(first: Coupling, second: Coupling) -> Tensor:
    """Return the whole mass of each cell at which two plans meet. The chain divides by it."""
    # Where chains are chained, only the two plans that meet count.
    while isinstance(first, ChainedCoupling):
        first = first.steps[-1]
    while isinstance(second, ChainedCoupling):
        second = second.steps[0]
    if first._descent.direction == second._descent.direction == "forward":
        return _at_least_weights(first._sums()[1], first._descent.weights)
    if first._descent.direction == second._descent.direction == "backward":
        return _at_least_weights(second._sums()[0], second._descent.weights)
    # Without descent nothing grows, so a cell passes on the lesser of what it gets and what it gives.
    arriving = first._sums()[1]
    return torch.maximum(arriving, second._sums()[0].to(arriving))


def _at_least_weights(inherited: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return inherited
    return torch.maximum(inherited, (weights / weights.sum()).to(inherited) * inherited.sum())
