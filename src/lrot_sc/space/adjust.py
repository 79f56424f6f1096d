"""Adjusts the poses of a stack of sections together, so that the errors of single pairs do not add up."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from lrot_sc._utils.arrays import Array
from lrot_sc.space.transform import Transform, homogeneous, rotation_generators

# A pair counts by this power of its score, so that one good pair outweighs the two that a damaged section spoils.
_SCORE_POWER = 4
# A pair has half of its weight if it disagrees with the rest by this much, in radii of a section.
_OUTLIER_DISTANCE = 0.02
_ADJUSTMENT_STEPS = 15


class PairPose(NamedTuple):
    """The pose that lays one section on another, and its score."""

    source: int
    target: int
    matrix: Array
    score: float


def adjust_poses(
    poses: Sequence[Array], pair_poses: Sequence[PairPose], probes: Sequence[Array], fixed: int
) -> list[Array]:
    """Return the sections' poses, each rotated and shifted to agree best with those of the pairs.

    This is pose-graph optimisation by Gauss-Newton steps, under Cauchy's robust loss. `probes` holds some points of
    each section, and the section `fixed` stays where it is.
    """
    poses = list(poses)
    d = probes[0].shape[1]
    anchors = Transform(poses[fixed])(probes[fixed])
    centre = anchors.mean(0)
    radius = float(np.sqrt(anchors.var(0).sum())) or 1.0
    generators = np.array(rotation_generators(d))
    n_motions = d + len(generators)
    best_score = max(pair.score for pair in pair_poses) or 1.0
    is_free = np.repeat(np.arange(len(poses)) != fixed, n_motions)
    for step in range(_ADJUSTMENT_STEPS):
        hessian = np.zeros((len(poses), n_motions, len(poses), n_motions))
        descent = np.zeros((len(poses), n_motions))
        for source, target, matrix, score in pair_poses:
            points = (Transform(poses[source])(probes[source]) - centre) / radius
            residuals = (Transform(poses[target] @ matrix)(probes[source]) - centre) / radius - points
            weight = (score / best_score) ** _SCORE_POWER + 1e-6
            # The first step goes by the scores alone: the start fits adjacent pairs exactly, however wrong they are.
            if step:
                weight /= 1 + np.square(residuals).sum(1).mean() / _OUTLIER_DISTANCE**2
            rotating = np.einsum("gab,pb->pag", generators, points)
            jacobian = np.concatenate([np.broadcast_to(np.eye(d), (len(points), d, d)), rotating], axis=2)
            block = weight * np.einsum("pai,paj->ij", jacobian, jacobian) / len(points)
            pair_descent = weight * np.einsum("pai,pa->i", jacobian, residuals) / len(points)
            for one, other, sign in ((source, target, 1), (target, source, -1)):
                hessian[one, :, one] += block
                hessian[one, :, other] -= block
                descent[one] += sign * pair_descent
        system = hessian.reshape(len(is_free), -1)[is_free][:, is_free]
        changes = np.zeros(len(is_free))
        changes[is_free] = np.linalg.solve(system + 1e-12 * np.eye(len(system)), descent.ravel()[is_free])
        for index, change in enumerate(changes.reshape(-1, n_motions)):
            rotation = expm(np.tensordot(change[d:], generators, 1))
            poses[index] = homogeneous(rotation, centre - rotation @ centre + radius * change[:d]) @ poses[index]
    return poses
