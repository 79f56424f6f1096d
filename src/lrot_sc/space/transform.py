"""Affine maps and smooth warps between the coordinates of two sections: applying, inverting and fitting them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial.distance import cdist

from lrot_sc._utils.arrays import Array, ArrayLike, sampled_rows
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.sizes import SAMPLE_SIZE
from lrot_sc._utils.validation import check_integer, check_number

# A map is smooth, so for an image it is computed on a grid of this many points a side and interpolated in between.
_GRID = 257
# The most steps of Newton's method that invert a warp. It starts from the affine inverse, and needs few.
_MAX_INVERSION_STEPS = 15
# Two maps are compared on this many points of a section.
_N_PROBES = 200


@dataclass(frozen=True, eq=False, repr=False)
class Transform:
    """An affine map, and for a warp a smooth displacement on top. Call it on any points of the section.

    Examples
    --------
    >>> transform = sp.transform("s1")
    >>> transform.angle, transform.scale
    """

    matrix: Array
    """The affine part in homogeneous coordinates: 3 x 3 in the plane, 4 x 4 in space."""

    def __call__(self, points: ArrayLike) -> Array:
        """Return the new coordinates of some points.

        Parameters
        ----------
        points
            One point, or a row for each.

        Returns
        -------
        Points of the same shape.

        Examples
        --------
        >>> transform([0, 0])
        """
        given = np.asarray(points, dtype=np.float64)
        d = len(self.matrix) - 1
        if given.ndim not in (1, 2) or given.shape[-1] != d:
            raise ValueError(f"`points` must have {d} coordinates each, but has shape {given.shape}.")
        return self._apply(np.atleast_2d(given)).reshape(given.shape)

    def _apply(self, points: Array) -> Array:
        return points @ self.matrix[:-1, :-1].T + self.matrix[:-1, -1]

    def inverse(self) -> Transform:
        """Return the map back. That of a warp is found numerically, for each point that it is called on.

        Returns
        -------
        A :class:`Transform`.

        Examples
        --------
        >>> transform.inverse()(transform([0, 0]))
        """
        return Transform(np.linalg.inv(self.matrix))

    def warp_image(
        self,
        image: ArrayLike,
        scale: float = 1.0,
        *,
        shape: tuple[int, int] | None = None,
        output_scale: float | None = None,
        order: int = 1,
        fill: float = 0,
    ) -> Array:
        """Return an image of the section, moved as its cells are.

        Parameters
        ----------
        image
            Rows by columns, with or without channels last. A point (x, y) lies in column ``x * scale`` and row
            ``y * scale``.
        scale
            Pixels to a unit of the coordinates. For Visium this is ``tissue_hires_scalef`` or ``tissue_lowres_scalef``.
        shape, output_scale
            The result's rows and columns, and its pixels to a unit of the new coordinates; by default the image's.
            Give those of the reference's image to lay the two on each other.
        order
            1 interpolates between pixels. 0 takes the nearest, as a mask of labels needs.
        fill
            The value of pixels that the image does not cover.

        Returns
        -------
        The moved image, of the same type.

        Examples
        --------
        >>> image = np.ones((200, 200, 3))
        >>> moved = transform.warp_image(image, scale=0.17)
        """
        if len(self.matrix) != 3:
            raise ValueError("An image is flat, but this transform has three coordinates.")
        output_scale = scale if output_scale is None else output_scale
        return _resample_image(np.asarray(image), self.inverse(), scale, output_scale, shape, order, fill)

    @property
    def reflection(self) -> bool:
        """Whether the section is mirrored."""
        return bool(np.linalg.det(self.matrix) < 0)

    @property
    def scale(self) -> float:
        """The mean factor by which lengths change."""
        return float(abs(np.linalg.det(self.matrix)) ** (1 / (len(self.matrix) - 1)))

    @property
    def angle(self) -> float:
        """The rotation in degrees: anticlockwise in the plane, about its axis in space. A mirror in y comes first."""
        left, _, right = np.linalg.svd(self.matrix[:-1, :-1])
        rotation = left @ right
        rotation[:, 1] *= -1 if self.reflection else 1
        if len(rotation) == 2:
            return float(np.degrees(np.arctan2(rotation[1, 0], rotation[0, 0])))
        return float(np.degrees(np.arccos(np.clip((rotation.trace() - 1) / 2, -1, 1))))

    def __repr__(self) -> str:
        notes = ", mirrored" * self.reflection + ", warped" * isinstance(self, Warp | InverseWarp)
        return f"Transform(angle {self.angle:.1f}, scale {self.scale:.3g}{notes})"


@dataclass(frozen=True, eq=False, repr=False)
class Warp(Transform):
    """An affine map plus a displacement that is a sum of Gaussians."""

    bumps: Array  # a row for each Gaussian: its centre, its displacement and its width

    def _apply(self, points: Array) -> Array:
        d = points.shape[1]
        moved = super()._apply(points)
        for part in blocks(len(points), 24 * len(self.bumps)):
            moved[part] += _gaussians(points[part], self.bumps[:, :d], self.bumps[0, -1]) @ self.bumps[:, d:-1]
        return moved

    def inverse(self) -> Transform:
        """Return the map back, which is found numerically."""
        return InverseWarp(np.linalg.inv(self.matrix), self)


@dataclass(frozen=True, eq=False, repr=False)
class InverseWarp(Transform):
    """Undoes a warp by Newton's method. Where the warp folds the plane, it gives one of the points that land there."""

    warp: Warp

    def inverse(self) -> Transform:
        """Return the warp."""
        return self.warp

    def _apply(self, points: Array) -> Array:
        found = super()._apply(points)
        width = self.warp.bumps[0, -1]
        increments = 1e-4 * width * np.eye(points.shape[1])
        active = np.arange(len(points))
        for _ in range(_MAX_INVERSION_STEPS):
            images = self.warp(found[active])
            errors = points[active] - images
            is_active = np.linalg.norm(errors, axis=1) > 1e-7 * width * self.warp.scale
            if not is_active.any():
                break
            active = active[is_active]
            jacobians = np.stack(
                [self.warp(found[active] + increment) - images[is_active] for increment in increments], axis=2
            )
            steps = np.linalg.solve(jacobians, errors[is_active, :, None])[..., 0] @ increments
            # The Jacobian is valid for about the width of a Gaussian, so no step is longer.
            found[active] += steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True) / width, 1)
        return found


