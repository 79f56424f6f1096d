"""A run of steps: its history, and when it stops."""

from dataclasses import dataclass, field
from typing import NamedTuple

from lrot_sc.ot.auto.newton import MAX_MISMATCH
from lrot_sc.ot.auto.states import LatentStates, SavedStates
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.scaling import CLOSE_ERROR, FINE_ERROR, ROUGH_ERROR
from lrot_sc.ot.solver import History, Stop

# A quadratic objective can oscillate around an optimum. A run ends after this many steps without a better plan.
_PATIENCE = 8
# A step that raises a linear objective by more than this share is undone. Smaller rises come from the sides' mismatch.
_MAX_RISE = 0.05


class _Checkpoint(NamedTuple):
    """A past step that a run can return to."""

    objective: float
    n_cells: int
    states: SavedStates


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
    _checkpoints: list[_Checkpoint] = field(default_factory=list)

    def step(
        self, states: LatentStates, temperature: float, *, tolerance: float = MAX_MISMATCH, keep: bool = False
    ) -> None:
        """Take one step and record it."""
        temperature = max(temperature, self.problem.epsilon)
        if self.problem.objective.degree == 1:
            self._descend(states, temperature, tolerance, keep)
            self._record(states, temperature)
            self._checkpoints.append(_Checkpoint(self.objective, states.n_cells, states.save()))
        else:
            states.step(temperature, tolerance=tolerance, keep=keep)
            self._record(states, temperature)

    def _descend(self, states: LatentStates, temperature: float, tolerance: float, keep: bool) -> None:
        """Lower a linear objective: by a full step, or by one at fixed masses if the full step is seen to raise it.

        While the sides' masses differ, the objective is an estimate that can be far too low. So a fall is believed only
        once the next step confirms it: a step is compared with the worse of the last two, and undone back to that one.
        """
        if not self._checkpoints:  # there is no objective yet to compare with
            states.step_at_fixed_masses(temperature, tolerance=tolerance, keep=keep)
            return
        states.step(temperature, tolerance=tolerance, keep=keep)
        self._checkpoints = [point for point in self._checkpoints[-2:] if point.n_cells == states.n_cells]
        if worse := max(self._checkpoints, key=lambda point: point.objective, default=None):
            _, objective = self.problem.with_best_mass(states.value, states.divergences)
            if objective > worse.objective + _MAX_RISE * abs(worse.objective):
                self._checkpoints = []
                states.restore(worse.states)
                states.step_at_fixed_masses(temperature, tolerance=tolerance, keep=keep)

    def _record(self, states: LatentStates, temperature: float) -> None:
        problem = self.problem
        before = self.objective
        value, divergences = states.value, states.divergences
        self.mass, self.objective = problem.with_best_mass(value, divergences)
        # Per unit of mass, so that the test holds however little is transported.
        unit_objective = problem.per_unit_mass(self.mass, value, divergences)
        independent = problem.per_unit_mass(self.mass, problem.independent_value, [0, 0])
        gain = max(abs(independent - unit_objective), temperature)
        # A shortened step changes little, however far the optimum is.
        self.change = abs(unit_objective - self._last_unit_objective) / gain / states.gradient.step_share
        if self.objective - before > self.tolerance * gain * self.mass:
            states.gradient.damp()
            self.largest_rise = max(self.largest_rise, self.objective - before)
        self._last_unit_objective = unit_objective
        self._gain = gain * self.mass
        self.history.add(
            objective=self.objective,
            marginal_error=states.mismatch,
            temperature=temperature,
            n_cells=states.n_cells,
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
