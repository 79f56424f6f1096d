"""The latent states, their start, and the steps that assign both sides to them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.kmeans import group_means, seed_labels
from lrot_sc.ot.auto.cells import Assignment, Cells, Side
from lrot_sc.ot.gw_starts import CommonCoordinates
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import Transport
from lrot_sc.ot.scaling import CLOSE_ERROR, FINE_ERROR, ROUGH_ERROR, with_marginals
from lrot_sc.ot.solver import History, Stop

BothSides = tuple[Assignment, Assignment]

# This only ends a search that rounding keeps from its tolerance.
_MOST_TRIALS = 60
# Adding one number to all potentials changes nothing, so without damping the system would be singular.
_LEAST_DAMPING = 1e-8
# Each call starts with at least this much, because the states have moved since the last. Less diverges where
# clusters lie far apart.
_FIRST_DAMPING = 1e-3
# With a larger mismatch than this, barycentres mislead, so no search may end there.
MOST_MISMATCH = 0.1


@dataclass
class Newton:
    """The variable is a shift, added to the first side's potentials and taken from the second's."""

    damping: float = 0.02

    def balance(
        self, assign_at: Callable[[Array, float], BothSides], sides: BothSides, temperature: float, tolerance: float
    ) -> tuple[Array, BothSides]:
        """Return a shift and its assignments. `assign_at` takes a shift and a temperature; `sides` is with no shift."""
        return self._search(assign_at, np.zeros_like(sides[0].mass), sides, temperature, tolerance)

    def _search(
        self,
        assign_at: Callable[[Array, float], BothSides],
        shift: Array,
        sides: BothSides,
        temperature: float,
        tolerance: float,
    ) -> tuple[Array, BothSides]:
        """Start from a shift and its `sides`. Return the last accepted ones."""
        self.damping = max(self.damping, _FIRST_DAMPING)
        for _ in range(_MOST_TRIALS):
            if mismatch(sides) <= tolerance:
                break
            step = _direction(sides, temperature, self.damping)
            trial = assign_at(shift + step, temperature)
            slope, end_slope = step @ _gap(sides), step @ _gap(trial)
            rise = sum(new.dual_value - old.dual_value for new, old in zip(trial, sides, strict=True))
            # Concavity puts the rise between the two slopes. Outside them it is rounding noise.
            if not end_slope <= rise <= slope:
                rise = (slope + end_slope) / 2
            # An exact Newton step on a quadratic rises by half its slope. The closer to that, the less damping.
            if rise > 0.45 * slope:
                self.damping = max(self.damping / 4, _LEAST_DAMPING)
            elif rise < 0.2 * slope:
                # The damping that alone would have given this step. Much less than that would not shorten it.
                effective = slope * temperature / (step**2 @ (sides[0].mass + sides[1].mass) / 2)
                self.damping = min(max(self.damping, effective / 4) * (2 if rise > 0 else 6), 10)
            if rise > 0:
                shift = shift + step
                sides = trial
        return shift, sides

    def match(
        self,
        assign_at: Callable[[Array, float], Assignment],
        assignment: Assignment,
        masses: Array,
        temperature: float,
        tolerance: float,
    ) -> tuple[Array, Assignment]:
        """Balance one side against fixed `masses`."""
        fixed = replace(
            assignment, mass=masses, curvature=np.zeros_like(assignment.curvature), dual_value=0.0, kept=None
        )
        shift, (assignment, _) = self.balance(
            lambda shift, at: (assign_at(shift, at), replace(fixed, dual_value=float(shift @ masses))),
            (assignment, fixed),
            temperature,
            tolerance,
        )
        return shift, assignment

    def forecast(self, sides: BothSides, temperature: float) -> Array:
        """Return a step that is short enough to take without a check."""
        return _direction(sides, temperature, max(self.damping, _FIRST_DAMPING))


def mismatch(sides: BothSides) -> float:
    """Return the L1 distance between the masses that the two sides give to the states."""
    return float(np.abs(_gap(sides)).sum())


def _gap(sides: BothSides) -> Array:
    return sides[1].mass - sides[0].mass


def _direction(sides: BothSides, temperature: float, damping: float) -> Array:
    """Return Newton's step. With a damping of 2 and no curvature it would be Sinkhorn's."""
    gap = _gap(sides)
    log_ratio = np.log(sides[1].mass / sides[0].mass)
    apart = np.abs(log_ratio) > 1e-3
    log_mean = np.where(apart, gap / np.where(apart, log_ratio, 1), sides[0].mass)
    # The further a state's two masses are apart, the less its curvature says.
    regularisation = damping * (1 + np.minimum(log_ratio**2, 10)) * log_mean / temperature
    curvature = sides[0].curvature + sides[1].curvature + np.diag(regularisation)
    # Through torch, because numpy's threads would compete with torch's.
    return torch.linalg.solve_ex(torch.from_numpy(curvature), torch.from_numpy(gap)).result.numpy()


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


def seed_states(
    cells: list[Cells], coefficient: float, coordinates: CommonCoordinates, rank: int, rng: np.random.Generator
) -> tuple[States, FactoredGradient, float]:
    """Put the states on k-means++ centres of both sides together.

    Also return the largest variance within the states. Below about that temperature, states hold apart.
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
        # Each side's features, regressed on the common coordinates, give the centres in its own terms.
        slopes = (z * w[:, None]).T @ (features - origin) / (w @ z.square()).clamp(min=1e-30)[:, None]
        origins.append(to_host(origin))
        means.append(to_host(origin + centres @ slopes))
    # These potentials give each cell to its nearest centre.
    reduced_potentials = [
        to_host(centres.square().sum(1)) / 2 - coefficient * (means[side] * origins[1 - side]).sum(1) for side in SIDES
    ]
    masses = np.bincount(labels.numpy(), weights.numpy(), minlength=rank) + LEAST_MASS
    gradient = FactoredGradient(cells, coefficient, means)
    # With about as many states as cells there is no scatter left to measure.
    return (
        States(gradient, masses / masses.sum(), np.stack(reduced_potentials)),
        gradient,
        max(scatter, coordinates.spread / rank**2),
    )