def probe_points(points: Array) -> Array:
    """Return a few of a section's points, on which maps are compared."""
    return points[sampled_rows(len(points), _N_PROBES)]


def rotation_generators(dimensions: int) -> list[Array]:
    """Return, for each plane of two axes, the matrix whose exponential rotates that plane by one radian."""
    return [np.outer(v, u) - np.outer(u, v) for u, v in combinations(np.eye(dimensions), 2)]


def homogeneous(linear: Array, shift: Array) -> Array:
    """Return the matrix of ``x -> linear @ x + shift``."""
    matrix = np.eye(len(shift) + 1)
    matrix[:-1, :-1] = linear
    matrix[:-1, -1] = shift
    return matrix


def fit_transform(start: Transform, points: Array, targets: Array, n_bumps: int) -> Transform:
    """Correct the affine map `start` by least squares, and add Gaussians, so that it takes `points` to `targets`."""
    rows = sampled_rows(len(points), SAMPLE_SIZE)
    d = points.shape[1]
    points, residuals = points[rows], targets[rows] - start(points[rows])
    basis = RadialBasis.on(points, n_bumps)
    design = basis(points)
    # A weak ridge towards `start` settles the directions in which the points do not vary.
    coefficients = np.linalg.solve(
        design.T @ design / len(points) + 1e-8 * np.eye(design.shape[1]), design.T @ residuals / len(points)
    )
    slope = coefficients[:d] / basis.radius
    matrix = start.matrix.copy()
    matrix[:-1] += np.c_[slope.T, coefficients[d] - basis.centre @ slope]
    if not n_bumps:
        return Transform(matrix)
    return Warp(matrix, np.c_[basis.anchors, coefficients[d + 1 :], np.full(len(basis.anchors), basis.width)])


@dataclass(frozen=True)
class RadialBasis:
    """Functions of position: the coordinates, a constant, and Gaussians spread over some points."""

    centre: Array
    radius: float
    anchors: Array
    width: float

    @classmethod
    def on(cls, points: Array, count: int) -> RadialBasis:
        """Cover the points with at most `count` Gaussians."""
        anchors, gap = _farthest_points(points, min(count, len(points)))
        radius = float(np.sqrt(points.var(0).sum())) or 1.0
        # Gaussians that are wider than the gaps between them add up to a smooth function.
        return cls(points.mean(0), radius, anchors, 1.5 * gap or radius)

    def __call__(self, points: Array) -> Array:
        """Return a row of values for each point."""
        return np.c_[
            (points - self.centre) / self.radius, np.ones(len(points)), _gaussians(points, self.anchors, self.width)
        ]


def _gaussians(points: Array, centres: Array, width: float) -> Array:
    return np.exp(cdist(points, centres, "sqeuclidean") / (-2 * width**2))


def _farthest_points(points: Array, count: int) -> tuple[Array, float]:
    """Pick points, each the farthest from those before. Also return how far any point is from them."""
    picks = []
    gaps = np.square(points - points.mean(0)).sum(1)
    for step in range(count):
        picks.append(int(gaps.argmax()))
        gaps = np.minimum(gaps if step else np.inf, np.square(points - points[picks[-1]]).sum(1))
    return points[picks], float(np.sqrt(gaps.max()))


def _resample_image(
    image: Array,
    inverse: Transform,
    scale: float,
    output_scale: float,
    shape: tuple[int, int] | None,
    order: int,
    fill: float,
) -> Array:
    """Return the image whose pixel at each point shows the given image at `inverse` of that point."""
    if image.ndim not in (2, 3) or image.dtype.kind not in "biuf":
        raise ValueError(
            f"`image` must hold numbers in rows, columns and perhaps channels, but has shape {image.shape}."
        )
    scale = check_number("scale", scale, above=0)
    output_scale = check_number("output_scale", output_scale, above=0)
    if order not in (0, 1):
        raise ValueError(f"`order` must be 0 or 1, not {order!r}.")
    height, width = (check_integer("shape", size, at_least=1) for size in (image.shape if shape is None else shape)[:2])
    step = max(height, width) / (_GRID - 1)
    nodes = np.indices((_GRID, _GRID))[::-1].reshape(2, -1).T * step
    origins = (inverse(nodes / output_scale) * scale).T[::-1].reshape(2, _GRID, _GRID)

    channels = np.atleast_3d(image.astype(np.float32) if image.dtype == np.float16 else image)
    result = np.empty((height, width, channels.shape[2]), image.dtype)
    for rows in blocks(height, 64 * width):
        pixels = np.array(np.meshgrid(np.arange(height)[rows], np.arange(width), indexing="ij")) / step
        sources = [map_coordinates(axis, pixels, order=1, mode="nearest") for axis in origins]
        for channel in range(channels.shape[2]):
            values = channels[..., channel]
            result[rows, :, channel] = map_coordinates(values, sources, order=order, mode="grid-constant", cval=fill)
    return result.reshape(height, width, *image.shape[2:])
