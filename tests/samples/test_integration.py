"""Many samples on shared states, against planted shifts."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.ot.shared_states.model import Chunks
from tests.helpers import assert_same, snapshot, through_file

CENTRES = 7 * np.eye(12)[:5]


def study(counts, shift=1.0, seed=0):
    """A row of `counts` for each batch. `obsm["clean"]` has the cells without their batch's shift."""
    rng = np.random.default_rng(seed)
    types = np.concatenate([np.repeat(range(len(row)), row) for row in counts])
    batches = np.repeat(range(len(counts)), np.sum(counts, axis=1))
    clean = CENTRES[types] + rng.normal(size=(len(types), 12))
    obs = pd.DataFrame({"batch": [f"b{batch}" for batch in batches], "type": pd.Categorical(types)}).rename(index=str)
    shifts = shift * rng.normal(size=(len(counts), 12))
    return ad.AnnData(obs=obs, obsm={"X_pca": (clean + shifts[batches]).astype("f4"), "clean": clean})


def solved(adata, key="batch", **options):
    return lr.IntegrationProblem(adata).prepare(key).solve(**options)


def left_over(embedding, adata):
    """The root mean square of what is left of the shifts, up to one for all cells."""
    return (embedding - adata.obsm["clean"]).std(0).mean()


@pytest.mark.parametrize("shift", [1, 30])
def test_shifts_are_removed_although_the_batches_differ_in_composition(shift):
    adata = study([(300, 100, 100), (60, 300, 140), (150, 50, 300)], shift)
    assert left_over(solved(adata).embed(key_added="X_joint"), adata) < 0.25
    assert adata.obsm["X_joint"].shape == (1500, 12)


@pytest.mark.parametrize("n_batches", [1, 3])
def test_without_a_batch_effect_next_to_nothing_moves(n_batches):
    adata = study([(200, 200, 100)] * n_batches, shift=0)
    assert np.abs(solved(adata).embed() - adata.obsm["X_pca"]).mean() < (0.08 if n_batches > 1 else 1e-3)


def test_a_population_of_one_batch_stays_apart_and_is_named():
    adata = study([(200, 200, 200, 0), (200, 200, 0, 0), (200, 200, 0, 150)], shift=0.7)
    problem = solved(adata)
    is_alone = adata.obs["type"].isin([2, 3])
    assert left_over(problem.embed(), adata) < 0.25
    assert problem.unmatched()[is_alone].mean() > 0.95
    assert problem.unmatched()[~is_alone].mean() < 0.02


def test_a_few_far_cells_change_nothing():
    adata = study([(200, 200, 100)] * 2)
    adata.obsm["X_pca"][:5] *= 1e4
    assert left_over(solved(adata).embed()[5:], adata[5:]) < 0.25


def test_the_shifts_of_two_covariates_add_up():
    adata = study([(200, 200, 200)] * 3)
    adata.obs["kit"] = np.arange(adata.n_obs) % 2
    adata.obsm["X_pca"][:, 6:] += adata.obs[["kit"]].to_numpy("f4") * 1.5
    problem = solved(adata, ["batch", "kit"])
    assert left_over(problem.embed(), adata) < 0.25
    assert problem.composition().index.names == ["batch", "kit"]
    assert problem[("b0", 0), ("b2", 1)].shape == (300, 300)


@pytest.mark.parametrize("shift", [1, 30])
def test_a_new_batch_is_placed_and_labelled_in_a_reloaded_atlas(shift, tmp_path):
    everything = study([(200, 200, 200, 0), (200, 200, 200, 0), (50, 250, 100, 40 * (shift == 1))], shift)
    atlas, new = (everything[(everything.obs["batch"] == "b2") == is_new].copy() for is_new in (False, True))
    before = solved(atlas).embed()
    problem = lr.IntegrationProblem.from_adata(through_file(atlas, tmp_path)[::-1].copy())
    assert left_over(np.r_[before, problem.place(new)], everything) < 0.3
    np.testing.assert_allclose(problem.embed()[::-1], before, atol=1e-4)
    found = problem.transfer_labels("type", new)
    is_known = new.obs["type"] != 3
    assert (found["label"].astype(int) == new.obs["type"].astype(int))[is_known].mean() > 0.98
    assert found["unknown"][~is_known].sum() >= 0.9 * (~is_known).sum()
    assert found["unknown"][is_known].mean() < 0.03


