"""Makes the two sides agree on the states' masses: damped Newton on a dual with one variable a state."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from lrot_sc._core.arrays import Array
from lrot_sc.solvers._auto.sweep import Sweep

Pair = tuple[Sweep, Sweep]

_MOST_TRIALS = 60
_LEAST_DAMPING = 1e-8
_OPENING_DAMPING = 1e-3
_UNCHECKED_DAMPING = 1e-2


@dataclass
class Newton:
    """The variable is a shift, added to the first side's potentials and taken from the second's."""

    damping: float = 0.02

    def balance(
        self, sweep_at: Callable[[Array], Pair], pair: Pair, temperature: float, tolerance: float
    ) -> tuple[Array, Pair]:
        """Start from `pair`, the sweeps with no shift. Return the last accepted shift and its sweeps."""
        shift = np.zeros_like(pair[0].mass)
        self.damping = max(self.damping, _OPENING_DAMPING)
        for _ in range(_MOST_TRIALS):
            if mismatch(pair) <= tolerance:
                break
            step = _direction(pair, temperature, self.damping)
            trial = sweep_at(shift + step)
            slope, end_slope = step @ _gap(pair), step @ _gap(trial)
            rise = sum(new.free_energy - old.free_energy for new, old in zip(trial, pair, strict=True))
            # Concavity puts the rise between the two slopes. Outside them it is rounding noise.
            if not end_slope <= rise <= slope:
                rise = (slope + end_slope) / 2
            if rise > 0.45 * slope:
                self.damping = max(self.damping / 4, _LEAST_DAMPING)
            elif rise < 0.2 * slope:
                # All that held the step back, curvature included: less damping than that would not shorten it.
                felt = slope * temperature / (step**2 @ (pair[0].mass + pair[1].mass) / 2)
                self.damping = min(max(self.damping, felt / 4) * (2 if rise > 0 else 6), 10)
            if rise > 0:
                shift, pair = shift + step, trial
        return shift, pair

    def match(
        self, sweep_at: Callable[[Array], Sweep], sweep: Sweep, masses: Array, temperature: float, tolerance: float
    ) -> tuple[Array, Sweep]:
        """Balance one side against fixed `masses`."""
        fixed = replace(sweep, mass=masses, curvature=np.zeros_like(sweep.curvature), free_energy=0.0, kept=None)
        shift, (sweep, _) = self.balance(
            lambda shift: (sweep_at(shift), replace(fixed, free_energy=float(shift @ masses))),
            (sweep, fixed),
            temperature,
            tolerance,
        )
        return shift, sweep

    def forecast(self, pair: Pair, temperature: float) -> Array:
        """Return a step that is short enough to take without a check."""
        return _direction(pair, temperature, max(self.damping, _UNCHECKED_DAMPING))


def mismatch(pair: Pair) -> float:
    """Return the L1 distance between the masses that the two sides give to the states."""
    return float(np.abs(_gap(pair)).sum())


def _gap(pair: Pair) -> Array:
    return pair[1].mass - pair[0].mass


def _direction(pair: Pair, temperature: float, damping: float) -> Array:
    """Return Newton's step. With a damping of 2 and no curvature it would be Sinkhorn's."""
    gap, log_ratio = _gap(pair), np.log(pair[1].mass / pair[0].mass)
    apart = np.abs(log_ratio) > 1e-3
    log_mean = np.where(apart, gap / np.where(apart, log_ratio, 1), pair[0].mass)
    # The further a state's two masses are apart, the less its curvature says.
    brake = damping * (1 + np.minimum(log_ratio**2, 10)) * log_mean / temperature
    curvature = pair[0].curvature + pair[1].curvature + np.diag(brake)
    # Through torch, because numpy's threads would compete with torch's.
    return torch.linalg.solve_ex(torch.from_numpy(curvature), torch.from_numpy(gap)).result.numpy()
