"""SpatialData objects as its readers and `concatenate` make them."""

import tracemalloc

import numpy as np
import pytest

import lrot_sc as lr
from tests.helpers import as_spatialdata

sd = pytest.importorskip("spatialdata")
models, moves = sd.models, sd.transformations
read = lr.SpatialAlignmentProblem.from_spatialdata
XY = ("x", "y")


@pytest.fixture
def sdata():
    return as_spatialdata(lr.datasets.simulate_sections((150, 150), overlap=1.0))


def solved(sdata, *tables):
    return read(sdata, *tables).prepare(allow_reflection=False).solve()


def centres(sdata, name, system="aligned"):
    return sd.get_centroids(sdata[name], system).compute()[list(XY)].to_numpy()


def matrix(element, system="aligned"):
    return moves.get_transformation(element, system).to_affine_matrix(XY, XY)


def apart(sdata):
    """Return the samples as `concatenate` joins them: each has its own table, and the cells' names repeat."""
    samples = {}
    for name in ("s0", "s1"):
        table = sdata["table"][sdata["table"].obs["section"] == name].copy()
        table.uns.clear()
        table.obs_names = table.obs["instance"].astype(str).to_numpy()
        table.obs[f"in_{name}"] = np.repeat("cells", 150)
        table = models.TableModel.parse(table, region="cells", region_key=f"in_{name}", instance_key="instance")
        shapes = models.ShapesModel.parse(centres(sdata, name, name), geometry=0, radius=1)
        samples[name] = sd.SpatialData(shapes={"cells": shapes}, tables={"table": table})
    return sd.concatenate(samples)


@pytest.mark.parametrize("tables", [(), (["table-s0", "table-s1"],)])
def test_a_table_for_each_sample(sdata, tables, tmp_path):
    samples = apart(sdata)
    samples["table-s1"] = samples["table-s1"][::-1, ::-1].copy()
    solved(sdata).to_spatialdata()
    solved(samples, *tables)
    samples.write(tmp_path / "samples.zarr")
    again = sd.read_zarr(tmp_path / "samples.zarr")
    read(again, *tables).to_spatialdata()
    np.testing.assert_allclose(centres(again, "cells-s1"), centres(sdata, "s1"), atol=5)


def test_the_joined_table_follows_the_samples(sdata):
    samples = apart(sdata)
    problem = solved(samples)
    problem.adata.X = np.zeros(problem.adata.shape)
    samples["table-s0"].obs["note"] = "new"
    again = read(samples)
    assert again.adata is problem.adata
    assert (again.adata.obs["note"] == "new").sum() == 150
    assert not again.adata.X.any()
    assert again.summary()["state"][0] == "converged"
    samples["table-s0"] = samples["table-s0"][:100].copy()
    with pytest.raises(ValueError, match="cells or the genes"):
        read(samples)


def test_tables_that_are_no_samples_are_not_joined(sdata):
    sdata["first"] = sdata.tables.pop("table")
    assert read(sdata).adata is sdata["first"]
    sdata["second"] = sdata["first"].copy()
    with pytest.raises(ValueError, match="both annotate 's0'"):
        read(sdata)
    assert set(sdata.tables) == {"first", "second"}


def test_bins_of_one_section_are_not_taken_for_samples(sdata):
    samples = apart(sdata)
    for name in samples.shapes:
        moves.set_transformation(samples[name], {"slide": moves.Identity()}, set_all=True)
    with pytest.raises(ValueError, match="same coordinate systems"):
        read(samples)


def test_elements_in_a_second_system_move_with_their_section(sdata):
    moves.set_transformation(sdata["s1"], moves.Scale([0.2, 0.5], XY), "small")
    for name in ("s0", "s1"):
        moves.set_transformation(sdata[name], moves.Identity(), "slide")
    shift = moves.Translation([3, 4], XY)
    pixels = np.ones((8, 8), "u1")
    sdata["image"] = models.Image2DModel.parse(pixels[None], transformations={"small": shift}, scale_factors=[2])
    sdata["mask"] = models.Labels2DModel.parse(pixels, transformations={"small": shift})
    sdata["dots"] = models.PointsModel.parse(np.ones((2, 3)), transformations={"small": shift})
    sdata["overview"] = models.Image2DModel.parse(pixels[None], transformations={"slide": shift})
    problem = solved(sdata)
    for reference in ("s1", "s0"):
        problem.to_spatialdata(reference=reference)
        expected = matrix(sdata["s1"]) @ np.diag([5, 2, 1]) @ shift.to_affine_matrix(XY, XY)
        for name in ("image", "mask", "dots"):
            np.testing.assert_allclose(matrix(sdata[name]), expected, atol=1e-9)
    assert "aligned" not in moves.get_transformation(sdata["overview"], get_all=True)


