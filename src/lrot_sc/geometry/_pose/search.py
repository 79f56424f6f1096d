"""Tries every rotation on a grid and, by Fourier transforms, every shift."""

import math

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.spatial.transform import Rotation
from torch import Tensor

from lrot_sc._core.arrays import Array, to_host
from lrot_sc._core.memory import blocks
from lrot_sc.geometry._pose.raster import Raster, information
from lrot_sc.geometry._transform import homogeneous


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


def best_shifts(source: Raster, target: Raster, linears: Array, least_overlap: float) -> list[tuple[float, Array]]:
    """Return, for each linear map of the source about the origin, the best pose and its score. The maps scale alike.

    A pose scores the overlap's area times the information in the channels' correlations there. Correlations are taken
    inside the overlap alone, so neither a batch effect nor the tissue outside it can bias them.
    """
    pixel, like = target.pixel, target.mask
    places = source.pixels(source.mask.numel())[0]
    half = int(float(places.norm(dim=1).max()) * np.linalg.norm(linears[0], 2) / pixel) + 1
    steps = torch.arange(-half, half + 1, device=like.device).to(like) * pixel
    grid = torch.cartesian_prod(*[steps] * like.ndim)
    shape = [next_fast_len(size + 2 * half, real=True) for size in like.shape]

    theirs = _spectra(target.stack()[:, None], shape)
    images = source.stack()
    inverses = torch.from_numpy(np.linalg.inv(linears)).to(like)
    found = []
    for part in blocks(len(linears), 32 * len(images) * math.prod(shape), device=like.device):
        turned = source.read(images, grid @ inverses[part].mT).unflatten(2, [len(steps)] * like.ndim)
        areas = turned[0].flatten(1).sum(1, keepdim=True)
        least = least_overlap * torch.minimum(areas, like.sum())
        scores, shifts = _best_of_all_shifts(_spectra(turned, shape), theirs, shape, least)
        found.append(torch.stack([scores / (areas[:, 0] * like.sum() + 1e-6).sqrt(), shifts.to(scores)]))
    best, cells = to_host(torch.cat(found, dim=1))
    lags = np.transpose(np.unravel_index(cells.astype(int), shape))
    offsets = to_host(target.origin) + (np.where(lags >= like.shape, lags - shape, lags) + half) * pixel
    return list(zip(best.tolist(), map(homogeneous, linears, offsets), strict=True))


def _spectra(images: Tensor, shape: list[int]) -> tuple[Tensor, ...]:
    """Return the Fourier transforms of the mask, and of the masked channels and their squares."""
    mask, channels = images[:1], images[1:]
    spectra = torch.fft.rfftn(torch.cat([mask, mask * channels, mask * channels**2]), shape)
    return spectra.split([1, len(channels), len(channels)])


def _best_of_all_shifts(
    source: tuple[Tensor, ...], target: tuple[Tensor, ...], shape: list[int], least_area: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each map's highest product of area and information, and its shift (Padfield 2012)."""
    mask, ours, squares = (spectrum.conj().resolve_conj() for spectrum in source)
    their_mask, theirs, their_squares = target
    areas = torch.fft.irfftn(mask * their_mask, shape)[0].flatten(1)
    is_allowed = areas >= torch.minimum(least_area, 0.5 * areas.amax(1, keepdim=True))
    shifts = is_allowed.any(0).nonzero()[:, 0]
    areas = areas[:, shifts].clamp_(min=1e-6)

    def mean(first: Tensor, second: Tensor) -> Tensor:
        sums = torch.fft.irfftn(first * second, shape).flatten(2)
        return sums.gather(2, shifts.expand(*sums.shape[:2], -1)).div_(areas)

    f, g = mean(ours, their_mask), mean(mask, theirs)
    variances = (mean(squares, their_mask) - f * f).clamp_(min=1e-3) * (mean(mask, their_squares) - g * g).clamp_(
        min=1e-3
    )
    scores = areas * information((mean(ours, theirs) - f * g) / variances.sqrt_())
    best = torch.where(is_allowed[:, shifts], scores, 0).max(1)
    return best.values, shifts[best.indices]
