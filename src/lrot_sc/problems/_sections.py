"""Turns two sections into a fused problem: search the pose, then compare expression and position."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from lrot_sc import costs
from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_flag, check_number
from lrot_sc.analysis._pose.find import find_pose
from lrot_sc.analysis._section import Section
from lrot_sc.analysis._transform import Transform
from lrot_sc.costs import Cost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._sum import total
from lrot_sc.problems._inputs import Inputs
from lrot_sc.solvers._scaled import Task
from lrot_sc.storage._record import Pair

CLOSE_SECOND = 0.9
_OUTSIDE_TOLL = 0.15  # the mean cost is about 1


def with_space(inputs: Inputs, points: Array, arguments: Mapping[str, Any]) -> Inputs:
    """Add the coordinates, and the options of the pose search and of the cost."""
    key = arguments["spatial_key"]
    options = {name: check_flag(name, arguments[name]) for name in ("allow_reflection", "allow_scaling")}
    model = options | {
        "reach": check_number("reach", arguments["reach"], above=0),
        "smoothing": check_number("smoothing", arguments["smoothing"], at_least=0, at_most=1),
    }
    inputs = replace(inputs, borrowed=())  # `align` needs the features as they were
    return inputs.extended(
        model | {"spatial_key": key if isinstance(key, str) else list(key)}, {"coordinates": points}, model
    )


def section_task(inputs: Inputs, pair: Pair, *, serial: bool) -> tuple[Task, dict[str, Array]]:
    """Return a pair's problem, and what was found out about its pose.

    Serial sections show one tissue: a difference in mean expression is a batch effect, and what lies outside the other
    section has no partner.
    """
    model = inputs.cost_model
    source, target = Section.pair(*([inputs.of(name, group) for group in pair] for name in ("coordinates", "features")))
    pose = find_pose(source, target, reflection=model["allow_reflection"], scaling=model["allow_scaling"])
    transform = Transform(pose.matrix)
    moved = transform(source.points)
    on_target, partners = target.covers(moved)
    on_source, _ = source.covers(Transform(np.linalg.inv(pose.matrix))(target.points))

    x, y = (model["smoothing"] * s.smooth + (1 - model["smoothing"]) * s.features for s in (source, target))
    if serial and on_target.any():
        # Measured between cells at the same place, so that tissue which only one section has is not taken for it.
        x += y[partners[on_target]].mean(0) - x[on_target].mean(0)
    spread = np.sqrt(x.var(0, dtype=np.float64).sum() + y.var(0, dtype=np.float64).sum()) or 1.0
    size = np.hypot(transform.scale * source.radius, target.radius)
    places = [((z - target.centre) / size).astype(np.float32) for z in (moved, target.points)]
    centre = y.mean(0, dtype=np.float64)
    joined = [
        np.hstack([((f - centre) * (model["reach"] / spread)).astype(np.float32), z])
        for f, z in zip((x, y), places, strict=True)
    ]
    quadratic = costs.sqeuclidean(places[0]), costs.sqeuclidean(places[1])
    details = {
        "pose": pose.matrix,
        "runner_up": pose.runner_up,
        "runner_up_score": np.array([pose.runner_up_score]),
        "overlap": np.array([on_target.mean(), on_source.mean()]),
    }
    cost: Cost = costs.sqeuclidean(*joined)
    if serial:
        # Without this, the cells beyond the overlap would crowd in at its edge and push the others along.
        tolls = (torch.from_numpy(_OUTSIDE_TOLL * ~inside).float() for inside in (on_target, on_source))
        cost = total([cost, FactoredCost.from_offsets(*tolls)])
    return Task(cost, quadratic, *inputs.weights(pair), start="linear", one_unit=True), details


def pose_summary(details: Mapping[str, Array]) -> dict[str, Any]:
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


def pose_doubt(details: Mapping[str, Array]) -> str | None:
    """Return a warning's text if a second pose is nearly as good."""
    score = details["runner_up_score"][0]
    if score < CLOSE_SECOND:
        return None
    return (
        f"has a second pose that scores {score:.0%} of the best: {Transform(details['runner_up'])} beside "
        f"{Transform(details['pose'])}. The tissue may be symmetric, or have little pattern; look at the result."
    )