def test_missing_labels_get_calibrated_confidences():
    adata = study([(500, 500, 500)] * 3, shift=0.3)
    adata.obsm["X_pca"] += 3 * np.random.default_rng(1).normal(size=(4500, 12)).astype("f4")
    truth = adata.obs["type"].copy()
    adata.obs.loc[adata.obs["batch"] == "b2", "type"] = np.nan
    found = solved(adata).transfer_labels("type")
    is_right = found["label"] == truth[found.index]
    assert 0.6 < is_right.mean() < 0.95
    assert (is_right - found["confidence"]).groupby(found["confidence"].round(1)).sum().abs().sum() / 1500 < 0.06


def test_distances_follow_the_composition_and_not_the_size():
    problem = solved(study([(300, 300, 300), (20, 20, 20), (600, 200, 100)], shift=0.5))
    np.testing.assert_allclose(problem.composition().sum(axis=1), 1)
    distances = problem.distances().loc["b0"]
    assert distances["b1"] < distances["b2"] / 2


def test_two_samples_are_coupled_within_their_types():
    adata = study([(200, 50, 100), (50, 200, 100)])
    first, second = (pd.get_dummies(obs["type"]).to_numpy(float) for _, obs in adata.obs.groupby("batch"))
    assert np.trace(first.T @ solved(adata)["b0", "b1"].pull(second)) > 0.98


def test_dask_arrays_give_the_same_embedding_lazily():
    dask_array = pytest.importorskip("dask.array")
    adata = study([(200, 200, 100)] * 3)
    expected = solved(adata.copy()).embed()
    adata.obsm["X_pca"] = dask_array.from_array(adata.obsm["X_pca"], chunks=(400, 12))
    np.testing.assert_allclose(solved(adata).embed().compute(), expected, atol=0.01)


@pytest.mark.parametrize(("scale", "origin"), [(1e-4, 0), (1e4, 0), (1, 1e4)])
def test_units_and_origins(scale, origin):
    adata = study([(200, 200, 100)] * 2)
    adata.obsm["X_pca"] = adata.obsm["X_pca"] * np.float32(scale) + np.float32(origin)
    assert left_over((solved(adata).embed().astype("f8") - origin) / scale, adata) < 0.25


@pytest.mark.filterwarnings("ignore::lrot_sc.UninformativePlanWarning")
@pytest.mark.parametrize("counts", [[(1,), (1,)], [(3, 2), (1, 0)], [(100, 100), (1, 0)]])
def test_tiny_samples(counts):
    assert np.isfinite(solved(study(counts)).embed()).all()


def test_bad_input_is_refused_and_changes_nothing():
    adata = study([(30, 30)] * 2)
    problem = solved(adata)
    before = snapshot(adata)
    for call, error, text in (
        (lambda: solved(adata, "bacth"), KeyError, "batch"),
        (lambda: solved(adata, []), TypeError, "batch_key"),
        (lambda: solved(adata, n_states=0), ValueError, "n_states"),
        (lambda: problem.embed(key_added="X_pca"), ValueError, "solved on"),
        (lambda: problem.transfer_labels("type"), ValueError, "Every cell has a label"),
        (lambda: problem["b0", "b7"], KeyError, "b7"),
    ):
        with pytest.raises(error, match=text):
            call()
    assert_same(snapshot(adata), before)


@settings(max_examples=30)
@given(st.lists(st.integers(0, 6), min_size=1, max_size=200))
def test_chunks_keep_every_cell_with_its_sample(samples):
    samples = np.array(samples)
    points = torch.arange(len(samples), dtype=torch.float32)[:, None]
    chunks = Chunks.of(points, torch.ones(len(samples)), samples)
    assert torch.equal(chunks.by_cell(chunks.points), points)
    np.testing.assert_array_equal(chunks.by_sample(chunks.weights.sum(1), 7), np.bincount(samples, minlength=7))
