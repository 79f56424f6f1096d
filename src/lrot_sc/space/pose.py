"""Finds the pose of one section on another: the rigid map between them, perhaps with a mirror or a magnification.

The search on rasters proposes poses, the evidence of the cells chooses among them, and the best is fitted to the cells.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.sizes import MIN_CELLS
from lrot_sc.space.partners import Partners
from lrot_sc.space.refine import POSE_SPOTS, MapFit, shared_landmarks
from lrot_sc.space.search import MIN_DISTANCE, SCALE_RANGE, candidate_poses
from lrot_sc.space.section import Section, at_one_resolution
from lrot_sc.space.transform import Transform, are_turned_apart, homogeneous, probe_points, procrustes

# A less likely pose, such as one at another scale, is believed only if it scores this many times as well.
CLEARLY_BETTER = 1.2
# Between unrelated tissues, the best pose scores this many times as well as any at another angle in about one case of
# ten, and the second figure in one of thirty.
ABOVE_CHANCE = 1.8
DECISIVE = 2.5
# A bent section gains less than this factor from a free scale.
_SLIGHTLY_BETTER = 1.04
# Scores that differ by less than this differ by noise. It is about the standard error of a mean over 500 spots.
SCORE_NOISE = 0.08
# Layers do fix the angle. So the outlines are overruled if they would turn the pose by more degrees than this.
_MAX_TURN_BY_OUTLINES = 6
# Added for each cell in the overlap, so that the outlines decide where there is no pattern.
_OVERLAP_SCORE = 0.02
# If so many of the best poses score about alike, each is fitted to the cells before one is chosen.
_MAX_CLOSE_POSES = 3
# A section shows no pattern to another if its radius is below this many of the other's spacings.
_LEAST_RADIUS = 3
# A known scale is given up if the landmarks' chi-squared is higher by this much, which is three standard deviations.
_REJECTED_CHI_SQUARED = 9


@dataclass(frozen=True, kw_only=True)
class Pose:
    """The best pose, and how it compares with others. A score is the mean evidence of a cell."""

    matrix: Array
    score: float
    runner_up: Array  # the best pose that differs from it
    runner_up_score: float = 0.0
    turned_score: float = 0.0  # of the best pose at another angle. It keeps the tissue smooth, so it is the null.
    mirror_score: float = 0.0  # of the best mirror image, if that is above chance and not allowed
    has_free_scale: bool = False

    def exceeds_chance(self, factor: float) -> bool:
        """Whether the pose scores so many times as well as any at another angle."""
        return self.score > factor * self.turned_score


class _Scored(NamedTuple):
    score: float
    matrix: Array
    has_free_scale: bool


def score_of(source: Section, target: Section, matrix: Array) -> float:
    """Return the mean evidence for a pose, less that against it, with both sections counting alike."""
    pose = Transform(matrix)
    source, target = at_one_resolution(source, target, pose.scale, POSE_SPOTS[0])
    partners = Partners(source, target, pose(source.points), pose.scale)
    evidence = np.mean([side.mean() for side in partners.evidence()])
    overlap = np.mean(partners.overlaps)
    return float(max(evidence - partners.contradiction * overlap, 0) + _OVERLAP_SCORE * overlap)


def landmark_gap(source: Section, target: Section, matrix: Array) -> float | None:
    """Return the root mean square distance between the landmarks, in radii. None if they do not fix a pose."""
    points, targets = shared_landmarks(source, target)
    if len(points) < points.shape[1]:
        return None
    return float(np.sqrt(np.square(Transform(matrix)(points) - targets).sum(1).mean())) / target.radius


@dataclass(frozen=True, kw_only=True)
class PoseSearch:
    """What a pose may be. The flags mean what those of `Alignment` do."""

    fit: MapFit
    reflection: bool | None = False
    scaling: bool | None = False
    scale: float = 1.0  # if `scaling` is false

    @torch.inference_mode()  # which saves a seventh of the time of these many small operations
    def find(self, source: Section, target: Section) -> Pose:
        """Return how to lay the source on the target. The result does not depend on how either lies now."""
        if landmark_gap(source, target, np.eye(source.points.shape[1] + 1)) is not None:
            return self._from_landmarks(source, target)
        scored = self._candidates(source, target)
        allowed = [found for found in scored if self.reflection or not Transform(found.matrix).reflection]
        allowed = _without_needless_scales(allowed)
        best = self._choice(source, target, allowed)
        others = [found for found in allowed if pose_distance(source, found.matrix, best.matrix) > MIN_DISTANCE]
        second = _best(others) if others else best._replace(score=0.0)
        top = _best(scored)
        is_mirror_seen = Transform(top.matrix).reflection and _exceeds_chance(scored, ABOVE_CHANCE)
        matrix, has_free_scale = self._fitted(source, target, best)
        return Pose(
            matrix=matrix,
            score=best.score,
            runner_up=second.matrix,
            runner_up_score=second.score,
            turned_score=_turned_score(allowed, best),
            mirror_score=top.score if is_mirror_seen and not self.reflection else 0.0,
            has_free_scale=has_free_scale,
        )

    def _known_scales(self, source: Section, target: Section) -> list[float]:
        """Return the magnifications that need no fit: 1, and the ratio of two lattices. The likelier comes first."""
        if self.scaling is not None:
            return [] if self.scaling else [self.scale]
        scales = [1.0]
        if source.pitch and target.pitch:
            ratio = target.pitch / source.pitch
            # It counts as soon as it moves the outer spots by one pitch.
            if abs(np.log(ratio)) > source.pitch / (2**0.5 * source.radius):
                scales.insert(0, ratio)

        def is_speck(scale: float) -> bool:
            small, large = sorted([(scale * source.radius, scale * source.spacing), (target.radius, target.spacing)])
            return small[0] < min(_LEAST_RADIUS * large[1], large[0] / SCALE_RANGE)

        return [scale for scale in scales if not is_speck(scale)]

    def _candidates(self, source: Section, target: Section) -> list[_Scored]:
        """Search ever less likely scales, until a pose stands out."""
        scored: list[_Scored] = []

        def search(scale: float, *, scaling: bool, mirrors: bool) -> bool:
            """Add the poses at a scale, and return whether the best so far is decisive."""
            for matrix in candidate_poses(source, target, scale, mirrors=mirrors, scaling=scaling):
                scored.append(_Scored(score_of(source, target, matrix), matrix, scaling))
            return _exceeds_chance(scored, DECISIVE)

        mirrors = self.reflection is not False
        if any(search(scale, scaling=False, mirrors=mirrors) for scale in self._known_scales(source, target)):
            return scored
        # Very few cells would fit some scale by chance.
        has_few_cells = min(len(source.points), len(target.points)) < MIN_CELLS
        if self.scaling is False or (has_few_cells and scored):
            return scored
        stood_out = bool(scored) and _exceeds_chance(scored, ABOVE_CHANCE)
        same_size, same_spacing = target.radius / source.radius, target.spacing / source.spacing
        if (
            search(same_size, scaling=True, mirrors=mirrors)
            or has_few_cells
            or (stood_out and _exceeds_chance(scored, ABOVE_CHANCE))
        ):
            return scored
        # One section may show a small part of the other.
        scales = [same_size / SCALE_RANGE, same_size * SCALE_RANGE]
        if abs(np.log(same_spacing / same_size)) > 1.5 * np.log(SCALE_RANGE):
            scales.insert(0, same_spacing)
        for scale in scales:
            if search(scale, scaling=True, mirrors=bool(self.reflection)):
                break
        return scored

    def _choice(self, source: Section, target: Section, scored: list[_Scored]) -> _Scored:
        """Return the best pose. If others come close, the cells decide."""
        close: list[_Scored] = []
        for found in sorted(scored, key=lambda found: -found.score):
            is_new = all(pose_distance(source, found.matrix, other.matrix) > MIN_DISTANCE for other in close)
            if is_new and CLEARLY_BETTER * found.score >= _best(scored).score:
                close.append(found)
        if len(close) == 1:
            return close[0]
        return _best([self._roughly_fitted(source, target, found) for found in close[:_MAX_CLOSE_POSES]])

    def _roughly_fitted(self, source: Section, target: Section, start: _Scored, *, outlines: bool = False) -> _Scored:
        fit = replace(self.fit, outlines=outlines)
        matrix = fit.pose(source, target, start.matrix, scaling=start.has_free_scale, spots=POSE_SPOTS[:1])
        return _Scored(score_of(source, target, matrix), matrix, start.has_free_scale)

    def _fitted(self, source: Section, target: Section, start: _Scored) -> tuple[Array, bool]:
        """Fit a pose to the cells. Return it, and whether its scale is free."""
        best = self._roughly_fitted(source, target, start)
        if self.scaling is None and not best.has_free_scale and len(source.points) >= MIN_CELLS:
            free = self._roughly_fitted(source, target, best._replace(has_free_scale=True))
            # Two lattices tell their magnification, while scattered cells leave it open.
            margin = CLEARLY_BETTER if source.pitch and target.pitch else _SLIGHTLY_BETTER
            best = free if free.score > margin * best.score + SCORE_NOISE else best
        # Along layers the pose may have slid anywhere. So sections overlap whole if the pattern allows it.
        pose = Transform(best.matrix)
        centred = homogeneous(np.eye(len(source.centre)), target.centre - pose(source.centre)) @ best.matrix
        pair = at_one_resolution(source, target, pose.scale, POSE_SPOTS[0])
        outlines = False
        if Partners(*pair, Transform(centred)(pair[0].points), pose.scale).overlap_whole:
            whole = self._roughly_fitted(source, target, best._replace(matrix=centred), outlines=True)
            turn = abs(Transform(whole.matrix @ np.linalg.inv(best.matrix)).angle)
            outlines = whole.score >= best.score - SCORE_NOISE and turn < _MAX_TURN_BY_OUTLINES
            best = whole if outlines else best
        fit = replace(self.fit, outlines=outlines)
        return fit.pose(
            source, target, best.matrix, scaling=best.has_free_scale, spots=POSE_SPOTS[1:]
        ), best.has_free_scale

    def _from_landmarks(self, source: Section, target: Section) -> Pose:
        """Return the pose that the landmarks give, fitted to them and to the cells."""
        points, targets = shared_landmarks(source, target)
        variance = (self.fit.landmark_error * target.radius) ** 2

        def chi_squared(matrix: Array) -> float:
            return float(np.square(Transform(matrix)(points) - targets).sum()) / variance

        scale = self.scale if self.scaling is False else None
        matrix, mirror = (procrustes(points, targets, scale, mirrored=mirrored) for mirrored in (False, True))
        fits_mirrored = chi_squared(matrix) > DECISIVE * chi_squared(mirror) + _REJECTED_CHI_SQUARED
        mirrored = bool(self.reflection) and fits_mirrored
        matrix = mirror if mirrored else matrix
        # Landmarks that fit worse than they should are trusted less.
        dispersion = max(1, chi_squared(matrix) / points.size)
        has_free_scale = True
        for known in self._known_scales(source, target):
            rigid = procrustes(points, targets, known, mirrored=mirrored)
            if has_free_scale and chi_squared(rigid) - chi_squared(matrix) < _REJECTED_CHI_SQUARED * dispersion:
                matrix, has_free_scale = rigid, False
        matrix = self.fit.pose(source, target, matrix, scaling=has_free_scale)
        return Pose(
            matrix=matrix, score=score_of(source, target, matrix), runner_up=matrix, has_free_scale=has_free_scale
        )


def _best(scored: list[_Scored]) -> _Scored:
    return max(scored, key=lambda found: found.score)


def _without_needless_scales(scored: list[_Scored]) -> list[_Scored]:
    """Return the poses at known scales, unless a free scale is clearly better. It has more ways to fit by chance."""
    known = [found for found in scored if not found.has_free_scale]
    margin = CLEARLY_BETTER if _exceeds_chance(scored, ABOVE_CHANCE) else ABOVE_CHANCE
    return known if known and _best(scored).score <= margin * _best(known).score else scored


def _exceeds_chance(scored: list[_Scored], factor: float) -> bool:
    return _best(scored).score > factor * _turned_score(scored, _best(scored))


def _turned_score(scored: list[_Scored], best: _Scored) -> float:
    """Return the best score at another angle. Mirror images do not count, since many tissues are symmetric."""
    alike = [found for found in scored if Transform(found.matrix).reflection == Transform(best.matrix).reflection]
    is_turned = are_turned_apart(np.array([found.matrix for found in alike]), best.matrix)
    return float(np.max([found.score for found in alike], where=is_turned, initial=0.0))


def pose_distance(source: Section, first: Array, second: Array) -> float:
    """Return how far apart two poses put a cell on average, in radii of the source."""
    probes = probe_points(source.points)
    gaps = np.linalg.norm(Transform(first)(probes) - Transform(second)(probes), axis=1)
    return float(gaps.mean()) / (Transform(second).scale * source.radius)
