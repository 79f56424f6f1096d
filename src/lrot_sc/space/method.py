"""The method that aligns two sections, and its checks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from lrot_sc._utils.docstrings import PREPARE, SOLVE, documented
from lrot_sc._utils.sizes import MIN_CELLS
from lrot_sc._utils.validation import check_flag, check_number
from lrot_sc.base import references as _references
from lrot_sc.base.checks import Check, SolvedProblem, coverage
from lrot_sc.base.method import Description, Details, PairWarning
from lrot_sc.base.transport import Transport
from lrot_sc.io.data import Data, corrected_features
from lrot_sc.io.groups import Pair
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import FactoredCost, squared_distances, total
from lrot_sc.ot.options import Task
from lrot_sc.space.pose import CLEARLY_BETTER, Pose, PoseSearch, pose_at_any_magnification, rival_scores
from lrot_sc.space.section import Section
from lrot_sc.space.transform import Transform

# A second pose that scores this share of the best one's could as well be the true one.
_CLOSE_SECOND = 0.9
# About what the best pose scores on noise.
_CHANCE_SCORE = 0.25
# Sections that overlap in part leave many cells unmatched, so only a share above this fails the check.
_MAX_UNMATCHED = 0.8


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

    def _description(self) -> Description:
        return Description(
            "Sections were posed rigidly by their smoothed expression, and then coupled by unbalanced fused "
            "Gromov-Wasserstein transport",
            [_references.GROMOV_WASSERSTEIN, _references.UNBALANCED],
        )

    def _default_grid(self) -> dict[str, list[Any]]:
        # The rank hardly matters to plans that are always refined.
        return {"tau_a": super()._default_grid()["tau_a"]}

    def _checked(self) -> dict[str, Any]:
        flags = {"allow_reflection": self.allow_reflection, "allow_scaling": self.allow_scaling}
        values = super()._checked() | {name: check_flag(name, flag) for name, flag in flags.items() if flag is not None}
        values["reach"] = check_number("reach", self.reach, above=0)
        values["smoothing"] = check_number("smoothing", self.smoothing, at_least=0, at_most=1)
        values["outside_penalty"] = check_number("outside_penalty", self.outside_penalty, at_least=0)
        return values

    def _costs(self, data: Data, pair: Pair, device: torch.device) -> tuple[Task, Details]:
        features = [corrected_features(data, group) for group in pair]
        source, target = Section.pair(data.sides(data.coordinates, pair), features, device)
        pose = pose_between(self, source, target)
        overlay = _Overlay(source, target, Transform(pose.matrix))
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
        return Task(cost, overlay.distances(), *data.weights(pair), start="linear", same_units=True), details

    def _columns(self, details: Details) -> dict[str, Any]:
        pose = Transform(details["pose"])
        return {
            "overlap_source": details["overlap"][0],
            "overlap_target": details["overlap"][1],
            "angle": pose.angle,
            "scale": pose.scale,
            "reflection": pose.reflection,
            "runner_up": details["runner_up_score"][0],
        }

    def _warnings(self, details: Details) -> list[PairWarning]:
        return _pose_warnings(details) + super()._warnings(details)


class _Overlay:
    """Two posed sections: which cells of each lie on the other's tissue, and the costs between them."""

    def __init__(self, source: Section, target: Section, pose: Transform) -> None:
        self._sections = source, target
        moved = pose(source.points)
        on_target, self._partners = target.covers(moved)
        self._inside = on_target, source.covers(pose.inverse()(target.points))[0]
        unit = float(np.hypot(pose.scale * source.radius / target.radius, 1))
        self._points = target.local(moved) / unit, target.local(target.points) / unit

    @property
    def overlaps(self) -> list[float]:
        """The share of each section's cells that lie on the other."""
        return [float(inside.float().mean()) for inside in self._inside]

    def distances(self) -> tuple[Cost, Cost]:
        """Return the squared distances within each section, in one unit."""
        first, second = (squared_distances(points, points) for points in self._points)
        return first, second

    def cost(self, *, reach: float, smoothing: float, outside_penalty: float | None) -> Cost:
        """Return the squared distance in space plus, times `reach` squared, that in expression.

        Serial sections have an `outside_penalty`. They show one tissue: a difference in mean expression is a batch
        effect, and what lies outside the other section has no partner.
        """
        x, y = (section.features.lerp(section.smooth, smoothing) for section in self._sections)
        if outside_penalty is not None:
            # The batch effect is measured between cells at the same place, so only the overlap enters it.
            inside = self._inside[0].to(x)
            x += inside @ (y[self._partners] - x) / inside.sum().clamp(min=1)
        spread = float((x.var(0, correction=0).sum() + y.var(0, correction=0).sum()).sqrt()) or 1.0
        joined = (torch.cat([z * (reach / spread), xy], dim=1) for z, xy in zip((x, y), self._points, strict=True))
        cost = squared_distances(*joined)
        if outside_penalty is None:
            return cost
        # Without this, the cells beyond the overlap would crowd in at its edge and push the others along.
        penalties = (outside_penalty * (~is_inside).to(x) for is_inside in self._inside)
        return total([cost, FactoredCost.from_offsets(*penalties)])


def pose_between(method: Alignment, source: Section, target: Section) -> Pose:
    """Return the best pose that the method allows."""
    search = PoseSearch(reflection=bool(method.allow_reflection), scaling=bool(method.allow_scaling))
    if method.allow_scaling is None:
        return pose_at_any_magnification(search, source, target)
    return search.find(source, target)


def _pose_warnings(details: Details) -> list[PairWarning]:
    """Return a warning if a mirror image fits clearly better, or a second pose nearly as well."""
    mirror, chance = details.get("rival_scores", np.zeros(2)) / (details["pose_score"][0] or 1)
    if mirror > CLEARLY_BETTER * max(chance, 1):
        text = (
            f"fits {mirror:.1f} times as well as mirror images. One section may lie face down, or have x and y "
            "swapped. Pass allow_reflection=True to `prepare`, or False to silence this."
        )
        return [PairWarning(text)]
    score = details["runner_up_score"][0]
    if score < _CLOSE_SECOND:
        return []
    text = (
        f"has a second pose that scores {score:.0%} of the best: {Transform(details['runner_up'])} beside "
        f"{Transform(details['pose'])}. The tissue may be symmetric, or have little pattern; look at the result."
    )
    return [PairWarning(text)]


def section_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    results = case.results
    # Where the search was in doubt, it has also scored the best pose with one section's cells shuffled.
    scores = {}
    for pair in results.pairs:
        details = results.stored(pair).arrays
        if "pose_score" in details and min(results.record.sizes[group] for group in pair) >= MIN_CELLS:
            scores[pair] = float(details["pose_score"][0]), max(details.get("rival_scores", [0, 0])[1], _CHANCE_SCORE)
    if scores:
        failed = [results.groups.pair_name(pair) for pair, (score, null) in scores.items() if score <= 2 * null]
        score, null = min(scores.values(), key=lambda scored: scored[0] / scored[1])
        advice = (
            f"In {', '.join(failed[:5])}, no pose fits much better than with the cells shuffled. Check that the "
            "sections are of one tissue, and overlap."
        )
        yield Check(
            "signal: the sections' patterns agree twice as well as shuffled ones", score, null, not failed, advice
        )
    yield from coverage(case, _MAX_UNMATCHED, "Look at `lr.pl.alignment`.")
