"""Finds how one section lies on another: a search over all rotations and shifts, and then Gauss-Newton steps."""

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
from lrot_sc.space.section import Canvas, Raster, Section, information
from lrot_sc.space.transform import NEWTON_STEPS, Basis, Transform, homogeneous, probes_of, turning_generators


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


@dataclass(frozen=True)
class Mismatch:
    """How the source's pixels differ from the target where they lie, to second order in their displacement."""

    weights: Tensor  # poses x pixels: the share in the overlap, from 0 to 1
    correlations: Tensor  # channels x poses
    force: Tensor  # axes x poses x pixels
    stiffness: Tensor  # axes x axes x poses x pixels


class Polisher:
    """Each step holds the overlap fixed. If it did not, the steps would pull the sections onto each other."""

    def __init__(self, source: Raster, target: Raster, *, pixels: int) -> None:
        self.places, self._values, self._mask = source.pixels(pixels)
        self._target = target
        self._images = target.stack(slopes=True)
        self.areas = [float(raster.mask.sum()) * raster.pixel**raster.mask.ndim for raster in (source, target)]

    def mismatch(self, moved: Tensor) -> Mismatch:
        """Compare the rasters with the source's pixels at `moved`: poses x pixels x axes."""
        found = self._target.read(self._images, moved)
        count = len(self._values)
        weights = found[0] * self._mask
        shares = weights / weights.sum(1, keepdim=True).clamp(min=1)
        ours, _ = _standardised(self._values[:, None], shares)
        theirs, spread = _standardised(found[1 : 1 + count], shares)
        correlations = (shares * ours * theirs).sum(2, keepdim=True).clamp(0, 1)
        slopes = found[1 + count :].unflatten(0, (-1, count)) / spread
        trusted = slopes * (correlations / (1 - 0.97 * correlations**2))
        force = (trusted * (ours - correlations * theirs)).sum(1)
        stiffness = ((trusted * correlations)[:, None] * slopes).sum(2)
        return Mismatch(weights, correlations[..., 0], force * weights, stiffness * weights)

    def polish(self, starts: list[Array], *, scaling: bool) -> list[tuple[float, Array]]:
        """Return a better pose near each start, with its score as the search defines it."""
        poses = np.array(starts)
        d = poses.shape[1] - 1
        pixel = self._target.pixel
        generators = np.array(turning_generators(d) + [np.eye(d)] * scaling)
        scores = np.zeros(len(poses))
        moving = np.arange(len(poses))
        for _ in range(NEWTON_STEPS):
            scores[moving], centres, forces, curvatures = self._linearised(poses[moving], generators)
            curvatures += (1e-4 * curvatures.trace(0, 1, 2) + 1e-12)[:, None, None] * np.eye(forces.shape[1])
            changes = np.linalg.solve(curvatures, forces[..., None])[..., 0]
            # Noise in the slopes adds to the curvature but not to the force, so the plain step falls short.
            changes *= np.minimum(1.5, 2 * pixel / (np.linalg.norm(changes, axis=1, keepdims=True) + 1e-300))
            poses[moving, :d, d] -= centres
            poses[moving, :d] = expm(np.tensordot(changes[:, d:], generators, 1)) @ poses[moving, :d]
            poses[moving, :d, d] += centres + changes[:, :d]
            moving = moving[np.linalg.norm(changes, axis=1) >= 0.01 * pixel]
            if not len(moving):
                break
        scores *= np.sqrt(abs(np.linalg.det(poses)) * self.areas[0] / self.areas[1])
        return list(zip(scores.tolist(), poses, strict=True))

    def _linearised(self, poses: Array, generators: Array) -> tuple[Array, Array, Array, Array]:
        """Return each pose's score, its overlap's centre, and the force and curvature of shifts and turns about it."""
        d = poses.shape[1] - 1
        matrices, turns = (torch.from_numpy(array).to(self.places) for array in (poses, generators))
        moved = self.places @ matrices[:, :d, :d].mT + matrices[:, None, :d, d]
        found = self.mismatch(moved)
        overlaps = found.weights.sum(1, keepdim=True)
        scores = overlaps * information(found.correlations)[:, None] / self._mask.sum()
        centres = (found.weights[:, None] @ moved)[:, 0] / overlaps.clamp(min=1)

        # Motions x axes x poses x pixels: how far each pixel goes under a unit of each shift and turn.
        turning = torch.tensordot(turns, moved - centres[:, None], ([2], [2]))
        shifting = torch.eye(d, device=moved.device).to(moved)[..., None, None].expand(-1, *turning.shape[1:])
        motions = torch.cat([shifting, turning])
        forces = (motions * found.force).sum((1, 3)).T
        curvatures = (motions[:, None] * (motions[:, None] * found.stiffness).sum(2)).sum((2, 4)).flatten(0, 1).T
        # One transfer serves all, since each waits for the device.
        fetched = to_host(torch.cat([scores, centres, forces, curvatures], dim=1))
        score, centre, force, curvature = np.split(fetched, np.cumsum([1, d, len(motions)]), axis=1)
        return score[:, 0], centre, force, curvature.reshape(len(poses), len(motions), -1)


