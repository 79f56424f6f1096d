import anndata as ad
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.space.adjust import PairPose, adjust_poses
from lrot_sc.space.transform import Transform, Warp, homogeneous

WAVES = np.random.default_rng(0).normal(size=(2, 10)) * 5


def pattern(points):
    return np.sin(points @ WAVES + np.arange(10))


def turn(degrees):
    angle = np.radians(degrees)
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


def scanned(linears, n=400, lattice=False, noise=0.3):
    rng = np.random.default_rng(1)
    parts = {}
    for number, linear in enumerate(linears):
        points = np.indices((20, 20)).reshape(2, -1).T / 20 + rng.random(2) / 20 if lattice else rng.random((n, 2))
        values = pattern(points) + noise * rng.normal(size=(len(points), 10))
        parts[f"s{number}"] = ad.AnnData(values, obsm={"spatial": points @ linear.T, "true": points})
    return ad.concat(parts, label="section", index_unique="-")


def solved(adata, **arguments):
    return lr.SpatialAlignmentProblem(adata).prepare("section", **arguments).solve()


@pytest.mark.parametrize(
    ("factor", "lattice", "error"), [(1.1, True, 1e-6), (7, True, 1e-6), (0.3, False, 0.06), (1.15, False, 0.03)]
)
def test_magnification_is_found(factor, lattice, error):
    problem = solved(scanned([turn(0), factor * turn(70)], lattice=lattice))
    assert problem.summary()["scale"][0] == pytest.approx(factor, rel=error)
    assert problem.summary()["angle"][0] == pytest.approx(70, abs=3)


def test_another_density_is_no_magnification():
    adata = scanned([turn(0), turn(70)], n=900)
    adata = adata[(adata.obs["section"] == "s0") | (np.arange(1800) % 3 == 0)].copy()
    assert solved(adata).summary()["scale"][0] == pytest.approx(1)


def test_false_keeps_the_scale():
    problem = solved(scanned([turn(0), 1.1 * turn(70)], lattice=True), allow_scaling=False)
    assert problem.summary()["scale"][0] == pytest.approx(1)


@pytest.mark.parametrize("factor", [1, 4])
def test_swapped_axes_get_a_warning(factor):
    with pytest.warns(lr.AmbiguousMatchWarning, match="allow_reflection"):
        solved(scanned([turn(0), factor * np.eye(2)[::-1]]))


def test_no_common_pattern_gets_a_warning():
    with pytest.warns(lr.FailedCheckWarning, match="chance"):
        solved(scanned([turn(0), turn(70)], noise=100))


def test_one_bad_section_does_not_tilt_the_stack():
    probes = [np.random.default_rng(0).random((30, 2))] * 8
    wrong = homogeneous(turn(12), np.array([0.1, 0]))
    pairs = [(first, first + step) for step in (1, 2) for first in range(8 - step)]
    pair_poses = [PairPose(*pair, wrong if pair[0] == 3 else np.eye(3), 0.6 if 3 in pair else 1) for pair in pairs]
    chained = [np.eye(3)] * 4 + [np.linalg.inv(wrong)] * 4
    maps = adjust_poses(chained, pair_poses, probes, 0)
    assert max(abs(Transform(matrix).angle) for matrix in maps[4:]) < 1


def test_a_stack_and_its_consensus():
    adata = scanned([turn(40 * number) for number in range(4)], noise=0.6)
    problem = solved(adata)
    problem.align()
    assert np.abs(adata.obsm["spatial_aligned"] - adata.obsm["true"]).max() < 0.06
    pooled = problem.consensus()
    truth = pattern(pooled.obsm["spatial"])
    assert np.square(pooled.X - truth).mean() < 0.5 * 0.6**2
    assert pooled.obs["n_sections"].median() > 3


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(-40, 40), st.floats(0.7, 1.3), st.sampled_from([0.2, 1.0]), st.booleans())
def test_landmarks_land_where_their_coordinates_do(degrees, factor, scale, is_warp):
    centre = np.full(2, 100 / scale)
    matrix = homogeneous(factor * turn(degrees), centre - factor * turn(degrees) @ centre)
    bumps = np.array([[90, 110, 9, -6, 40], [120, 80, -5, 8, 40]]) / scale
    transform = Warp(matrix, bumps) if is_warp else Transform(matrix)
    landmarks = np.array([[70, 90], [130, 100], [100, 140]])
    pixels = np.indices((200, 220))[::-1].transpose(1, 2, 0)
    image = np.exp(-np.square(pixels[:, :, None] - landmarks).sum(3) / 4)
    moved = transform.warp_image((255 * image).astype("u1"), scale).astype(float)
    found = np.einsum("rck,rca->ka", moved, pixels) / moved.sum((0, 1))[:, None]
    np.testing.assert_allclose(found, transform(landmarks / scale) * scale, atol=0.5)
    np.testing.assert_allclose(transform.inverse()(transform(landmarks / scale)), landmarks / scale, atol=1e-3)


@pytest.mark.filterwarnings("ignore")
def test_poses_go_back_into_spatialdata():
    spatialdata = pytest.importorskip("spatialdata")
    from spatialdata.models import Image2DModel, PointsModel, ShapesModel, TableModel
    from spatialdata.transformations import Scale, get_transformation

    adata = scanned([100 * turn(0), 100 * turn(70)])
    first, second = np.split(adata.obsm.pop("spatial"), 2)
    adata.obs["instance"] = np.tile(np.arange(400)[::-1], 2)
    doubled = Scale([2, 2], ("x", "y"))
    sdata = spatialdata.SpatialData(
        shapes={"s0": ShapesModel.parse(first[::-1] / 2, geometry=0, radius=1, transformations={"x": doubled})},
        points={"s1": PointsModel.parse(second[::-1] / 2, transformations={"y": doubled})},
        images={"stain": Image2DModel.parse(np.ones((1, 8, 8)), dims=("c", "y", "x"), transformations={"y": doubled})},
        tables={"table": TableModel.parse(adata, region=["s0", "s1"], region_key="section", instance_key="instance")},
    )
    problem = lr.SpatialAlignmentProblem.from_spatialdata(sdata).prepare().solve()
    with pytest.raises(ValueError, match="read in 'x'"):
        problem.to_spatialdata("x")
    problem.to_spatialdata(coordinate_system="aligned")
    moved = spatialdata.get_centroids(sdata["s1"], "aligned").compute()[["x", "y"]].to_numpy()[::-1]
    np.testing.assert_allclose(moved, 100 * adata.obsm["true"][400:], atol=3)
    matrices = [
        get_transformation(sdata[name], "aligned").to_affine_matrix(("x", "y"), ("x", "y")) for name in ("s1", "stain")
    ]
    np.testing.assert_allclose(*matrices)
