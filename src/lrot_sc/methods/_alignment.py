"""Tissue sections: search each pair's pose, then compare expression and position."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from lrot_sc import costs
from lrot_sc._core.arguments import PREPARE, SOLVE
from lrot_sc._core.checks import check_flag, check_number
from lrot_sc._core.docstrings import documented
from lrot_sc.costs import Cost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._sum import total
from lrot_sc.geometry._pose.find import Pose, find_pose
from lrot_sc.geometry._pose.judge import pose_at_any_magnification, rival_scores
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Transform
from lrot_sc.methods._base import Details, Doubt
from lrot_sc.methods._transport import Transport
from lrot_sc.prepare._batches import corrected_features
from lrot_sc.prepare._data import Data
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

# A second pose that scores this share of the best one's could as well be the true one.
_CLOSE_SECOND = 0.9
# A mirror image must score this many times as well to be reported. In a symmetric tissue both score about alike.
_CLEARLY_BETTER = 1.3
# What a cell outside the other section pays, where the mean cost is about 1. At the default taus that leaves it
# next to no mass. Tuned on the cortex and the simulated sections that the manual reports.
_OUTSIDE_PENALTY = 0.15


@documented(SOLVE, PREPARE)
@dataclass(frozen=True, kw_only=True)
class Alignment(Transport):
    r"""Two sections of one tissue: a rigid pose, and then transport on expression and position.

    The pose :math:`T` maximises the agreement of the smoothed expression where the sections overlap. The plan then
    minimises the objective of :class:`Transport`, with :math:`A` and :math:`B` the squared distances in space and

    .. math::

        C_{ij} = \lVert T(s_i) - t_j \rVert^2 + \mathrm{reach}^2 \lVert x_i - y_j \rVert^2,

    where places :math:`s, t` and features :math:`x, y` each have a total variance of 1. Between serial sections, the
    mean difference in expression at the same place is a batch effect and is removed, and a cell outside the other
    section pays extra. It fails on a tissue that is symmetric or has no pattern, and says so.

    Parameters
    ----------
    allow_reflection
        Whether a section may be a mirror image. With ``None`` it may not, but a warning says if that fits better.
    allow_scaling
        Whether the pose has a free scale. With ``None`` the magnification is read from the spacing of the cells.

    Examples
    --------
    >>> sp.solve(method=lr.methods.Alignment(reach=0.5)).method
    >>> sp.solve().align()
    """

    alpha: float = 0.5
    tau_a: float = 0.01
    tau_b: float = 0.01
    refine: bool = True
    allow_reflection: bool | None = None
    allow_scaling: bool | None = None
    reach: float = 0.3
    smoothing: float = 0.8

    _problems: ClassVar[tuple[str, ...]] = ("SpatialAlignmentProblem", "SpatioTemporalProblem")

    def _checked(self) -> dict[str, Any]:
        flags = {"allow_reflection": self.allow_reflection, "allow_scaling": self.allow_scaling}
        values = super()._checked() | {name: check_flag(name, flag) for name, flag in flags.items() if flag is not None}
        values["reach"] = check_number("reach", self.reach, above=0)
        values["smoothing"] = check_number("smoothing", self.smoothing, at_least=0, at_most=1)
        return values

    def _costs(self, data: Data, pair: Pair, device: torch.device) -> tuple[Task, Details]:
        return _section_task(self, data, pair, serial=not data.arguments.directed)

    def _columns(self, details: Details) -> dict[str, Any]:
        return _pose_columns(details)

    def _doubts(self, details: Details) -> list[Doubt]:
        return _pose_doubts(details) + super()._doubts(details)


def pose_between(method: Alignment, source: Section, target: Section) -> Pose:
    """Return the best pose that the method allows."""
    reflection = bool(method.allow_reflection)
    if method.allow_scaling is None:
        return pose_at_any_magnification(source, target, reflection=reflection)
    return find_pose(source, target, reflection=reflection, scaling=method.allow_scaling)


def _section_task(method: Alignment, data: Data, pair: Pair, *, serial: bool) -> tuple[Task, Details]:
    """Return a pair's problem, and what was found out about its pose.

    Serial sections show one tissue: a difference in mean expression is a batch effect, and what lies outside the other
    section has no partner.
    """
    points = list(data.sides(data.coordinates, pair))
    source, target = Section.pair(points, [corrected_features(data, group) for group in pair])
    pose = pose_between(method, source, target)
    transform = Transform(pose.matrix)
    moved = transform(source.points)
    on_target, partners = target.covers(moved)
    on_source, _ = source.covers(Transform(np.linalg.inv(pose.matrix))(target.points))

    x, y = (method.smoothing * s.smooth + (1 - method.smoothing) * s.features for s in (source, target))
    if serial and on_target.any():
        # Measured between cells at the same place, so that tissue which only one section has is not taken for it.
        x += y[partners[on_target]].mean(0) - x[on_target].mean(0)
    spread = np.sqrt(x.var(0, dtype=np.float64).sum() + y.var(0, dtype=np.float64).sum()) or 1.0
    size = np.hypot(transform.scale * source.radius, target.radius)
    places = [((z - target.centre) / size).astype(np.float32) for z in (moved, target.points)]
    centre = y.mean(0, dtype=np.float64)
    joined = [
        np.hstack([((f - centre) * (method.reach / spread)).astype(np.float32), z])
        for f, z in zip((x, y), places, strict=True)
    ]
    quadratic = costs.sqeuclidean(places[0]), costs.sqeuclidean(places[1])
    details = {
        "pose": pose.matrix,
        "runner_up": pose.runner_up,
        "runner_up_score": np.array([pose.runner_up_score]),
        "overlap": np.array([on_target.mean(), on_source.mean()]),
        "pose_score": np.array([pose.score]),
    }
    if method.allow_reflection is None:
        details["rival_scores"] = np.array(rival_scores(source, target, pose))
    cost: Cost = costs.sqeuclidean(*joined)
    if serial:
        # Without this, the cells beyond the overlap would crowd in at its edge and push the others along.
        penalties = (torch.from_numpy(_OUTSIDE_PENALTY * ~inside).float() for inside in (on_target, on_source))
        cost = total([cost, FactoredCost.from_offsets(*penalties)])
    return Task(cost, quadratic, *data.weights(pair), start="linear", one_unit=True), details


def _pose_columns(details: Details) -> dict[str, Any]:
    """Return the columns that a pair's pose adds to the summary."""
    pose = Transform(details["pose"])
    return {
        "overlap_source": details["overlap"][0],
        "overlap_target": details["overlap"][1],
        "angle": pose.angle,
        "scale": pose.scale,
        "reflection": pose.reflection,
        "runner_up": details["runner_up_score"][0],
    }


def _pose_doubts(details: Details) -> list[Doubt]:
    if "rival_scores" in details:
        mirror, chance = details["rival_scores"] / (details["pose_score"][0] or 1)
        if mirror > _CLEARLY_BETTER * max(chance, 1):
            text = (
                f"fits {mirror:.1f} times as well as mirror images. One section may lie face down, or have x and y "
                "swapped. Pass allow_reflection=True to `prepare`, or False if you know better."
            )
            return [Doubt(text)]
        if chance > _CLOSE_SECOND:
            text = (
                "fits no better than it does with one section's cells shuffled. The sections may not overlap, or have "
                "no pattern in common. Look at the result, and try allow_scaling=True or other features."
            )
            return [Doubt(text)]
    score = details["runner_up_score"][0]
    if score < _CLOSE_SECOND:
        return []
    text = (
        f"has a second pose that scores {score:.0%} of the best: {Transform(details['runner_up'])} beside "
        f"{Transform(details['pose'])}. The tissue may be symmetric, or have little pattern; look at the result."
    )
    return [Doubt(text)]