def _standardised(values: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    centred = values - (shares * values).sum(2, keepdim=True)
    spread = (shares * centred.square()).sum(2, keepdim=True).clamp(min=1e-3).sqrt()
    return centred / spread, spread


@dataclass(frozen=True)
class Deformation:
    """A displacement that is affine plus a sum of Gaussians, with a normal prior on each coefficient."""

    n_bumps: int = 40
    # How large a displacement is expected from one affine term and from one Gaussian, in radii of the section.
    affine_spread: float = 0.1
    bump_spread: float = 0.02

    def moved(self, source: Section, target: Section) -> Array:
        """Return where the cells of a source that lies on the target go when their patterns are made to agree."""
        canvas = Canvas((source, target), (target, target), [target.radius] * 2)
        d = canvas.dimensions
        basis = Basis.on(canvas.points[0][sampled_rows(len(canvas.points[0]), SAMPLE_SIZE)], self.n_bumps)
        precision = np.tile(np.repeat([self.affine_spread, self.bump_spread], [d + 1, len(basis.anchors)]) ** -2, d)
        fit = np.zeros((d, len(precision) // d))
        for pixel in np.geomspace(max(canvas.size / 16, canvas.finest), canvas.finest, 3):
            polisher = Polisher(*canvas.rasters(pixel), pixels=SAMPLE_SIZE)
            places = to_host(polisher.places)
            design = basis(places)
            # Pixels within one blur of each other are one observation.
            evidence = min(1, polisher.areas[0] / (2 * np.sqrt(np.pi) * canvas.blur(pixel)) ** d / len(design))
            for _ in range(NEWTON_STEPS):
                found = polisher.mismatch(torch.from_numpy(places + design @ fit.T).to(polisher.places)[None])
                curvature = np.block(
                    [[(design.T * entry[0]) @ design for entry in row] for row in to_host(found.stiffness)]
                )
                force = evidence * (to_host(found.force[:, 0]) @ design).ravel() - precision * fit.ravel()
                change = np.linalg.solve(evidence * curvature + np.diag(precision), force).reshape(fit.shape)
                furthest = np.abs(design @ change.T).max()
                fit += change * min(1.5, 2 * pixel / (furthest + 1e-300))
                if furthest < 0.03 * pixel:
                    break
        points = Transform(canvas.frames[0])(source.points)
        for rows in blocks(len(points), 24 * fit.shape[1]):
            points[rows, :d] += basis(points[rows, :d]) @ fit.T
        return Transform(np.linalg.inv(canvas.frames[0]))(points)


Scored = list[tuple[float, Array]]


@dataclass(frozen=True)
class Pose:
    """The best pose, the best one that differs from it, and that one's score as a share of the best's."""

    matrix: Array
    runner_up: Array
    runner_up_score: float
    score: float


@dataclass(frozen=True, kw_only=True)
class PoseSearch:
    """Scores every rotation and shift on coarse rasters, and polishes the best on finer ones."""

    reflection: bool = False
    scaling: bool = False
    magnification: float = 1.0  # without `scaling`, the source's lengths are multiplied by exactly this
    largest_scale: float = 1.6  # with it, scales are tried up to this factor from the ratio of the radii
    least_overlap: float = 0.15  # as a share of the smaller section; less can correlate well by chance
    n_polished: int = 8  # in the plane; the coarse search often ranks the true pose a few places down
    distinct: float = 0.35  # two poses differ if they put a cell this many radii apart on average

    def find(self, source: Section, target: Section) -> Pose:
        """Return how to lay the source on the target. The result does not depend on how either lies now."""
        sections = (source, target)
        full = source.points.shape[1]
        unit = np.sqrt(self.magnification * source.radius * target.radius)
        units = [source.radius, target.radius] if self.scaling else [unit / self.magnification, unit]
        canvas = Canvas(sections, sections, units)
        d = canvas.dimensions
        # A flat section that is tilted in space can be turned over, which looks like a mirror image in its plane.
        turning_over = d < full and not all(section.is_level for section in sections)
        poses = self._coarse_poses(canvas, mirrored=self.reflection or turning_over)

        probes = probes_of(canvas.points[0])
        levels = np.geomspace(canvas.coarsest / 2, min(canvas.finest, canvas.coarsest / 2), 3)
        for level, count in zip(levels, (self.n_polished * (d - 1), self.n_polished // 2, 1), strict=True):
            pair = canvas.rasters(level)
            if not any(raster.channels.std() > 1e-6 for raster in pair):
                pair = pair[0].outline(), pair[1].outline()
            starts = [pose for _, pose in self._best(poses, probes, count)]
            polished = Polisher(*pair, pixels=8000 if count == 1 else 1500).polish(starts, scaling=self.scaling)
            poses = self._best(polished, probes, count)
            if count > 1:
                second = (poses[1][0] / max(poses[0][0], 1e-300), poses[1][1]) if poses[1:] else (0.0, poses[0][1])

        def in_users_space(pose: Array) -> Array:
            lifted = np.eye(full + 1)
            lifted[:d, :d], lifted[:d, -1] = pose[:d, :d], pose[:d, d]
            if d < full:
                lifted[2, 2] = Transform(pose).scale * (-1 if turning_over and Transform(pose).reflection else 1)
            return np.linalg.inv(canvas.frames[1]) @ lifted @ canvas.frames[0]

        return Pose(in_users_space(poses[0][1]), in_users_space(second[1]), second[0], poses[0][0])

    def _coarse_poses(self, canvas: Canvas, *, mirrored: bool) -> Scored:
        d = canvas.dimensions
        turns = np.array(rotations(d))
        if mirrored:
            turns = np.concatenate([turns, turns * [1.0, -1.0, 1.0][:d]])
        # Polishing closes the gaps between these.
        scales = np.geomspace(1 / self.largest_scale, self.largest_scale, 7)[:: d - 1] if self.scaling else [1.0]
        source, target = canvas.rasters(canvas.coarsest)
        return [pose for scale in scales for pose in best_shifts(source, target, scale * turns, self.least_overlap)]

    def _best(self, poses: Scored, probes: Array, count: int) -> Scored:
        """Return at most `count` poses, best first, without those that are close to a better one."""
        kept: Scored = []
        images = np.empty((0, *probes.shape))
        for score, pose in sorted(poses, key=lambda scored: -scored[0]):
            image = Transform(pose)(probes)
            if (np.linalg.norm(image - images, axis=2).mean(1) > self.distinct).all():
                kept.append((score, pose))
                images = np.concatenate([images, image[None]])
            if len(kept) == count:
                break
        return kept


# A less likely pose, such as a mirror image, must score this many times as well to be believed.
CLEARLY_BETTER = 1.3
# Like tissues differ in the spacing of their cells by up to this factor, and any two by hardly more than its cube.
SAME_SIZE = 1.15


def pose_at_any_magnification(search: PoseSearch, source: Section, target: Section) -> Pose:
    """Return the best pose at a magnification of 1, or of the ratio of the spacings.

    Only these two are tried. A free scale would shrink sections that overlap in part, to fake a better overlap.
    """
    if source.pitch and target.pitch:
        ratio = target.pitch / source.pitch
        # A lattice tells its magnification exactly, so it counts as soon as it moves the outer spots by one place.
        same = other = 1 + source.pitch / (2**0.5 * source.radius)
    else:
        ratio = target.spacing / source.spacing
        same, other = SAME_SIZE, SAME_SIZE**3
    difference = max(ratio, 1 / ratio)
    candidates = [ratio, 1.0] if difference > other else [1.0, ratio]
    if difference < same:
        candidates = [1.0]
    # At a magnification of 1, one section would be a speck on the other.
    elif difference > other and max(source.radius / target.radius, target.radius / source.radius) > 3:
        sizes = ratio * source.radius / target.radius
        candidates = [ratio] if max(sizes, 1 / sizes) < 2 else candidates
    poses = [replace(search, scaling=False, magnification=m).find(source, target) for m in candidates]
    return poses[-1] if poses[-1].score > CLEARLY_BETTER * poses[0].score else poses[0]


def rival_scores(source: Section, target: Section, pose: Pose) -> tuple[float, float]:
    """Return the best score of the source's mirror image, and of the source with its cells shuffled.

    The second is 0 where the pose stands out from the mirror image and from all other poses, as none does by chance.
    """
    search = PoseSearch(magnification=Transform(pose.matrix).scale)
    mirror = search.find(source.mirrored(), target).score
    if pose.runner_up_score < 0.6 and mirror < pose.score:
        return mirror, 0.0
    return mirror, search.find(source.shuffled(np.random.default_rng(0)), target).score
