"""The search and the fits alone, against planted poses."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lrot_sc.space.partners import Partners
from lrot_sc.space.pose import PoseSearch
from lrot_sc.space.refine import Deformation, MapFit
from lrot_sc.space.section import Section
from lrot_sc.space.transform import Transform


@pytest.mark.parametrize(("degrees", "scale", "mirrored"), [(131, 1, False), (-58, 1, True), (17, 1.4, False)])
def test_a_planted_pose_is_found_between_sections_that_overlap_in_part(degrees, scale, mirrored):
    rng = np.random.default_rng(0)
    waves = 5 * rng.normal(size=(2, 10))
    true = rng.random((900, 2)) + np.array([0.25, 0]), rng.random((900, 2))
    features = [np.sin(points @ waves + np.arange(10)) + 0.2 * rng.normal(size=(900, 10)) for points in true]
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    linear = scale * np.array([[cos, -sin], [sin, cos]]) @ np.diag([1, -1 if mirrored else 1])
    scanned = np.linalg.solve(linear, (true[0] - [30, -7]).T).T

    search = PoseSearch(fit=MapFit(landmark_error=0.01), reflection=mirrored, scaling=scale != 1)
    found = Transform(search.find(*Section.pair([scanned, true[1]], features)).matrix)
    assert found.reflection == mirrored
    assert found.angle == pytest.approx(degrees, abs=1)
    assert found.scale == pytest.approx(scale, rel=0.02)
    # Neighbouring cells are 0.03 apart.
    assert np.linalg.norm(found(scanned) - true[0], axis=1).mean() < 0.01


def sections(seed, n=300):
    rng = np.random.default_rng(seed)
    waves, points = 5 * rng.normal(size=(2, 6)), rng.random((2, n, 2))
    return Section.pair(points, np.sin(points @ waves) + 0.3 * rng.normal(size=(2, n, 6)))


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(0, 100), st.booleans())
def test_the_gradient_of_the_evidence_is_that_of_finite_differences(seed, outlines):
    source, target = sections(seed)
    partners = Partners(source, target, source.points, 1)
    moved, direction = source.points + 0.005, np.random.default_rng(seed).normal(size=(300, 2))
    above, below = (partners.objective(moved + step * direction, outlines=outlines)[0] for step in (2e-4, -2e-4))
    slope = np.vdot(partners.objective(moved, outlines=outlines)[1], direction)
    assert slope == pytest.approx((above - below) / 4e-4, rel=0.02, abs=1)


def test_a_warp_does_not_fold_even_if_landmarks_cross():
    source, target = sections(0)
    marks = np.array([[0, 0], [1, 0], [0, 1], [1, 1], [0.35, 0.5], [0.65, 0.5]])
    source, target = replace(source, landmarks=marks), replace(target, landmarks=marks[[0, 1, 2, 3, 5, 4]])
    warp = MapFit(landmark_error=0.001).warp(source, target, np.eye(3), Deformation())
    moved = warp(source.points)
    jacobians = np.stack([warp(source.points + step) - moved for step in 1e-5 * np.eye(2)], axis=1) / 1e-5
    assert 0 < np.linalg.det(jacobians).min() < 0.5
