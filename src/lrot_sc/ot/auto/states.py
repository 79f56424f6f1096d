"""The latent states: their initialisation, the step that assigns both sides to them, and a run of such steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.kmeans import group_means, seed_labels
from lrot_sc.ot.auto.cells import Assignment, Cells, Side
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.scaling import CLOSE_ERROR, FINE_ERROR, ROUGH_ERROR, with_marginals
from lrot_sc.ot.solver import History, Stop
from lrot_sc.ot.starts import CommonCoordinates

_BothSides = tuple[Assignment, Assignment]

# This only ends a search that rounding keeps from its tolerance.
_MAX_NEWTON_STEPS = 60
# Newton's steps are damped as in the Levenberg-Marquardt method.
_INITIAL_DAMPING = 0.02
_MAX_DAMPING = 10
# Adding one number to all potentials changes nothing, so without damping the system would be singular.
_MIN_DAMPING = 1e-8
# Each search starts with at least this much, because the states have moved since the last. With less, it diverges
# where clusters lie far apart.
_RESTART_DAMPING = 1e-3
# An exact Newton step on a quadratic gains half of what its slope predicts. A step that gains more than the first share
# lowers the damping, and one that gains less than the second raises it.
_GOOD_GAIN = 0.45
_POOR_GAIN = 0.2
# The factors by which the damping then changes: after a good step, a poor one, and one that is rejected.
_DAMPING_DECAY = 0.25
_DAMPING_GROWTH = 2
_DAMPING_GROWTH_ON_REJECTION = 6
# With a larger L1 mismatch between the two sides' masses, the barycentres are unreliable.
_MAX_MISMATCH = 0.1
# A search that ends above that had to move the potentials by very many temperatures. It is repeated at these multiples
# of the temperature, each from the last result, as in the epsilon-scaling of Sinkhorn's algorithm.
_TEMPERATURE_SCALING = (4096, 1024, 256, 64, 16, 4, 1)

SIDES = (0, 1)
# A sample has this many cells for each state, so that rare populations have a chance to be drawn.
SAMPLED_CELLS_PER_STATE = 100
# An empty state keeps this much mass, so that its logarithm is finite and it can fill again.
_MIN_MASS = 1e-9

# A quadratic objective can oscillate around an optimum. A run ends after this many steps without a better plan.
_PATIENCE = 8


@dataclass
class Newton:
    """Damped Newton's method on the dual, which makes both sides give the same masses to the states.

    The variable is a shift, which is added to the first side's potentials and subtracted from the second's.
    """

    damping: float = _INITIAL_DAMPING

    def balance(
        self, assign_at: Callable[[Array, float], _BothSides], sides: _BothSides, temperature: float, tolerance: float
    ) -> tuple[Array, _BothSides]:
        """Return a shift and its assignments. `assign_at` takes a shift and a temperature, and gave `sides` at 0."""
        no_shift = np.zeros_like(sides[0].mass)
        shift, sides = self._search(assign_at, no_shift, sides, temperature, tolerance)
        if _mismatch(sides) > _MAX_MISMATCH:
            shift, tolerance = no_shift, min(tolerance, ROUGH_ERROR)
            for higher in temperature * np.array(_TEMPERATURE_SCALING):
                shift, sides = self._search(assign_at, shift, assign_at(shift, higher), higher, tolerance)
        return shift, sides

    def _search(
        self,
        assign_at: Callable[[Array, float], _BothSides],
        shift: Array,
        sides: _BothSides,
        temperature: float,
        tolerance: float,
    ) -> tuple[Array, _BothSides]:
        self.damping = max(self.damping, _RESTART_DAMPING)
        for _ in range(_MAX_NEWTON_STEPS):
            if _mismatch(sides) <= tolerance:
                break
            step = _newton_step(sides, temperature, self.damping)
            trial = assign_at(shift + step, temperature)
            slope, end_slope = step @ _mass_difference(sides), step @ _mass_difference(trial)
            rise = sum(new.dual_value - old.dual_value for new, old in zip(trial, sides, strict=True))
            # Concavity puts the rise between the two slopes. Outside them it is rounding noise.
            if not end_slope <= rise <= slope:
                rise = (slope + end_slope) / 2
            if rise > _GOOD_GAIN * slope:
                self.damping = max(self.damping * _DAMPING_DECAY, _MIN_DAMPING)
            elif rise < _POOR_GAIN * slope:
                # The damping that alone would have given this step. Much less than that would not shorten it.
                effective = slope * temperature / (step**2 @ (sides[0].mass + sides[1].mass) / 2)
                growth = _DAMPING_GROWTH if rise > 0 else _DAMPING_GROWTH_ON_REJECTION
                self.damping = min(max(self.damping, effective * _DAMPING_DECAY) * growth, _MAX_DAMPING)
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

    def extrapolate(self, sides: _BothSides, temperature: float) -> Array:
        """Return one more step, short enough to take without evaluating it."""
        return _newton_step(sides, temperature, max(self.damping, _RESTART_DAMPING))


def _mismatch(sides: _BothSides) -> float:
    """Return the L1 distance between the masses that the two sides give to the states."""
    return float(np.abs(_mass_difference(sides)).sum())


def _mass_difference(sides: _BothSides) -> Array:
    return sides[1].mass - sides[0].mass


def _newton_step(sides: _BothSides, temperature: float, damping: float) -> Array:
    """Return Newton's step. With a damping of 2 and no curvature it would be Sinkhorn's."""
    difference = _mass_difference(sides)
    log_ratio = np.log(sides[1].mass / sides[0].mass)
    # The logarithmic mean of the two masses, with its limit where they are nearly equal.
    apart = np.abs(log_ratio) > 1e-3
    log_mean = np.where(apart, difference / np.where(apart, log_ratio, 1), sides[0].mass)
    # The further a state's two masses are apart, the less reliable its curvature is.
    regularisation = damping * (1 + np.minimum(log_ratio**2, 10)) * log_mean / temperature
    curvature = sides[0].curvature + sides[1].curvature + np.diag(regularisation)
    # Through torch, because numpy's threads would compete with torch's.
    return torch.linalg.solve_ex(torch.from_numpy(curvature), torch.from_numpy(difference)).result.numpy()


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
        """Take shorter steps, because the objective rose. A linear objective rises only by noise, and ignores this."""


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
    sides: _BothSides = field(init=False)
    _newton: Newton = field(default_factory=Newton)

    def step(self, temperature: float, *, tolerance: float, keep: bool = False) -> None:
        """Assign the sources, then the targets, then shift the potentials until the sides agree to `tolerance`."""
        gradient = self.gradient
        if hasattr(self, "sides"):
            del self.sides  # frees the last factors before the next are made
        keep = keep or gradient.needs_factors

        assign_sources = self._assigner(0, keep)
        start = (gradient.mean_costs(0) + self.reduced_potentials[0] - self.reduced_potentials[1]) / 2
        shift, sources = self._newton.match(
            lambda shift, at: assign_sources(start + shift, at),
            assign_sources(start, temperature),
            self.masses,
            temperature,
            _MAX_MISMATCH,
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

        shift += self._newton.extrapolate(self.sides, temperature)
        for side, potential in enumerate((source_potential + shift, target_potential - shift)):
            gradient.accept(side, self.sides[side])
            self.reduced_potentials[side] = potential - gradient.mean_costs(side)
        self._average_masses()

    def lift(self, temperature: float, *, tolerance: float) -> None:
        """Assign new cells to the states where they are, until the sides' masses agree to `tolerance`."""
        gradient = self.gradient
        sources, source_slopes = gradient.costs_of(0)
        targets, target_slopes = gradient.costs_of(1)
        potentials = [gradient.mean_costs(side) + self.reduced_potentials[side] for side in SIDES]
        least_mismatch = np.inf

        def assign_at(shift: Array, temperature: float) -> _BothSides:
            nonlocal least_mismatch
            # Only the last pass should spend time on storing the factors, and after a small mismatch one more will do.
            keep = least_mismatch <= ROUGH_ERROR
            prior = temperature * np.log(self.masses)
            sides = (
                sources.assign(source_slopes, potentials[0] + prior + shift, temperature, keep=keep),
                targets.assign(target_slopes, potentials[1] + prior - shift, temperature, keep=keep),
            )
            least_mismatch = min(least_mismatch, _mismatch(sides))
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
        return _mismatch(self.sides)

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


