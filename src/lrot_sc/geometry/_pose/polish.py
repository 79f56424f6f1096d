"""Improves poses by Gauss-Newton steps on the difference of two rasters."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.linalg import expm
from torch import Tensor

from lrot_sc._core.arrays import Array, to_host
from lrot_sc.geometry._pose.raster import Raster, information
from lrot_sc.geometry._transform import NEWTON_STEPS, turning_generators


@dataclass(frozen=True)
class Mismatch:
    """How the source's pixels differ from the target where they lie, to second order in their displacement."""

    weights: Tensor  # poses x pixels: the share in the overlap, from 0 to 1
    correlations: Tensor  # channels x poses
    force: Tensor  # axes x poses x pixels
    stiffness: Tensor  # axes x axes x poses x pixels


class Polisher:
    """Each step holds the overlap fixed. If it did not, the steps would pull the sections onto each other."""

    def __init__(self, source: Raster, target: Raster, *, pixels: int) -> None:
        self.places, self._values, self._mask = source.pixels(pixels)
        self._target = target
        self._images = target.stack(slopes=True)
        self.areas = [float(raster.mask.sum()) * raster.pixel**raster.mask.ndim for raster in (source, target)]

    def mismatch(self, moved: Tensor) -> Mismatch:
        """Compare the rasters with the source's pixels at `moved`: poses x pixels x axes."""
        found = self._target.read(self._images, moved)
        count = len(self._values)
        weights = found[0] * self._mask
        shares = weights / weights.sum(1, keepdim=True).clamp(min=1)
        ours, _ = _standardised(self._values[:, None], shares)
        theirs, spread = _standardised(found[1 : 1 + count], shares)
        correlations = (shares * ours * theirs).sum(2, keepdim=True).clamp(0, 1)
        slopes = found[1 + count :].unflatten(0, (-1, count)) / spread
        trusted = slopes * (correlations / (1 - 0.97 * correlations**2))
        force = (trusted * (ours - correlations * theirs)).sum(1)
        stiffness = ((trusted * correlations)[:, None] * slopes).sum(2)
        return Mismatch(weights, correlations[..., 0], force * weights, stiffness * weights)

    def polish(self, starts: list[Array], *, scaling: bool) -> list[tuple[float, Array]]:
        """Return a better pose near each start, with its score as the search defines it."""
        poses = np.array(starts)
        d = poses.shape[1] - 1
        pixel = self._target.pixel
        generators = np.array(turning_generators(d) + [np.eye(d)] * scaling)
        scores = np.zeros(len(poses))
        moving = np.arange(len(poses))
        for _ in range(NEWTON_STEPS):
            scores[moving], centres, forces, curvatures = self._linearised(poses[moving], generators)
            curvatures += (1e-4 * curvatures.trace(0, 1, 2) + 1e-12)[:, None, None] * np.eye(forces.shape[1])
            changes = np.linalg.solve(curvatures, forces[..., None])[..., 0]
            # Noise in the slopes adds to the curvature but not to the force, so the plain step falls short.
            changes *= np.minimum(1.5, 2 * pixel / (np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300))
            poses[moving, :d, d] -= centres
            poses[moving, :d] = expm(np.tensordot(changes[:, d:], generators, 1)) @ poses[moving, :d]
            poses[moving, :d, d] += centres + changes[:, :d]
            moving = moving[np.linalg.norm(changes, axis=1) >= 0.01 * pixel]
            if not len(moving):
                break
        scores *= np.sqrt(abs(np.linalg.det(poses)) * self.areas[0] / self.areas[1])
        return list(zip(scores.tolist(), poses, strict=True))

    def _linearised(self, poses: Array, generators: Array) -> tuple[Array, Array, Array, Array]:
        """Return each pose's score, its overlap's centre, and the force and curvature of shifts and turns about it."""
        d = poses.shape[1] - 1
        matrices, turns = (torch.from_numpy(array).to(self.places) for array in (poses, generators))
        moved = self.places @ matrices[:, :d, :d].mT + matrices[:, None, :d, d]
        found = self.mismatch(moved)
        overlaps = found.weights.sum(1, keepdim=True)
        scores = overlaps * information(found.correlations)[:, None] / self._mask.sum()
        centres = (found.weights[:, None] @ moved)[:, 0] / overlaps.clamp(min=1)

        # Motions x axes x poses x pixels: how far each pixel goes under a unit of each shift and turn.
        turning = torch.tensordot(turns, moved - centres[:, None], ([2], [2]))
        shifting = torch.eye(d, device=moved.device).to(moved)[..., None, None].expand(-1, *turning.shape[1:])
        motions = torch.cat([shifting, turning])
        forces = (motions * found.force).sum((1, 3)).T
        curvatures = (motions[:, None] * (motions[:, None] * found.stiffness).sum(2)).sum((2, 4)).flatten(0, 1).T
        # One transfer serves all, since each waits for the device.
        fetched = to_host(torch.cat([scores, centres, forces, curvatures], dim=1))
        score, centre, force, curvature = np.split(fetched, np.cumsum([1, d, len(motions)]), axis=1)
        return score[:, 0], centre, force, curvature.reshape(len(poses), len(motions), -1)


def _standardised(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    centred = values - (shares * values).sum(2, keepdim=True)
    spread = (shares * centred.square()).sum(2, keepdim=True).clamp(min=1e-3).sqrt()
    return centred / spread, spread
