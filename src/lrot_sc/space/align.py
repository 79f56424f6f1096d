"""Brings all sections into one system of coordinates."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.devices import working_on
from lrot_sc._utils.sizes import MIN_CELLS
from lrot_sc._utils.threads import one_blas_thread
from lrot_sc._utils.validation import MissingKeyError, check_choice, check_flag
from lrot_sc.base.method import device_of, for_pair, stored_method
from lrot_sc.io.annotations import aligned_key_of, annotation, label_annotation, map_name
from lrot_sc.io.groups import Label, Pair, shortest_routes
from lrot_sc.io.results import Results
from lrot_sc.io.store import check_key
from lrot_sc.space.adjust import PairPose, adjust_poses
from lrot_sc.space.layout import Layout
from lrot_sc.space.method import Alignment, pose_search
from lrot_sc.space.pieces import numbered_by_size
from lrot_sc.space.placement import nearby
from lrot_sc.space.pose import ABOVE_CHANCE, PoseSearch
from lrot_sc.space.refine import Deformation
from lrot_sc.space.section import Section, with_few_features
from lrot_sc.space.transform import (
    InPlane,
    Piecewise,
    Transform,
    apply_each,
    as_arrays,
    from_arrays,
    nearest_rows,
    probe_points,
)

# Poses that put a part less than this many of its radii apart differ only by the errors of their fits.
_LEAST_SHIFT = 0.05
# A piece is cut, to follow two parts of its neighbour, only if each gets this share of its cells.
_LEAST_SHARE = 0.1
# A cell lies on a piece if it is within this many spacings of one of its cells.
_ON_TISSUE = 1.5

SectionResults = Results[Any]


@dataclass(frozen=True)
class _Placed:
    """A section's cells in parts, numbered from the largest, and the map that takes each part into a common frame."""

    points: Array
    parts: Array
    maps: list[Transform]

    @classmethod
    def of(cls, points: Array, poses: Array, choices: Array) -> Self:
        """Return a part for each distinct pose that the cells choose."""
        distinct, codes = np.unique(poses, axis=0, return_inverse=True)
        choices = codes.ravel()[choices]
        parts = numbered_by_size(choices, points)
        return cls(points, parts, [Transform(distinct[choices[row]]) for row in np.unique(parts, return_index=True)[1]])

    def simplified(self) -> Self:
        """Join each part to the largest one whose pose would put it in about the same place."""
        poses = np.array([found.matrix for found in self.maps])
        for part in range(1, len(poses)):
            probes = probe_points(self.points[self.parts == part])
            images = np.array([Transform(matrix)(probes) for matrix in poses[: part + 1]])
            shifts = np.square(images - images[-1]).sum(2).mean(1)
            poses[part] = poses[np.argmax(shifts <= _LEAST_SHIFT**2 * images[-1].var(0).sum())]
        return self.of(self.points, poses, self.parts)

    @property
    def aligned(self) -> Array:
        moved = np.empty_like(self.points)
        for part, transform in enumerate(self.maps):
            moved[self.parts == part] = transform(self.points[self.parts == part])
        return moved

    @property
    def transform(self) -> Transform:
        return Piecewise.of(self.maps, self.points, self.parts)


def pose(results: SectionResults, source: Label, target: Label) -> Transform:
    """Return the map that lays one section on another, along the chain of pairs between them."""
    start, end = results.groups.find(target), results.groups.find(source)
    route = shortest_routes(results.pairs, start, directed=False).get(end, [])
    if len(route) < 2:
        raise ValueError(f"No chain of pairs leads from {source!r} to {target!r}.")
    placed = _as_reference(results, *route[:2])
    for neighbor, group in pairwise(route):
        placed = _laid_on(results, group, neighbor, placed)
    return InPlane.of(placed.transform, results.cell_array("coordinates", end).shape[1])


