"""Affine maps and smooth warps between the coordinates of two sections: applying, inverting and fitting them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from lrot_sc._utils.arrays import Array, ArrayLike, sampled_rows
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.sizes import PROBED_CELLS
from lrot_sc._utils.validation import check_integer, check_number

# A map is smooth, so for an image it is computed on a grid of this many points a side and interpolated in between.
_GRID = 257
# The most steps of Newton's method that invert a warp. It starts from the affine inverse, and needs few.
_MAX_INVERSION_STEPS = 15
# Two maps are compared on this many points of a section.
_N_PROBES = 200
# Turned by so many degrees, a section's pattern has lost most of its likeness to itself.
_OTHER_ANGLE = 33


@dataclass(frozen=True, eq=False, repr=False)
class Transform:
    """An affine map, and for a warp a smooth displacement on top. Call it on any points of the section.

    If the section is in pieces, each point moves with the nearest piece, and the attributes describe the largest.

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
        planar = without_height(self)
        if len(planar.matrix) != 3:
            raise ValueError("An image is flat, but this transform has three coordinates.")
        output_scale = scale if output_scale is None else output_scale
        return _resample_image(np.asarray(image), planar.inverse(), scale, output_scale, shape, order, fill)

    @property
    def reflection(self) -> bool:
        """Whether the section is mirrored."""
        return bool(np.linalg.det(self.matrix) < 0)

    @property
    def scale(self) -> float:
        """The mean factor by which lengths change."""
        matrix = without_height(self).matrix
        return float(abs(np.linalg.det(matrix)) ** (1 / (len(matrix) - 1)))

    @property
    def angle(self) -> float:
        """The rotation in degrees: anticlockwise in the plane, about its axis in space. A mirror in y comes first."""
        left, _, right = np.linalg.svd(without_height(self).matrix[:-1, :-1])
        rotation = left @ right
        rotation[:, 1] *= -1 if self.reflection else 1
        if len(rotation) == 2:
            return float(np.degrees(np.arctan2(rotation[1, 0], rotation[0, 0])))
        return float(np.degrees(np.arccos(np.clip((rotation.trace() - 1) / 2, -1, 1))))

    def __repr__(self) -> str:
        maps = getattr(without_height(self), "maps", [without_height(self)])
        notes = ", mirrored" * self.reflection + ", warped" * isinstance(maps[0], Warp | InverseWarp)
        notes += f", in {len(maps)} pieces" * (len(maps) > 1)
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
    """Undoes a warp by Newton's method."""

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


@dataclass(frozen=True, eq=False, repr=False)
class Piecewise(Transform):
    """A map for each piece of a section. A point moves with the nearest anchor. `matrix` is the largest piece's."""

    maps: list[Transform]
    anchors: Array
    pieces: Array  # of the anchors

    @classmethod
    def of(cls, maps: list[Transform], points: Array, pieces: Array) -> Transform:
        """Return the map that moves each of `points` with its piece. The pieces are numbered from the largest."""
        if len(maps) == 1:
            return maps[0]
        # Hart's condensed nearest neighbours: a point becomes an anchor if the others would put it in the wrong piece.
        rows = np.r_[sampled_rows(len(points), PROBED_CELLS), np.unique(pieces, return_index=True)[1]]
        while len(
            wrong := np.setdiff1d(np.flatnonzero(pieces[rows][nearest_rows(points[rows], points)] != pieces), rows)
        ):
            rows = np.r_[rows, wrong]
        return cls(maps[0].matrix, maps, points[rows], pieces[rows])

    def _apply(self, points: Array) -> Array:
        pieces = self.pieces[nearest_rows(self.anchors, np.nan_to_num(points))]
        moved = np.empty_like(points)
        for piece, transform in enumerate(self.maps):
            moved[pieces == piece] = transform(points[pieces == piece])
        return moved

    def inverse(self) -> Transform:
        """Return the map back. Where pieces come to lie on each other, it gives a point of one of them."""
        maps = [transform.inverse() for transform in self.maps]
        return Piecewise(maps[0].matrix, maps, self(self.anchors), self.pieces)


@dataclass(frozen=True, eq=False, repr=False)
class InPlane(Transform):
    """A map of x and y that leaves the height as it is."""

    planar: Transform

    @classmethod
    def of(cls, transform: Transform, n_axes: int) -> Transform:
        """Return a map for points with so many coordinates."""
        if len(transform.matrix) == n_axes + 1:
            return transform
        matrix = np.eye(4)
        matrix[np.ix_([0, 1, 3], [0, 1, 3])] = transform.matrix
        return cls(matrix, transform)

    def _apply(self, points: Array) -> Array:
        return np.c_[self.planar(points[:, :2]), points[:, 2]]

    def inverse(self) -> Transform:
        """Return the map back."""
        return self.of(self.planar.inverse(), 3)


