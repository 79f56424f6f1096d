"""The whole search for a pose."""

from dataclasses import dataclass

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.geometry._pose.canvas import Canvas
from lrot_sc.geometry._pose.polish import Polisher
from lrot_sc.geometry._pose.search import best_shifts, rotations
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Transform

_SEARCH_PIXEL = {2: 1 / 9, 3: 1 / 4.5}  # in radii of a section
# Relative to the sections' radii. Polishing closes the gaps between them.
_SCALES = np.geomspace(1 / 1.6, 1.6, 7)
_POLISHED = 8  # the coarse search often ranks the true pose a few places down
_DISTINCT = 0.35  # two poses differ if they put a cell this many radii apart on average


@dataclass(frozen=True)
class Pose:
    """The best pose, the best one that differs from it, and that one's score as a share of the best's."""

    matrix: Array
    runner_up: Array
    runner_up_score: float
    score: float


def find_pose(source: Section, target: Section, *, reflection: bool, scaling: bool, magnification: float = 1.0) -> Pose:
    """Return how to lay the source on the target. The result does not depend on how either lies now.

    Without `scaling`, the source's lengths are multiplied by exactly `magnification`.
    """
    sections = (source, target)
    full = source.points.shape[1]
    unit = np.sqrt(magnification * source.radius * target.radius)
    units = [source.radius, target.radius] if scaling else [unit / magnification, unit]
    canvas = Canvas(sections, sections, units)
    d = canvas.dimensions
    size = canvas.size
    frames = canvas.frames

    # A flat section that is tilted in space can be turned over, which looks like a mirror image in its plane.
    turning_over = d < full and not all(section.is_level for section in sections)
    turns = rotations(d)
    if reflection or turning_over:
        turns += [turn @ np.diag([1.0, -1.0, 1.0][:d]) for turn in turns]
    pixel = max(_SEARCH_PIXEL[d] / size, _SEARCH_PIXEL[d] * size / 3)
    coarse = canvas.rasters(pixel)
    poses = []
    for scale in _SCALES[:: d - 1] if scaling else [1.0]:
        poses += best_shifts(coarse[0], coarse[1], [scale * turn for turn in turns])

    probes = canvas.points[0][:: len(canvas.points[0]) // 200 + 1]
    levels = np.geomspace(pixel / 2, min(canvas.finest, pixel / 2), 3)
    for level, count in zip(levels, (_POLISHED * (d - 1), 4, 1), strict=True):
        pair = canvas.rasters(level)
        if not any(raster.channels.std() > 1e-6 for raster in pair):
            pair = pair[0].outline(), pair[1].outline()
        polisher = Polisher(*pair, pixels=8000 if count == 1 else 1500)
        poses = _distinct(
            [polisher.polish(pose, scaling=scaling) for _, pose in _distinct(poses, probes)[:count]], probes
        )
        if count > 1:
            runner_up = (poses[1][0] / max(poses[0][0], 1e-300), poses[1][1]) if len(poses) > 1 else (0.0, poses[0][1])

    def in_users_space(pose: Array) -> Array:
        lifted = np.eye(full + 1)
        lifted[:d, :d], lifted[:d, -1] = pose[:d, :d], pose[:d, d]
        if d < full:
            lifted[2, 2] = Transform(pose).scale * (-1 if turning_over and Transform(pose).reflection else 1)
        return np.linalg.inv(frames[1]) @ lifted @ frames[0]

    return Pose(in_users_space(poses[0][1]), in_users_space(runner_up[1]), runner_up[0], poses[0][0])


def _distinct(poses: list[tuple[float, Array]], probes: Array) -> list[tuple[float, Array]]:
    """Return the poses, best first, without those that are close to a better one."""
    kept: list[tuple[float, Array]] = []
    images: list[Array] = []
    for score, pose in sorted(poses, key=lambda scored: -scored[0]):
        image = Transform(pose)(probes)
        if all(np.linalg.norm(image - other, axis=1).mean() > _DISTINCT for other in images):
            kept.append((score, pose))
            images.append(image)
        if len(kept) == 2 * _POLISHED:
            break
    return kept
