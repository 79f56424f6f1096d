"""A linear objective with a factored cost: a state is known by its members' mean features on each side."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.solvers._auto.cells import Assignment, Side
from lrot_sc.solvers._auto.states import StateGradient


@dataclass
class FactoredGradient(StateGradient):
    """Nothing here but `cells` grows with the data, and they can be swapped for a larger sample at any step."""

    cells: Sequence[Side]
    coefficient: float
    means: list[Array]  # states x features, for each side

    def __post_init__(self) -> None:
        self.needs_factors = False
        self._slopes: dict[int, Array] = {}
        self._offsets = [0.0, 0.0]

    def costs_of(self, side: int) -> tuple[Side, Array]:
        self._slopes[side] = self.coefficient * self.means[1 - side]
        return self.cells[side], self._slopes[side]

    def own_costs(self, side: int) -> Array:
        return (self.means[side] * self._slopes[side]).sum(1)

    def accept(self, side: int, assignment: Assignment) -> None:
        self.means[side] = assignment.means.copy()
        self._offsets[side] = assignment.offset

    def value(self, masses: Array) -> float:
        return float(self.coefficient * masses @ (self.means[0] * self.means[1]).sum(1) + sum(self._offsets))

    def inner(self, latent: Array) -> float:
        """Return ``<C, P>`` for the plan that joins the present assignments by a latent coupling."""
        return float(
            self.coefficient * (np.einsum("kl,ld->kd", latent, self.means[1]) * self.means[0]).sum()
            + sum(self._offsets)
        )
