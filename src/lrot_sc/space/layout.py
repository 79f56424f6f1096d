"""Lays two sections on each other, piece by piece.

The pieces of `find_pieces` are only candidates. One gets a pose of its own if that fits clearly better than the pose of
the rest, and better than chance. Any other moves with its neighbour.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.sizes import MIN_CELLS, SAMPLE_SIZE
from lrot_sc.space.partners import Partners
from lrot_sc.space.pose import (
    ABOVE_CHANCE,
    CLEARLY_BETTER,
    DECISIVE,
    Pose,
    PoseSearch,
    landmark_gap,
    pose_distance,
    score_of,
)
from lrot_sc.space.section import Section
from lrot_sc.space.transform import Transform, nearest_rows

# A piece is looked for first within this many of its radii from where the rest puts it. A disc reaches to 1.4.
NEARBY = 2.5
# A piece fits if its cells have this share of the evidence that those of the overlap have on average. With half of that,
# it may be in its place, and with less it is lost.
_FITS = 0.8
# A piece hangs on another if their cells come within this many spacings.
_TOUCHING = 3
# A piece that hangs on another is torn only if its own pose moves it by this many of its radii, and if it has this
# share of the cells.
_LEAST_TEAR = 0.3
_LEAST_FLAP = 0.05
# A piece with landmarks gets their pose if the rest leaves them this many of their standard deviations apart.
_MISPLACED_LANDMARKS = 10
# A specimen has at least this share of the cells of the largest at its stage.
_LEAST_SPECIMEN = 0.25


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How two sections lie on each other. It is stored with their plan. The frame is the target's largest piece."""

    pose: Array  # of the source's largest piece
    runner_up: Array
    runner_up_score: float  # as a share of the pose's
    overlap: Array = field(default_factory=lambda: np.ones(2))
    pose_score: float = 1.0
    turned_score: float | None = None
    mirror_score: float = 0.0
    landmark_gap: float | None = None
    source_poses: Array | None = None  # of each piece, if they differ
    target_poses: Array | None = None

    @classmethod
    def of(cls, details: Mapping[str, Array]) -> Self:
        """Read what `as_details` wrote."""
        stored = {item.name: details[item.name] for item in fields(cls) if item.name in details}
        values: dict[str, Any] = {name: array.item() if array.size == 1 else array for name, array in stored.items()}
        return cls(**values)

    def as_details(self) -> dict[str, Array]:
        """Return the fields as arrays."""
        return {name: np.atleast_1d(value) for name, value in vars(self).items() if value is not None}

    def poses(self, side: int, pieces: Array) -> Array:
        """Return the pose of each piece of the source (side 0) or of the target (side 1)."""
        own = (self.source_poses, self.target_poses)[side]
        common = (self.pose, np.eye(len(self.pose)))[side]
        return np.array([common] * (pieces.max() + 1)) if own is None else own


@dataclass(frozen=True)
class Slide:
    """A section, and each cell's piece, numbered from the largest."""

    section: Section
    pieces: Array

    @property
    def n_pieces(self) -> int:
        """One more than the last piece's number. In a sample of the cells, some pieces may be empty."""
        return int(self.pieces.max()) + 1

    @cached_property
    def parts(self) -> dict[int, Section]:
        """The pieces that have cells."""
        return {piece: self.section.part(self.pieces == piece) for piece in np.unique(self.pieces).tolist()}

    @property
    def largest(self) -> Section:
        """The first piece."""
        return next(iter(self.parts.values()))

    def all_at(self, matrix: Array) -> Array:
        """Return the same pose for each piece."""
        return np.array([matrix] * self.n_pieces)

    def moved(self, poses: Array) -> Section:
        """Return the section with each piece in its pose."""
        return self.section.moved(poses, self.pieces)

    def nearest_of(self, piece: int, others: list[int]) -> tuple[int, float]:
        """Return which of some other pieces is nearest, and the gap to it in spacings."""
        rows = np.flatnonzero(np.isin(self.pieces, others))
        distances = KDTree(self.parts[piece].points).query(self.section.points[rows])[0]
        return int(self.pieces[rows[distances.argmin()]]), distances.min() / self.section.spacing