@dataclass
class AutoRun:
    """The history and the stopping tests of one solve.

    `change` is the last step's change of the objective, as a share of its gain over the independent plan.
    """

    problem: OTProblem
    tolerance: float
    max_iter: int
    history: History = field(default_factory=History)
    change: float = float("inf")
    converged: bool = False
    has_stalled: bool = False
    mass: float = 1.0
    objective: float = float("inf")
    largest_rise: float = 0.0  # of the objective in one step
    _gain: float = 0.0
    _last_unit_objective: float = float("inf")
    _last_states: LatentStates | None = None

    def step(
        self, states: LatentStates, temperature: float, *, tolerance: float = _MAX_MISMATCH, keep: bool = False
    ) -> None:
        """Take one step and record it."""
        temperature = max(temperature, self.problem.epsilon)
        states.step(temperature, tolerance=tolerance, keep=keep)
        self._record(states, temperature)

    def _record(self, states: LatentStates, temperature: float) -> None:
        problem = self.problem
        before = self.objective
        divergences = [assignment.divergence for assignment in states.sides]
        self.mass, self.objective = problem.with_best_mass(states.value, divergences)
        # Per unit of mass, so that the test holds however little is transported.
        unit_objective = problem.per_unit_mass(self.mass, states.value, divergences)
        independent = problem.per_unit_mass(self.mass, problem.independent_value, [0, 0])
        gain = max(abs(independent - unit_objective), temperature)
        # A shortened step changes little, however far the optimum is.
        self.change = abs(unit_objective - self._last_unit_objective) / gain / states.gradient.step_share
        if self._last_states is states and self.objective - before > self.tolerance * gain * self.mass:
            states.gradient.damp()
            self.largest_rise = max(self.largest_rise, self.objective - before)
        self._last_unit_objective = unit_objective
        self._last_states = states
        self._gain = gain * self.mass
        self.history.add(
            objective=self.objective,
            marginal_error=states.mismatch,
            temperature=temperature,
            n_cells=sum(len(assignment.cells) for assignment in states.sides),
        )

    def value_of(self, plan: LowRankPlan) -> float:
        """Return the objective of a plan at the run's mass."""
        return self.problem.value(plan.with_mass(self.mass))

    def adapt(self, states: LatentStates, temperature: float) -> None:
        """Take two steps, which adapt the states to new cells or a new gradient."""
        self.step(states, temperature, tolerance=ROUGH_ERROR)
        self.step(states, temperature, tolerance=ROUGH_ERROR)

    def converge_on_sample(self, states: LatentStates, temperature: float) -> None:
        """Step on a sample until the objective has converged."""
        for _ in range(self.max_iter):
            if self.change <= self.tolerance:
                return
            self.step(states, temperature, tolerance=ROUGH_ERROR)

    def lift(self, states: LatentStates, temperature: float) -> None:
        """Finish on all the cells with states that have settled on a large sample."""
        temperature = max(temperature, self.problem.epsilon)
        change = self.change
        states.lift(temperature, tolerance=CLOSE_ERROR)
        self._record(states, temperature)
        self.change = change  # the difference between the sample and the whole says nothing
        self.converged = change <= self.tolerance and states.mismatch <= ROUGH_ERROR

    def finish(self, states: LatentStates, temperature: float) -> None:
        """Step until the objective has converged, or no longer falls. The last step keeps its factors."""
        is_final = False
        best = float("inf")
        steps_since_best = 0
        for step in range(self.max_iter):
            is_final = is_final or step == self.max_iter - 1
            change_before = self.change
            self.step(states, temperature, tolerance=FINE_ERROR if is_final else ROUGH_ERROR, keep=is_final)
            steps_since_best = 0 if self.objective < best else steps_since_best + 1
            best = min(best, self.objective)
            if is_final:
                is_near_best = self.objective <= best + self.tolerance * self._gain
                self.has_stalled = steps_since_best >= _PATIENCE and is_near_best
                has_settled = self.change <= self.tolerance and states.mismatch <= ROUGH_ERROR
                self.converged = has_settled or self.has_stalled
                if self.converged:
                    return
            # The first step may be on other cells than the one before it, so its change says nothing.
            change = change_before if step == 0 else self.change
            is_final = is_final or change <= 2 * self.tolerance or steps_since_best >= _PATIENCE - 1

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
