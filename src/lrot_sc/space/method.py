"""The method that aligns two sections, and its checks."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from lrot_sc._utils.docstrings import PREPARE, SOLVE, documented
from lrot_sc._utils.sizes import MIN_CELLS
from lrot_sc._utils.threads import one_blas_thread
from lrot_sc._utils.validation import check_flag, check_number
from lrot_sc.base import references as _references
from lrot_sc.base.checks import Check, SolvedProblem, above, at_most, coverage
from lrot_sc.base.method import Description, Details, PairWarning
from lrot_sc.base.transport import Transport
from lrot_sc.io.data import corrected_features
from lrot_sc.io.groups import Pair
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import FactoredCost, squared_distances, total
from lrot_sc.ot.options import Task
from lrot_sc.space.data import SectionData, SpatialArguments
from lrot_sc.space.layout import Layout, find_layout
from lrot_sc.space.placement import Slide
from lrot_sc.space.pose import ABOVE_CHANCE, CLEARLY_BETTER, SCORE_NOISE, PoseSearch
from lrot_sc.space.refine import MapFit
from lrot_sc.space.section import Section, with_few_features
from lrot_sc.space.transform import Transform

# A second pose that scores this share of the best one's could as well be the true one.
_CLOSE_SECOND = 0.9
# Loose pieces with less than this share of a section's cells are taken for debris.
_MAX_LOST_SHARE = 0.05
# Landmarks that are left further apart than this, in radii, are not explained by a deformed tissue.
_MAX_LANDMARK_GAP = 0.25
# Sections that overlap in part leave many cells unmatched, so only a share above this fails the check.
_MAX_UNMATCHED = 0.8


@documented(SOLVE, PREPARE)
@dataclass(frozen=True, kw_only=True)
class Alignment(Transport):
    r"""Two sections of one tissue: a pose for each piece, and then transport on expression and position.

    The pose :math:`T` maximises the likelihood of each cell's expression, given that of the cells that it comes to lie
    on. The plan then minimises the objective of :class:`Transport`, with :math:`A` and :math:`B` the squared distances
    in space and

    .. math::

        C_{ij} = \lVert T(s_i) - t_j \rVert^2 + \mathrm{reach}^2 \lVert x_i - y_j \rVert^2,

    where places :math:`s, t` and features :math:`x, y` each have a total variance of 1. Between serial sections, the
    mean difference in expression at the same place is a batch effect and is removed, and a cell outside the other
    section pays extra. It fails on a tissue that is symmetric or has no pattern, and says so. Then it needs
    `landmarks`.

    Parameters
    ----------
    allow_reflection
        Whether a section may be a mirror image. With ``None`` it may not, but a warning says if that fits better.
    allow_scaling
        Whether the pose has a free scale. With ``None`` it is 1, or the ratio of two lattices, unless another fits
        clearly better.
    outside_penalty
        What a cell pays if it lies outside the other serial section, where the mean cost is about 1. At the default
        taus that leaves it next to no mass.
    landmark_error
        The standard deviation of a landmark, as a share of the section's radius. Lower it to trust the landmarks more,
        and the expression less.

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
    landmark_error: float = 0.02

    def _description(self) -> Description:
        return Description(
            "Sections were laid on each other by their expression, and then coupled by unbalanced fused "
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
        values["landmark_error"] = check_number("landmark_error", self.landmark_error, above=0)
        return values

    @one_blas_thread()
    def _costs(self, data: SectionData, pair: Pair, device: torch.device) -> tuple[Task, Details]:
        arguments = data.arguments
        assert isinstance(arguments, SpatialArguments)
        points = [arguments.without_heights(side) for side in data.sides(data.coordinates, pair)]
        features = [corrected_features(data, group) for group in pair]
        landmarks = [arguments.landmarks_of(label) for label in data.labels(pair)]
        sections = Section.pair(points, features, device, landmarks)
        all_pieces = np.zeros(len(data.codes), int) if data.pieces is None else data.pieces[:, 0].astype(int)
        pieces = data.sides(all_pieces, pair)
        source, target = map(Slide, with_few_features(*sections), pieces)
        named = arguments.piece_key is not None
        layout = find_layout(pose_search(self), source, target, stages=arguments.directed, named_pieces=named)
        overlay = _Overlay(*(sections[side].moved(layout.poses(side, pieces[side]), pieces[side]) for side in (0, 1)))
        penalty = None if arguments.directed else self.outside_penalty
        cost = overlay.cost(reach=self.reach, smoothing=self.smoothing, outside_penalty=penalty)
        task = Task(cost, overlay.distances(), *data.weights(pair), start="linear", same_units=True)
        return task, replace(layout, overlap=np.array(overlay.overlaps)).as_details()

    def _columns(self, details: Details) -> dict[str, Any]:
        layout = Layout.of(details)
        pose = Transform(layout.pose)
        return {
            "overlap_source": layout.overlap[0],
            "overlap_target": layout.overlap[1],
            "angle": pose.angle,
            "scale": pose.scale,
            "reflection": pose.reflection,
            "runner_up": layout.runner_up_score,
        }

    def _warnings(self, details: Details) -> list[PairWarning]:
        return _pose_warnings(Layout.of(details)) + _piece_warnings(Layout.of(details)) + super()._warnings(details)


def pose_search(method: Alignment) -> PoseSearch:
    """Return the search for the poses that a method allows."""
    fit = MapFit(landmark_error=method.landmark_error)
    return PoseSearch(fit=fit, reflection=method.allow_reflection, scaling=method.allow_scaling)


class _Overlay:
    """Two sections in one frame: which cells of each lie on the other's tissue, and the costs between them."""

    def __init__(self, source: Section, target: Section) -> None:
        self._sections = source, target
        on_target, self._partners = target.covers(source.points)
        self._inside = on_target, source.covers(target.points)[0]
        unit = float(np.hypot(source.radius / target.radius, 1))
        self._points = target.local(source.points) / unit, target.local(target.points) / unit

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


def _pose_warnings(layout: Layout) -> list[PairWarning]:
    """Return a warning if a mirror image fits clearly better, or a second pose nearly as well."""
    if layout.mirror_score > CLEARLY_BETTER * layout.pose_score:
        text = (
            "fits clearly better as mirror images. One section may lie face down, or have x and y swapped. Pass "
            "allow_reflection=True to `prepare`, or False to silence this."
        )
        return [PairWarning(text)]
    if layout.runner_up_score < _CLOSE_SECOND:
        return []
    text = (
        f"has a second pose that scores {layout.runner_up_score:.0%} of the best: {Transform(layout.runner_up)} beside "
        f"{Transform(layout.pose)}. The tissue may be symmetric, or have little pattern. Look at the result, or pass "
        "`landmarks` to `prepare`."
    )
    return [PairWarning(text)]


def _piece_warnings(layout: Layout) -> list[PairWarning]:
    if layout.lost_share < _MAX_LOST_SHARE:
        return []
    text = (
        f"has {layout.lost_share:.0%} of a section's cells in loose pieces that fit nowhere on the other. They move "
        "with the nearest piece. If they do have a counterpart, give each two `landmarks`."
    )
    return [PairWarning(text)]


def section_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    results = case.results
    scores, gaps = {}, {}
    for pair in results.pairs:
        name, layout = results.groups.pair_name(pair), Layout.of(results.stored(pair).arrays)
        if layout.landmark_gap is not None:
            gaps[name] = layout.landmark_gap
        elif layout.turned_score is not None and min(results.record.sizes[group] for group in pair) >= MIN_CELLS:
            # Without any pattern both scores are noise, and so is their ratio.
            null = max(ABOVE_CHANCE * layout.turned_score, layout.turned_score + SCORE_NOISE)
            scores[name] = layout.pose_score, null
    if scores:
        failed = [name for name, (score, null) in scores.items() if score <= null]
        advice = (
            f"In {', '.join(failed[:5])}, no pose fits much better than by chance. Check that the sections are of one "
            "tissue, and overlap. If the tissue is symmetric or has no pattern, pass `landmarks` to `prepare`."
        )
        score, null = max(scores.values(), key=lambda scored: scored[1] / max(scored[0], 1e-30))
        question = "Do the sections fit clearly better in this pose than at any other angle? The value is that fit."
        yield above("signal: pose", question, score, null, advice)
    if gaps:
        failed = [name for name, gap in gaps.items() if gap > _MAX_LANDMARK_GAP]
        advice = (
            f"In {', '.join(failed[:5])}, the landmarks stay far apart. Check that row i is the same place in both "
            "sections. If one lies face down, pass allow_reflection=True to `prepare`."
        )
        question = (
            "Does the pose lay the landmarks on each other? The value is their distance, in radii of the section."
        )
        yield at_most("signal: landmarks", question, max(gaps.values()), _MAX_LANDMARK_GAP, advice)
    yield from coverage(case, "Look at `lr.pl.alignment`.", _MAX_UNMATCHED)
