"""Newton's method on the states' potentials, which makes both sides agree on the states' masses."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from lrot_sc._utils.arrays import Array
from lrot_sc.ot.auto.cells import Assignment
from lrot_sc.ot.scaling import ROUGH_ERROR

BothSides = tuple[Assignment, Assignment]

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
MAX_MISMATCH = 0.1
# A search that ends above that had to move the potentials by very many temperatures. It is repeated at these multiples
# of the temperature, each from the last result, as in the epsilon-scaling of Sinkhorn's algorithm.
_TEMPERATURE_SCALING = (4096, 1024, 256, 64, 16, 4, 1)


@dataclass
class Newton:
    """Damped Newton's method on the dual, which makes both sides give the same masses to the states.

    The variable is a shift, which is added to the first side's potentials and subtracted from the second's.
    """

    damping: float = _INITIAL_DAMPING

    def balance(
        self, assign_at: Callable[[Array, float], BothSides], sides: BothSides, temperature: float, tolerance: float
    ) -> tuple[Array, BothSides]:
        """Return a shift and its assignments. `assign_at` takes a shift and a temperature, and gave `sides` at 0."""
        no_shift = np.zeros_like(sides[0].mass)
        shift, sides = self._search(assign_at, no_shift, sides, temperature, tolerance)
        if mismatch_of(sides) > MAX_MISMATCH:
            shift, tolerance = no_shift, min(tolerance, ROUGH_ERROR)
            for higher in temperature * np.array(_TEMPERATURE_SCALING):
                shift, sides = self._search(assign_at, shift, assign_at(shift, higher), higher, tolerance)
        return shift, sides

    def _search(
        self,
        assign_at: Callable[[Array, float], BothSides],
        shift: Array,
        sides: BothSides,
        temperature: float,
        tolerance: float,
    ) -> tuple[Array, BothSides]:
        self.damping = max(self.damping, _RESTART_DAMPING)
        for _ in range(_MAX_NEWTON_STEPS):
            if mismatch_of(sides) <= tolerance:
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
        assign: Callable[[Array, float], Assignment],
        start: Array,
        masses: Array,
        temperature: float,
        tolerance: float,
    ) -> tuple[Array, Assignment]:
        """Balance one side against fixed `masses`. `assign` takes a potential and a temperature.

        Return the shift from the potential `start`, and its assignment.
        """
        assignment = assign(start, temperature)
        fixed = replace(
            assignment, mass=masses, curvature=np.zeros_like(assignment.curvature), dual_value=0.0, kept=None
        )
        shift, (assignment, _) = self.balance(
            lambda shift, at: (assign(start + shift, at), replace(fixed, dual_value=float(shift @ masses))),
            (assignment, fixed),
            temperature,
            tolerance,
        )
        return shift, assignment

    def extrapolate(self, sides: BothSides, temperature: float) -> Array:
        """Return one more step, short enough to take without evaluating it."""
        return _newton_step(sides, temperature, max(self.damping, _RESTART_DAMPING))


def mismatch_of(sides: BothSides) -> float:
    """Return the L1 distance between the masses that the two sides give to the states."""
    return float(np.abs(_mass_difference(sides)).sum())


def _mass_difference(sides: BothSides) -> Array:
    return sides[1].mass - sides[0].mass


def _newton_step(sides: BothSides, temperature: float, damping: float) -> Array:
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
