import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr
from lrot_sc.io.store import Change, commit
from tests.helpers import assert_same, distance, snapshot, through_file, time_course

TIMES = ["a/b", "$é 1", "_index"]


@pytest.fixture
def solved():
    return lr.TemporalProblem(time_course()).prepare("day").solve(rank=6)


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
@pytest.mark.parametrize("suffix", ["h5ad", "zarr"])
def test_awkward_names_survive_saving_and_shuffling(tmp_path, suffix):
    course = time_course(pd.Categorical(TIMES, categories=TIMES, ordered=True))
    adata = ad.AnnData(course.obsm["X_pca"], obs=course.obs)
    adata.obs_names = ["same"] * adata.n_obs
    adata.obs["kind"] = adata.obs["kind"].cat.rename_categories(["T/NK", "_index", "$é$ x"])
    adata.obs["row"] = np.arange(adata.n_obs)
    problem = lr.TemporalProblem(adata).prepare("day", a="row").solve(rank=(6, 4), tau_a=0.9)
    problem.push(TIMES[0], TIMES[2], "kind", key_added="fates")
    shuffled = through_file(adata, tmp_path, suffix)[np.random.default_rng(0).permutation(adata.n_obs)].copy()
    again = lr.TemporalProblem.from_adata(shuffled)
    rows, columns = (np.argsort(shuffled.obs["row"][shuffled.obs["day"] == day].to_numpy()) for day in TIMES[::2])
    assert distance(again[TIMES[0], TIMES[2]].to_dense()[np.ix_(rows, columns)], problem[TIMES[0], TIMES[2]]) < 1e-6
    pd.testing.assert_frame_equal(again.summary(), problem.summary())
    assert_same(again[TIMES[0], TIMES[1]].diagnostics.history, problem[TIMES[0], TIMES[1]].diagnostics.history)
    assert shuffled.obsm["fates"].shape == (135, 3)


def test_editing_the_time_column_does_not_shift_rows(solved):
    before = solved[0, 1]
    solved.adata.obs["day"] = solved.adata.obs["day"].to_numpy()[::-1]
    assert distance(solved[0, 1], before) == 0


def test_a_subset_answers_for_whole_groups_and_refuses_the_rest(solved):
    adata = solved.adata
    last = np.flatnonzero(adata.obs["day"] == 2)
    fewer = lr.TemporalProblem.from_adata(adata[np.delete(np.arange(adata.n_obs), last[0])])
    assert distance(fewer[0, 1], solved[0, 1]) == 0
    with pytest.raises(ValueError, match="subset.*2 had 45 cells, and now has 44"):
        fewer[1, 2]
    assert fewer.solve(rank=6)[1, 2].shape == (45, 44)


@pytest.mark.filterwarnings("ignore:Observation names are not unique")
def test_a_repeated_cell_is_noticed(solved):
    rows, last = np.arange(solved.adata.n_obs), np.flatnonzero(solved.adata.obs["day"] == 2)
    rows[last[0]] = last[1]
    with pytest.raises(ValueError, match="44 distinct"):
        lr.TemporalProblem.from_adata(solved.adata[rows].copy())[1, 2]


def test_a_newer_format_is_refused_by_name_and_not_overwritten(solved):
    solved.adata.uns["lrot_temporal"]["format_version"] = 99
    with pytest.raises(ValueError, match="format version 99"):
        lr.TemporalProblem.from_adata(solved.adata)
    with pytest.raises(ValueError, match="format version 99"):
        lr.TemporalProblem(solved.adata).prepare("day")


def test_keys_keep_problems_apart(solved):
    adata = solved.adata
    lr.TemporalProblem(adata, key="coarse").prepare("day").solve(rank=3)
    assert (solved[0, 1].rank, lr.TemporalProblem.from_adata(adata, key="coarse")[0, 1].rank) == (6, 3)
    with pytest.raises(KeyError, match="nearest: 'coarse'"):
        lr.TemporalProblem.from_adata(adata, key="course")
    adata.uns["mine"] = {"a": 1}
    with pytest.raises(ValueError, match="did not write"):
        lr.TemporalProblem(adata, key="mine").prepare("day")


def test_missing_parts_are_named(solved):
    del solved.adata.obsm["lrot_temporal_factors"]
    with pytest.raises(ValueError, match="lrot_temporal_factors.*is gone"):
        solved[0, 1]
    assert solved.solve(rank=6)[0, 1].rank == 6


def test_size_does_not_grow_with_the_number_of_pairs():
    adata = time_course(range(8))
    lr.TemporalProblem(adata).prepare("day").solve(rank=6)
    assert adata.obsm["lrot_temporal_factors"].nnz <= 2 * 6 * adata.n_obs


def test_a_failed_commit_is_undone(solved):
    adata, before = solved.adata, snapshot(solved.adata)
    changes = [Change(adata, "obs", "new", np.ones(135)), Change(adata, "obsm", "X_pca", None)]
    with pytest.raises(ValueError, match="shape"):
        commit([*changes, Change(adata, "obsm", "bad", np.ones((3, 3)))])
    assert_same(snapshot(adata), before)