def align(
    results: SectionResults, reference: Label | None, mode: str, joint: bool, key_added: str
) -> dict[Label, Transform]:
    """Write the aligned coordinates, store each section's map, and return the maps."""
    check_choice("mode", mode, ["rigid", "affine", "warp"])
    check_key("key_added", key_added)
    joint = check_flag("joint", joint)
    centre = reference_index(results, reference)
    routes = shortest_routes(results.pairs, centre, directed=False)
    if len(routes) < 2:
        raise ValueError(f"{reference!r} is in none of the pairs, so it cannot be the reference.")

    # Going outwards from the reference, each section is laid on its neighbour, which has its place already.
    steps = [(route[-2], route[-1]) for route in list(routes.values())[1:]]
    placed = {centre: _as_reference(results, *steps[0])}
    for neighbor, group in steps:
        placed[group] = _laid_on(results, group, neighbor, placed[neighbor])
    with working_on(device_of(results)), one_blas_thread():
        if joint and not results.directed and results.arguments.policy == "sequential" and len(placed) > 2:
            placed = _adjusted(results, placed, centre)
        if mode != "rigid":
            deformation = Deformation() if mode == "warp" else Deformation(n_bumps=0)
            for neighbor, group in steps:
                placed[group] = _deformed(results, (group, neighbor), placed, deformation)

    groups = sorted(placed)
    given = [results.cell_array("coordinates", group) for group in groups]
    maps = {group: InPlane.of(placed[group].transform, given[0].shape[1]) for group in groups}
    stored = {name: array for name, array in results.record.results.items() if aligned_key_of(name) != key_added}
    for group, found in maps.items():
        stored |= {map_name(key_added, group, name): array for name, array in as_arrays(found).items()}
    rows = np.concatenate([results.rows(group) for group in groups])
    aligned = np.concatenate([placed[group].aligned for group in groups])
    aligned = np.c_[aligned, np.concatenate(given)[:, aligned.shape[1] :]]
    changes = [annotation(results.adata, key_added, rows, aligned)]
    names = _piece_names(results, placed)
    if len(names.categories) > len(groups) or f"{key_added}_piece" in results.adata.obs:
        changes.append(label_annotation(results.adata, f"{key_added}_piece", rows, names))
    results.save(stored, changes)
    return {results.groups.labels[group]: found for group, found in maps.items()}


def stored_transform(results: SectionResults, section: Label, aligned_key: str) -> Transform:
    """Return a map that `align` stored."""
    stored = results.record.results
    group = results.groups.find(section)
    prefix = map_name(aligned_key, group, "")
    arrays = {name.removeprefix(prefix): array for name, array in stored.items() if name.startswith(prefix)}
    if "matrix" not in arrays:
        present = {aligned_key_of(name) for name in stored if name.endswith("matrix")}
        raise MissingKeyError(aligned_key, "the alignments made since solving; call `align`", sorted(present))
    return InPlane.of(from_arrays(arrays), results.cell_array("coordinates", group).shape[1])


def reference_index(results: SectionResults, reference: Label | None) -> int:
    """Return the section that is named, or else the last stage, the centre of a star, or the first section."""
    if reference is None and results.directed:
        return int(np.max(results.pairs))
    reference = results.arguments.reference if reference is None else reference
    return 0 if reference is None else results.groups.find(reference)


def _points(results: SectionResults, group: int) -> Array:
    return results.arguments.without_heights(results.cell_array("coordinates", group))


def _pieces(results: SectionResults, group: int) -> Array:
    if not results.has("pieces"):
        return np.zeros(len(results.rows(group)), int)
    return results.cell_array("pieces", group)[:, 0].astype(int)


def _solved_pair(results: SectionResults, group: int, other: int) -> Pair:
    return (group, other) if (group, other) in results.pairs else (other, group)


def _poses_beside(results: SectionResults, group: int, other: int) -> Array:
    """Return the poses of a section's pieces, in the frame of its pair with another."""
    pair = _solved_pair(results, group, other)
    return Layout.of(results.details(pair)).poses(pair.index(group), _pieces(results, group))


def _as_reference(results: SectionResults, group: int, neighbor: int) -> _Placed:
    """Return a section where it is. Only the specimens of a stage are laid on its largest."""
    poses = _poses_beside(results, group, neighbor)
    moves = results.directed & (poses != poses[0]).any((1, 2), keepdims=True)
    poses = np.where(moves, np.linalg.solve(poses[0], poses), np.eye(poses.shape[1]))
    return _Placed.of(_points(results, group), poses, _pieces(results, group))


def _laid_on(results: SectionResults, group: int, neighbor: int, placed: _Placed) -> _Placed:
    """Lay a section on its neighbour, which is `placed` rigidly. If that lies in pieces, this one follows them."""
    points, pieces, poses = _points(results, group), _pieces(results, group), _poses_beside(results, group, neighbor)
    their_pieces, their_poses = _pieces(results, neighbor), _poses_beside(results, neighbor, group)
    # Each of the neighbour's cells has a way from the pair's frame into the common one.
    kinds, ways = np.unique(placed.parts * len(their_poses) + their_pieces, return_inverse=True)
    parts, of_pieces = np.divmod(kinds, len(their_poses))
    matrices = np.array([found.matrix for found in placed.maps])[parts] @ np.linalg.inv(their_poses)[of_pieces]
    theirs = _Placed.of(apply_each(their_poses, their_pieces, placed.points), matrices, ways).simplified()
    ways = np.zeros(len(points), int)
    if len(theirs.maps) > 1:
        in_frame = apply_each(poses, pieces, points)
        nearest = theirs.parts[nearest_rows(theirs.points, in_frame)]
        for piece in np.unique(pieces):
            ways[pieces == piece] = _parts_to_follow(in_frame[pieces == piece], nearest[pieces == piece], theirs)
    kinds, choices = np.unique(ways * len(poses) + pieces, return_inverse=True)
    ways, pieces = np.divmod(kinds, len(poses))
    return _Placed.of(points, np.array([found.matrix for found in theirs.maps])[ways] @ poses[pieces], choices)


