"""Improves a pose by Gauss-Newton steps on the difference of two rasters."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

from lrot_sc._core.arrays import Array
from lrot_sc.geometry._pose.raster import Raster, information
from lrot_sc.geometry._transform import Transform, homogeneous, turning_generators

STEPS = 15  # a step moves two pixels at most, so this reaches well beyond the search's error


@dataclass(frozen=True)
class Mismatch:
    """How the source's pixels differ from the target where they lie, to second order in their displacement."""

    weights: Array  # each pixel's share in the overlap, from 0 to 1
    correlations: Array
    force: Array  # pixels x axes
    stiffness: Array  # pixels x axes x axes


class Polisher:
    """Each step holds the overlap fixed. If it did not, the steps would pull the sections onto each other."""

    def __init__(self, source: Raster, target: Raster, *, pixels: int) -> None:
        self.places, self._values, self._mask = source.pixels(pixels)
        self._target = target
        self._images = target.stack(slopes=True)
        self.areas = [raster.mask.sum() * raster.pixel**raster.mask.ndim for raster in (source, target)]

    def mismatch(self, moved: Array) -> Mismatch | None:
        """Compare the rasters with the source's pixels at `moved`; None if they do not overlap."""
        found = self._target.read(self._images, moved)
        count = self._values.shape[1]
        weights = found[0] * self._mask
        if weights.sum() < 1:
            return None
        shares = weights / weights.sum()
        (ours, _) = _standardised(self._values, shares)
        (theirs, spread) = _standardised(found[1 : 1 + count].T, shares)
        correlations = np.clip(shares @ (ours * theirs), 0, 1)
        slopes = found[1 + count :].reshape(moved.shape[1], count, -1) / spread[:, None]
        trusted = slopes * (correlations / (1 - 0.97 * correlations**2))[:, None] * weights
        force = np.einsum("acp,pc->pa", trusted, ours - correlations * theirs)
        return Mismatch(
            weights, correlations, force, np.einsum("acp,bcp->pab", trusted * correlations[:, None], slopes)
        )

    def polish(self, pose: Array, *, scaling: bool) -> tuple[float, Array]:
        """Return a nearby better pose, with its score as the search defines it."""
        d = len(pose) - 1
        pixel = self._target.pixel
        generators = turning_generators(d) + [np.eye(d)] * scaling
        for _ in range(STEPS):
            moved = Transform(pose)(self.places)
            if (found := self.mismatch(moved)) is None:
                return 0.0, pose
            centre = np.average(moved, 0, found.weights)
            turning = np.stack([(moved - centre) @ generator.T for generator in generators], axis=2)
            motions = np.concatenate([np.broadcast_to(np.eye(d), (len(moved), d, d)), turning], axis=2)
            curvature = np.einsum("pai,paj->ij", motions, found.stiffness @ motions)
            curvature += (1e-4 * curvature.trace() + 1e-12) * np.eye(len(curvature))
            change = np.linalg.solve(curvature, np.einsum("pai,pa->i", motions, found.force))
            # Noise in the slopes adds to the curvature but not to the force, so the plain step falls short.
            change *= min(1.5, 2 * pixel / (np.linalg.norm(change) + 1e-300))
            linear = expm(np.tensordot(change[d:], generators, 1))
            pose = homogeneous(linear, centre - linear @ centre + change[:d]) @ pose
            if np.linalg.norm(change) < 0.01 * pixel:
                break
        area_ratio = abs(np.linalg.det(pose)) * self.areas[0] / self.areas[1]
        assert found is not None
        overlap = found.weights.sum() / self._mask.sum()
        return float(overlap * np.sqrt(area_ratio) * information(found.correlations, 0)), pose


def _standardised(values: Array, weights: Array) -> tuple[Array, Array]:
    centred = values - weights @ values
    spread = np.sqrt(np.maximum(weights @ centred**2, 1e-3))
    return centred / spread, spread
