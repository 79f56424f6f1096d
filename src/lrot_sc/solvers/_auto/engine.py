"""Alternates between the two sides, and balances them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import torch

from lrot_sc._core.arrays import Array
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.solvers._auto.newton import Newton, Pair, mismatch
from lrot_sc.solvers._auto.sweep import Side, Sweep
from lrot_sc.solvers._scaling import with_marginals

SIDES = (0, 1)
_LEAST_MASS = 1e-9


class Landscape(ABC):
    """All that the engine knows of an objective: the cost from each cell to each state, given the other side."""

    needs_factors: bool

    def slow_down(self) -> None:  # noqa: B027
        """Hear that the objective rose. With a linear objective that is noise."""

    @abstractmethod
    def face(self, side: int) -> tuple[Side, Array | None]:
        """Return a side's cells and the states' field, as `Side.sweep` takes them."""

    @abstractmethod
    def own_costs(self, side: int) -> Array:
        """Return the mean cost from each state's present members to it, under the field last faced."""

    def potential_sums(self) -> Array:
        """Return what each state's two potentials add up to at a stationary point, once both sides were faced."""
        return self.own_costs(1)

    @abstractmethod
    def accept(self, side: int, sweep: Sweep) -> None:
        """Take the sweep's assignment as the side's new one."""

    @abstractmethod
    def value(self, masses: Array) -> float:
        """Return the objective of the present assignments, without the marginal penalties."""


@dataclass
class Engine:
    """The state of a run. It is small, so it carries over from a sample to all the cells.

    At a stationary point a state's two potentials add up to its own cost. The engine holds that at every step, so
    the states' masses need no step of their own: they are whatever the two sides agree on.
    """

    landscape: Landscape
    masses: Array
    # For each side and state, the potential less the state's own cost. This changes little as the states move.
    levels: Array
    pair: Pair = field(init=False)
    _newton: Newton = field(default_factory=Newton)

    def step(self, temperature: float, *, tolerance: float, keep: bool = False) -> None:
        """Update the sources, then the targets, then the potentials until the sides' masses agree to `tolerance`."""
        landscape, prior = self.landscape, temperature * np.log(self.masses)
        if hasattr(self, "pair"):
            del self.pair  # frees the last factors before the next are made

        def sweeper(side: int) -> Callable[[Array], Sweep]:
            cells, states_field = landscape.face(side)
            kept = keep or landscape.needs_factors
            return lambda potential: cells.sweep(states_field, potential + prior, temperature, keep=kept)

        source = sweeper(0)
        start = (landscape.own_costs(0) + self.levels[0] - self.levels[1]) / 2
        # If the sources were far from the masses, their means would send the targets astray.
        shift, first = self._newton.match(
            lambda shift: source(start + shift), source(start), self.masses, temperature, 0.15
        )
        landscape.accept(0, first)
        target = sweeper(1)
        potentials = start + shift, landscape.potential_sums() - start - shift
        shift, self.pair = self._newton.balance(
            lambda shift: (source(potentials[0] + shift), target(potentials[1] - shift)),
            (first, target(potentials[1])),
            temperature,
            tolerance,
        )
        shift += self._newton.forecast(self.pair, temperature)
        for side, potential in enumerate((potentials[0] + shift, potentials[1] - shift)):
            landscape.accept(side, self.pair[side])
            self.levels[side] = potential - landscape.own_costs(side)
        self._agree()

    def lift(self, temperature: float, *, tolerance: float) -> None:
        """Share new cells out among the states as they are, until the sides' masses agree to `tolerance`."""
        landscape, prior = self.landscape, temperature * np.log(self.masses)
        (sources, source_field), (targets, target_field) = map(landscape.face, SIDES)
        potentials = [landscape.own_costs(side) + self.levels[side] + prior for side in SIDES]

        gaps = [np.inf]

        def sweep_at(shift: Array) -> Pair:
            # A step of Newton's leaves about a fifth of the gap. Only the last pass should spend time on the factors.
            keep = gaps[-1] <= 6 * tolerance
            pair = (
                sources.sweep(source_field, potentials[0] + shift, temperature, keep=keep),
                targets.sweep(target_field, potentials[1] - shift, temperature, keep=keep),
            )
            gaps.append(min(gaps[-1], mismatch(pair)))
            return pair

        _, self.pair = Newton(damping=0).balance(sweep_at, sweep_at(np.zeros_like(prior)), temperature, tolerance)
        for side in SIDES:
            landscape.accept(side, self.pair[side])
        self._agree()

    def _agree(self) -> None:
        self.masses = np.maximum((self.pair[0].mass + self.pair[1].mass) / 2, _LEAST_MASS)

    @property
    def value(self) -> float:
        """The objective without penalties, corrected to first order for the mismatch."""
        correction = sum(self.levels[side] @ (self.masses - self.pair[side].mass) for side in SIDES)
        return self.landscape.value(self.masses) + float(correction)

    @property
    def mismatch(self) -> float:
        """The L1 distance between the masses that the two sides give to the states."""
        return mismatch(self.pair)

    @property
    def latent(self) -> torch.Tensor:
        """A coupling of the two sides' masses that keeps all it can on the diagonal. Both marginals then hold."""
        first, second = (torch.from_numpy(sweep.mass) for sweep in self.pair)
        return with_marginals(torch.diag(first), first, second)

    def plan(self) -> LowRankCoupling:
        """Return the plan of the last step, on cells in memory."""
        q, r = (sweep.factor() for sweep in self.pair)
        return LowRankCoupling._trusted(q, r, self.latent.to(q))
