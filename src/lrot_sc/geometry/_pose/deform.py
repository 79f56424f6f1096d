"""Goes on from a pose to an affine map or a smooth warp."""

from dataclasses import dataclass

import numpy as np
import torch

from lrot_sc._core.arrays import Array, to_host
from lrot_sc._core.memory import blocks
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import SAMPLE_SIZE
from lrot_sc.geometry._pose.canvas import Canvas
from lrot_sc.geometry._pose.polish import Polisher
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import NEWTON_STEPS, Basis, Transform


@dataclass(frozen=True)
class Deformation:
    """A displacement that is affine plus a sum of Gaussians, with a normal prior on each coefficient."""

    n_bumps: int = 40
    # How large a displacement is expected from one affine term and from one Gaussian, in radii of the section.
    affine_spread: float = 0.1
    bump_spread: float = 0.02

    def moved(self, source: Section, target: Section) -> Array:
        """Return where the cells of a source that lies on the target go when their patterns are made to agree."""
        canvas = Canvas((source, target), (target, target), [target.radius] * 2)
        d = canvas.dimensions
        basis = Basis.on(canvas.points[0][sampled_rows(len(canvas.points[0]), SAMPLE_SIZE)], self.n_bumps)
        precision = np.tile(np.repeat([self.affine_spread, self.bump_spread], [d + 1, len(basis.anchors)]) ** -2, d)
        fit = np.zeros((d, len(precision) // d))
        for pixel in np.geomspace(max(canvas.size / 16, canvas.finest), canvas.finest, 3):
            polisher = Polisher(*canvas.rasters(pixel), pixels=SAMPLE_SIZE)
            places = to_host(polisher.places)
            design = basis(places)
            # Pixels within one blur of each other are one observation.
            evidence = min(1, polisher.areas[0] / (2 * np.sqrt(np.pi) * canvas.blur(pixel)) ** d / len(design))
            for _ in range(NEWTON_STEPS):
                found = polisher.mismatch(torch.from_numpy(places + design @ fit.T).to(polisher.places)[None])
                curvature = np.block(
                    [[(design.T * entry[0]) @ design for entry in row] for row in to_host(found.stiffness)]
                )
                force = evidence * (to_host(found.force[:, 0]) @ design).ravel() - precision * fit.ravel()
                change = np.linalg.solve(evidence * curvature + np.diag(precision), force).reshape(fit.shape)
                furthest = np.abs(design @ change.T).max()
                fit += change * min(1.5, 2 * pixel / (furthest + 1e-300))
                if furthest < 0.03 * pixel:
                    break
        points = Transform(canvas.frames[0])(source.points)
        for rows in blocks(len(points), 24 * fit.shape[1]):
            points[rows, :d] += basis(points[rows, :d]) @ fit.T
        return Transform(np.linalg.inv(canvas.frames[0]))(points)
