"""Finds a pose for sections of unknown magnification, and checks it against a mirror image and against chance."""

import numpy as np

from lrot_sc.geometry._pose.find import Pose, find_pose
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Transform

# Spacings that differ by less are taken for equal. A lattice gives its spacing far more exactly than scattered cells.
_SAME_PITCH = 1.03
_SAME_DENSITY = 1.15
# Tissues differ in their density of cells, but hardly by more than this factor in spacing.
_OTHER_DENSITY = 1.5
# The less likely magnification must score this many times as well to be taken.
_CLEARLY_BETTER = 1.3
# A pose stands out if the next scores less than this share of it.
_STANDS_OUT = 0.6


def pose_at_any_magnification(source: Section, target: Section, *, reflection: bool) -> Pose:
    """Return the best pose at a magnification of 1, or of the ratio of the spacings.

    Only these two are tried. A free scale would shrink sections that overlap in part, to fake a better overlap.
    """
    if source.pitch and target.pitch:
        ratio = target.pitch / source.pitch
        same = other = _SAME_PITCH
    else:
        ratio = target.spacing / source.spacing
        same, other = _SAME_DENSITY, _OTHER_DENSITY
    difference = max(ratio, 1 / ratio)
    candidates = [ratio, 1.0] if difference > other else [1.0, ratio]
    if difference < same:
        candidates = [1.0]
    # At a magnification of 1, one section would be a speck on the other.
    elif difference > other and max(source.radius / target.radius, target.radius / source.radius) > 3:
        sizes = ratio * source.radius / target.radius
        candidates = [ratio] if max(sizes, 1 / sizes) < 2 else candidates
    poses = [find_pose(source, target, reflection=reflection, scaling=False, magnification=m) for m in candidates]
    return poses[-1] if poses[-1].score > _CLEARLY_BETTER * poses[0].score else poses[0]


def rival_scores(source: Section, target: Section, pose: Pose) -> tuple[float, float]:
    """Return the best score of the source's mirror image, and of the source with its cells shuffled.

    The second is 0 where the pose stands out from the mirror image and from all other poses, as none does by chance.
    """
    magnification = Transform(pose.matrix).scale

    def best_score(rival: Section) -> float:
        return find_pose(rival, target, reflection=False, scaling=False, magnification=magnification).score

    flip = np.r_[-1.0, np.ones(source.points.shape[1] - 1)]
    mirror = best_score(source.with_points(source.points * flip))
    if pose.runner_up_score < _STANDS_OUT and mirror < pose.score:
        return mirror, 0.0
    return mirror, best_score(Section(source.points, np.random.default_rng(0).permutation(source.features)))
