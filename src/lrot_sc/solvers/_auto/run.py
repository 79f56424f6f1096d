"""Drives the engine, keeps its history and decides when it is done."""

from __future__ import annotations

from dataclasses import dataclass, field

from lrot_sc.solvers._auto.engine import Engine
from lrot_sc.solvers._solver import History
from lrot_sc.solvers._transport import Transport

# How closely the two sides must agree on the states' masses: while the states still move, and at the end.
_ROUGH, _CLOSE, _EXACT = 0.05, 0.01, 2e-4
_LIFTED = 1.5e-3  # where each pass is dear; half of the mismatch goes astray
_TOLERATED_MISMATCH = 0.01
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
    wandered: bool = False
    mass: float = 1.0
    objective: float = float("inf")
    _gain: float = 0.0
    _last: float = float("inf")
    _engine: Engine | None = None

    def step(self, engine: Engine, temperature: float, *, tolerance: float = _ROUGH, keep: bool = False) -> None:
        """Take one step and record it."""
        temperature = max(temperature, self.transport.epsilon)
        engine.step(temperature, tolerance=tolerance, keep=keep)
        self._record(engine, temperature)

    def _record(self, engine: Engine, temperature: float) -> None:
        transport, before = self.transport, self.objective
        self.mass, self.objective = transport.with_best_mass(engine.value, [sweep.divergence for sweep in engine.pair])
        # Per unit of mass, so that the test holds however little is transported.
        unit_objective = transport.per_unit_mass(self.mass, engine.value, [sweep.divergence for sweep in engine.pair])
        gain = max(
            abs(transport.independent_value * self.mass ** (transport.objective.degree - 1) - unit_objective),
            temperature,
        )
        self.change = abs(unit_objective - self._last) / gain
        if self._engine is engine and self.objective - before > self.tolerance * gain * self.mass:
            engine.landscape.slow_down()
        self._last, self._engine, self._gain = unit_objective, engine, gain * self.mass
        self.history.add(
            objective=self.objective,
            marginal_error=engine.mismatch,
            temperature=temperature,
            n_cells=sum(len(sweep.cells) for sweep in engine.pair),
        )

    def descend(self, engine: Engine, temperature: float) -> None:
        """Take two steps on a larger sample."""
        self.step(engine, temperature, tolerance=_CLOSE)
        self.step(engine, temperature, tolerance=_CLOSE)

    def settle(self, engine: Engine, temperature: float) -> None:
        """Step on a sample until the objective stands still."""
        for _ in range(self.max_iter):
            if self.change <= self.tolerance:
                return
            self.step(engine, temperature, tolerance=_CLOSE)

    def lift(self, engine: Engine, temperature: float) -> None:
        """Finish on all the cells with states that have settled on a large sample."""
        temperature, change = max(temperature, self.transport.epsilon), self.change
        engine.lift(temperature, tolerance=_LIFTED)
        self._record(engine, temperature)
        self.change = change  # the difference between the sample and the whole says nothing
        self.converged = change <= self.tolerance and engine.mismatch <= _TOLERATED_MISMATCH

    def finish(self, engine: Engine, temperature: float) -> None:
        """Step until the objective stands still, or no longer falls. The last step keeps its factors."""
        exact, best, since_best = False, float("inf"), 0
        for steps_left in reversed(range(self.max_iter)):
            exact = exact or not steps_left
            opening, change_before = steps_left == self.max_iter - 1, self.change
            self.step(engine, temperature, tolerance=_EXACT if exact else _CLOSE, keep=exact)
            self.converged = exact and self.change <= self.tolerance and engine.mismatch <= _TOLERATED_MISMATCH
            best, since_best = (self.objective, 0) if self.objective < best else (best, since_best + 1)
            # A plan that wanders about an optimum ends at a step that is nearly as good as its best.
            self.wandered = exact and since_best >= _PATIENCE and self.objective <= best + self.tolerance * self._gain
            if self.converged or self.wandered:
                self.converged = True
                return
            # The opening step may be on other cells than the one before it, so its change says nothing.
            exact = (
                exact
                or (change_before if opening else self.change) <= 2 * self.tolerance
                or since_best >= _PATIENCE - 1
            )

    def stop_reason(self) -> str:
        """Say why `finish` ended."""
        if self.wandered:
            return f"no step of the last {_PATIENCE} lowered the objective"
        if self.converged:
            return f"the objective changed by less than {self.tolerance:g} of its gain over the independent plan"
        if self.change > self.tolerance:
            return f"the objective still changed by {self.change:.1e} of its gain at `max_iter` = {self.max_iter}"
        return f"the two sides still disagreed on the states' masses at `max_iter` = {self.max_iter}"
