"""What every algorithm has in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc.couplings import Coupling
from lrot_sc.solvers._transport import Transport

# Called at every recorded step, so that a progress bar moves while one pair is solved.
on_step: ContextVar[Callable[[], object]] = ContextVar("on_step", default=lambda: None)


class History:
    """Named quantities, with a value for each step."""

    def __init__(self) -> None:
        self._columns: dict[str, list[float]] = defaultdict(list)

    def add(self, **values: float) -> None:
        """Record one step."""
        for name, value in values.items():
            self._columns[name].append(float(value))
        on_step.get()()

    def arrays(self) -> dict[str, Array]:
        """Return an array for each quantity."""
        return {name: np.array(column) for name, column in self._columns.items()}


@dataclass(frozen=True)
class Solution:
    """What an algorithm returns: a plan for the scaled problem, on the problem's device."""

    plan: Coupling
    converged: bool
    stop_reason: str
    history: History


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
