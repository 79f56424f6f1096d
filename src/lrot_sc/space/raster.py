"""Sections as smooth images of their features, for the pose search."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from lrot_sc._utils.arrays import cumulative_sum
from lrot_sc._utils.pca import principal_axes
from lrot_sc.space.section import Section
from lrot_sc.space.transform import Transform, homogeneous

# A variance below this is rounding error, since the features are scaled to at most 1.
_MIN_VARIANCE = 1e-11
# The Gaussian of a blur is cut off at this many of its widths.
_BLUR_REACH = 4


class _Resolution(NamedTuple):
    """How finely sections are rasterised. The side of a pixel is in radii of a section."""

    n_channels: int  # each costs a Fourier transform for every rotation
    search_pixel: float


# By the number of dimensions. A volume has many more pixels and rotations than a plane.
_RESOLUTIONS = {2: _Resolution(8, 1 / 9), 3: _Resolution(5, 1 / 4.5)}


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
        usual = densities[(cumulative_sum(sums[order, 0], 0) < 0.3 * len(points)).sum(0, keepdim=True)]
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
    for size in images.shape[1:]:
        places = torch.arange(size, device=images.device).to(images) / width
        gaps = (places[:, None] - places).abs_()
        weights = torch.where(gaps <= _BLUR_REACH, gaps.square().div_(-2).exp_(), 0) / (width * math.sqrt(2 * math.pi))
        images = images.movedim(1, -1) @ weights
    return images


class Rasteriser:
    """Two sections in normalised coordinates, ready to be rasterised at any size of pixel.

    Each section is put in its principal axes, and divided by its unit of length. Flat ones become 2-D.
    """

    def __init__(self, sections: tuple[Section, Section], units: list[float]) -> None:
        d = self.dimensions = 2 if all(section.is_flat for section in sections) else sections[0].points.shape[1]
        resolution = _RESOLUTIONS[d]
        self.frames = [
            homogeneous(s.axes.T / unit, -s.axes.T @ s.centre / unit) for s, unit in zip(sections, units, strict=True)
        ]
        self.points = [
            Transform(frame)(s.points[s.inliers])[:, :d] for frame, s in zip(self.frames, sections, strict=True)
        ]
        self._values = _channels(sections, resolution.n_channels)
        self._device_points = [torch.from_numpy(points).to(self._values[0]) for points in self.points]
        self._spacing = max(section.spacing / unit for section, unit in zip(sections, units, strict=True))
        size = max(section.radius / unit for section, unit in zip(sections, units, strict=True))
        self.coarsest = resolution.search_pixel * max(1, size / 3)

    def rasters(self, pixel: float) -> tuple[Raster, Raster]:
        """Return both sections as rasters with pixels of this side."""
        # The narrowest blur that hides both the pixels and single cells.
        blur = max(0.9 * pixel, 0.8 * self._spacing)
        source, target = (
            Raster.of(z, v, float(pixel), float(blur)) for z, v in zip(self._device_points, self._values, strict=True)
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
