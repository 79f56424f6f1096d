"""What a solver reports about its run."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

from lrot_sc._core.arrays import Array, ArrayLike


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """How a coupling was found.

    Attributes
    ----------
    solver
        The algorithm's name.
    algorithm
        What it ran, where the size of the problem decides that: ``"exact"``, ``"refined"``, ``"in blocks"`` for cells
        that passed through the device a block at a time, or else its own name.
    device
        Where the work was done.
    converged
        Whether it met its criterion.
    stop_reason
        Why it stopped, in words.
    cost
        The transport cost in the user's units, without penalties or entropy.
    cost_error
        The largest estimated relative error of the costs, if they were approximated.
    objective
        The scaled cost plus the marginal penalties, for weights scaled to a total of 1.
    marginal_error
        The largest L1 error of a marginal that is held exactly, as a share of the mass.
    dependence
        How far the plan is from the independent one: its chi-squared statistic, between 0 and ``rank - 1``.
    n_unmatched
        How many cells, of both sides, carry less than a thousandth of their share of the mass.
    gap
        At most this share of `cost` could be saved by any other plan. For refined, balanced, linear plans it is proven
        up to 2e8 pairs. Beyond that it is an estimate, and `stop_reason` says so. It is NaN for all other plans.
    seconds
        The time taken.
    history
        One array for each quantity followed, with an entry for each step. Every solver gives ``"objective"`` and
        ``"marginal_error"``.

    Examples
    --------
    >>> P.diagnostics.stop_reason
    """

    solver: str
    algorithm: str = ""
    device: str
    converged: bool
    stop_reason: str
    cost: float
    cost_error: float = 0.0
    objective: float
    marginal_error: float
    dependence: float
    n_unmatched: int
    gap: float = math.nan
    seconds: float
    history: dict[str, Array] = field(repr=False)


def is_unmatched(marginal: ArrayLike, weights: ArrayLike) -> ArrayLike:
    """Flag the cells that carry less than a thousandth of the share that their weight gives them, or nothing."""
    return marginal * weights.sum() <= 1e-3 * marginal.sum() * weights


def count_unmatched(marginals: Iterable[ArrayLike], weights: Iterable[ArrayLike]) -> int:
    """Return how many cells of both sides are unmatched."""
    return sum(int(flags.sum()) for flags in map(is_unmatched, marginals, weights))
