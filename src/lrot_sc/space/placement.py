"""Finds the place of each piece of a slide on another section.

The pieces of `find_pieces` are only candidates. One gets a pose of its own if that fits clearly better than the pose of
the rest, and better than chance. Any other moves with its neighbour.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from lrot_sc._utils.arrays import Array, sampled_rows
from lrot_sc._utils.sizes import FITTED_CELLS, MIN_CELLS, SAMPLE_SIZE
from lrot_sc.space.partners import Partners
from lrot_sc.space.pose import ABOVE_CHANCE, DECISIVE, PoseSearch, landmark_gap, pose_distance, score_of
from lrot_sc.space.refine import shared_landmarks
from lrot_sc.space.section import Section
from lrot_sc.space.transform import Transform, nearest_rows

# A piece is looked for first within this many of its radii from where the rest puts it. A disc reaches to 1.4.
_NEARBY = 2.5
# A piece fits if its cells have this share of the evidence that those of the overlap have on average, and is lost if
# they have less than the second.
_FITS = 0.8
_LOST = 0.3
# A piece's own pose must score so many times as well as that of the rest. Fitting noise gains less.
_OWN_POSE_GAIN = 1.1
# A piece hangs on another if their cells come within this many spacings.
_TOUCHING = 3
# Tissue that hangs together bends. It is torn if a piece with this share of the cells moves by so many of its radii.
_LEAST_FLAP = 0.05
_LEAST_TEAR = 0.3
# A piece with landmarks gets their pose if the rest leaves them this many of their standard deviations apart.
_MISPLACED_LANDMARKS = 4
# A specimen has at least this share of the cells of the largest at its stage.
_LEAST_SPECIMEN = 0.25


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

    def completed(self, own: dict[int, Array]) -> Array:
        """Return each piece's own pose, or that of the nearest piece that has one."""
        poses = self.all_at(next(iter(own.values())))
        for piece in self.parts:
            poses[piece] = own[piece if piece in own else self._nearest(piece, list(own))[0]]
        return poses

    def is_loose(self, piece: int) -> bool:
        """Whether a piece touches no other."""
        others = [other for other in self.parts if other != piece]
        return self._nearest(piece, others)[1] > _TOUCHING * self.section.spacing

    def _nearest(self, piece: int, others: list[int]) -> tuple[int, float]:
        """Return which of some other pieces is nearest, and the gap to it."""
        gaps = self._gaps[piece, others]
        return others[gaps.argmin()], gaps.min()

    @cached_property
    def _gaps(self) -> Array:
        """The least distance between each two pieces, as far as a sample of the cells shows it."""
        firsts = np.unique(self.pieces, return_index=True)[1]
        rows = np.r_[firsts, sampled_rows(len(self.pieces), FITTED_CELLS)]
        gaps = np.full((self.n_pieces, self.n_pieces), np.inf)
        for piece, part in self.parts.items():
            np.minimum.at(gaps[piece], self.pieces[rows], KDTree(part.points).query(self.section.points[rows])[0])
        return gaps


def are_alike(poses: Array) -> bool:
    """Whether all pieces have one pose."""
    return bool((poses == poses[0]).all())


def specimen_poses(search: PoseSearch, slide: Slide, *, are_named: bool) -> Array:
    """Return the poses that lay a stage's specimens on its largest.

    Unless the user named them, the large pieces are specimens if any of them repeats the largest.
    """
    (first, largest), *others = slide.parts.items()
    least_size = 0 if are_named else _LEAST_SPECIMEN * len(largest.points)
    # Specimens of one stage are about equal in size.
    rigid = replace(search, reflection=bool(search.reflection), scaling=False)
    found = {piece: rigid.find(part, largest) for piece, part in others if len(part.points) >= least_size}

    def repeats(piece: int) -> bool:
        # An organ could fit by its shape, but has other kinds of cell than the rest.
        difference = (slide.parts[piece].smooth.mean(0) - largest.smooth.mean(0)).square().sum()
        margin = ABOVE_CHANCE if slide.is_loose(piece) else DECISIVE
        return found[piece].exceeds_chance(margin) and bool(difference < largest.smooth.var(0).sum())

    own = {first: np.eye(largest.points.shape[1] + 1)}
    if are_named or any(map(repeats, found)):
        for piece, pose in found.items():
            own[piece] = search.fit.pose(slide.parts[piece], largest, pose.matrix, scaling=bool(search.scaling))
    return slide.completed(own)


