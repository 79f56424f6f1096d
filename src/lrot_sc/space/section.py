"""One tissue section as points with features, and as smooth images of them."""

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
_NEIGHBORS = 24
# A length below this share of another is neglected: the thickness of a flat section, or the jitter of a lattice.
_SLIGHT = 0.1


@dataclass(frozen=True)
class Section:
    """The cells' coordinates, in float64 on the host, and their features on the device that does the work."""

    points: Array
    features: Tensor

    @classmethod
    def pair(
        cls, points: Sequence[Array], features: Sequence[Array], device: torch.device = CPU
    ) -> tuple[Section, Section]:
        """Return two sections, their features in one unit and from one origin, so that float32 holds them."""
        centred = [as_tensor(values - features[1][0], "features") for values in features]
        unit = max(float(values.abs().max()) for values in centred) or 1.0
        first, second = (cls(own, (z / unit).to(device, torch.float32)) for own, z in zip(points, centred, strict=True))
        return first, second

    @classmethod
    def bare(cls, points: Array) -> Section:
        """Return a section of which only the shape is known."""
        return cls(points, torch.zeros(len(points), 1, dtype=torch.float32, device=CPU))

    def mirrored(self) -> Section:
        """Return the mirror image. Its neighbourhoods need not be found again."""
        return self._with(points=self.points * np.r_[-1.0, np.ones(self.points.shape[1] - 1)], smooth=self.smooth)

    def shuffled(self, rng: np.random.Generator) -> Section:
        """Return the section with its cells dealt out to its places at random."""
        order = torch.from_numpy(rng.permutation(len(self.points))).to(self.features.device)
        return self._with(features=self.features[order])

    def _with(self, **changes: Array | Tensor) -> Section:
        changed = replace(self)
        vars(changed).update(changes, _neighbors=self._neighbors)
        return changed

    @cached_property
    def core(self) -> Array:
        """The rows without stray cells far outside the tissue, which would stretch every grid."""
        distances = np.linalg.norm(self.points - np.median(self.points, 0), axis=1)
        return np.flatnonzero(distances <= 3 * np.quantile(distances, 0.9))

    @cached_property
    def centre(self) -> Array:
        """The mean position."""
        return self.points[self.core].mean(0)

    @cached_property
    def _covariance(self) -> Array:
        centred = self.points[self.core] - self.centre
        return centred.T @ centred / len(centred)

    @property
    def radius(self) -> float:
        """The root mean square distance from the centre; 1 if all cells are in one place."""
        return float(np.sqrt(self._covariance.trace())) or 1.0

    @property
    def is_flat(self) -> bool:
        """Whether the cells lie close to a plane."""
        variances = np.linalg.eigvalsh(self._covariance)
        return len(variances) == 2 or bool(variances[0] <= _SLIGHT**2 * variances[1])

    @property
    def is_level(self) -> bool:
        """Whether the third coordinate hardly varies."""
        return bool(self._covariance[2, 2] <= _SLIGHT**2 * self._covariance.trace())

    @cached_property
    def axes(self) -> Array:
        """The principal axes in columns, a rotation. Each points to the longer tail, so they turn with the section."""
        axes = np.linalg.eigh(self._covariance).eigenvectors[:, ::-1]
        along = (self.points[self.core] - self.centre) @ axes
        axes = axes * np.where((along * along * along).sum(0) < 0, -1, 1)
        if len(axes) == 3 and self.is_level and axes[2, 2] < 0:
            axes[:, 2] *= -1
        axes[:, 1] *= np.sign(np.linalg.det(axes))
        return axes

    def local(self, points: Array) -> Tensor:
        """Return points on the device, measured from this section's centre in its radii."""
        return torch.from_numpy((points - self.centre) / self.radius).to(self.features)

    @cached_property
    def _neighbors(self) -> tuple[Tensor, Tensor]:
        """Each cell's distances, in radii, to itself and its nearest cells, and their rows."""
        places = self.local(self.points)
        return nearest(places, places, _NEIGHBORS)

    @cached_property
    def spacing(self) -> float:
        """The side of the square, or cube, that one cell has to itself."""
        distances = self._neighbors[0]
        k = distances.shape[1]
        reach = self.radius * float(distances[:, -1].median())
        return reach * ((np.pi / k) ** 0.5 if self.is_flat else (4 / 3 * np.pi / k) ** (1 / 3)) or self.radius / 10

    @cached_property
    def pitch(self) -> float | None:
        """The distance between neighbouring spots if they lie on a lattice, and else None."""
        if len(self.points) < _NEIGHBORS:
            return None
        low, middle, high = np.quantile(to_host(self._neighbors[0][:, 1:3].mean(1)), [0.25, 0.5, 0.75])
        return self.radius * float(middle) if high - low < _SLIGHT * middle else None

    @cached_property
    def smooth(self) -> Tensor:
        """Each cell's features, averaged over its neighbourhood."""
        distances, columns = self._neighbors
        result = torch.empty_like(self.features)
        for rows in blocks(len(result), 4 * _NEIGHBORS * result.shape[1], device=result.device):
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
        places = (indices * indices.new_tensor([math.prod(shape[axis + 1 :]) for axis in range(len(shape))])).sum(1)
        counted = torch.cat([torch.ones_like(values[:, :1]), values], dim=1)
        sums = values.new_zeros(math.prod(shape), counted.shape[1]).index_add_(0, places, counted)
        smooth = _blurred(sums.T.reshape(-1, *shape), blur / pixel)
        # The tissue ends where the density falls well below that around most cells.
        densities, order = smooth[0].ravel().sort()
        usual = densities[(sums[order, 0].cumsum(0) < 0.3 * len(points)).sum(0, keepdim=True)]
        return cls(smooth[1:] / smooth[0].clamp(min=1e-12), (3 * smooth[0] / usual - 1).clamp(0, 1), origin, pixel)

    def outline(self) -> Raster:
        """Return the blurred mask as the only channel, valid everywhere."""
        return replace(self, channels=_blurred(self.mask[None], 1), mask=torch.ones_like(self.mask))

    def pixels(self, most: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the places, channels and mask of at most `most` pixels of the tissue."""
        inside = self.mask.nonzero()
        count = min(most, len(inside))
        inside = inside[torch.arange(count, device=inside.device) * len(inside) // count]
        images = self.stack()[(slice(None), *inside.T)]
        return inside * self.pixel + self.origin, images[1:], images[0]

    def stack(self, *, slopes: bool = False) -> Tensor:
        """Return the mask, the channels and perhaps their derivatives along each axis, as one array of images."""
        axes = list(range(1, self.channels.ndim))
        derivatives = torch.gradient(self.channels, spacing=float(self.pixel), dim=axes) if slopes else ()
        return torch.cat([self.mask[None], self.channels, *derivatives])

    def read(self, images: Tensor, points: Tensor) -> Tensor:
        """Interpolate images on this grid linearly, at an array of points. Outside, they are 0."""
        d = self.mask.ndim
        grid = 2 * (points - self.origin) / (self.pixel * (points.new_tensor(self.mask.shape) - 1)) - 1
        flat = grid.flip(-1).reshape(1, -1, *[1] * (d - 1), d)
        values = torch.nn.functional.grid_sample(images[None], flat, align_corners=True)
        return values.reshape(len(images), *points.shape[:-1])


def _blurred(images: Tensor, width: float) -> Tensor:
    """Convolve each image with a Gaussian of so many pixels, one axis after the other."""
    reach = math.ceil(4 * width)
    taps = (torch.arange(-reach, reach + 1, device=images.device).to(images) / width).square().div(-2).softmax(0)
    for _ in range(images.ndim - 1):
        images = torch.nn.functional.pad(images.movedim(1, -1), (reach, reach)).unfold(-1, len(taps), 1) @ taps
    return images


def information(correlations: Tensor) -> Tensor:
    """Return what one section's channels, along the first axis, say about the other's, if they are Gaussian.

    The constant lets the outlines decide where the channels say nothing.
    """
    return 0.02 - 0.5 * (1 - 0.97 * correlations.clamp(0, 1).square()).prod(0).log()


class Detail(NamedTuple):
    """How finely sections are drawn. Pixels are in radii of a section."""

    channels: int  # each costs a Fourier transform for every rotation
    search_pixel: float
    finest_pixel: float


# In the plane, and in space, which has many more pixels and rotations.
_DETAIL = {2: Detail(12, 1 / 9, 1 / 80), 3: Detail(5, 1 / 4.5, 1 / 16)}


class Canvas:
    """Each section is put in the principal axes of its anchor, and divided by its unit. Flat ones become 2-D."""

    def __init__(self, sections: tuple[Section, Section], anchors: tuple[Section, Section], units: list[float]) -> None:
        d = self.dimensions = 2 if all(section.is_flat for section in sections) else sections[0].points.shape[1]
        detail = _DETAIL[d]
        self.frames = [
            homogeneous(s.axes.T / unit, -s.axes.T @ s.centre / unit) for s, unit in zip(anchors, units, strict=True)
        ]
        self.points = [
            Transform(frame)(s.points[s.core])[:, :d] for frame, s in zip(self.frames, sections, strict=True)
        ]
        self._values = _channels(sections, detail.channels)
        self._places = [torch.from_numpy(points).to(self._values[0]) for points in self.points]
        self._spacing = max(section.spacing / unit for section, unit in zip(sections, units, strict=True))
        self.size = max(section.radius / unit for section, unit in zip(sections, units, strict=True))
        self.coarsest = detail.search_pixel * max(1 / self.size, self.size / 3)
        self.finest = max(detail.finest_pixel * self.size, 0.5 * self._spacing)

    def blur(self, pixel: float) -> float:
        """Return the least blur that leaves neither the pixels nor single cells to be seen."""
        return max(0.9 * pixel, 0.8 * self._spacing)

    def rasters(self, pixel: float) -> tuple[Raster, Raster]:
        """Draw both sections."""
        source, target = (
            Raster.of(z, v, float(pixel), float(self.blur(pixel)))
            for z, v in zip(self._places, self._values, strict=True)
        )
        return source, target


def _channels(sections: tuple[Section, Section], count: int) -> list[Tensor]:
    """Project the features on the directions that vary most from place to place, and scale them to that variation."""
    rows = [torch.from_numpy(section.core).to(section.features.device) for section in sections]
    smooth = [section.smooth[own] for section, own in zip(sections, rows, strict=True)]
    # Each section counts alike, however many cells it has.
    pooled = torch.cat([(z - z.mean(0)) * (sum(map(len, rows)) / (2 * len(z))) ** 0.5 for z in smooth])
    _, axes, variances = principal_axes(pooled, count)
    # The features are at most 1, so that what varies by less is rounding.
    kept = max(int((variances > (1e-6 * variances[0]).clamp(min=1e-11)).sum()), 1)
    whitening = axes[:, :kept] * torch.where(variances[:kept] > 1e-11, variances[:kept].rsqrt(), 0)
    features = (section.features[own] for section, own in zip(sections, rows, strict=True))
    return [(z - z.mean(0)) @ whitening for z in features]
