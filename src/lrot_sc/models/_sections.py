"""Tissue sections: search each pair's pose, then compare expression and position."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from anndata import AnnData

from lrot_sc import costs
from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_flag, check_number
from lrot_sc.costs import Cost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._sum import total
from lrot_sc.geometry._pose.find import Pose, find_pose
from lrot_sc.geometry._pose.judge import pose_at_any_magnification, rival_scores
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Transform
from lrot_sc.models._base import Details, Doubt, Model, Request
from lrot_sc.models._batches import corrected_features
from lrot_sc.models._inputs import Inputs, read_groups
from lrot_sc.models._time import TimeCourseModel
from lrot_sc.prepare._comparable import Difference
from lrot_sc.prepare._coordinates import read_coordinates, warn_of_stacked_samples
from lrot_sc.prepare._groups import read_sections
from lrot_sc.prepare._pairs import section_pairs
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Label, Pair
from lrot_sc.storage._results import Results

# A second pose that scores this share of the best one's could as well be the true one.
_CLOSE_SECOND = 0.9
# A mirror image must score this many times as well to be reported. In a symmetric tissue both score about alike.
_CLEARLY_BETTER = 1.3
# What a cell outside the other section pays, where the mean cost is about 1. At the default taus that leaves it
# next to no mass. Tuned on the cortex and the simulated sections that the manual reports.
_OUTSIDE_PENALTY = 0.15


@dataclass(frozen=True, kw_only=True)
class AlignmentModel(Model):
    """Serial sections of one tissue."""

    batch_key: str
    spatial_key: str | Sequence[str] = "spatial"
    policy: str = "sequential"
    reference: Label | None = None
    allow_reflection: bool | None = False
    allow_scaling: bool | None = False
    reach: float = 0.3
    smoothing: float = 0.8

    problem: ClassVar[str] = "SpatialAlignmentProblem"
    default_key: ClassVar[str] = "lrot_alignment"
    directed: ClassVar[bool] = False
    difference: ClassVar[Difference] = "nuisance"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        (adata,) = objects
        groups, codes = read_sections(adata, self.batch_key)
        pairs = section_pairs(groups, self.policy, self.reference)
        reference = groups.labels[pairs[0][1]] if self.policy == "star" else None
        # The coordinates are checked before the PCA, which takes longer.
        points = read_coordinates(adata, self.spatial_key, codes >= 0)
        warn_of_stacked_samples(adata, points, codes, "Name the column that tells all sections apart in `batch_key`.")
        inputs = read_groups(self, adata, groups, codes, pairs).extended({}, {}, reference=reference)
        return _with_space(self, inputs, points)

    def options(self, request: Request, inputs: Inputs) -> Options:
        return request.with_defaults(alpha=0.5, tau_a=0.01, tau_b=0.01, refine=True)

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        return _section_task(self, inputs, pair, serial=True)

    def likeness(self, results: Results[Any], group: int) -> Array:
        return _place_and_expression(self, results, group)

    def describe(self, details: Details) -> dict[str, Any]:
        return _pose_columns(details)

    def doubts(self, details: Details) -> list[Doubt]:
        return _pose_doubts(details)


@dataclass(frozen=True, kw_only=True)
class SpatioTemporalModel(TimeCourseModel):
    """Sections of a tissue that grows."""

    spatial_key: str | Sequence[str] = "spatial"
    allow_reflection: bool = False
    allow_scaling: bool = True
    reach: float = 1.0
    smoothing: float = 0.3

    problem: ClassVar[str] = "SpatioTemporalProblem"
    default_key: ClassVar[str] = "lrot_spatiotemporal"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        inputs = super().read(objects)
        points = read_coordinates(objects[0], self.spatial_key, np.isin(inputs.codes, inputs.pairs))
        warn_of_stacked_samples(
            objects[0], points, inputs.codes, "Each time must be one section: choose one, or align them first."
        )
        return _with_space(self, inputs, points)

    def options(self, request: Request, inputs: Inputs) -> Options:
        return request.with_defaults(alpha=0.5, tau_a=0.1, tau_b=1.0, refine=True)

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        return _section_task(self, inputs, pair, serial=False)

    def likeness(self, results: Results[Any], group: int) -> Array:
        return _place_and_expression(self, results, group)

    def describe(self, details: Details) -> dict[str, Any]:
        return _pose_columns(details) | super().describe(details)

    def doubts(self, details: Details) -> list[Doubt]:
        return _pose_doubts(details) + super().doubts(details)


def _with_space(model: AlignmentModel | SpatioTemporalModel, inputs: Inputs, points: Array) -> Inputs:
    """Add the coordinates, and the options of the pose search and of the cost."""
    checked = {
        "allow_reflection": _flag_or_none("allow_reflection", model.allow_reflection),
        "allow_scaling": _flag_or_none("allow_scaling", model.allow_scaling),
        "reach": check_number("reach", model.reach, above=0),
        "smoothing": check_number("smoothing", model.smoothing, at_least=0, at_most=1),
    }
    spatial_key = model.spatial_key if isinstance(model.spatial_key, str) else list(model.spatial_key)
    # `align` needs the features as they were, so they are stored even if the AnnData has them.
    features = inputs.cell_arrays["features"]
    cell_arrays = {"coordinates": points, "features": features.copy() if inputs.borrowed else features}
    return replace(inputs, borrowed=()).extended(cell_arrays, checked, spatial_key=spatial_key, **checked)


def _flag_or_none(name: str, value: bool | None) -> bool | None:
    return None if value is None else check_flag(name, value)


def pose_between(model: AlignmentModel | SpatioTemporalModel, source: Section, target: Section) -> Pose:
    """Return the best pose that the model allows."""
    reflection = bool(model.allow_reflection)
    if model.allow_scaling is None:
        return pose_at_any_magnification(source, target, reflection=reflection)
    return find_pose(source, target, reflection=reflection, scaling=model.allow_scaling)


def _section_task(
    model: AlignmentModel | SpatioTemporalModel, inputs: Inputs, pair: Pair, *, serial: bool
) -> tuple[Task, Details]:
    """Return a pair's problem, and what was found out about its pose.

    Serial sections show one tissue: a difference in mean expression is a batch effect, and what lies outside the other
    section has no partner.
    """
    points = [inputs.of("coordinates", group) for group in pair]
    source, target = Section.pair(points, [corrected_features(inputs, group) for group in pair])
    pose = pose_between(model, source, target)
    transform = Transform(pose.matrix)
    moved = transform(source.points)
    on_target, partners = target.covers(moved)
    on_source, _ = source.covers(Transform(np.linalg.inv(pose.matrix))(target.points))

    x, y = (model.smoothing * s.smooth + (1 - model.smoothing) * s.features for s in (source, target))
    if serial and on_target.any():
        # Measured between cells at the same place, so that tissue which only one section has is not taken for it.
        x += y[partners[on_target]].mean(0) - x[on_target].mean(0)
    spread = np.sqrt(x.var(0, dtype=np.float64).sum() + y.var(0, dtype=np.float64).sum()) or 1.0
    size = np.hypot(transform.scale * source.radius, target.radius)
    places = [((z - target.centre) / size).astype(np.float32) for z in (moved, target.points)]
    centre = y.mean(0, dtype=np.float64)
    joined = [
        np.hstack([((f - centre) * (model.reach / spread)).astype(np.float32), z])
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
    if model.allow_reflection is None:
        details["rival_scores"] = np.array(rival_scores(source, target, pose))
    cost: Cost = costs.sqeuclidean(*joined)
    if serial:
        # Without this, the cells beyond the overlap would crowd in at its edge and push the others along.
        penalties = (torch.from_numpy(_OUTSIDE_PENALTY * ~inside).float() for inside in (on_target, on_source))
        cost = total([cost, FactoredCost.from_offsets(*penalties)])
    return Task(cost, quadratic, *inputs.weights(pair), start="linear", one_unit=True), details


def _place_and_expression(model: AlignmentModel | SpatioTemporalModel, results: Results[Any], group: int) -> Array:
    """Return a section's coordinates and features, weighed as in the cost between sections."""
    features = results.features(group)
    section = Section(results.cell_array("coordinates", group), features - features[0])
    mixed = model.smoothing * section.smooth + (1 - model.smoothing) * section.features
    spread = np.sqrt(mixed.var(0, dtype=np.float64).sum()) or 1.0
    return np.hstack([mixed * (model.reach / spread), (section.points - section.centre) / section.radius])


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
