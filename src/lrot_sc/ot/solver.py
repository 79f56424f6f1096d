"""What all solvers share: the base class of their options, the history, the stopping tests and the result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.settings import on_step
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.plans import Plan
from lrot_sc.ot.scaling import CLOSE_ERROR

# A chi-squared statistic below this leaves every cell within about a fifth of the independent plan's proportions.
MIN_DEPENDENCE = 0.05
# A criterion below this share of the tolerance means that the iterate no longer moves at all.
_NEGLIGIBLE_SHARE = 1e-6
# A criterion has passed its peak once it is this many times smaller.
_DECLINE_FROM_PEAK = 4


class History:
    """Named quantities, with a value for each step."""

    def __init__(self) -> None:
        self._steps: list[dict[str, float]] = []

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, **values: float) -> None:
        """Record one step."""
        self._steps.append({name: float(value) for name, value in values.items()})
        on_step.get()()

    def arrays(self) -> dict[str, Array]:
        """Return an array for each quantity, with NaN at the steps that have no such thing."""
        names = dict.fromkeys(name for step in self._steps for name in step)
        return {name: np.array([step.get(name, np.nan) for step in self._steps]) for name in names}


@dataclass(frozen=True)
class Stop:
    """Why an algorithm ended."""

    converged: bool
    reason: str
    limit: str | None = None  # the solver's option that ended it too early, if one did

    @classmethod
    def at_saddle(cls) -> Stop:
        """Return the outcome of a run that never left the independent plan."""
        return cls(False, "it was still at the independent plan at `max_iter`", "max_iter")

    @classmethod
    def by_criterion(cls, criteria: Sequence[float], tolerance: float, marginal_error: float = 0.0) -> Stop:
        """Return the outcome of a run, given its stationarity criteria and the error of its last projection."""
        if not has_settled(criteria, tolerance):
            return cls(False, f"the stationarity criterion was still {criteria[-1]:.1e} at `max_iter`", "max_iter")
        if not marginal_error <= CLOSE_ERROR:
            return cls(False, "the last projection needed more than `max_inner_iter` passes", "max_inner_iter")
        return cls(True, f"the stationarity criterion fell below {tolerance:g}")


@dataclass(frozen=True)
class Solution:
    """What an algorithm returns: a plan for the scaled problem, on the problem's device."""

    plan: Plan
    stop: Stop
    history: History
    objective: float | None = None  # only where the penalty is not the problem's KL
    inner: float | None = None  # <C, P> of a linear problem, where the algorithm knows it without another pass
    lower_bound: float | None = None  # on the objective of any plan with these marginals


def is_at_saddle(plan: Plan, problem: OTProblem) -> bool:
    """Whether a plan without entropy is nearly the independent one: a saddle point, where every criterion is small."""
    return plan.rank > 1 and not problem.epsilon and plan.dependence() < MIN_DEPENDENCE


def has_settled(criteria: Sequence[float], tolerance: float) -> bool:
    """Whether a criterion is small and past its peak. Near the independent plan, a saddle, it is small but growing."""
    last = criteria[-1]
    if last <= _NEGLIGIBLE_SHARE * tolerance:
        return True
    is_falling = len(criteria) > 2 and last <= min(criteria[-2], max(criteria[1:]) / _DECLINE_FROM_PEAK)
    return last <= tolerance and is_falling


@dataclass(frozen=True, kw_only=True)
class Solver:
    """The options of an algorithm. Pass an instance of one of its subclasses as ``solver=``.

    Parameters
    ----------
    tolerance, max_iter
        When to stop. Each subclass says what they measure.

    Examples
    --------
    >>> isinstance(lr.solvers.Auto(), lr.solvers.Solver)
    """

    tolerance: float
    max_iter: int

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, at_least=0)
        check_integer("max_iter", self.max_iter, at_least=1)
