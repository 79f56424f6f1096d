"""Plans over several steps."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.memory import blocks
from lrot_sc.couplings._base import Coupling


class ChainedCoupling(Coupling):
    """The product of `steps`, with a weight on each cell at which two of them meet."""

    def __init__(self, steps: Sequence[Coupling], joints: Sequence[Tensor]) -> None:
        self._steps, self._joints = tuple(steps), tuple(joints)

    @property
    def shape(self) -> tuple[int, int]:
        return self._steps[0].shape[0], self._steps[-1].shape[1]

    @property
    def rank(self) -> int:
        return min(step.rank for step in self._steps)

    @property
    def converged(self) -> bool:
        return all(step.converged for step in self._steps)

    @property
    def _like(self) -> Tensor:
        return self._steps[0]._like

    def _transposed(self) -> ChainedCoupling:
        return ChainedCoupling([step.T for step in reversed(self._steps)], self._joints[::-1])

    def _loaded(self) -> ChainedCoupling:
        return ChainedCoupling([step._loaded() for step in self._steps], self._joints)

    def _pull(self, values: Tensor) -> Tensor:
        for step, joint in zip(self._steps[:0:-1], self._joints[::-1], strict=True):
            values = step._pull(values) * joint[:, None]
        return self._steps[0]._pull(values)

    def _push(self, values: Tensor) -> Tensor:
        return self._carry(self._steps[0]._push(values))

    def _rows(self, rows: slice) -> Tensor:
        return self._loaded()._carry(self._steps[0]._rows(rows).T).T

    def _row_blocks(self) -> list[slice]:
        return blocks(self.shape[0], 16 * max(step.shape[1] for step in self._steps), block_bytes=2**26)

    def _carry(self, values: Tensor) -> Tensor:
        """Take values on the first step's targets to the end of the chain."""
        for step, joint in zip(self._steps[1:], self._joints, strict=True):
            values = step._push(values * joint[:, None])
        return values


def chain(*steps: Coupling) -> Coupling:
    """Return the plan over several steps, without building it.

    Each cell in between passes its descendants on to its ancestors, in proportion to what it received from them:
    ``P1 @ diag(1 / P1.sum(0)) @ P2``. For balanced plans this is the Markov chain. For unbalanced plans growth
    compounds, so an ancestor of cells that die leaves no descendants.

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
    return ChainedCoupling(steps, [reciprocal(step._sums()[1]) for step in steps[:-1]])