def find_layout(search: PoseSearch, source: Slide, target: Slide, *, stages: bool, specimens: bool) -> Layout:
    """Return the pose of each piece of both sections.

    With `stages`, the specimens of each are first laid on its largest. With `specimens`, every piece is known to be one.
    """
    slides = [source, target]
    poses = [slide.all_at(np.eye(slide.section.points.shape[1] + 1)) for slide in slides]
    if stages:
        poses = [_overlaid(search, slide, specimens=specimens) for slide in slides]
    # Overlaid specimens go on as one piece.
    slides = [
        slide if _are_alike(own) else Slide(slide.moved(own), np.zeros_like(slide.pieces))
        for slide, own in zip(slides, poses, strict=True)
    ]
    pose, between = _pose_and_pieces(search, *slides)
    source_poses, target_poses = (second @ first for first, second in zip(poses, between, strict=True))
    frame = np.linalg.inv(target_poses[0])
    gap = (
        landmark_gap(source.moved(source_poses), target.moved(target_poses), np.eye(len(frame)))
        if source.section.landmarks is not None
        else None
    )
    return Layout(
        pose=frame @ source_poses[0],
        runner_up=pose.runner_up,
        runner_up_score=pose.runner_up_score / max(pose.score, 1e-30),
        pose_score=pose.score,
        turned_score=pose.turned_score,
        mirror_score=pose.mirror_score,
        landmark_gap=gap,
        source_poses=None if _are_alike(source_poses) else frame @ source_poses,
        target_poses=None if _are_alike(target_poses) else frame @ target_poses,
    )


def _are_alike(poses: Array) -> bool:
    return bool((poses == poses[0]).all())


def _overlaid(search: PoseSearch, slide: Slide, *, specimens: bool) -> Array:
    """Return the poses that lay a stage's specimens on its largest."""
    (first, largest), *others = slide.parts.items()
    own = {first: np.eye(largest.points.shape[1] + 1)}
    for piece, part in others:
        if specimens or len(part.points) >= _LEAST_SPECIMEN * len(largest.points):
            # Specimens of one stage are about equal in size.
            pose = replace(search, scaling=False).find(part, largest)
            if specimens or pose.exceeds_chance(ABOVE_CHANCE):
                own[piece] = search.fit.pose(part, largest, pose.matrix, scaling=bool(search.scaling))
    return _for_all_pieces(slide, own)


def _for_all_pieces(slide: Slide, own: dict[int, Array]) -> Array:
    """Return each piece's own pose, or that of the nearest piece that has one."""
    poses = slide.all_at(next(iter(own.values())))
    for piece in slide.parts:
        poses[piece] = own[piece if piece in own else slide.nearest_of(piece, list(own))[0]]
    return poses


def _pose_and_pieces(search: PoseSearch, source: Slide, target: Slide) -> tuple[Pose, tuple[Array, Array]]:
    """Return the pose that stands for the pair, and the poses of both sections' pieces in one frame."""
    pose = search.find(source.section, target.section)
    identity = np.eye(len(pose.matrix))
    if source.n_pieces == target.n_pieces == 1:
        return pose, (pose.matrix[None], identity[None])

    def pieces_from(start: Pose) -> tuple[Array, Array]:
        # One slide has one magnification.
        fixed = replace(search, reflection=bool(search.reflection), scaling=False, scale=Transform(start.matrix).scale)
        source_poses = _piece_poses(fixed, source, target.section, start.matrix)
        return source_poses, _piece_poses(replace(fixed, scale=1.0), target, source.moved(source_poses), identity)

    poses = pieces_from(pose)
    is_whole = all(map(_are_alike, poses))
    if is_whole and pose.exceeds_chance(ABOVE_CHANCE):
        return pose, poses
    # The pose of the whole may be a compromise between pieces, or fit none. That of the largest piece is not.
    pair = (source.largest, target.section) if source.n_pieces > 1 else (source.section, target.largest)
    lead = (
        replace(search, scale=Transform(pose.matrix).scale, scaling=False)
        if pose.exceeds_chance(ABOVE_CHANCE) and not pose.has_free_scale
        else search
    )
    found = lead.find(*pair)
    if not found.exceeds_chance(ABOVE_CHANCE):
        return pose, poses
    is_same_scale = np.isclose(Transform(found.matrix).scale, Transform(pose.matrix).scale)
    return found, poses if is_same_scale and not is_whole else pieces_from(found)


