"""A section as smooth images of its features, so that nothing after this grows with the cells."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor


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
