"""Resamples an image under a map of the plane."""

from collections.abc import Callable

import numpy as np
from scipy.ndimage import map_coordinates

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.memory import blocks

# The map is smooth, so it is computed on a grid of this many points a side and interpolated in between.
_GRID = 257


def resampled(
    image: Array,
    back: Callable[[Array], Array],
    scales: tuple[float, float],
    shape: tuple[int, int] | None,
    order: int,
    fill: float,
) -> Array:
    """Return the image whose pixel at each point shows the given image at `back` of that point."""
    if image.ndim not in (2, 3) or image.dtype.kind not in "biuf":
        raise ValueError(
            f"`image` must hold numbers in rows, columns and perhaps channels, but has shape {image.shape}."
        )
    scale, output_scale = (
        check_number(name, value, above=0) for name, value in zip(("scale", "output_scale"), scales, strict=True)
    )
    if order not in (0, 1):
        raise ValueError(f"`order` must be 0 or 1, not {order!r}.")
    height, width = (check_integer("shape", size, at_least=1) for size in (image.shape if shape is None else shape)[:2])
    step = max(height, width) / (_GRID - 1)
    nodes = np.indices((_GRID, _GRID))[::-1].reshape(2, -1).T * step
    origins = (back(nodes / output_scale) * scale).T[::-1].reshape(2, _GRID, _GRID)

    channels = np.atleast_3d(image.astype(np.float32) if image.dtype == np.float16 else image)
    result = np.empty((height, width, channels.shape[2]), image.dtype)
    for rows in blocks(height, 64 * width):
        pixels = np.array(np.meshgrid(np.arange(height)[rows], np.arange(width), indexing="ij")) / step
        places = [map_coordinates(axis, pixels, order=1, mode="nearest") for axis in origins]
        for channel in range(channels.shape[2]):
            values = channels[..., channel]
            result[rows, :, channel] = map_coordinates(values, places, order=order, mode="grid-constant", cval=fill)
    return result.reshape(height, width, *image.shape[2:])
