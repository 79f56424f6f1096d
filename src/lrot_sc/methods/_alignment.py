"""Tissue sections: search each pair's pose, then compare expression and position."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch

from lrot_sc._core.arguments import PREPARE, SOLVE
from lrot_sc._core.checks import check_flag, check_number
from lrot_sc._core.docstrings import documented
from lrot_sc.geometry._overlay import Overlay
from lrot_sc.geometry._pose.find import Pose, PoseSearch
from lrot_sc.geometry._pose.judge import CLEARLY_BETTER, pose_at_any_magnification, rival_scores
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
    outside_penalty
        What a cell pays if it lies outside the other serial section, where the mean cost is about 1. At the default
        taus that leaves it next to no mass.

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
    outside_penalty: float = 0.15

    _problems: ClassVar[tuple[str, ...]] = ("SpatialAlignmentProblem", "SpatioTemporalProblem")

    def _checked(self) -> dict[str, Any]:
        flags = {"allow_reflection": self.allow_reflection, "allow_scaling": self.allow_scaling}
        values = super()._checked() | {name: check_flag(name, flag) for name, flag in flags.items() if flag is not None}
        values["reach"] = check_number("reach", self.reach, above=0)
        values["smoothing"] = check_number("smoothing", self.smoothing, at_least=0, at_most=1)
        values["outside_penalty"] = check_number("outside_penalty", self.outside_penalty, at_least=0)
        return values

    def _costs(self, data: Data, pair: Pair, device: torch.device) -> tuple[Task, Details]:
        source, target = sections_of(data, pair, device)
        pose = pose_between(self, source, target)
        overlay = Overlay(source, target, Transform(pose.matrix))
        details = {
            "pose": pose.matrix,
            "runner_up": pose.runner_up,
            "runner_up_score": np.array([pose.runner_up_score]),
            "overlap": np.array(overlay.overlaps),
            "pose_score": np.array([pose.score]),
        }
        if self.allow_reflection is None:
            details["rival_scores"] = np.array(rival_scores(source, target, pose))
        penalty = None if data.arguments.directed else self.outside_penalty
        cost = overlay.cost(reach=self.reach, smoothing=self.smoothing, outside_penalty=penalty)
        return Task(cost, overlay.distances(), *data.weights(pair), start="linear", one_unit=True), details

    def _columns(self, details: Details) -> dict[str, Any]:
        return _pose_columns(details)

    def _doubts(self, details: Details) -> list[Doubt]:
        return _pose_doubts(details) + super()._doubts(details)


def sections_of(data: Data, pair: Pair, device: torch.device) -> tuple[Section, Section]:
    """Return a pair's sections."""
    return Section.pair(data.sides(data.coordinates, pair), [corrected_features(data, group) for group in pair], device)


def pose_between(method: Alignment, source: Section, target: Section) -> Pose:
    """Return the best pose that the method allows."""
    search = PoseSearch(reflection=bool(method.allow_reflection), scaling=bool(method.allow_scaling))
    if method.allow_scaling is None:
        return pose_at_any_magnification(search, source, target)
    return search.find(source, target)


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
    mirror, chance = details.get("rival_scores", np.zeros(2)) / (details["pose_score"][0] or 1)
    if mirror > CLEARLY_BETTER * max(chance, 1):
        text = (
            f"fits {mirror:.1f} times as well as mirror images. One section may lie face down, or have x and y "
            "swapped. Pass allow_reflection=True to `prepare`, or False if you know better."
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
