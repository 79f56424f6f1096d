"""Velocities and interpolated cells, against planted movements."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest

import lrot_sc as lr


def cloud(shift, factor=1):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 300, 2))
    points = np.r_[x, factor * y + shift].astype("f4")
    obs = pd.DataFrame({"day": np.repeat([0, 2], 300)}).rename(index=str)
    return ad.AnnData(obs=obs, obsm={"X_pca": points, "X_umap": 10 * points[:, ::-1]})


def test_without_blur_an_arrow_ends_at_the_partner():
    adata = cloud([3, 0])
    problem = lr.TemporalProblem(adata).prepare("day").solve(method=lr.methods.Transport(refine=True))
    plan, points = problem[0, 2].to_dense(), adata.obsm["X_umap"]
    problem.velocity()
    expected = (plan @ points[300:] / plan.sum(1, keepdims=True) - points[:300]) / 2
    np.testing.assert_allclose(adata.obsm["velocity_umap"][:300], expected, atol=0.1)
    assert np.isnan(adata.obsm["velocity_umap"][300:]).all()


@pytest.mark.parametrize(("factor", "least", "most"), [(1, -0.06, 0.06), (2, 0.2, 1)])
def test_the_blur_does_not_turn_arrows_inwards(factor, least, most):
    adata = cloud([3, 0], factor)
    problem = lr.TemporalProblem(adata).prepare("day").solve(epsilon=0.5, tau_a=1, tau_b=1)
    arrows, points = problem.velocity(None)[:300], adata.obsm["X_pca"][:300]
    np.testing.assert_allclose(arrows.mean(0), [1.5, 0], atol=0.15)
    assert least < np.polyfit(points[:, 1], arrows[:, 1], 1)[0] < most


def test_rna_velocity_is_not_overwritten():
    adata = lr.datasets.simulate_time_course(30, n_genes=50)
    adata.layers["velocity"] = adata.X
    problem = lr.TemporalProblem(adata).prepare("day").solve()
    with pytest.raises(ValueError, match="RNA velocity"):
        problem.velocity("tree")
    assert len(lr.pl.velocity(problem, "tree").patches) > 0
    assert "velocity_tree" not in adata.obsm


def test_cellranks_projection_points_to_the_later_cells():
    pytest.importorskip("cellrank")
    adata = cloud([0, 8])
    adata = ad.AnnData(adata.obsm["X_pca"], adata.obs, obsm=dict(adata.obsm))
    lr.TemporalProblem(adata).prepare("day").solve().to_cellrank().plot_projection(show=False, stream=False)
    arrows = adata.obsm["T_fwd_umap"][:300]
    assert np.mean(arrows[:, 0] > np.abs(arrows[:, 1])) > 0.8


def test_interpolated_cells_have_genes_labels_and_places():
    adata = cloud([6, 0])
    adata = ad.AnnData(adata.obsm["X_pca"] @ [[1, 0, 2], [0, 1, -1]], adata.obs, obsm=dict(adata.obsm))
    adata.obs["upper"] = pd.Categorical(adata.X[:, 1] > 0)
    problem = lr.TemporalProblem(adata).prepare("day", values="other").solve()
    cells = problem.interpolate(0, 2, 0.5, genes=["2", "0"])
    features = cells.obsm["X_features"]
    np.testing.assert_array_equal(features, problem.interpolate(0, 2, 0.5).X)
    np.testing.assert_allclose(cells.X, features @ [[2, 1], [-1, 0]], atol=1e-4)
    assert list(cells.var_names) == ["2", "0"]
    assert set(cells.obs["day"]) == {0.5}
    assert np.mean(cells.obs["upper"].astype(bool) == (features[:, 1] > 0)) > 0.9
    assert np.median(np.abs(cells.obsm["X_umap"] - 10 * features[:, ::-1])) < 2
