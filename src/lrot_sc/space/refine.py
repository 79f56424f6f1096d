"""Fits a pose or a warp to the plan's partners and to any landmarks, and finds the plan again, until both settle."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm
from scipy.optimize import minimize

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.sizes import SAMPLE_SIZE
from lrot_sc.space.partners import Partners
from lrot_sc.space.section import Section, at_one_resolution
from lrot_sc.space.transform import RadialBasis, Transform, homogeneous, rotation_generators

# A cell finds partners within about one spacing. So a map is fitted to few large spots first, and then to more.
POSE_SPOTS = (500, SAMPLE_SIZE)
_WARP_SPOTS = (150, 500, SAMPLE_SIZE)
# The most plans at each of these resolutions, and the most steps of L-BFGS on each plan.
_MAX_ROUNDS = 6
_MAX_ITER = 20
# L-BFGS stops at this gradient for each cell, which is about where float32 no longer shows a gain.
_GRADIENT_NOISE = 3e-5
# The map has settled if a round moves the cells by this share of their spacing.
_SETTLED = 0.05
# Each cell's evidence has about this curvature, in spacings. It only scales the steps of L-BFGS.
_CURVATURE = 0.1
# A warp may shrink an area to this share, and no further, so that it cannot fold.
_LEAST_AREA = 0.1
# That is tested on a grid of about so many points, several to the width of a Gaussian.
_GRID_POINTS = 2000


def shared_landmarks(source: Section, target: Section) -> tuple[Array, Array]:
    """Return the landmarks that both sections have."""
    if source.landmarks is None or target.landmarks is None:
        return source.points[:0], target.points[:0]
    is_shared = np.isfinite(source.landmarks + target.landmarks).all(1)
    return source.landmarks[is_shared], target.landmarks[is_shared]


@dataclass(frozen=True, kw_only=True)
class MapFit:
    """Raises the evidence of `Partners`, less the squared errors of the landmarks."""

    landmark_error: float  # the standard deviation of a landmark, in radii of the target
    outlines: bool = True  # whether they count where the sections overlap whole

    def pose(
        self, source: Section, target: Section, matrix: Array, *, scaling: bool, spots: tuple[int, ...] = POSE_SPOTS
    ) -> Array:
        """Return the best similarity near `matrix`."""
        d = source.points.shape[1]
        generators = np.array(rotation_generators(d) + [np.eye(d)] * scaling)
        for pair in _resolutions(source, target, matrix, spots):
            points = np.r_[pair[0].points, shared_landmarks(*pair)[0]]
            for _ in range(_MAX_ROUNDS):
                pose = Transform(matrix)
                moved, centre, radius = pose(points), pose(source.centre), pose.scale * source.radius
                shifts = np.broadcast_to(np.eye(d)[:, None], (d, *moved.shape))
                motions = np.concatenate([shifts, (moved - centre) / radius @ generators.mT])
                design = radius * motions.reshape(len(motions), -1).T
                # A weak prior holds what neither the pattern nor the outline determines.
                change = radius * self._step(*pair, pose.scale, moved, design, np.zeros((len(motions), 1)))[:, 0]
                linear = expm(np.tensordot(change[d:], generators, 1) / radius)
                matrix = homogeneous(linear, centre - linear @ centre + change[:d]) @ matrix
                if np.linalg.norm(change) < _SETTLED * _spacing(*pair, pose.scale):
                    break
        return matrix

    def warp(self, source: Section, target: Section, matrix: Array, deformation: Deformation) -> Transform:
        """Return a pose plus the most probable deformation that does not fold the section."""
        pose = Transform(matrix)
        d = source.points.shape[1]
        cells = source.pooled(SAMPLE_SIZE).points
        basis = RadialBasis.on(cells, deformation.n_bumps)
        stds = np.repeat([deformation.affine_std, deformation.bump_std], [d + 1, len(basis.anchors)])
        stds *= pose.scale * source.radius
        derivatives = _derivatives(basis, cells) * stds
        coefficients = np.zeros((len(stds), d))  # in their prior standard deviations
        for pair in _resolutions(source, target, matrix, _WARP_SPOTS):
            points = np.r_[pair[0].points, shared_landmarks(*pair)[0]]
            design = basis(points) * stds
            for _ in range(_MAX_ROUNDS):
                change = self._step(*pair, pose.scale, pose(points) + design @ coefficients, design, coefficients)
                while _least_area(matrix, derivatives @ (coefficients + change)) < _LEAST_AREA:
                    change /= 2
                coefficients += change
                if np.square(design @ change).sum(1).mean() < (_SETTLED * _spacing(*pair, pose.scale)) ** 2:
                    break
        return basis.added_to(matrix, stds[:, None] * coefficients)

    def _step(self, source: Section, target: Section, scale: float, moved: Array, design: Array, start: Array) -> Array:
        """Find the plan, and return the best change of some coefficients that have a standard normal prior.

        `moved` holds the source's cells and then its landmarks. A change moves them by `design @ change`.
        """
        n = len(source.points)
        partners = Partners(source, target, moved[:n], scale)
        landmarks = shared_landmarks(source, target)[1]
        precision = (self.landmark_error * target.radius) ** -2
        curvatures = np.repeat([_CURVATURE / _spacing(source, target, scale) ** 2, precision], [n, len(landmarks)])
        weighted = design.T * np.repeat(curvatures, len(design) // len(moved))
        values, vectors = np.linalg.eigh(weighted @ design + np.eye(len(start)))
        whitening = vectors / np.sqrt(values)

        def loss(whitened: Array) -> tuple[float, Array]:
            change = whitening @ whitened.reshape(start.shape)
            points = moved + (design @ change).reshape(moved.shape)
            evidence, forces = partners.objective(points[:n], outlines=self.outlines)
            errors = landmarks - points[n:]
            gradient = design.T @ np.r_[forces, precision * errors].reshape(len(design), -1) - (start + change)
            penalty = (precision * np.square(errors).sum() + np.square(start + change).sum()) / 2
            return penalty - evidence, -(whitening.T @ gradient).ravel()

        options = {"maxiter": _MAX_ITER, "maxfun": 2 * _MAX_ITER, "ftol": 0, "gtol": _GRADIENT_NOISE * n}
        found = minimize(loss, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
        return whitening @ found.x.reshape(start.shape)


@dataclass(frozen=True)
class Deformation:
    """A displacement that is affine plus a sum of Gaussians, with a normal prior on each coefficient."""

    n_bumps: int = 40
    # The prior standard deviation of an affine coefficient and of a Gaussian's, in radii of the section.
    affine_std: float = 0.1
    bump_std: float = 0.03


def _resolutions(
    source: Section, target: Section, matrix: Array, spots: tuple[int, ...]
) -> list[tuple[Section, Section]]:
    """Return both sections pooled into ever more spots, until they are single cells."""
    pairs = [at_one_resolution(source, target, Transform(matrix).scale, count) for count in spots]
    return list({(len(first.points), len(second.points)): (first, second) for first, second in pairs}.values())


def _spacing(source: Section, target: Section, scale: float) -> float:
    return max(scale * source.spacing, target.spacing)


def _derivatives(basis: RadialBasis, cells: Array) -> Array:
    """Return the basis functions' derivatives on a grid over the cells: points x axes x functions."""
    d = cells.shape[1]
    ticks = np.linspace(cells.min(0), cells.max(0), round(_GRID_POINTS ** (1 / d)))
    grid = np.stack(np.meshgrid(*ticks.T), axis=-1).reshape(-1, d)
    step = 1e-3 * basis.width
    return np.stack([basis(grid + shift) - basis(grid - shift) for shift in step * np.eye(d)], axis=1) / (2 * step)


def _least_area(matrix: Array, slopes: Array) -> float:
    """Return the smallest Jacobian determinant of a pose with these slopes added, relative to the pose's own."""
    return float((np.linalg.det(matrix[:-1, :-1] + slopes.mT) / np.linalg.det(matrix)).min())
