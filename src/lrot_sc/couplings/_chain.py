"""Plans over several steps."""

from itertools import pairwise

from lrot_sc.couplings._coupling import Coupling
from lrot_sc.couplings._plans.chain import chained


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

    Returns
    -------
    A :class:`~lrot_sc.Coupling` from the first sources to the last targets.

    Examples
    --------
    >>> there_and_back = lr.couplings.chain(P, P.T)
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
    return Coupling(chained([step.operator for step in steps]), converged=all(step.converged for step in steps))
