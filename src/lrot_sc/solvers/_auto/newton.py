"""Makes the two sides agree on the states' masses: damped Newton on a dual with one variable a state."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from lrot_sc._core.arrays import Array
from lrot_sc.numerics.scaling import ROUGH_ERROR
from lrot_sc.solvers._auto.cells import Assignment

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
# One that does had to move the potentials by very many temperatures. It is repeated at these multiples of the
# temperature, each from the last one's result.
_REHEATING = (4096, 1024, 256, 64, 16, 4, 1)


@dataclass
class Newton:
    """The variable is a shift, added to the first side's potentials and taken from the second's."""

    damping: float = 0.02

    def balance(
        self, assign_at: Callable[[Array, float], BothSides], sides: BothSides, temperature: float, tolerance: float
    ) -> tuple[Array, BothSides]:
        """Return a shift and its assignments. `assign_at` takes a shift and a temperature; `sides` is with no shift."""
        no_shift = np.zeros_like(sides[0].mass)
        shift, sides = self._search(assign_at, no_shift, sides, temperature, tolerance)
        if mismatch(sides) > MOST_MISMATCH:
            shift = no_shift
            tolerance = min(tolerance, ROUGH_ERROR)
            for warmer in temperature * np.array(_REHEATING):
                shift, sides = self._search(assign_at, shift, assign_at(shift, warmer), warmer, tolerance)
        return shift, sides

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