def _piece_poses(search: PoseSearch, slide: Slide, other: Section, start: Array) -> Array:
    """Return the pose of each piece on the other section, given a pose that may suit only some."""
    if len(slide.parts) == 1:
        return slide.all_at(start)
    shares = _evidence_shares(slide, other, slide.all_at(start))
    found: dict[int, Array] = {}
    is_free = np.ones(len(other.points), bool)
    # The pieces that fit already take their places first.
    for piece in sorted(slide.parts, key=lambda piece: shares[piece] < _FITS):
        part = slide.parts[piece]
        neighbor = slide.nearest_of(piece, list(found))[0] if found else piece
        matrix = found.get(neighbor, start)
        share = (shares if matrix is start else _evidence_shares(slide, other, _for_all_pieces(slide, found)))[piece]
        is_loose = slide.nearest_of(piece, [other for other in slide.parts if other != piece])[1] > _TOUCHING
        own = None
        if (gap := landmark_gap(part, other, matrix)) is not None:
            own = search.find(part, other).matrix if gap > _MISPLACED_LANDMARKS * search.fit.landmark_error else matrix
        elif is_loose or (share < _FITS and len(part.points) >= _LEAST_FLAP * len(slide.pieces)):
            own = _own_pose(search, part, other, matrix, is_free, anywhere=share < _FITS / 2)
            # Tissue that hangs together bends a little, which is no tear.
            if own is not None and not is_loose and pose_distance(part, own, matrix) < _LEAST_TEAR:
                own = matrix
            # The search compares patterns within the piece. In the whole section, its kinds of cell must agree too.
            elif own is not None:
                after = _evidence_shares(slide, other, _for_all_pieces(slide, found | {piece: own}))[piece]
                own = own if after > _FITS / 2 else None
        if own is not None or share >= _FITS / 2:
            found[piece] = matrix if own is None else own
            is_free &= ~part.covers(Transform(found[piece]).inverse()(other.points))[0].cpu().numpy()
    poses = _for_all_pieces(slide, found) if found else slide.all_at(start)
    if _are_alike(poses):
        return poses
    # Pieces that move together are fitted together, without the others.
    distinct, groups = np.unique(poses, axis=0, return_inverse=True)
    for group, matrix in enumerate(distinct):
        part = slide.section.part(groups.ravel()[slide.pieces] == group)
        poses[groups.ravel() == group] = search.fit.pose(part, nearby(part, other, matrix), matrix, scaling=False)
    return poses


def _own_pose(
    search: PoseSearch, part: Section, other: Section, matrix: Array, is_free: Array, *, anywhere: bool
) -> Array | None:
    """Return a pose of a piece that is clearly better than `matrix`, if there is one.

    It is looked for nearby, on tissue that no other piece has taken. Anywhere else, it must be decisive.
    """
    regions = [(is_free & _is_nearby(part, other, matrix), ABOVE_CHANCE)]
    if anywhere:
        regions.append((np.ones_like(is_free), DECISIVE))
    for is_inside, margin in regions:
        if is_inside.sum() >= MIN_CELLS:
            region = other.part(is_inside)
            pose = search.find(part, region)
            if pose.exceeds_chance(margin):
                is_better = score_of(part, region, pose.matrix) > CLEARLY_BETTER * score_of(part, region, matrix)
                return pose.matrix if is_better else None
    return None


def _is_nearby(part: Section, other: Section, matrix: Array) -> Array:
    pose = Transform(matrix)
    return np.linalg.norm(other.points - pose(part.centre), axis=1) <= NEARBY * pose.scale * part.radius


def nearby(part: Section, other: Section, matrix: Array) -> Section:
    """Return what a piece can reach of the other section from this pose; all of it if that is next to nothing."""
    is_nearby = _is_nearby(part, other, matrix)
    return other.part(is_nearby) if is_nearby.sum() >= MIN_CELLS else other


def _evidence_shares(slide: Slide, other: Section, poses: Array) -> Array:
    """Return the mean evidence of each piece's cells, as a share of that of all the cells in the overlap."""
    spots = slide.section.pooled(SAMPLE_SIZE)
    pieces = slide.pieces if spots is slide.section else slide.pieces[nearest_rows(slide.section.points, spots.points)]
    moved = spots.moved(poses, pieces).points
    partners = Partners(spots, other.pooled(SAMPLE_SIZE), moved, Transform(poses[0]).scale)
    evidence = partners.evidence()[0]
    means = np.bincount(pieces, evidence, slide.n_pieces) / np.bincount(pieces, minlength=slide.n_pieces).clip(min=1)
    return means / max(float(evidence.mean()) / max(partners.overlaps[0], 1e-6), 1e-6)
