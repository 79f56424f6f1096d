"""One tissue section as points with features, and as smooth images of those features for the pose search."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, to_host
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.pca import principal_axes
from lrot_sc.space.transform import Transform, homogeneous

# Enough cells to average most of the counts' noise away, and few enough to stay within a layer of the cortex.
_N_NEIGHBORS = 24
# A length below this share of another is neglected: the thickness of a flat section, or the jitter of a lattice.
_NEGLIGIBLE = 0.1
# A variance below this is rounding error, since the features are scaled to at most 1.
_MIN_VARIANCE = 1e-11


class _Resolution(NamedTuple):
    """How finely sections are rasterised. The sides of the pixels are in radii of a section."""

    n_channels: int  # each costs a Fourier transform for every rotation
    search_pixel: float
    finest_pixel: float


# By the number of dimensions. A volume has many more pixels and rotations than a plane.
_RESOLUTIONS = {2: _Resolution(12, 1 / 9, 1 / 80), 3: _Resolution(5, 1 / 4.5, 1 / 16)}


@dataclass(frozen=True)
class Section:
    """The cells' coordinates, in float64 on the host, and their features on the device that does the work."""

    points: Array
    features: Tensor

    @classmethod
    def pair(
        cls, points: Sequence[Array], features: Sequence[Array], device: torch.device = CPU
    ) -> tuple[Section, Section]:
        """Return two sections, with their features shifted and scaled alike so that float32 holds them."""
        centred = [as_tensor(values - features[1][0], "features") for values in features]
        unit = max(float(values.abs().max()) for values in centred) or 1.0
        first, second = (cls(xy, (z / unit).to(device, torch.float32)) for xy, z in zip(points, centred, strict=True))
        return first, second

    @classmethod
    def without_features(cls, points: Array) -> Section:
        """Return a section of which only the shape is known."""
        return cls(points, torch.zeros(len(points), 1, dtype=torch.float32, device=CPU))

    def mirrored(self) -> Section:
        """Return the mirror image. Its neighbourhoods need not be found again."""
        return self._with(points=self.points * np.r_[-1.0, np.ones(self.points.shape[1] - 1)], smooth=self.smooth)

    def shuffled(self, rng: np.random.Generator) -> Section:
        """Return the section with its features permuted among its cells."""
        order = torch.from_numpy(rng.permutation(len(self.points))).to(self.features.device)
        return self._with(features=self.features[order])

    def _with(self, **changes: Array | Tensor) -> Section:
        """Return a changed copy that keeps the cached neighbours."""
        changed = replace(self)
        vars(changed).update(changes, _neighbors=self._neighbors)
        return changed

    @cached_property
    def inliers(self) -> Array:
        """The rows without stray cells far outside the tissue, which would stretch every grid."""
        distances = np.linalg.norm(self.points - np.median(self.points, 0), axis=1)
        return np.flatnonzero(distances <= 3 * np.quantile(distances, 0.9))

    @cached_property
    def centre(self) -> Array:
        """The mean position."""
        return self.points[self.inliers].mean(0)

    @cached_property
    def _covariance(self) -> Array:
        centred = self.points[self.inliers] - self.centre
        return centred.T @ centred / len(centred)

    @property
    def radius(self) -> float:
        """The root mean square distance from the centre; 1 if all cells are in one place."""
        return float(np.sqrt(self._covariance.trace())) or 1.0

    @property
    def is_flat(self) -> bool:
        """Whether the cells lie close to a plane."""
        variances = np.linalg.eigvalsh(self._covariance)
        return len(variances) == 2 or bool(variances[0] <= _NEGLIGIBLE**2 * variances[1])

    @property
    def is_horizontal(self) -> bool:
        """Whether the third coordinate hardly varies."""
        return bool(self._covariance[2, 2] <= _NEGLIGIBLE**2 * self._covariance.trace())

    @cached_property
    def axes(self) -> Array:
        """The principal axes, as a rotation matrix. Each points to the longer tail, so they rotate with the cells."""
        axes = np.linalg.eigh(self._covariance).eigenvectors[:, ::-1]
        along = (self.points[self.inliers] - self.centre) @ axes
        axes = axes * np.where((along * along * along).sum(0) < 0, -1, 1)
        if len(axes) == 3 and self.is_horizontal and axes[2, 2] < 0:
            axes[:, 2] *= -1
        axes[:, 1] *= np.sign(np.linalg.det(axes))
        return axes

    def local(self, points: Array) -> Tensor:
        """Return points on the device, measured from this section's centre in its radii."""
        return torch.from_numpy((points - self.centre) / self.radius).to(self.features)

    @cached_property
    def _neighbors(self) -> tuple[Tensor, Tensor]:
        """Each cell's distances, in radii, to itself and its nearest cells, and their rows."""
        points = self.local(self.points)
        return nearest(points, points, _N_NEIGHBORS)

    @cached_property
    def spacing(self) -> float:
        """The side of the square, or cube, that one cell has to itself."""
        distances = self._neighbors[0]
        k = distances.shape[1]
        # A disc, or ball, of this radius holds k cells.
        ball = self.radius * float(distances[:, -1].median())
        return ball * ((np.pi / k) ** 0.5 if self.is_flat else (4 / 3 * np.pi / k) ** (1 / 3)) or self.radius / 10

    @cached_property
    def pitch(self) -> float | None:
        """The distance between neighbouring spots if they lie on a lattice, and else None."""
        if len(self.points) < _N_NEIGHBORS:
            return None
        low, middle, high = np.quantile(to_host(self._neighbors[0][:, 1:3].mean(1)), [0.25, 0.5, 0.75])
        return self.radius * float(middle) if high - low < _NEGLIGIBLE * middle else None

    @cached_property
    def smooth(self) -> Tensor:
        """Each cell's features, averaged over its neighbourhood."""
        distances, columns = self._neighbors
        result = torch.empty_like(self.features)
        for rows in blocks(len(result), 4 * _N_NEIGHBORS * result.shape[1], device=result.device):
            # The weights fall to 0 at the last neighbour, so it does not matter which of several tied ones that is.
            weights = 1 - (distances[rows] / distances[rows, -1:].clamp(min=1e-30)).square() + 1e-9
            weights /= weights.sum(1, keepdim=True)
            neighbors = self.features.index_select(0, columns[rows].ravel()).unflatten(0, weights.shape)
            result[rows] = (weights[:, None] @ neighbors)[:, 0]
        return result

    def covers(self, points: Array) -> tuple[Tensor, Tensor]:
        """Return which points lie on this section's tissue, and their nearest cells."""
        distances, cells = (found[:, 0] for found in nearest(self.local(self.points), self.local(points), 1))
        # The first ring of six neighbours gives the local spacing.
        ring = self._neighbors[0][:, :7][cells, -1]
        return distances <= (0.9 * ring).clamp(min=1e-6), cells


