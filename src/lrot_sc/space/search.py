"""Finds the poses that are worth a closer look, by the correlation of the sections' smoothed expression.

All rotations and shifts are scored on coarse rasters, and the best are improved by Gauss-Newton steps on finer ones.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from torch import Tensor

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.memory import blocks
from lrot_sc.space.raster import Raster, Rasteriser
from lrot_sc.space.section import Section
from lrot_sc.space.transform import Transform, are_turned_apart, homogeneous, probe_points, rotation_generators

# A search with a free scale covers this factor, from its smallest scale to its largest.
SCALE_RANGE = 2.5
# Two poses differ if they put a cell this many radii apart on average.
MIN_DISTANCE = 0.35
# As a share of the smaller section. A smaller overlap can correlate well by chance.
_LEAST_OVERLAP = 0.15
# For each dimension, so many of the best poses are kept, and twice as many of the best at different angles. The coarse
# search often ranks the true pose a few places down.
_KEPT_PER_DIMENSION = 2
# A correlation's square is shrunk by this factor, so that a perfect one has a finite score.
_SHRINKAGE = 0.97
# The least variance of a whitened channel within an overlap, so that a flat region correlates with nothing.
_MIN_VARIANCE = 1e-3
# The most Gauss-Newton steps on one raster. They start close, and need few.
_MAX_ITER = 15
# Noise in the images' gradients adds to the Hessian but not to the objective's gradient, so the plain step falls short
# and is lengthened. But the linearisation holds only for a few pixels.
_OVERRELAXATION = 1.5
_MAX_STEP_PIXELS = 2
# The poses are improved on so many pixels, or on as many as there are cells.
_N_PIXELS = 1000


def candidate_poses(source: Section, target: Section, scale: float, *, mirrors: bool, scaling: bool) -> list[Array]:
    """Return homogeneous matrices that may lay the source on the target. How either lies now does not matter.

    They multiply the source's lengths by `scale`, or with `scaling` by anything in `SCALE_RANGE` around it. With
    `mirrors`, there are as many mirror images again.
    """
    unit = np.sqrt(scale * source.radius * target.radius)
    rasteriser = Rasteriser((source, target), [unit / scale, unit])
    d, n_axes = rasteriser.dimensions, source.points.shape[1]
    # A flat section that is tilted in space can be turned over, which looks like a mirror image in its plane.
    may_turn_over = d < n_axes and not (source.is_horizontal and target.is_horizontal)
    rotations = np.array(_rotation_grid(d, 15 if scaling else 10))
    reflections = rotations * [1.0, -1.0, 1.0][:d]
    families = [np.concatenate([rotations, reflections])] if may_turn_over else [rotations, reflections][: 1 + mirrors]
    # The Gauss-Newton steps close the gaps between these.
    factors = SCALE_RANGE ** np.linspace(-0.4, 0.4, 5)[:: d - 1] if scaling else [1.0]
    coarse = rasteriser.rasters(rasteriser.coarsest)
    starts = []
    for linears in families:
        scored = [found for factor in factors for found in _best_shifts(*coarse, factor * linears)]
        ranked = np.array([pose for _, pose in sorted(scored, key=lambda found: -found[0])])
        starts += list(_best_distinct(ranked, probe_points(rasteriser.points[0])))

    fine = rasteriser.rasters(rasteriser.coarsest / 2)
    # Without any pattern, the outlines are matched.
    if not any(raster.channels.std() > 1e-6 for raster in fine):
        fine = fine[0].outline(), fine[1].outline()
    poses = _GaussNewton(*fine, min(_N_PIXELS, len(source.points))).refine(np.array(starts), scaling=scaling)

    def in_original_coordinates(pose: Array) -> Array:
        lifted = np.eye(n_axes + 1)
        lifted[:d, :d], lifted[:d, -1] = pose[:d, :d], pose[:d, d]
        if d < n_axes:
            lifted[2, 2] = Transform(pose).scale * (-1 if may_turn_over and Transform(pose).reflection else 1)
        return np.linalg.inv(rasteriser.frames[1]) @ lifted @ rasteriser.frames[0]

    return [in_original_coordinates(pose) for pose in poses]


def _best_distinct(ranked: Array, probes: Array) -> Array:
    """Return the first poses that differ from each other in their places, and the first that differ in their angles."""
    images = probes @ ranked[:, :-1, :-1].mT + ranked[:, None, :-1, -1]
    count = _KEPT_PER_DIMENSION * probes.shape[1]
    kept = set()
    for limit, differs_from in (
        (count, lambda first: np.linalg.norm(images - images[first], axis=2).mean(1) > MIN_DISTANCE),
        (2 * count, lambda first: are_turned_apart(ranked, ranked[first])),
    ):
        is_left = np.ones(len(ranked), bool)
        for _ in range(limit):
            first = int(is_left.argmax())
            kept.add(first)
            is_left &= differs_from(first)
    return ranked[sorted(kept)]


def _rotation_grid(dimensions: int, degrees: int) -> list[Array]:
    """Return rotations so many degrees apart in the plane, or about 30 degrees apart in space."""
    if dimensions == 2:
        return [
            np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]]) for t in np.radians(np.arange(0, 360, degrees))
        ]
    # A super-Fibonacci spiral fills the sphere of quaternions evenly. Its periods are the roots of x^2 = 2 and
    # x^4 = x + 4. The 24 symmetries of a cube are added, since both sections lie in their principal axes.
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


def _best_shifts(source: Raster, target: Raster, linears: Array) -> list[tuple[float, Array]]:
    """Return, for each linear map of the source about the origin, the best pose and its score. The maps scale alike.

    A pose scores the overlap's area times the information in the channels' correlations there. Correlations are taken
    inside the overlap alone, so neither a batch effect nor the tissue outside it can bias them.
    """
    pixel, mask = target.pixel, target.mask
    points = source.pixels(source.mask.numel())[0]
    half = int(float(points.norm(dim=1).max()) * np.linalg.norm(linears[0], 2) / pixel) + 1
    steps = torch.arange(-half, half + 1, device=mask.device).to(mask) * pixel
    grid = torch.cartesian_prod(*[steps] * mask.ndim)
    shape = [next_fast_len(size + 2 * half, real=True) for size in mask.shape]

    target_spectra = _spectra(target.stack()[:, None], shape)
    images = source.stack()
    inverses = torch.from_numpy(np.linalg.inv(linears)).to(mask)
    found = []
    for part in blocks(len(linears), 32 * len(images) * math.prod(shape), device=mask.device):
        rotated = source.interpolate(images, grid @ inverses[part].mT).unflatten(2, [len(steps)] * mask.ndim)
        areas = rotated[0].flatten(1).sum(1, keepdim=True)
        least = _LEAST_OVERLAP * torch.minimum(areas, mask.sum())
        scores, shifts = _masked_cross_correlation(_spectra(rotated, shape), target_spectra, shape, least)
        found.append(torch.stack([scores / (areas[:, 0] * mask.sum() + 1e-6).sqrt(), shifts.to(scores)]))
    best, flat_shifts = to_host(torch.cat(found, dim=1))
    lags = np.transpose(np.unravel_index(flat_shifts.astype(int), shape))
    offsets = to_host(target.origin) + (np.where(lags >= mask.shape, lags - shape, lags) + half) * pixel
    return list(zip(best.tolist(), map(homogeneous, linears, offsets), strict=True))


def _spectra(images: Tensor, shape: list[int]) -> tuple[Tensor, ...]:
    """Return the Fourier transforms of the mask, and of the masked channels and their squares."""
    mask, channels = images[:1], images[1:]
    spectra = torch.fft.rfftn(torch.cat([mask, mask * channels, mask * channels**2]), shape)
    return spectra.split([1, len(channels), len(channels)])


def _masked_cross_correlation(
    source: tuple[Tensor, ...], target: tuple[Tensor, ...], shape: list[int], least_area: Tensor
) -> tuple[Tensor, Tensor]:
    """Return each map's highest product of area and information, and its shift (Padfield 2012).

    `source` and `target` are from `_spectra`. As in the paper, f and g are their channels.
    """
    f_mask, f, f_squared = (spectrum.conj().resolve_conj() for spectrum in source)
    g_mask, g, g_squared = target
    areas = torch.fft.irfftn(f_mask * g_mask, shape)[0].flatten(1)
    is_allowed = areas >= torch.minimum(least_area, 0.5 * areas.amax(1, keepdim=True))
    shifts = is_allowed.any(0).nonzero()[:, 0]
    areas = areas[:, shifts].clamp_(min=1e-6)

    def mean(first: Tensor, second: Tensor) -> Tensor:
        """Return the mean of the two images' product over the overlap, at each shift."""
        sums = torch.fft.irfftn(first * second, shape).flatten(2)
        return sums.gather(2, shifts.expand(*sums.shape[:2], -1)).div_(areas)

    f_mean, g_mean = mean(f, g_mask), mean(f_mask, g)
    variances = (mean(f_squared, g_mask) - f_mean * f_mean).clamp_(min=_MIN_VARIANCE)
    variances *= (mean(f_mask, g_squared) - g_mean * g_mean).clamp_(min=_MIN_VARIANCE)
    scores = areas * _information((mean(f, g) - f_mean * g_mean) / variances.sqrt_())
    best = torch.where(is_allowed[:, shifts], scores, 0).max(1)
    return best.values, shifts[best.indices]


