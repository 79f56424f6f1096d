"""Takes the steps of a solve, keeps their history and decides when it is done."""

from dataclasses import dataclass, field

from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.numerics.scaling import CLOSE_ERROR, FINE_ERROR, ROUGH_ERROR
from lrot_sc.solvers._auto.newton import MOST_MISMATCH
from lrot_sc.solvers._auto.states import States
from lrot_sc.solvers._shared.solver import History, Stop
from lrot_sc.solvers._shared.transport import Transport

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