@dataclass(frozen=True)
class Raster:
    """Channels, and the tissue's mask, on a grid of square pixels."""

    channels: Tensor  # channel x grid
    mask: Tensor  # 1 inside the tissue, 0 outside
    origin: Tensor
    pixel: float

    @classmethod
    def of(cls, points: Tensor, values: Tensor, pixel: float, blur: float) -> Raster:
        """Average `values` under a Gaussian of width `blur`."""
        origin = points.amin(0) - 2 * blur - pixel
        shape = (((points.amax(0) + 2 * blur + pixel - origin) / pixel).long() + 2).tolist()
        indices = ((points - origin) / pixel).round().long()
        flat = (indices * indices.new_tensor([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])).sum(1)
        counted = torch.cat([torch.ones_like(values[:, :1]), values], dim=1)
        sums = values.new_zeros(math.prod(shape), counted.shape[1]).index_add_(0, flat, counted)
        smooth = _blurred(sums.T.reshape(-1, *shape), blur / pixel)
        # The tissue ends where the density falls well below its 30th percentile over the cells.
        densities, order = smooth[0].ravel().sort()
        usual = densities[(sums[order, 0].cumsum(0) < 0.3 * len(points)).sum(0, keepdim=True)]
        return cls(smooth[1:] / smooth[0].clamp(min=1e-12), (3 * smooth[0] / usual - 1).clamp(0, 1), origin, pixel)

    def outline(self) -> Raster:
        """Return the blurred mask as the only channel, valid everywhere."""
        return replace(self, channels=_blurred(self.mask[None], 1), mask=torch.ones_like(self.mask))

    def pixels(self, limit: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the coordinates, channels and mask of at most `limit` pixels of the tissue."""
        inside = self.mask.nonzero()
        count = min(limit, len(inside))
        inside = inside[torch.arange(count, device=inside.device) * len(inside) // count]
        images = self.stack()[(slice(None), *inside.T)]
        return inside * self.pixel + self.origin, images[1:], images[0]

    def stack(self, *, gradients: bool = False) -> Tensor:
        """Return the mask, the channels and perhaps their derivatives along each axis, as one array of images."""
        axes = list(range(1, self.channels.ndim))
        derivatives = torch.gradient(self.channels, spacing=float(self.pixel), dim=axes) if gradients else ()
        return torch.cat([self.mask[None], self.channels, *derivatives])

    def interpolate(self, images: Tensor, points: Tensor) -> Tensor:
        """Interpolate images on this grid linearly, at an array of points. Outside, they are 0."""
        d = self.mask.ndim
        grid = 2 * (points - self.origin) / (self.pixel * (points.new_tensor(self.mask.shape) - 1)) - 1
        flat = grid.flip(-1).reshape(1, -1, *[1] * (d - 1), d)
        values = torch.nn.functional.grid_sample(images[None], flat, align_corners=True)
        return values.reshape(len(images), *points.shape[:-1])


def _blurred(images: Tensor, width: float) -> Tensor:
    """Convolve each image with a Gaussian of so many pixels, one axis after the other."""
    half = math.ceil(4 * width)
    taps = (torch.arange(-half, half + 1, device=images.device).to(images) / width).square().div(-2).softmax(0)
    for _ in range(images.ndim - 1):
        images = torch.nn.functional.pad(images.movedim(1, -1), (half, half)).unfold(-1, len(taps), 1) @ taps
    return images


class Rasteriser:
    """Two sections in normalised coordinates, ready to be rasterised at any size of pixel.

    Each section is put in the principal axes of its anchor, and divided by its unit of length. Flat ones become 2-D.
    """

    def __init__(self, sections: tuple[Section, Section], anchors: tuple[Section, Section], units: list[float]) -> None:
        d = self.dimensions = 2 if all(section.is_flat for section in sections) else sections[0].points.shape[1]
        resolution = _RESOLUTIONS[d]
        self.frames = [
            homogeneous(s.axes.T / unit, -s.axes.T @ s.centre / unit) for s, unit in zip(anchors, units, strict=True)
        ]
        self.points = [
            Transform(frame)(s.points[s.inliers])[:, :d] for frame, s in zip(self.frames, sections, strict=True)
        ]
        self._values = _channels(sections, resolution.n_channels)
        self._device_points = [torch.from_numpy(points).to(self._values[0]) for points in self.points]
        self._spacing = max(section.spacing / unit for section, unit in zip(sections, units, strict=True))
        self.size = max(section.radius / unit for section, unit in zip(sections, units, strict=True))
        self.coarsest = resolution.search_pixel * max(1 / self.size, self.size / 3)
        self.finest = max(resolution.finest_pixel * self.size, 0.5 * self._spacing)

    def blur(self, pixel: float) -> float:
        """Return the narrowest blur that hides both the pixels and single cells."""
        return max(0.9 * pixel, 0.8 * self._spacing)

    def rasters(self, pixel: float) -> tuple[Raster, Raster]:
        """Return both sections as rasters with pixels of this side."""
        source, target = (
            Raster.of(z, v, float(pixel), float(self.blur(pixel)))
            for z, v in zip(self._device_points, self._values, strict=True)
        )
        return source, target


def _channels(sections: tuple[Section, Section], n_channels: int) -> list[Tensor]:
    """Project the features on the principal components of the smoothed features, whitened."""
    inliers = [torch.from_numpy(section.inliers).to(section.features.device) for section in sections]
    smooth = [section.smooth[rows] for section, rows in zip(sections, inliers, strict=True)]
    # Each section counts alike, however many cells it has.
    pooled = torch.cat([(z - z.mean(0)) * (sum(map(len, inliers)) / (2 * len(z))) ** 0.5 for z in smooth])
    _, axes, variances = principal_axes(pooled, n_channels)
    kept = max(int((variances > (1e-6 * variances[0]).clamp(min=_MIN_VARIANCE)).sum()), 1)
    whitening = axes[:, :kept] * torch.where(variances[:kept] > _MIN_VARIANCE, variances[:kept].rsqrt(), 0)
    features = (section.features[rows] for section, rows in zip(sections, inliers, strict=True))
    return [(z - z.mean(0)) @ whitening for z in features]
