"""A section as smooth images of its features, so that nothing after this grows with the cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from lrot_sc._core.arrays import Array


@dataclass(frozen=True)
class Raster:
    """Channels, and the tissue's mask, on a grid of square pixels."""

    channels: Array  # channel x grid
    mask: Array  # 1 inside the tissue, 0 outside
    origin: Array
    pixel: float

    @classmethod
    def of(cls, points: Array, values: Array, pixel: float, blur: float) -> Raster:
        """Average `values` under a Gaussian of width `blur`."""
        origin = points.min(0) - 2 * blur - pixel
        shape = tuple(((points.max(0) + 2 * blur + pixel - origin) / pixel).astype(int) + 2)
        places = np.ravel_multi_index(np.rint((points - origin) / pixel).astype(int).T, shape)
        sums = np.stack(
            [np.bincount(places, column, int(np.prod(shape))) for column in (np.ones(len(points)), *values.T)]
        )
        smooth = ndimage.gaussian_filter(sums.reshape(-1, *shape), (0, *[blur / pixel] * len(shape)), mode="constant")
        density = smooth[0] / np.quantile(smooth[0].ravel()[places], 0.3)
        channels = smooth[1:] / np.maximum(smooth[0], 1e-12)
        return cls(channels.astype(np.float32), np.clip(3 * density - 1, 0, 1).astype(np.float32), origin, pixel)

    def outline(self) -> Raster:
        """Return the blurred mask as the only channel, valid everywhere."""
        return Raster(ndimage.gaussian_filter(self.mask, 1)[None], np.ones_like(self.mask), self.origin, self.pixel)

    def pixels(self, most: int) -> tuple[Array, Array, Array]:
        """Return the places, channels and mask of at most `most` pixels of the tissue."""
        inside = np.flatnonzero(self.mask > 0)
        inside = inside[np.linspace(0, len(inside) - 1, min(most, len(inside))).astype(int)]
        places = np.column_stack(np.unravel_index(inside, self.mask.shape)) * self.pixel + self.origin
        return places, self.channels.reshape(len(self.channels), -1)[:, inside].T, self.mask.ravel()[inside]

    def stack(self, *, slopes: bool = False) -> Array:
        """Return the mask, the channels and perhaps their derivatives along each axis, as one array of images."""
        parts = [self.mask[None], self.channels]
        if slopes:
            parts += [np.gradient(self.channels, self.pixel, axis=axis + 1) for axis in range(self.mask.ndim)]
        return np.concatenate(parts)

    def read(self, images: Array, points: Array) -> Array:
        """Interpolate images on this grid linearly, at an array of points. Outside, they are 0."""
        d = self.mask.ndim
        grid = 2 * (points - self.origin) / (self.pixel * (np.array(self.mask.shape) - 1)) - 1
        flat = torch.from_numpy(grid[..., ::-1].astype(np.float32)).reshape(1, -1, *[1] * (d - 1), d)
        values = torch.nn.functional.grid_sample(torch.from_numpy(images)[None], flat, align_corners=True)
        return values.reshape(len(images), *points.shape[:-1]).numpy()


def information(correlations: Array, axis: int) -> Array:
    """Return what one section's channels say about the other's, per pixel, if they are Gaussian.

    The constant lets the outlines decide where the channels say nothing.
    """
    return 0.02 - 0.5 * np.log1p(-0.97 * np.clip(correlations, 0, 1) ** 2).sum(axis)