@dataclass(frozen=True)
class _Expansion:
    """The score near some poses, to second order in the displacement of each of the source's pixels."""

    weights: Tensor  # poses x pixels: the share in the overlap, from 0 to 1
    gradient: Tensor  # axes x poses x pixels
    hessian: Tensor  # axes x axes x poses x pixels: the Gauss-Newton approximation, negated


class _GaussNewton:
    """Raises the correlation of two rasters by moving the source's pixels.

    Each step holds the overlap fixed. If it did not, the steps would pull the sections onto each other.
    """

    def __init__(self, source: Raster, target: Raster, n_pixels: int) -> None:
        self._points, self._values, self._mask = source.pixels(n_pixels)
        self._target = target
        self._images = target.stack(gradients=True)

    def _expand(self, moved: Tensor) -> _Expansion:
        """Compare the rasters with the source's pixels at `moved`: poses x pixels x axes."""
        found = self._target.interpolate(self._images, moved)
        n_channels = len(self._values)
        weights = found[0] * self._mask
        shares = weights / weights.sum(1, keepdim=True).clamp(min=1)
        source, _ = _standardised(self._values[:, None], shares)
        target, deviation = _standardised(found[1 : 1 + n_channels], shares)
        correlations = (shares * source * target).sum(2, keepdim=True).clamp(0, 1)
        slopes = found[1 + n_channels :].unflatten(0, (-1, n_channels)) / deviation
        # A channel counts by the derivative of its information with respect to its correlation.
        weighted_slopes = slopes * (correlations / (1 - _SHRINKAGE * correlations**2))
        gradient = (weighted_slopes * (source - correlations * target)).sum(1)
        hessian = ((weighted_slopes * correlations)[:, None] * slopes).sum(2)
        return _Expansion(weights, gradient * weights, hessian * weights)

    def refine(self, starts: Array, *, scaling: bool) -> Array:
        """Return a better pose near each start."""
        poses = np.array(starts)
        d = poses.shape[1] - 1
        pixel = self._target.pixel
        generators = np.array(rotation_generators(d) + [np.eye(d)] * scaling)
        active = np.arange(len(poses))
        for _ in range(_MAX_ITER):
            centres, gradients, hessians = self._linearised(poses[active], generators)
            # Levenberg's damping, for motions that the pattern does not determine.
            hessians += (1e-4 * hessians.trace(0, 1, 2) + 1e-12)[:, None, None] * np.eye(gradients.shape[1])
            changes = np.linalg.solve(hessians, gradients[..., None])[..., 0]
            changes *= _step_size(np.linalg.norm(changes, axis=1, keepdims=True), pixel)
            poses[active, :d, d] -= centres
            poses[active, :d] = expm(np.tensordot(changes[:, d:], generators, 1)) @ poses[active, :d]
            poses[active, :d, d] += centres + changes[:, :d]
            active = active[np.linalg.norm(changes, axis=1) >= 0.05 * pixel]
            if not len(active):
                break
        return poses

    def _linearised(self, poses: Array, generators: Array) -> tuple[Array, Array, Array]:
        """Return each pose's centre of rotation, and the gradient and Hessian in shifts and rotations."""
        d = poses.shape[1] - 1
        matrices, on_device = (torch.from_numpy(array).to(self._points) for array in (poses, generators))
        moved = self._points @ matrices[:, :d, :d].mT + matrices[:, None, :d, d]
        found = self._expand(moved)
        overlaps = found.weights.sum(1, keepdim=True)
        centres = (found.weights[:, None] @ moved)[:, 0] / overlaps.clamp(min=1)

        # Motions x axes x poses x pixels: how far each pixel goes under a unit of each shift and rotation.
        rotating = torch.tensordot(on_device, moved - centres[:, None], ([2], [2]))
        shifting = torch.eye(d, device=moved.device).to(moved)[..., None, None].expand(-1, *rotating.shape[1:])
        motions = torch.cat([shifting, rotating])
        gradients = (motions * found.gradient).sum((1, 3)).T
        hessians = (motions[:, None] * (motions[:, None] * found.hessian).sum(2)).sum((2, 4)).flatten(0, 1).T
        # Each transfer waits for the device, so all three go in one.
        fetched = to_host(torch.cat([centres, gradients, hessians], dim=1))
        centre, gradient, hessian = np.split(fetched, np.cumsum([d, len(motions)]), axis=1)
        return centre, gradient, hessian.reshape(len(poses), len(motions), -1)


def _standardised(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Return the channels' z-scores within the overlap, and their standard deviations."""
    centred = values - (shares * values).sum(2, keepdim=True)
    deviation = (shares * centred.square()).sum(2, keepdim=True).clamp(min=_MIN_VARIANCE).sqrt()
    return centred / deviation, deviation


def _information(correlations: Tensor) -> Tensor:
    """Return the mutual information of Gaussian channels with these correlations, which lie along the first axis.

    The added constant lets the area of the overlap decide where the channels do not correlate.
    """
    return 0.02 - 0.5 * (1 - _SHRINKAGE * correlations.clamp(0, 1).square()).prod(0).log()


def _step_size(length: Array, pixel: float) -> Array:
    """Return the factor for a Gauss-Newton step that would move the pixels by `length`."""
    return np.minimum(_OVERRELAXATION, _MAX_STEP_PIXELS * pixel / (length + 1e-300))
