"""Registers one section on another, by the correlation of their smoothed expression.

The pose is the rigid map between them, with a mirror or a scale if those are allowed. All rotations and shifts are
scored on coarse rasters, and the best are refined by Gauss-Newton steps on finer ones.
The same steps fit a deformation.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.fft import next_fast_len
from scipy.linalg import expm
from scipy.spatial.transform import Rotation
from torch import Tensor

from lrot_sc._utils.arrays import Array, sampled_rows, to_host
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.sizes import SAMPLE_SIZE
from lrot_sc.space.section import Raster, Rasteriser, Section
from lrot_sc.space.transform import RadialBasis, Transform, homogeneous, probe_points, rotation_generators

# A less likely pose, such as a mirror image, is believed only if it scores this many times as well.
CLEARLY_BETTER = 1.3
# At one magnification, the spacing of the cells differs by up to this factor between like tissues, and by hardly more
# than its cube between any two.
SAME_SIZE = 1.15
# A pose stands out if no other scores this share of it. That does not happen by chance.
_STANDS_OUT = 0.6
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
# The pixels on which several candidates are refined, and on which the winner is.
_CANDIDATE_PIXELS = 1500
_FINAL_PIXELS = 8000

# Homogeneous matrices, each after its score.
_ScoredPoses = list[tuple[float, Array]]


@dataclass(frozen=True)
class Pose:
    """The best pose, the best one that differs from it, and that one's score as a share of the best's."""

    matrix: Array
    runner_up: Array
    runner_up_score: float
    score: float


@dataclass(frozen=True, kw_only=True)
class PoseSearch:
    """Scores every rotation and shift on coarse rasters, and refines the best on finer ones."""

    reflection: bool = False
    scaling: bool = False
    magnification: float = 1.0  # without `scaling`, the source's lengths are multiplied by exactly this
    largest_scale: float = 1.6  # with it, scales are tried up to this factor from the ratio of the radii
    least_overlap: float = 0.15  # as a share of the smaller section; less can correlate well by chance
    n_refined: int = 8  # in the plane; the coarse search often ranks the true pose a few places down
    min_distance: float = 0.35  # two poses differ if they put a cell this many radii apart on average

    def find(self, source: Section, target: Section) -> Pose:
        """Return how to lay the source on the target. The result does not depend on how either lies now."""
        sections = (source, target)
        n_axes = source.points.shape[1]
        unit = np.sqrt(self.magnification * source.radius * target.radius)
        units = [source.radius, target.radius] if self.scaling else [unit / self.magnification, unit]
        rasteriser = Rasteriser(sections, sections, units)
        d = rasteriser.dimensions
        # A flat section that is tilted in space can be turned over, which looks like a mirror image in its plane.
        may_turn_over = d < n_axes and not all(section.is_horizontal for section in sections)
        poses = self._coarse_poses(rasteriser, mirrored=self.reflection or may_turn_over)

        # Ever fewer candidates are refined on ever finer rasters.
        probes = probe_points(rasteriser.points[0])
        levels = np.geomspace(rasteriser.coarsest / 2, min(rasteriser.finest, rasteriser.coarsest / 2), 3)
        for level, count in zip(levels, (self.n_refined * (d - 1), self.n_refined // 2, 1), strict=True):
            pair = rasteriser.rasters(level)
            # Without any pattern, the outlines are matched.
            if not any(raster.channels.std() > 1e-6 for raster in pair):
                pair = pair[0].outline(), pair[1].outline()
            starts = [pose for _, pose in self._best_distinct(poses, probes, count)]
            refiner = _GaussNewton(*pair, n_pixels=_FINAL_PIXELS if count == 1 else _CANDIDATE_PIXELS)
            poses = self._best_distinct(refiner.refine(starts, scaling=self.scaling), probes, count)
            best_score, best = poses[0]
            if count > 1:
                second_score, second = poses[1] if len(poses) > 1 else (0.0, best)
                second_share = second_score / max(best_score, 1e-300)

        def in_original_coordinates(pose: Array) -> Array:
            lifted = np.eye(n_axes + 1)
            lifted[:d, :d], lifted[:d, -1] = pose[:d, :d], pose[:d, d]
            if d < n_axes:
                lifted[2, 2] = Transform(pose).scale * (-1 if may_turn_over and Transform(pose).reflection else 1)
            return np.linalg.inv(rasteriser.frames[1]) @ lifted @ rasteriser.frames[0]

        return Pose(in_original_coordinates(best), in_original_coordinates(second), second_share, best_score)

    def _coarse_poses(self, rasteriser: Rasteriser, *, mirrored: bool) -> _ScoredPoses:
        d = rasteriser.dimensions
        rotations = np.array(_rotation_grid(d))
        if mirrored:
            rotations = np.concatenate([rotations, rotations * [1.0, -1.0, 1.0][:d]])
        # Refinement closes the gaps between these.
        scales = np.geomspace(1 / self.largest_scale, self.largest_scale, 7)[:: d - 1] if self.scaling else [1.0]
        source, target = rasteriser.rasters(rasteriser.coarsest)
        return [
            pose for scale in scales for pose in _best_shifts(source, target, scale * rotations, self.least_overlap)
        ]

    def _best_distinct(self, poses: _ScoredPoses, probes: Array, count: int) -> _ScoredPoses:
        """Return at most `count` poses, best first, without those that are close to a better one."""
        kept: _ScoredPoses = []
        images = np.empty((0, *probes.shape))
        for score, pose in sorted(poses, key=lambda scored: -scored[0]):
            image = Transform(pose)(probes)
            if (np.linalg.norm(image - images, axis=2).mean(1) > self.min_distance).all():
                kept.append((score, pose))
                images = np.concatenate([images, image[None]])
            if len(kept) == count:
                break
        return kept


def pose_at_any_magnification(search: PoseSearch, source: Section, target: Section) -> Pose:
    """Return the best pose at a magnification of 1, or of the ratio of the spacings.

    Only these two are tried. A free scale would shrink sections that overlap in part, to fake a better overlap.
    """
    # Spacings that differ by less than `negligible` are the same, and by more than `decisive` are a magnification.
    if source.pitch and target.pitch:
        ratio = target.pitch / source.pitch
        # A lattice gives its magnification exactly, so that counts as soon as it moves the outer spots by one pitch.
        negligible = decisive = 1 + source.pitch / (2**0.5 * source.radius)
    else:
        ratio = target.spacing / source.spacing
        negligible, decisive = SAME_SIZE, SAME_SIZE**3

    # The likelier magnification comes first.
    if _fold_change(ratio) < negligible:
        candidates = [1.0]
    elif _fold_change(ratio) <= decisive:
        candidates = [1.0, ratio]
    elif _fold_change(source.radius / target.radius) > 3 and _fold_change(ratio * source.radius / target.radius) < 2:
        # The sections have about one size at this ratio, while at 1 one would be a small part of the other.
        candidates = [ratio]
    else:
        candidates = [ratio, 1.0]
    poses = [replace(search, scaling=False, magnification=m).find(source, target) for m in candidates]
    return poses[-1] if poses[-1].score > CLEARLY_BETTER * poses[0].score else poses[0]


def _fold_change(ratio: float) -> float:
    return max(ratio, 1 / ratio)


def rival_scores(source: Section, target: Section, pose: Pose) -> tuple[float, float]:
    """Return the best score of the source's mirror image, and of the source with its cells shuffled.

    The second search is skipped, with a score of 0, if the pose beats the mirror image and stands out from all others.
    """
    search = PoseSearch(magnification=Transform(pose.matrix).scale)
    mirror = search.find(source.mirrored(), target).score
    if pose.runner_up_score < _STANDS_OUT and mirror < pose.score:
        return mirror, 0.0
    return mirror, search.find(source.shuffled(np.random.default_rng(0)), target).score


@dataclass(frozen=True)
class Deformation:
    """A displacement that is affine plus a sum of Gaussians, with a normal prior on each coefficient."""

    n_bumps: int = 40
    # The prior standard deviation of an affine coefficient and of a Gaussian's, in radii of the section.
    affine_std: float = 0.1
    bump_std: float = 0.02

    def register(self, source: Section, target: Section) -> Array:
        """Return the source's points, deformed to match the target's pattern. The source must be posed already."""
        rasteriser = Rasteriser((source, target), (target, target), [target.radius] * 2)
        d = rasteriser.dimensions
        basis = RadialBasis.on(rasteriser.points[0][sampled_rows(len(rasteriser.points[0]), SAMPLE_SIZE)], self.n_bumps)
        precision = np.tile(np.repeat([self.affine_std, self.bump_std], [d + 1, len(basis.anchors)]) ** -2, d)
        coefficients = np.zeros((d, len(precision) // d))
        for pixel in np.geomspace(max(rasteriser.size / 16, rasteriser.finest), rasteriser.finest, 3):
            refiner = _GaussNewton(*rasteriser.rasters(pixel), n_pixels=SAMPLE_SIZE)
            pixels = to_host(refiner.points)
            design = basis(pixels)
            # Pixels within one blur of each other are one observation.
            pixel_weight = min(1, refiner.areas[0] / (2 * np.sqrt(np.pi) * rasteriser.blur(pixel)) ** d / len(design))
            for _ in range(_MAX_ITER):
                found = refiner.expand(torch.from_numpy(pixels + design @ coefficients.T).to(refiner.points)[None])
                parts = [[(design.T * entry[0]) @ design for entry in row] for row in to_host(found.hessian)]
                hessian = pixel_weight * np.block(parts) + np.diag(precision)
                gradient = pixel_weight * (to_host(found.gradient[:, 0]) @ design).ravel()
                change = np.linalg.solve(hessian, gradient - precision * coefficients.ravel()).reshape(d, -1)
                furthest = np.abs(design @ change.T).max()
                coefficients += change * _step_size(furthest, pixel)
                if furthest < 0.03 * pixel:
                    break
        points = Transform(rasteriser.frames[0])(source.points)
        for rows in blocks(len(points), 24 * coefficients.shape[1]):
            points[rows, :d] += basis(points[rows, :d]) @ coefficients.T
        return Transform(np.linalg.inv(rasteriser.frames[0]))(points)


def _rotation_grid(dimensions: int) -> list[Array]:
    """Return rotations 7.5 degrees apart in the plane, or about 30 degrees apart in space."""
    if dimensions == 2:
        return [np.array([[np.cos(t), -np.sin(t)], [np.sin(t), np.cos(t)]]) for t in np.radians(np.arange(0, 360, 7.5))]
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


def _best_shifts(source: Raster, target: Raster, linears: Array, least_overlap: float) -> _ScoredPoses:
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
        least = least_overlap * torch.minimum(areas, mask.sum())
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
    correlations: Tensor  # channels x poses
    gradient: Tensor  # axes x poses x pixels
    hessian: Tensor  # axes x axes x poses x pixels: the Gauss-Newton approximation, negated


class _GaussNewton:
    """Raises the correlation of two rasters by moving the source's pixels.

    Each step holds the overlap fixed. If it did not, the steps would pull the sections onto each other.
    """

    def __init__(self, source: Raster, target: Raster, *, n_pixels: int) -> None:
        self.points, self._values, self._mask = source.pixels(n_pixels)
        self._target = target
        self._images = target.stack(gradients=True)
        self.areas = [float(raster.mask.sum()) * raster.pixel**raster.mask.ndim for raster in (source, target)]

    def expand(self, moved: Tensor) -> _Expansion:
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
        return _Expansion(weights, correlations[..., 0], gradient * weights, hessian * weights)

    def refine(self, starts: list[Array], *, scaling: bool) -> _ScoredPoses:
        """Return a better pose near each start, with its score as the search defines it."""
        poses = np.array(starts)
        d = poses.shape[1] - 1
        pixel = self._target.pixel
        generators = np.array(rotation_generators(d) + [np.eye(d)] * scaling)
        scores = np.zeros(len(poses))
        active = np.arange(len(poses))
        for _ in range(_MAX_ITER):
            scores[active], centres, gradients, hessians = self._linearised(poses[active], generators)
            # Levenberg's damping, for motions that the pattern does not determine.
            hessians += (1e-4 * hessians.trace(0, 1, 2) + 1e-12)[:, None, None] * np.eye(gradients.shape[1])
            changes = np.linalg.solve(hessians, gradients[..., None])[..., 0]
            changes *= _step_size(np.linalg.norm(changes, axis=1, keepdims=True), pixel)
            poses[active, :d, d] -= centres
            poses[active, :d] = expm(np.tensordot(changes[:, d:], generators, 1)) @ poses[active, :d]
            poses[active, :d, d] += centres + changes[:, :d]
            active = active[np.linalg.norm(changes, axis=1) >= 0.01 * pixel]
            if not len(active):
                break
        scores *= np.sqrt(abs(np.linalg.det(poses)) * self.areas[0] / self.areas[1])
        return list(zip(scores.tolist(), poses, strict=True))

    def _linearised(self, poses: Array, generators: Array) -> tuple[Array, Array, Array, Array]:
        """Return each pose's score, its centre of rotation, and the gradient and Hessian in shifts and rotations."""
        d = poses.shape[1] - 1
        matrices, on_device = (torch.from_numpy(array).to(self.points) for array in (poses, generators))
        moved = self.points @ matrices[:, :d, :d].mT + matrices[:, None, :d, d]
        found = self.expand(moved)
        overlaps = found.weights.sum(1, keepdim=True)
        scores = overlaps * _information(found.correlations)[:, None] / self._mask.sum()
        centres = (found.weights[:, None] @ moved)[:, 0] / overlaps.clamp(min=1)

        # Motions x axes x poses x pixels: how far each pixel goes under a unit of each shift and rotation.
        rotating = torch.tensordot(on_device, moved - centres[:, None], ([2], [2]))
        shifting = torch.eye(d, device=moved.device).to(moved)[..., None, None].expand(-1, *rotating.shape[1:])
        motions = torch.cat([shifting, rotating])
        gradients = (motions * found.gradient).sum((1, 3)).T
        hessians = (motions[:, None] * (motions[:, None] * found.hessian).sum(2)).sum((2, 4)).flatten(0, 1).T
        # Each transfer waits for the device, so all four go in one.
        fetched = to_host(torch.cat([scores, centres, gradients, hessians], dim=1))
        score, centre, gradient, hessian = np.split(fetched, np.cumsum([1, d, len(motions)]), axis=1)
        return score[:, 0], centre, gradient, hessian.reshape(len(poses), len(motions), -1)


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
