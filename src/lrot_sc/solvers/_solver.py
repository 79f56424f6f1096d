"""What every algorithm has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc.couplings._base import SingleCoupling
from lrot_sc.solvers._transport import Transport

_TOLERATED_ERROR = 1e-3
# A chi-squared statistic below this leaves every cell within about a fifth of the independent plan's proportions.
LEAST_DEPENDENCE = 0.05

# Called at every recorded step, so that a progress bar moves while one pair is solved.
on_step: ContextVar[Callable[[], object]] = ContextVar("on_step", default=lambda: None)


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
class Solution:
    """What an algorithm returns: a plan for the scaled problem, on the problem's device."""

    plan: SingleCoupling
    converged: bool
    stop_reason: str
    history: History
    objective: float | None = None  # only where the penalty is not the problem's KL
    inner: float | None = None  # <C, P> of a linear problem, where the algorithm knows it without another pass

    @classmethod
    def at_saddle(cls, plan: SingleCoupling, history: History) -> Solution:
        """Judge a run that never left the independent plan."""
        return cls(plan, False, "it was still at the independent plan at `max_iter`", history)

    @classmethod
    def by_criterion(
        cls,
        plan: SingleCoupling,
        criteria: Sequence[float],
        tolerance: float,
        error: float,
        history: History,
        objective: float | None = None,
    ) -> Solution:
        """Judge a run that followed a stationarity criterion, and whose last projection left `error`."""
        converged, reason = True, f"the stationarity criterion fell below {tolerance:g}"
        if not has_settled(criteria, tolerance):
            converged, reason = False, f"the stationarity criterion was still {criteria[-1]:.1e} at `max_iter`"
        elif not error <= _TOLERATED_ERROR:
            converged, reason = False, "the last projection needed more than `max_inner_iter` passes"
        return cls(plan, converged, reason, history, objective)


def is_at_saddle(plan: SingleCoupling, transport: Transport) -> bool:
    """Whether a plan is the independent one, with no entropy to hold it there. Every criterion is small there."""
    return plan.rank > 1 and not transport.epsilon and plan._dependence() < LEAST_DEPENDENCE


def has_settled(criteria: Sequence[float], tolerance: float) -> bool:
    """Whether a criterion is small and past its peak. Near the independent plan, a saddle, it is small but growing."""
    last = criteria[-1]
    return last <= 1e-6 * tolerance or (
        last <= tolerance and len(criteria) > 2 and last <= min(criteria[-2], max(criteria[1:]) / 4)
    )


@dataclass(frozen=True, kw_only=True)
class Solver(ABC):
    """An algorithm with its options. Pass one as ``solver=``."""

    tolerance: float
    max_iter: int

    _name: ClassVar[str]
    _dtype: ClassVar[torch.dtype | None] = None  # None computes in the cost's own type

    def __post_init__(self) -> None:
        check_number("tolerance", self.tolerance, at_least=0)
        check_integer("max_iter", self.max_iter, at_least=1)

    @abstractmethod
    def _run(self, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution: ...