def _parts_to_follow(points: Array, nearest: Array, other: _Placed) -> Array:
    """Return which part of the other section each cell of a piece follows. Mostly that is one for all."""
    counts = np.bincount(nearest)
    first, *others = np.argsort(-counts, kind="stable")
    others = [part for part in others if counts[part] >= max(MIN_CELLS, _LEAST_SHARE * len(points))]
    parts = np.full(len(points), first)
    if others:
        cells = other.points[other.parts == first]
        distances, reach = KDTree(cells).query(points)[0], _ON_TISSUE * Section.without_features(cells).spacing
        for part in others:
            # A part that lies on the first is a second copy of the tissue.
            if np.median(distances[nearest == part]) > reach:
                parts[nearest == part] = part
    return parts


def _search(results: SectionResults, group: int, other: int) -> PoseSearch:
    method = stored_method(results)
    assert isinstance(method, Alignment)
    source, target = (results.groups.labels[side] for side in _solved_pair(results, group, other))
    return pose_search(for_pair(method, (source, target)))


def _sections(results: SectionResults, pair: Pair, sides: Sequence[_Placed]) -> tuple[Section, Section]:
    """Return two sections as they are placed, with their features and landmarks."""
    given = [results.arguments.landmarks_of(results.groups.labels[group]) for group in pair]
    landmarks = [None if marks is None else side.transform(marks) for marks, side in zip(given, sides, strict=True)]
    features = [results.features(group) for group in pair]
    return with_few_features(*Section.pair([side.aligned for side in sides], features, device_of(results), landmarks))


def _adjusted(results: SectionResults, placed: dict[int, _Placed], centre: int) -> dict[int, _Placed]:
    """Rotate and shift the sections of a stack, so that each also fits the next but one."""
    stack = [placed[group] for group in range(len(placed))]
    identity = np.eye(stack[0].points.shape[1] + 1)
    pair_poses = [PairPose(*pair, identity, Layout.of(results.details(pair)).pose_score) for pair in results.pairs]
    for first in range(len(stack) - 2):
        ends = first, first + 2
        search = replace(_search(results, first, first + 1), reflection=False, scaling=False)
        found = search.find(*_sections(results, ends, [stack[end] for end in ends]))
        if found.exceeds_chance(ABOVE_CHANCE):
            pair_poses.append(PairPose(*ends, found.matrix, found.score))
    probes = [probe_points(section.aligned) for section in stack]
    corrections = adjust_poses([identity] * len(stack), pair_poses, probes, centre)
    return {
        group: replace(section, maps=[Transform(correction @ found.matrix) for found in section.maps])
        for group, (section, correction) in enumerate(zip(stack, corrections, strict=True))
    }


def _deformed(results: SectionResults, pair: Pair, placed: dict[int, _Placed], deformation: Deformation) -> _Placed:
    """Deform each part of a section to fit its neighbour."""
    own = placed[pair[0]]
    as_given = replace(own, maps=[Transform(np.eye(own.points.shape[1] + 1))] * len(own.maps))
    source, target = _sections(results, pair, [as_given, placed[pair[1]]])
    fit = _search(results, *pair).fit
    maps = []
    for number, rigid in enumerate(own.maps):
        part = source.part(own.parts == number)
        maps.append(fit.warp(part, nearby(part, target, rigid.matrix), rigid.matrix, deformation))
    return replace(own, maps=maps)


def _piece_names(results: SectionResults, placed: dict[int, _Placed]) -> pd.Categorical:
    """Name the cells of each section that move together, here and in all its pairs."""
    codes: list[Array] = []
    names: list[str] = []
    for group, section in sorted(placed.items()):
        pieces, together = _pieces(results, group), section.parts
        for pair in (pair for pair in results.pairs if group in pair):
            poses = _poses_beside(results, group, pair[1 - pair.index(group)])
            together = numbered_by_size(
                together * len(poses) + _Placed.of(section.points, poses, pieces).parts, section.points
            )
        label, count = results.groups.labels[group], together.max() + 1
        codes.append(len(names) + together)
        names += [f"{label}, piece {number + 1}" for number in range(count)] if count > 1 else [str(label)]
    return pd.Categorical.from_codes(np.concatenate(codes), names)