# A quadratic objective can circle an optimum for ever. After this many steps without a better plan, it has arrived.
_PATIENCE = 8


@dataclass
class Run:
    """One solve. Changes of the objective are measured against its distance from the independent plan's."""

    transport: Transport
    tolerance: float
    max_iter: int
    history: History = field(default_factory=History)
    change: float = float("inf")
    converged: bool = False
    has_stalled: bool = False
    mass: float = 1.0
    objective: float = float("inf")
    largest_rise: float = 0.0  # of the objective in one step
    _improvement: float = 0.0
    _last: float = float("inf")
    _states: States | None = None

    def step(self, states: States, temperature: float, *, tolerance: float = MOST_MISMATCH, keep: bool = False) -> None:
        """Take one step and record it."""
        temperature = max(temperature, self.transport.epsilon)
        states.step(temperature, tolerance=tolerance, keep=keep)
        self._record(states, temperature)

    def _record(self, states: States, temperature: float) -> None:
        transport = self.transport
        before = self.objective
        divergences = [assignment.divergence for assignment in states.sides]
        self.mass, self.objective = transport.with_best_mass(states.value, divergences)
        # Per unit of mass, so that the test holds however little is transported.
        unit_objective = transport.per_unit_mass(self.mass, states.value, divergences)
        independent = transport.per_unit_mass(self.mass, transport.independent_value, [0, 0])
        improvement = max(abs(independent - unit_objective), temperature)
        # A braked step changes little, however far the optimum is.
        self.change = abs(unit_objective - self._last) / improvement / states.gradient.pace
        if self._states is states and self.objective - before > self.tolerance * improvement * self.mass:
            states.gradient.damp()
            self.largest_rise = max(self.largest_rise, self.objective - before)
        self._last = unit_objective
        self._states = states
        self._improvement = improvement * self.mass
        self.history.add(
            objective=self.objective,
            marginal_error=states.mismatch,
            temperature=temperature,
            n_cells=sum(len(assignment.cells) for assignment in states.sides),
        )

    def value_of(self, plan: LowRankPlan) -> float:
        """Return the objective of a plan at the run's mass."""
        return self.transport.value(plan.with_mass(self.mass))

    def descend(self, states: States, temperature: float) -> None:
        """Take two steps on a larger sample."""
        self.step(states, temperature, tolerance=ROUGH_ERROR)
        self.step(states, temperature, tolerance=ROUGH_ERROR)

    def settle(self, states: States, temperature: float) -> None:
        """Step on a sample until the objective stands still."""
        for _ in range(self.max_iter):
            if self.change <= self.tolerance:
                return
            self.step(states, temperature, tolerance=ROUGH_ERROR)

    def lift(self, states: States, temperature: float) -> None:
        """Finish on all the cells with states that have settled on a large sample."""
        temperature = max(temperature, self.transport.epsilon)
        change = self.change
        states.lift(temperature, tolerance=CLOSE_ERROR)
        self._record(states, temperature)
        self.change = change  # the difference between the sample and the whole says nothing
        self.converged = change <= self.tolerance and states.mismatch <= ROUGH_ERROR

    def finish(self, states: States, temperature: float) -> None:
        """Step until the objective stands still, or no longer falls. The last step keeps its factors."""
        is_exact = False
        best = float("inf")
        steps_since_best = 0
        for step in range(self.max_iter):
            is_exact = is_exact or step == self.max_iter - 1
            change_before = self.change
            self.step(states, temperature, tolerance=FINE_ERROR if is_exact else ROUGH_ERROR, keep=is_exact)
            steps_since_best = 0 if self.objective < best else steps_since_best + 1
            best = min(best, self.objective)
            if is_exact:
                is_near_best = self.objective <= best + self.tolerance * self._improvement
                self.has_stalled = steps_since_best >= _PATIENCE and is_near_best
                has_settled = self.change <= self.tolerance and states.mismatch <= ROUGH_ERROR
                self.converged = has_settled or self.has_stalled
                if self.converged:
                    return
            # The first step may be on other cells than the one before it, so its change says nothing.
            change = change_before if step == 0 else self.change
            is_exact = is_exact or change <= 2 * self.tolerance or steps_since_best >= _PATIENCE - 1

    def stop(self) -> Stop:
        """Say why the run ended."""
        if self.has_stalled:
            return Stop(True, f"no step of the last {_PATIENCE} lowered the objective")
        if self.converged:
            reason = f"the objective changed by less than {self.tolerance:g} of its gain over the independent plan"
            return Stop(True, reason)
        if self.change > self.tolerance:
            reason = f"the objective still changed by {self.change:.1e} of its gain"
        else:
            reason = "the two sides still disagreed on the states' masses"
        return Stop(False, f"{reason} at `max_iter` = {self.max_iter}", "max_iter")
