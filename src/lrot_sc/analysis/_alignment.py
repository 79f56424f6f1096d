"""Brings sections into one system of coordinates."""

from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError, check_choice, check_flag, check_number
from lrot_sc.geometry._pose.deform import Deformation
from lrot_sc.geometry._pose.judge import SAME_SIZE
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._stack import Measurement, adjusted
from lrot_sc.geometry._transform import Transform, Warp, fit_transform, probes_of
from lrot_sc.methods import Alignment
from lrot_sc.methods._alignment import pose_between
from lrot_sc.methods._base import for_pair
from lrot_sc.methods._stored import stored_method
from lrot_sc.prepare._coordinates import read_coordinates
from lrot_sc.prepare._kinds.sections import SectionArguments
from lrot_sc.storage._aligned import aligned_key_of, map_name
from lrot_sc.storage._annotations import annotation
from lrot_sc.storage._groups import Label, Pair
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import check_key

Sections = Results[SectionArguments]


def pose(results: Sections, route: Sequence[int]) -> Transform:
    """Return the map that lays the first section of a route on the last."""
    matrices = []
    for first, second in pairwise(route):
        if (first, second) in results.pairs:
            matrices.append(results.details((first, second))["pose"])
        else:
            matrices.append(np.linalg.inv(results.details((second, first))["pose"]))
    return Transform(matrices[0] if len(matrices) == 1 else np.linalg.multi_dot(matrices[::-1]))


def align(results: Sections, reference: Label | None, mode: str, joint: bool, key_added: str) -> dict[Label, Transform]:
    """Write the aligned coordinates, store each section's map, and return the maps."""
    check_choice("mode", mode, ["rigid", "affine", "warp"])
    check_key("key_added", key_added)
    labels = results.groups.labels
    centre = reference_of(results, reference)
    points = [results.cell_array("coordinates", group) for group in range(len(labels))]

    # Going outwards from the reference, each section is laid on its neighbour, which has its map already.
    steps = [(route[-2], route[-1]) for route in list(results.routes(centre).values())[1:]]
    poses = _poses_in_one_frame(results, points, centre, steps, check_flag("joint", joint))
    maps = {centre: Transform(np.eye(points[0].shape[1] + 1))}
    for neighbor, group in steps:
        rigid = Transform(np.linalg.solve(poses[neighbor], poses[group]))
        maps[group] = Transform(maps[neighbor].matrix @ rigid.matrix)
        if mode != "rigid":
            features = results.features(group), results.features(neighbor)
            sections = Section.pair((rigid(points[group]), points[neighbor]), features)
            deformation = Deformation() if mode == "warp" else Deformation(n_bumps=0)
            goals = maps[neighbor](deformation.moved(*sections))
            # The goals also hold the neighbour's warp, so the map needs more Gaussians than one step does.
            maps[group] = fit_transform(maps[group], points[group], goals, 4 * deformation.n_bumps)

    stored = {name: array for name, array in results.record.results.items() if aligned_key_of(name) != key_added}
    for group, found in maps.items():
        stored[map_name(key_added, group, "matrix")] = found.matrix
        if isinstance(found, Warp):
            stored[map_name(key_added, group, "bumps")] = found.bumps
    rows = np.concatenate([results.rows(group) for group in maps])
    aligned = np.concatenate([found(points[group]) for group, found in maps.items()])
    results.save(stored, [annotation(results.adata, key_added, rows, aligned)])
    return {label: maps[group] for group, label in enumerate(labels)}


def _poses_in_one_frame(
    results: Sections, points: list[Array], centre: int, steps: list[Pair], joint: bool
) -> list[Array]:
    """Return the matrix that lays each section on the centre."""
    poses = [np.eye(points[0].shape[1] + 1)] * len(points)
    for neighbor, group in steps:
        poses[group] = poses[neighbor] @ pose(results, [group, neighbor]).matrix
    details = {pair: results.details(pair) for pair in results.pairs}
    is_stack = results.arguments.policy == "sequential" and len(points) > 2
    # Files of format 1 do not say how well their pairs fit.
    if not (joint and is_stack and all("pose_score" in own for own in details.values())):
        return poses
    measurements = [Measurement(*pair, own["pose"], own["pose_score"][0]) for pair, own in details.items()]
    labels = results.groups.labels
    method = stored_method(results)
    assert isinstance(method, Alignment)
    for first in range(len(points) - 2):
        ends = first, first + 2
        sections = Section.pair([points[end] for end in ends], [results.features(end) for end in ends])
        found = pose_between(for_pair(method, (labels[first], labels[first + 1])), *sections)
        chained = pose(results, range(first, first + 3))
        # Turns and shifts cannot mend a disagreement about the side or the size.
        direct = Transform(found.matrix)
        if direct.reflection == chained.reflection and abs(np.log(direct.scale / chained.scale)) < np.log(SAME_SIZE):
            measurements.append(Measurement(*ends, found.matrix, found.score))
    return adjusted(poses, measurements, [probes_of(own) for own in points], centre)


def stored_transform(results: Sections, section: Label, aligned_key: str) -> Transform:
    """Return a map that `align` stored."""
    stored = results.record.results
    matrix, bumps = (map_name(aligned_key, results.groups.find(section), part) for part in ("matrix", "bumps"))
    if matrix not in stored:
        present = {aligned_key_of(name) for name in stored if name.endswith("matrix")}
        raise MissingKeyError(aligned_key, "the alignments made since solving; call `align`", sorted(present))
    return Warp(stored[matrix], stored[bumps]) if bumps in stored else Transform(stored[matrix])


def reference_of(results: Sections, reference: Label | None) -> int:
    """Return the section that is named, or else the centre of a star, or else the first."""
    reference = results.arguments.reference if reference is None else reference
    return 0 if reference is None else results.groups.find(reference)


def stack(results: Sections, z: float | Mapping[Label, float] | None, aligned_key: str, key_added: str) -> None:
    """Write the aligned coordinates with a height for each section."""
    adata = results.adata
    groups = results.groups
    if aligned_key not in adata.obsm:
        raise MissingKeyError(aligned_key, "`adata.obsm`; call `align` first", adata.obsm)
    codes = results.codes()
    flat = read_coordinates(adata, aligned_key, codes >= 0)[:, :2]
    if isinstance(z, Mapping):
        given = {groups.find(label): check_number("z", height) for label, height in z.items()}
        if missing := [label for group, label in enumerate(groups.labels) if group not in given]:
            raise ValueError(f"`z` has no height for {missing}.")
        heights = np.array([given[group] for group in range(len(groups.labels))])
    else:
        first = flat[results.rows(0)]
        step = Section.bare(first).spacing if z is None else check_number("z", z)
        heights = step * np.arange(len(groups.labels))
    rows = np.flatnonzero(codes >= 0)
    change = annotation(adata, key_added, rows, np.c_[flat[rows], heights[codes[rows]]])
    results.save(results.record.results | {map_name(key_added, 0, "heights"): heights}, [change])
