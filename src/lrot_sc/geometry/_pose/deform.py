"""Goes on from a pose to an affine map or a smooth warp."""

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks
from lrot_sc.geometry._pose.canvas import Canvas
from lrot_sc.geometry._pose.polish import STEPS, Polisher
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Basis, Transform

_BUMPS = 40
# How large a displacement is expected from one affine term and from one Gaussian, in radii of the section.
_AFFINE_SPREAD = 0.1
_BUMP_SPREAD = 0.02


def deformed(source: Section, target: Section, *, warp: bool) -> Array:
    """Return where the cells of a source that already lies on the target go when their patterns are made to agree."""
    canvas = Canvas((source, target), (target, target), [target.radius] * 2)
    d = canvas.dimensions
    basis = Basis.on(canvas.points[0][:: len(canvas.points[0]) // 5000 + 1], _BUMPS if warp else 0)
    precision = np.tile(np.repeat([_AFFINE_SPREAD, _BUMP_SPREAD], [d + 1, len(basis.anchors)]) ** -2, d)
    fit = np.zeros((d, len(precision) // d))
    for pixel in np.geomspace(max(canvas.size / 16, canvas.finest), canvas.finest, 3):
        polisher = Polisher(*canvas.rasters(pixel), pixels=5000)
        design = basis(polisher.places)
        # Pixels within one blur of each other are one observation.
        evidence = min(1, polisher.areas[0] / (2 * np.sqrt(np.pi) * canvas.blur(pixel)) ** d / len(design))
        for _ in range(STEPS):
            if (found := polisher.mismatch(polisher.places + design @ fit.T)) is None:
                break
            curvature = np.block([[(design.T * found.stiffness[:, a, b]) @ design for b in range(d)] for a in range(d)])
            force = evidence * (found.force.T @ design).ravel() - precision * fit.ravel()
            change = np.linalg.solve(evidence * curvature + np.diag(precision), force).reshape(fit.shape)
            furthest = np.abs(design @ change.T).max()
            fit += change * min(1.5, 2 * pixel / (furthest + 1e-300))
            if furthest < 0.03 * pixel:
                break
    points = Transform(canvas.frames[0])(source.points)
    for rows in blocks(len(points), 24 * fit.shape[1]):
        points[rows, :d] += basis(points[rows, :d]) @ fit.T
    return Transform(np.linalg.inv(canvas.frames[0]))(points)
