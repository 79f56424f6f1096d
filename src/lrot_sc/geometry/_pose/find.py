"""The whole search for a pose."""

from dataclasses import dataclass

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.geometry._pose.canvas import Canvas
from lrot_sc.geometry._pose.polish import Polisher
from lrot_sc.geometry._pose.search import best_shifts, rotations
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Transform, probes_of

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
