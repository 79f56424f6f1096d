"""GW and FGW that settle on a sample, in memory and on Dask arrays."""

import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist

import lrot_sc as lr
from lrot_sc.ot.auto import solver
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.options import Options, ScaledProblem, Task
from tests.helpers import blobs

X, Y = (blobs(size, seed=seed)[0].astype("f4") for size, seed in ((900, 0), (700, 1)))


def costs(x, y):
    return lr.costs.sqeuclidean(x, y), (lr.costs.sqeuclidean(x[:, :3]), lr.costs.sqeuclidean(y[:, :2]))


def dense_cost(plan, alpha):
    matrix = plan.to_dense().astype("f8")
    first, second = cdist(X[:, :3], X[:, :3], "sqeuclidean"), cdist(Y[:, :2], Y[:, :2], "sqeuclidean")
    p, q = matrix.sum(1), matrix.sum(0)
    energy = p @ first**2 @ p + q @ second**2 @ q - 2 * np.vdot(first @ matrix @ second, matrix)
    return (1 - alpha) * np.vdot(cdist(X, Y, "sqeuclidean"), matrix) + alpha * energy


@pytest.mark.parametrize("alpha", [0.3, 1])
def test_the_gradient_is_the_objectives(alpha):
    problem = ScaledProblem.of(Task(*costs(X, Y)), Options.checked(alpha=alpha, tau_a=0.5, tau_b=0.5)).problem
    q, r, latent = torch.rand(900, 3), torch.rand(700, 3), torch.rand(3, 3)
    plan = LowRankPlan(q**8, r**8, latent / latent.sum())
    found = solver._gradient_on_all_cells(problem, problem, plan, 0.7)
    np.testing.assert_allclose(found.dense(), 0.7 * problem.objective.gradient(plan).dense(), atol=2e-4, rtol=1e-4)


@pytest.mark.parametrize("tau", [1, 0.5])
def test_a_sample_leads_to_as_good_a_plan(tau, monkeypatch):
    linear, quadratic = costs(X, Y)
    options = {"quadratic": quadratic, "rank": 4, "tau_a": tau, "tau_b": tau}
    whole = lr.solve(linear, **options)
    monkeypatch.setattr(solver, "SAMPLE_SIZE", 400)
    monkeypatch.setattr(solver, "_MIN_SAVING", 1)
    plan = lr.solve(linear, **options)
    assert plan.diagnostics.history["n_cells"].max() <= 800
    assert plan.diagnostics.objective <= 1.03 * whole.diagnostics.objective
    assert plan.cost == pytest.approx(dense_cost(plan, 0.5), rel=1e-3)


@pytest.mark.parametrize("in_memory", [None, "linear", "quadratic"])
def test_dask_arrays_that_do_not_fit_stay_lazy(in_memory):
    da = pytest.importorskip("dask.array")
    linear, quadratic = costs(X, Y)
    whole = lr.solve(linear, quadratic=quadratic, rank=4)
    lazy_linear, lazy_quadratic = costs(da.from_array(X, (300, -1)), da.from_array(Y, (250, -1)))
    lr.settings.max_memory = "50kB"
    plan = lr.solve(
        linear if in_memory == "linear" else lazy_linear,
        quadratic=quadratic if in_memory == "quadratic" else lazy_quadratic,
        rank=4,
    )
    lr.settings.max_memory = None
    assert isinstance(plan, lr.couplings.LazyCoupling)
    assert plan.cost == pytest.approx(dense_cost(plan, 0.5), rel=1e-3)
    assert plan.diagnostics.objective <= 1.03 * whole.diagnostics.objective


def test_a_time_course_with_alpha_stays_lazy_and_is_stored():
    da = pytest.importorskip("dask.array")
    import anndata as ad

    points = np.r_[X, Y]
    adata = ad.AnnData(obs={"day": np.repeat([0, 1], [900, 700])}, obsm={"X_pca": points})
    expected = lr.TemporalProblem(adata.copy()).prepare("day").solve(alpha=0.5, rank=4)[0, 1]
    adata.obsm["X_pca"] = da.from_array(points, (500, -1))
    lr.settings.max_memory = "100kB"
    plan = lr.TemporalProblem(adata).prepare("day").solve(alpha=0.5, rank=4)[0, 1]
    assert isinstance(plan, lr.couplings.LazyCoupling)
    np.testing.assert_allclose(plan.pull(Y).sum(0), expected.pull(Y).sum(0), atol=1e-3)
    assert np.vdot(X, plan.pull(Y)) == pytest.approx(np.vdot(X, expected.pull(Y)), rel=0.03)
