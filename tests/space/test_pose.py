"""The pose search alone, against planted poses."""

import numpy as np
import pytest

from lrot_sc.space.pose import PoseSearch
from lrot_sc.space.refine import MapFit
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
