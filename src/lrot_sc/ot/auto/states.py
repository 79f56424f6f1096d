"""The latent states: their initialisation, and the step that assigns both sides to them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.kmeans import group_means, seed_labels
from lrot_sc.ot.auto.cells import Assignment, Cells, Side
from lrot_sc.ot.auto.newton import MAX_MISMATCH, BothSides, Newton, mismatch_of
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.scaling import ROUGH_ERROR, with_marginals
from lrot_sc.ot.starts import CommonCoordinates

SavedStates = tuple[BothSides, Array]

SIDES = (0, 1)
# A sample has this many cells for each state, so that rare populations have a chance to be drawn.
SAMPLED_CELLS_PER_STATE = 100
# An empty state keeps this much mass, so that its logarithm is finite and it can fill again.
_MIN_MASS = 1e-9


class StateGradient(ABC):
    """The objective's gradient in a factor: the cost from each cell to each state, given the other side's members."""

    needs_factors: bool
    step_share = 1.0  # the last step's length, as a share of a full one

    @abstractmethod
    def costs_of(self, side: int) -> tuple[Side, Array | None]:
        """Return a side's cells and the states' slopes, from which `Side.assign` computes the costs."""

    @abstractmethod
    def mean_costs(self, side: int) -> Array:
        """Return each state's mean cost from its members, under the costs that `costs_of` last gave for this side."""

    def potential_sums(self) -> Array:
        """Return what each state's two potentials add up to at a stationary point. Call `costs_of` for both first."""
        return self.mean_costs(1)

    @abstractmethod
    def accept(self, side: int, assignment: Assignment) -> None:
        """Update the states with a side's new assignment."""

    @abstractmethod
    def value(self, masses: Array) -> float:
        """Return the objective of the present assignments, without the marginal penalties."""

    def damp(self) -> None:  # noqa: B027
        """Take shorter steps, because the objective rose. Only a quadratic objective needs them."""


@dataclass
class LatentStates:
    """The states' masses and potentials. These are small, so they carry over from a sample to all the cells.

    At a stationary point a state's two potentials add up to its members' mean cost. Every step enforces that, so the
    masses g need no separate update: they are whatever the two sides agree on.
    """

    gradient: StateGradient
    masses: Array
    # For each side and state, the potential less the members' mean cost. This changes little as the states move.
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
        start = (gradient.mean_costs(0) + self.reduced_potentials[0] - self.reduced_potentials[1]) / 2
        shift, sources = self._newton.match(assign_sources, start, self.masses, temperature, MAX_MISMATCH)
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

        shift += self._newton.extrapolate(self.sides, temperature)
        for side, potential in enumerate((source_potential + shift, target_potential - shift)):
            gradient.accept(side, self.sides[side])
            self.reduced_potentials[side] = potential - gradient.mean_costs(side)
        self._average_masses()

    def step_at_fixed_masses(self, temperature: float, *, tolerance: float, keep: bool) -> None:
        """Assign each side while the other stays and the states keep their masses, which lowers any linear objective.

        `step` is faster, but its shift moves both sides at once. So if some pairs cost far more than their neighbours,
        as forbidden ones do, it can put such a pair into one state.
        """
        keep = keep or self.gradient.needs_factors

        def move(side: int) -> Assignment:
            assign = self._assigner(side, keep)
            start = self.gradient.mean_costs(side) + self.reduced_potentials[side]
            shift, assignment = self._newton.match(assign, start, self.masses, temperature, tolerance / 2)
            self.gradient.accept(side, assignment)
            self.reduced_potentials[side] = start + shift - self.gradient.mean_costs(side)
            return assignment

        self.sides = move(0), move(1)
        self._average_masses()

    def save(self) -> SavedStates:
        """Return what `restore` needs to come back to the last step. The factors are left out, to save memory."""
        return (replace(self.sides[0], kept=None), replace(self.sides[1], kept=None)), self.reduced_potentials.copy()

    def restore(self, saved: SavedStates) -> None:
        """Undo all changes since `save`."""
        self.sides, self.reduced_potentials = saved
        for side in SIDES:
            self.gradient.accept(side, self.sides[side])
        self._average_masses()

    def lift(self, temperature: float, *, tolerance: float) -> None:
        """Assign new cells to the states where they are, until the sides' masses agree to `tolerance`."""
        gradient = self.gradient
        sources, source_slopes = gradient.costs_of(0)
        targets, target_slopes = gradient.costs_of(1)
        potentials = [gradient.mean_costs(side) + self.reduced_potentials[side] for side in SIDES]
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
            least_mismatch = min(least_mismatch, mismatch_of(sides))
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
    def divergences(self) -> list[float]:
        """The KL divergence of each side's masses from its weights."""
        return [assignment.divergence for assignment in self.sides]

    @property
    def n_cells(self) -> int:
        """The number of cells in the last step, on both sides together."""
        return sum(len(assignment.cells) for assignment in self.sides)

    @property
    def mismatch(self) -> float:
        """The L1 distance between the masses that the two sides give to the states."""
        return mismatch_of(self.sides)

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
        self.masses = np.maximum((self.sides[0].mass + self.sides[1].mass) / 2, _MIN_MASS)


@dataclass
class FactoredGradient(StateGradient):
    """The gradient of a linear cost with thin factors, for which a state is the mean of its members' features.

    Only `cells` grows with the data, and it can be swapped for a larger sample at any step.
    """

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

    def mean_costs(self, side: int) -> Array:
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


def seed_states(
    cells: list[Cells], coefficient: float, coordinates: CommonCoordinates, rank: int, rng: np.random.Generator
) -> tuple[LatentStates, FactoredGradient, float]:
    """Put the states on k-means++ centres of both sides together.

    Also return the largest variance within the states. Below about that temperature, the states stay distinct.
    """
    points = torch.cat(coordinates.points)
    weights = torch.cat(coordinates.weights) / 2
    labels = seed_labels(points, weights, rank, rng)
    centres = group_means(points, weights, labels, rank)
    residuals = points - centres[labels]
    scatter = float(torch.linalg.eigvalsh((residuals.T @ (residuals * weights[:, None])).double())[-1])

    origins, means = [], []
    for z, features, w in zip(coordinates.points, coordinates.features, coordinates.weights, strict=True):
        origin = w @ features
        # Each side's features, regressed on the common coordinates, give the centres in its feature space.
        slopes = (z * w[:, None]).T @ (features - origin) / (w @ z.square()).clamp(min=1e-30)[:, None]
        origins.append(to_host(origin))
        means.append(to_host(origin + centres @ slopes))
    # These potentials give each cell to its nearest centre.
    reduced_potentials = [
        to_host(centres.square().sum(1)) / 2 - coefficient * (means[side] * origins[1 - side]).sum(1) for side in SIDES
    ]
    masses = np.bincount(labels.numpy(), weights.numpy(), minlength=rank) + _MIN_MASS
    gradient = FactoredGradient(cells, coefficient, means)
    # With about as many states as cells there is no scatter left to measure.
    return (
        LatentStates(gradient, masses / masses.sum(), np.stack(reduced_potentials)),
        gradient,
        max(scatter, coordinates.spread / rank**2),
    )