@pytest.mark.parametrize("name", ["s0", "s1"])
def test_a_transformation_that_changed_after_solving(sdata, name):
    problem = solved(sdata)
    problem.align()
    expected = sdata["table"].obsm["spatial_aligned"].copy()
    moves.set_transformation(sdata[name], moves.Affine([[0, 2, 3000], [2, 0, 0], [0, 0, 1]], XY, XY), name)
    problem.to_spatialdata("same")
    with pytest.warns(UserWarning, match=f"'{name}' has changed"):
        read(sdata).to_spatialdata("reloaded")
    for system in ("same", "reloaded"):
        np.testing.assert_allclose(
            np.vstack([centres(sdata, section, system) for section in ("s0", "s1")]), expected, atol=0.01
        )


def test_preparing_again_reads_the_present_places(sdata):
    problem = read(sdata)
    before = sdata["table"].obsm["spatialdata"].copy()
    moves.set_transformation(sdata["s1"], moves.Translation([3000, 0], XY), "s1")
    with pytest.raises(ValueError, match="reach"):
        problem.prepare(reach=-1)
    np.testing.assert_array_equal(sdata["table"].obsm["spatialdata"], before)
    problem.prepare()
    np.testing.assert_allclose(sdata["table"].obsm["spatialdata"][150:], before[150:] + np.array([3000, 0]))


def test_cells_that_were_redrawn_are_refused_and_nothing_is_written(sdata):
    problem = solved(sdata)
    places = centres(sdata, "s1", "s1")[::-1]
    sdata["s1"] = models.ShapesModel.parse(places, geometry=0, radius=1, transformations={"s1": moves.Identity()})
    with pytest.raises(ValueError, match="'s1' have changed"):
        problem.to_spatialdata()
    assert "aligned" not in sdata.coordinate_systems
    assert "spatial_aligned" not in sdata["table"].obsm


@pytest.mark.parametrize("key", ["spatial_aligned", "other"])
def test_an_affine_alignment_is_written_as_it_is(sdata, key):
    problem = solved(sdata)
    maps = problem.align("s1", mode="affine", key_added=key)
    before = sdata["table"].obsm[key].copy()
    problem.to_spatialdata()
    np.testing.assert_allclose(centres(sdata, "s0"), before[:150], atol=1e-3)
    problem.to_spatialdata(reference="s0")
    np.testing.assert_allclose(matrix(sdata["s1"]), maps["s0"].inverse().matrix, atol=1e-6)
    np.testing.assert_array_equal(sdata["table"].obsm[key], before)


def test_a_warp_is_kept_and_its_nearest_affine_map_is_written(sdata):
    problem = solved(sdata)
    problem.align(mode="warp")
    before = sdata["table"].obsm["spatial_aligned"].copy()
    with pytest.warns(UserWarning, match="warp"):
        problem.to_spatialdata()
    np.testing.assert_array_equal(sdata["table"].obsm["spatial_aligned"], before)
    errors = centres(sdata, "s1") - before[150:]
    np.testing.assert_allclose(errors.T @ np.c_[centres(sdata, "s1", "s1"), np.ones(150)] / 150, 0, atol=1e-3)


@pytest.mark.parametrize("layout", [{"chunks": 200}, {"chunks": 300, "scale_factors": [2]}, {"chunks": 900}])
def test_labels_are_read_in_blocks(sdata, layout, monkeypatch):
    mask = np.kron(np.arange(225, dtype="u2").reshape(15, 15), np.tri(60, dtype="u2"))
    table = sdata["table"]
    table.obs["instance"] += 1
    placed = moves.Affine([[0, 2, 5], [3, 0, 7], [0, 0, 1]], XY, XY)
    labels = {name: models.Labels2DModel.parse(mask, transformations={name: placed}, **layout) for name in sdata.shapes}
    scene = sd.SpatialData(labels=labels, tables={"table": table})
    expected = centres(scene, "s1", "s1")[:150]
    monkeypatch.setattr(lr.settings, "max_memory", "4MB")
    tracemalloc.start()
    try:
        read(scene)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 6e6
    np.testing.assert_allclose(table.obsm["spatialdata"][150:], expected)