def without_height(transform: Transform) -> Transform:
    """Return a map of only the coordinates that it changes."""
    return transform.planar if isinstance(transform, InPlane) else transform


def probe_points(points: Array) -> Array:
    """Return a few of a section's points, on which maps are compared."""
    return points[sampled_rows(len(points), _N_PROBES)]


def rotation_generators(dimensions: int) -> list[Array]:
    """Return, for each plane of two axes, the matrix whose exponential rotates that plane by one radian."""
    return [np.outer(v, u) - np.outer(u, v) for u, v in combinations(np.eye(dimensions), 2)]


def are_turned_apart(matrices: Array, matrix: Array) -> Array:
    """Return which of some homogeneous matrices rotate clearly otherwise than one, or mirror where it does not."""
    d = len(matrix) - 1
    relative = matrices[:, :d, :d] @ np.linalg.inv(matrix[:d, :d])
    determinants = np.linalg.det(relative)
    cosines = (relative.trace(0, 1, 2) / np.abs(determinants) ** (1 / d) - d + 2) / 2
    return (determinants < 0) | (cosines < np.cos(np.radians(_OTHER_ANGLE)))


def homogeneous(linear: Array, shift: Array) -> Array:
    """Return the matrix of ``x -> linear @ x + shift``."""
    matrix = np.eye(len(shift) + 1)
    matrix[:-1, :-1] = linear
    matrix[:-1, -1] = shift
    return matrix


def apply_each(matrices: Array, choices: Array, points: Array) -> Array:
    """Return the points, each moved by the homogeneous matrix that it chooses."""
    moved = np.empty_like(points)
    for choice in np.unique(choices):
        moved[choices == choice] = Transform(matrices[choice])(points[choices == choice])
    return moved


def nearest_rows(points: Array, queries: Array) -> Array:
    """Return the row of the point that is nearest to each query."""
    return KDTree(points).query(queries)[1]


def procrustes(points: Array, targets: Array, scale: float | None, *, mirrored: bool) -> Array:
    """Return the similarity that takes `points` nearest to `targets` (Umeyama 1991). A `scale` of None is free."""
    arms = points - points.mean(0)
    left, values, right = np.linalg.svd((targets - targets.mean(0)).T @ arms)
    signs = np.r_[np.ones(len(values) - 1), np.sign(np.linalg.det(left @ right)) * (-1 if mirrored else 1)]
    scale = scale or float(values @ signs / np.square(arms).sum()) or 1.0
    linear = scale * (left * signs) @ right
    return homogeneous(linear, targets.mean(0) - linear @ points.mean(0))


def as_arrays(transform: Transform) -> dict[str, Array]:
    """Return a map as named arrays, for storage."""
    if isinstance(transform, InPlane):
        return as_arrays(transform.planar)
    if isinstance(transform, Piecewise):
        arrays = as_arrays(transform.maps[0]) | {"anchors": np.c_[transform.anchors, transform.pieces]}
        for piece, other in enumerate(transform.maps[1:], start=1):
            arrays |= {f"{name}_{piece}": array for name, array in as_arrays(other).items()}
        return arrays
    return {"matrix": transform.matrix} | ({"bumps": transform.bumps} if isinstance(transform, Warp) else {})


def from_arrays(arrays: Mapping[str, Array]) -> Transform:
    """Return the map in the plane, or in space, that `as_arrays` took apart."""

    def of_piece(suffix: str) -> Transform:
        matrix, bumps = arrays[f"matrix{suffix}"], arrays.get(f"bumps{suffix}")
        return Transform(matrix) if bumps is None else Warp(matrix, bumps)

    if "anchors" not in arrays:
        return of_piece("")
    pieces = arrays["anchors"][:, -1].astype(int)
    maps = [of_piece(f"_{piece}" if piece else "") for piece in range(pieces.max() + 1)]
    return Piecewise(maps[0].matrix, maps, arrays["anchors"][:, :-1], pieces)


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

    def added_to(self, matrix: Array, coefficients: Array) -> Transform:
        """Return an affine map plus the displacement that has a row of `coefficients` for each function."""
        d = len(self.centre)
        slope = coefficients[:d] / self.radius
        matrix = matrix.copy()
        matrix[:-1] += np.c_[slope.T, coefficients[d] - self.centre @ slope]
        if not len(self.anchors):
            return Transform(matrix)
        return Warp(matrix, np.c_[self.anchors, coefficients[d + 1 :], np.full(len(self.anchors), self.width)])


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
