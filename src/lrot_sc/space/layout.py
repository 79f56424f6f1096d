"""How two sections lie on each other, piece by piece."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from lrot_sc._utils.arrays import Array
from lrot_sc.space.placement import Slide, are_alike, lost_share, piece_poses, specimen_poses
from lrot_sc.space.pose import ABOVE_CHANCE, CLEARLY_BETTER, Pose, PoseSearch, landmark_gap
from lrot_sc.space.transform import Transform


@dataclass(frozen=True, kw_only=True)
class Layout:
    """How two sections lie on each other. It is stored with their plan. The frame is the target's largest piece."""

    pose: Array  # of the source's largest piece
    runner_up: Array
    runner_up_score: float  # as a share of the pose's
    overlap: Array = field(default_factory=lambda: np.ones(2))
    pose_score: float = 1.0
    turned_score: float | None = None  # this and the next are as in `Pose`
    mirror_score: float = 0.0
    landmark_gap: float | None = None
    lost_share: float = 0.0  # of either section's cells, in loose pieces that found no place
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


def find_layout(search: PoseSearch, source: Slide, target: Slide, *, stages: bool, named_pieces: bool) -> Layout:
    """Return the pose of each piece of both sections. The specimens of `stages` are first laid on each other."""
    identity = np.eye(source.section.points.shape[1] + 1)
    within = [
        specimen_poses(search, slide, are_named=named_pieces) if stages else slide.all_at(identity)
        for slide in (source, target)
    ]
    # Overlaid specimens go on as one piece.
    first, second = (
        slide if are_alike(poses) else Slide(slide.moved(poses), np.zeros_like(slide.pieces))
        for slide, poses in zip((source, target), within, strict=True)
    )
    pose, between = _pose_and_pieces(search, first, second)
    moved = first.moved(between[0]), second.moved(between[1])
    gap = landmark_gap(*moved, identity)
    # Without a pattern in common, no piece has evidence to go by.
    has_pattern = gap is None and pose.exceeds_chance(ABOVE_CHANCE)
    lost = max(lost_share(first, moved[1], between[0]), lost_share(second, moved[0], between[1])) if has_pattern else 0
    source_poses, target_poses = map(np.matmul, between, within)
    frame = np.linalg.inv(target_poses[0])
    return Layout(
        pose=frame @ source_poses[0],
        runner_up=pose.runner_up,
        runner_up_score=pose.runner_up_score / max(pose.score, 1e-30),
        pose_score=pose.score,
        turned_score=pose.turned_score,
        mirror_score=pose.mirror_score,
        landmark_gap=gap,
        lost_share=float(lost),
        source_poses=None if are_alike(source_poses) else frame @ source_poses,
        target_poses=None if are_alike(target_poses) else frame @ target_poses,
    )


def _pose_and_pieces(search: PoseSearch, source: Slide, target: Slide) -> tuple[Pose, tuple[Array, Array]]:
    """Return the pose that stands for the pair, and the poses of both sections' pieces in one frame."""
    whole = search.find(source.section, target.section)
    # Pieces cannot mend a mirror image that is not allowed, and would hide it.
    if whole.mirror_score > CLEARLY_BETTER * whole.score:
        return whole, (source.all_at(whole.matrix), target.all_at(np.eye(len(whole.matrix))))
    poses = _all_piece_poses(search, source, target, whole.matrix)
    has_moved = not all(map(are_alike, poses))
    if source.n_pieces == target.n_pieces == 1 or (whole.exceeds_chance(ABOVE_CHANCE) and not has_moved):
        return whole, poses
    # The pose of the whole may be a compromise between pieces, or fit none. That of the largest piece is not.
    scale = Transform(whole.matrix).scale
    is_scale_sure = whole.exceeds_chance(ABOVE_CHANCE) and not whole.has_free_scale
    pair = (source.largest, target.section) if source.n_pieces > 1 else (source.section, target.largest)
    search = replace(search, reflection=bool(search.reflection))
    lead = (replace(search, scaling=False, scale=scale) if is_scale_sure else search).find(*pair)
    if not lead.exceeds_chance(ABOVE_CHANCE):
        return whole, poses
    if has_moved and np.isclose(Transform(lead.matrix).scale, scale):
        return lead, poses
    return lead, _all_piece_poses(search, source, target, lead.matrix)


def _all_piece_poses(search: PoseSearch, source: Slide, target: Slide, start: Array) -> tuple[Array, Array]:
    """Place the source's pieces on the target, and then the target's pieces on those."""
    # One slide has one magnification.
    search = replace(search, reflection=bool(search.reflection), scaling=False, scale=Transform(start).scale)
    source_poses = piece_poses(search, source, target.section, start, tries_all=True)
    placed, identity = source.moved(source_poses), np.eye(len(start))
    return source_poses, piece_poses(
        replace(search, scale=1.0), target, placed, identity, tries_all=are_alike(source_poses)
    )
