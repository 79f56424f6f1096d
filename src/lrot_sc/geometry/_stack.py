"""Adjusts the poses of a stack of sections together, so that one bad section does not tilt all after it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from lrot_sc._core.arrays import Array
from lrot_sc.geometry._transform import NEWTON_STEPS, Transform, homogeneous, turning_generators


class Measurement(NamedTuple):
    """The pose that lays one section on another, and its score."""

    source: int
    target: int
    matrix: Array
    score: float


def adjusted(
    maps: Sequence[Array],
    measurements: Sequence[Measurement],
    probes: Sequence[Array],
    fixed: int,
    *,
    score_power: float = 4,
    tolerance: float = 0.02,
) -> list[Array]:
    """Return the maps, each turned and shifted to agree best with the measurements. `probes` holds points of each.

    A pair counts by its score to the `score_power`, so that one good pair outweighs the two that a torn section spoils.
    It loses its weight if it disagrees with the rest by more than `tolerance`, in radii of a section.
    """
    maps = list(maps)
    d = probes[0].shape[1]
    anchors = Transform(maps[fixed])(probes[fixed])
    centre = anchors.mean(0)
    radius = float(np.sqrt(anchors.var(0).sum())) or 1.0
    generators = np.array(turning_generators(d))
    width = d + len(generators)
    best = max(measurement.score for measurement in measurements) or 1.0
    free = np.repeat(np.arange(len(maps)) != fixed, width)
    for step in range(NEWTON_STEPS):
        curvature = np.zeros((len(maps), width, len(maps), width))
        force = np.zeros((len(maps), width))
        for source, target, matrix, score in measurements:
            places = (Transform(maps[source])(probes[source]) - centre) / radius
            gaps = (Transform(maps[target] @ matrix)(probes[source]) - centre) / radius - places
            weight = (score / best) ** score_power + 1e-6
            # The first step goes by the scores alone. The chain fits its own pairs exactly, however wrong they are.
            if step:
                weight /= 1 + np.square(gaps).sum(1).mean() / tolerance**2
            turning = np.einsum("gab,pb->pag", generators, places)
            motions = np.concatenate([np.broadcast_to(np.eye(d), (len(places), d, d)), turning], axis=2)
            block = weight * np.einsum("pai,paj->ij", motions, motions) / len(places)
            pull = weight * np.einsum("pai,pa->i", motions, gaps) / len(places)
            for one, other, sign in ((source, target, 1), (target, source, -1)):
                curvature[one, :, one] += block
                curvature[one, :, other] -= block
                force[one] += sign * pull
        system = curvature.reshape(len(free), -1)[free][:, free]
        changes = np.zeros(len(free))
        changes[free] = np.linalg.solve(system + 1e-12 * np.eye(len(system)), force.ravel()[free])
        for index, change in enumerate(changes.reshape(-1, width)):
            turn = expm(np.tensordot(change[d:], generators, 1))
            maps[index] = homogeneous(turn, centre - turn @ centre + radius * change[:d]) @ maps[index]
    return maps
