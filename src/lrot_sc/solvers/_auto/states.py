"""The latent states, and the step that assigns the sources and the targets to them by turns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

from lrot_sc._core.arrays import Array
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.numerics.scaling import ROUGH_ERROR, with_marginals
from lrot_sc.solvers._auto.cells import Assignment, Side
from lrot_sc.solvers._auto.newton import MOST_MISMATCH, BothSides, Newton, mismatch

SIDES = (0, 1)
# A sample gives each state this many cells, and so rare populations a chance to be drawn.
CELLS_A_BARYCENTRE = 100
# An empty state keeps this much mass, so that its logarithm is finite and it can fill again.
LEAST_MASS = 1e-9


class StateGradient(ABC):
    """The objective's gradient in a factor: the cost from each cell to each state, given the other side's members."""

    needs_factors: bool
    pace = 1.0  # the share of a full step that the last one took

    @abstractmethod
    def costs_of(self, side: int) -> tuple[Side, Array | None]:
        """Return a side's cells and the states' slopes, from which `Side.assign` computes the costs."""

    @abstractmethod
    def own_costs(self, side: int) -> Array:
        """Return the mean cost from each state's present members to it, among the costs last asked for."""

    def potential_sums(self) -> Array:
        """Return what each state's two potentials add up to at a stationary point. Ask for both sides' costs first."""
        return self.own_costs(1)

    @abstractmethod
    def accept(self, side: int, assignment: Assignment) -> None:
        """Take a side's new assignment."""

    @abstractmethod
    def value(self, masses: Array) -> float:
        """Return the objective of the present assignments, without the marginal penalties."""

    def damp(self) -> None:  # noqa: B027
        """Take shorter steps, because the objective rose. A linear objective rises only by noise, and ignores this."""


@dataclass
class States:
    """What a run knows of its latent states. It is small, so it carries over from a sample to all the cells.

    At a stationary point a state's two potentials add up to its own cost. That is held at every step, so the states'
    masses need no step of their own: they are whatever the two sides agree on.
    """

    gradient: StateGradient
    masses: Array
    # For each side and state, the potential less the state's own cost. This changes little as the states move.
    reduced_potentials: Array
    sides: BothSides = field(init=False)
    _newton: Newton = field(default_factory=Newton)

    def step(self, temperature: float, *, tolerance: float, keep: bool = False) -> None:
        """Assign the sources, then the targets, then shift the potentials until the sides agree to `tolerance`."""
        gradient = self.gradient
        if hasattr(self, "sides"):
            del self.sides  # frees the last factors before the next are made
        keep = keep or gradient.needs_factors

        assign_sources = self._assigner(0, keep)
        start = (gradient.own_costs(0) + self.reduced_potentials[0] - self.reduced_potentials[1]) / 2
        shift, sources = self._newton.match(
            lambda shift, at: assign_sources(start + shift, at),
            assign_sources(start, temperature),
            self.masses,
            temperature,
            MOST_MISMATCH,
        )
        gradient.accept(0, sources)

        assign_targets = self._assigner(1, keep)
        source_potential = start + shift
        target_potential = gradient.potential_sums() - start - shift
        shift, self.sides = self._newton.balance(
            lambda shift, at: (
                assign_sources(source_potential + shift, at),
                assign_targets(target_potential - shift, at),
            ),
            (sources, assign_targets(target_potential, temperature)),
            temperature,
            tolerance,
        )

        shift += self._newton.forecast(self.sides, temperature)
        for side, potential in enumerate((source_potential + shift, target_potential - shift)):
            gradient.accept(side, self.sides[side])
            self.reduced_potentials[side] = potential - gradient.own_costs(side)
        self._average_masses()

    def lift(self, temperature: float, *, tolerance: float) -> None:
        """Assign new cells to the states where they are, until the sides' masses agree to `tolerance`."""
        gradient = self.gradient
        sources, source_slopes = gradient.costs_of(0)
        targets, target_slopes = gradient.costs_of(1)
        potentials = [gradient.own_costs(side) + self.reduced_potentials[side] for side in SIDES]
        least_mismatch = np.inf

        def assign_at(shift: Array, temperature: float) -> BothSides:
            nonlocal least_mismatch
            # Only the last pass should spend time on storing the factors, and after a small mismatch one more will do.
            keep = least_mismatch <= ROUGH_ERROR
            prior = temperature * np.log(self.masses)
            sides = (
                sources.assign(source_slopes, potentials[0] + prior + shift, temperature, keep=keep),
                targets.assign(target_slopes, potentials[1] + prior - shift, temperature, keep=keep),
            )
            least_mismatch = min(least_mismatch, mismatch(sides))
            return sides

        first = assign_at(np.zeros_like(self.masses), temperature)
        _, self.sides = Newton(damping=0).balance(assign_at, first, temperature, tolerance)
        for side in SIDES:
            gradient.accept(side, self.sides[side])
        self._average_masses()

    @property
    def value(self) -> float:
        """The objective without penalties, corrected to first order for the mismatch."""
        correction = sum(self.reduced_potentials[side] @ (self.masses - self.sides[side].mass) for side in SIDES)
        return self.gradient.value(self.masses) + float(correction)

    @property
    def mismatch(self) -> float:
        """The L1 distance between the masses that the two sides give to the states."""
        return mismatch(self.sides)

    @property
    def latent(self) -> torch.Tensor:
        """A coupling of the two sides' masses that keeps all it can on the diagonal. Both marginals then hold."""
        first, second = (torch.from_numpy(assignment.mass) for assignment in self.sides)
        return with_marginals(torch.diag(first), first, second)

    def plan(self) -> LowRankPlan:
        """Return the plan of the last step, on cells in memory."""
        q, r = (assignment.factor() for assignment in self.sides)
        return LowRankPlan(q, r, self.latent.to(q))

    def _assigner(self, side: int, keep: bool) -> Callable[[Array, float], Assignment]:
        """Return the function from a side's potential and a temperature to its assignment, under the present costs."""
        cells, slopes = self.gradient.costs_of(side)
        log_masses = np.log(self.masses)
        return lambda potential, at: cells.assign(slopes, potential + at * log_masses, at, keep=keep)

    def _average_masses(self) -> None:
        self.masses = np.maximum((self.sides[0].mass + self.sides[1].mass) / 2, LEAST_MASS)
