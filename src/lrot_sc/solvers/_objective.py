"""What is minimised, apart from how."""

from __future__ import annotations

from dataclasses import dataclass

from torch import Tensor

from lrot_sc.costs import Cost
from lrot_sc.couplings import Coupling


@dataclass(frozen=True)
class Objective:
    """``<C, P>``."""

    linear: Cost

    def value(self, plan: Coupling) -> Tensor:
        """Return the objective at a plan."""
        return plan._inner(self.linear)

    def gradient(self, plan: Coupling) -> Cost:
        """Return the derivative with respect to the plan's entries, as an operator."""
        return self.linear
