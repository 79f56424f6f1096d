"""Finds a pose for sections of unknown magnification, and scores its rivals."""

from dataclasses import replace

import numpy as np

from lrot_sc.geometry._pose.find import Pose, PoseSearch
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Transform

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
