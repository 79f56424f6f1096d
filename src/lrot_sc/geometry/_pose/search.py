"""Tries every rotation on a grid and, by Fourier transforms, every shift."""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.spatial.transform import Rotation

from lrot_sc._core.arrays import Array
from lrot_sc.geometry._pose.raster import Raster, information
from lrot_sc.geometry._transform import homogeneous

# A smaller overlap can correlate well by chance.
_LEAST_OVERLAP = 0.15


def rotations(dimensions: int) -> list[Array]:
    """Return rotations 7.5 degrees apart in the plane, or about 30 degrees apart in space."""
    if dimensions == 2:
        return [np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]]) for t in np.radians(np.arange(0, 360, 7.5))]
    # Two spirals with unrelated periods fill the sphere of quaternions evenly.
    steps = np.arange(400) + 0.5
    inner = steps / len(steps)
    first = 2 * np.pi * steps / 2**0.5
    second = 2 * np.pi * steps / 1.533751168755204
    near = np.sqrt(inner)
    far = np.sqrt(1 - inner)
    spiral = Rotation.from_quat(
        np.c_[near * np.sin(first), near * np.cos(first), far * np.sin(second), far * np.cos(second)]
    )
    return [*Rotation.create_group("O").as_matrix(), *spiral.as_matrix()]


def best_shifts(source: Raster, target: Raster, linears: Sequence[Array]) -> list[tuple[float, Array]]:
    """Return, for each linear map of the source about the origin, the best pose and its score.

    A pose scores the overlap's area times the information in the channels' correlations there. Correlations are taken
    inside the overlap alone, so neither a batch effect nor the tissue outside it can bias them.
    """
    d = target.mask.ndim
    count = len(target.channels)
    pixel = target.pixel
    places = source.pixels(5000)[0]
    half = int(max(np.linalg.norm(places @ linear.T, axis=1).max() for linear in linears[:1]) / pixel) + 1
    grid = np.moveaxis(np.indices((2 * half + 1,) * d), 0, -1) * pixel - half * pixel
    shape = [next_fast_len(size + 2 * half, real=True) for size in target.mask.shape]
    axes = tuple(range(1, d + 1))

    def spectra(images: Array) -> tuple[torch.Tensor, ...]:
        mask, channels = torch.from_numpy(images[:1]), torch.from_numpy(images[1:])
        return torch.fft.rfftn(torch.cat([mask, mask * channels, mask * channels**2]), shape, axes).split(
            [1, count, count]
        )

    their_mask, theirs, their_squares = spectra(target.stack())
    images = source.stack()
    poses = []
    for linear in linears:
        turned = source.read(images, grid @ np.linalg.inv(linear).T)
        mask, ours, squares = (spectrum.conj() for spectrum in spectra(turned))
        products = [
            mask * their_mask,
            ours * their_mask,
            squares * their_mask,
            mask * theirs,
            mask * their_squares,
            ours * theirs,
        ]
        sums = torch.fft.irfftn(torch.cat(products), shape, axes).flatten(1)
        smaller = min(turned[0].sum(), target.mask.sum())
        shifts = torch.nonzero(sums[0] >= min(_LEAST_OVERLAP * smaller, 0.5 * sums[0].max()))[:, 0]
        area = sums[0, shifts].clamp(min=1e-6)
        f, ff, g, gg, fg = (sums[1:, shifts] / area).split(count)
        correlations = (fg - f * g) / ((ff - f * f).clamp_(min=1e-3) * (gg - g * g).clamp_(min=1e-3)).sqrt_()
        scores = (
            area.numpy() * information(correlations.numpy(), 0) / np.sqrt(turned[0].sum() * target.mask.sum() + 1e-6)
        )
        lag = np.array(np.unravel_index(int(shifts[scores.argmax()]), shape))
        lag = np.where(lag >= target.mask.shape, lag - shape, lag)
        poses.append((float(scores.max()), homogeneous(linear, target.origin + (lag + half) * pixel)))
    return poses
