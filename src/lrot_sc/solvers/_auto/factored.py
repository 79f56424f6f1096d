"""A linear objective with a factored cost: a state is known by its members' mean features on each side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.solvers._auto.engine import Landscape
from lrot_sc.solvers._auto.sweep import Side, Sweep


@dataclass
class FactoredLandscape(Landscape):
    """Nothing here but `cells` grows with the data, and they can be swapped for a larger sample at any step."""

    cells: Sequence[Side]
    gain: float
    means: list[Array]  # states x features, for each side

    def __post_init__(self) -> None:
        self.needs_factors = False
        self._fields: dict[int, Array] = {}
        self._offsets = [0.0, 0.0]

    def face(self, side: int) -> tuple[Side, Array]:
        self._fields[side] = self.gain * self.means[1 - side]
        return self.cells[side], self._fields[side]

    def own_costs(self, side: int) -> Array:
        return (self.means[side] * self._fields[side]).sum(1)

    def accept(self, side: int, sweep: Sweep) -> None:
        self.means[side], self._offsets[side] = sweep.means.copy(), sweep.offset

    def value(self, masses: Array) -> float:
        return float(self.gain * masses @ (self.means[0] * self.means[1]).sum(1) + sum(self._offsets))

    def inner(self, latent: Array) -> float:
        """Return ``<C, P>`` for the plan that joins the present assignments by a latent coupling."""
        return float(
            self.gain * (np.einsum("kl,ld->kd", latent, self.means[1]) * self.means[0]).sum() + sum(self._offsets)
        )