def piece_poses(search: PoseSearch, slide: Slide, other: Section, start: Array, *, tries_all: bool) -> Array:
    """Return the pose of each piece on the other section, given a pose that may suit only some.

    With `tries_all`, a loose piece is searched for even if it seems to fit: a core may be turned in its place.
    """
    if len(slide.parts) == 1:
        return slide.all_at(start)
    at_start = _evidence_shares(slide, other, slide.all_at(start))
    has_pattern = bool(slide.section.features.var(0).any())
    found: dict[int, Array] = {}
    is_free = np.ones(len(other.points), bool)
    # The pieces that fit already take their places first.
    for piece in sorted(slide.parts, key=lambda piece: at_start[piece] < _FITS):
        part, is_loose = slide.parts[piece], slide.is_loose(piece)
        matrix, share = start, at_start[piece]
        if found and ((poses := slide.completed(found))[piece] != start).any():
            with_neighbor = _evidence_shares(slide, other, poses)[piece]
            if with_neighbor > share or not is_loose:
                matrix, share = poses[piece], with_neighbor
        own = None
        is_large = len(part.points) >= _LEAST_FLAP * len(slide.pieces)
        if (gap := landmark_gap(part, other, matrix)) is not None:
            # Two landmarks fit some pose even if they are wrong, so it takes a third to tear tissue apart.
            may_move = is_loose or len(shared_landmarks(part, other)[0]) > part.points.shape[1]
            is_misplaced = may_move and gap > _MISPLACED_LANDMARKS * search.fit.landmark_error
            own = search.find(part, other).matrix if is_misplaced else matrix
        elif has_pattern and ((is_loose and tries_all) or (share < _FITS and (is_loose or is_large))):
            own = _own_pose(search, part, other, matrix, is_free, anywhere=is_loose or share < _LOST)
            if own is not None and not is_loose and pose_distance(part, own, matrix) < _LEAST_TEAR:
                own = matrix
            # The search compares patterns within the piece. In the whole section, its kinds of cell must agree too.
            elif (
                own is not None and _evidence_shares(slide, other, slide.completed(found | {piece: own}))[piece] < _LOST
            ):
                own = None
        if own is not None or share >= _LOST:
            found[piece] = matrix if own is None else own
            is_free &= ~_is_covered(other, part, found[piece])
    poses = slide.completed(found) if found else slide.all_at(start)
    return poses if are_alike(poses) else _fitted_in_groups(search, slide, other, poses)


def lost_share(slide: Slide, other: Section, poses: Array) -> float:
    """Return the share of the cells that are in loose pieces which do not fit where they lie."""
    if len(slide.parts) == 1:
        return 0.0
    shares = _evidence_shares(slide, other, poses)
    return float(
        np.isin(
            slide.pieces, [piece for piece in slide.parts if shares[piece] < _LOST and slide.is_loose(piece)]
        ).mean()
    )


def nearby(part: Section, other: Section, matrix: Array) -> Section:
    """Return what a piece can reach of the other section from this pose; all of it if that is next to nothing."""
    is_nearby = _is_nearby(other, part, matrix)
    return other.part(is_nearby) if is_nearby.sum() >= MIN_CELLS else other


def _own_pose(
    search: PoseSearch, part: Section, other: Section, matrix: Array, is_free: Array, *, anywhere: bool
) -> Array | None:
    """Return a pose of a piece that is above chance, if there is one. That is `matrix`, unless it is clearly better.

    The piece is looked for nearby, and if in doubt anywhere. On tissue that another has taken, it must be decisive.
    """
    found = None
    is_near = is_free & _is_nearby(other, part, matrix)
    for is_inside in [is_near, np.ones_like(is_near)] if anywhere else [is_near]:
        if is_inside.sum() < MIN_CELLS:
            continue
        region = other.part(is_inside)
        pose = search.find(part, region)
        is_covered = _is_covered(region, part, pose.matrix)
        is_taken = (is_covered & ~is_free[is_inside]).sum() > is_covered.sum() / 2
        if pose.exceeds_chance(DECISIVE if is_taken else ABOVE_CHANCE):
            is_better = score_of(part, region, pose.matrix) > _OWN_POSE_GAIN * score_of(part, region, matrix)
            found = pose.matrix if is_better else matrix
        if pose.exceeds_chance(DECISIVE):
            break
    return found


def _fitted_in_groups(search: PoseSearch, slide: Slide, other: Section, poses: Array) -> Array:
    """Fit the pieces that move together to the cells, without the others."""
    distinct, groups = np.unique(poses, axis=0, return_inverse=True)
    groups = groups.ravel()
    for group in np.unique(groups[slide.pieces]):
        part, matrix = slide.section.part(groups[slide.pieces] == group), distinct[group]
        distinct[group] = search.fit.pose(part, nearby(part, other, matrix), matrix, scaling=False)
    return distinct[groups]


def _is_nearby(other: Section, part: Section, matrix: Array) -> Array:
    """Return which cells of the other section lie around a piece in this pose."""
    pose = Transform(matrix)
    return np.linalg.norm(other.points - pose(part.centre), axis=1) <= _NEARBY * pose.scale * part.radius


def _is_covered(other: Section, part: Section, matrix: Array) -> Array:
    """Return which cells of the other section lie under a piece in this pose."""
    return part.covers(Transform(matrix).inverse()(other.points))[0].cpu().numpy()


def _evidence_shares(slide: Slide, other: Section, poses: Array) -> Array:
    """Return the mean evidence of each piece's cells, as a share of that of all the cells in the overlap."""
    spots = slide.section.pooled(SAMPLE_SIZE)
    pieces = slide.pieces if spots is slide.section else slide.pieces[nearest_rows(slide.section.points, spots.points)]
    moved = spots.moved(poses, pieces).points
    partners = Partners(spots, other.pooled(SAMPLE_SIZE), moved, Transform(poses[0]).scale)
    evidence = partners.evidence()[0]
    means = np.bincount(pieces, evidence, slide.n_pieces) / np.bincount(pieces, minlength=slide.n_pieces).clip(min=1)
    return means / max(float(evidence.mean()) / max(partners.overlaps[0], 1e-6), 1e-6)
