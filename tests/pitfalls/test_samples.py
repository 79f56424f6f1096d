"""The pitfalls that apply to IntegrationProblem, which gives an embedding in place of a plan."""

import anndata as ad
import numpy as np
import pytest
import scipy.sparse as sp

import lrot_sc as lr
from tests.helpers import assert_same, snapshot, through_file
from tests.pitfalls.cases import tissue


def solved(adata, features="X_pca"):
    return lr.IntegrationProblem(adata).prepare("day", joint_attr=features).solve()


@pytest.mark.parametrize(("scale", "shift"), [(1e-4, 0), (1e4, 0), (1, 1e6)])
def test_units_and_origins(scale, shift):
    adata = tissue()
    adata.obsm["X_pca"] = adata.obsm["X_pca"] * np.float32(scale) + np.float32(shift)
    np.testing.assert_allclose((solved(adata).embed() - shift) / scale, solved(tissue()).embed(), atol=0.07)


@pytest.mark.parametrize("form", [sp.csr_matrix, sp.csc_matrix, lambda x: x.astype(int)])
def test_forms_of_the_counts(form):
    adata = tissue()
    adata.X = form(adata.X)
    np.testing.assert_allclose(solved(adata, "X").embed(), solved(tissue(), "X").embed(), atol=1e-3)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_a_nan_is_named_and_nothing_is_written(bad):
    adata = tissue()
    adata.obsm["X_pca"][7, 1] = bad
    before = snapshot(adata)
    with pytest.raises(ValueError, match="X_pca.*'cell7'"):
        solved(adata)
    assert_same(snapshot(adata), before)


@pytest.mark.parametrize("sizes", [(1, 5), (2, 2), (9, 8)])
@pytest.mark.parametrize("is_constant", [False, True])
def test_degenerate_samples(sizes, is_constant):
    adata = tissue(sizes)
    if is_constant:
        adata.obsm["X_pca"][:] = 7
    problem = solved(adata)
    assert np.isfinite(problem.embed()).all()
    assert np.isfinite(problem.distances()).all(axis=None)


@pytest.mark.filterwarnings("ignore:Observation names")
def test_odd_names_save_reload_and_plot(tmp_path):
    adata = tissue()
    adata.obs["day"] = adata.obs["day"].map({0: "a/b $x", 1: "\u00e9 1"})
    adata.obs_names = ["cell"] * adata.n_obs
    before = solved(adata).embed()
    again = lr.IntegrationProblem.from_adata(through_file(adata, tmp_path)[::-1].copy())
    np.testing.assert_allclose(again.embed()[::-1], before, atol=1e-5)
    lr.pl.composition(again.composition()).figure.canvas.draw()


def test_a_subset_gives_its_own_cells_or_an_error():
    adata = tissue()
    solved(adata)
    for part in (adata[5:].copy(), ad.concat([adata[:30], adata[30:60]], uns_merge="first")):
        with pytest.raises((ValueError, RuntimeError), match="solve"):
            lr.IntegrationProblem.from_adata(part).embed()


def test_a_missing_key_lists_the_nearest():
    with pytest.raises(KeyError, match="'day'"):
        lr.IntegrationProblem(tissue()).prepare("days")
