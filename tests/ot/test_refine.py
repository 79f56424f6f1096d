import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import lrot_sc as lr
from lrot_sc.ot.refine import layout
from tests.helpers import blobs, unbalanced_objective

X, Y = blobs(400)[0], blobs(330, seed=1, shift=0.5)[0]
MATRIX = cdist(X, Y, "sqeuclidean")


@pytest.mark.filterwarnings("ignore::lrot_sc.UninformativePlanWarning")
@settings(max_examples=12)
@given(n=st.integers(1, 60), m=st.integers(1, 60), d=st.integers(1, 6), seed=st.integers(0, 999))
def test_any_sizes_and_weights_come_close_to_exact_transport(n, m, d, seed):
    rng = np.random.default_rng(seed)
    x, y = rng.normal(size=(n, d)), rng.normal(size=(m, d))
    a, b = (rng.integers(4, size=size) + np.eye(size)[0] for size in (n, m))
    a, b = a / a.sum(), b / b.sum()
    plan = lr.solve(lr.costs.sqeuclidean(x, y), a=a, b=b, rank=4, refine=True)
    np.testing.assert_allclose(np.concatenate(plan.marginals), np.r_[a, b], atol=1e-5)
    assert plan.cost == pytest.approx(ot.emd2(a, b, cdist(x, y, "sqeuclidean")), rel=0.03)


@pytest.mark.parametrize("cost", [lr.costs.sqeuclidean(X, Y), lr.costs.dense(MATRIX)])
def test_the_plan_is_sparse_and_its_cost_true(cost, device):
    plan = lr.solve(cost, rank=30, refine=True, device=device)
    dense = plan.to_dense()
    assert plan.cost == pytest.approx(np.sum(dense * MATRIX), rel=1e-5)
    assert plan.cost <= 1.03 * ot.emd2([], [], MATRIX)
    assert np.count_nonzero(dense) < 15 * len(X)
    np.testing.assert_array_equal(plan.to_sparse(k=1).toarray().max(1), dense.max(1))


@pytest.mark.parametrize("seed", range(3))
def test_mass_that_must_cross_between_clusters_unsettles_no_round(seed):
    history = lr.solve(lr.costs.sqeuclidean(X, Y), rank=30, refine=True, seed=seed).diagnostics.history
    assert history["marginal_error"][~np.isnan(history["n_pairs"])].max() < 0.02


@pytest.mark.parametrize("seed", range(4))
def test_pricing_in_blocks_comes_as_close(monkeypatch, seed):
    monkeypatch.setattr(layout, "MAX_PRICED_PAIRS", 1000)
    monkeypatch.setattr(layout, "_MIN_BLOCK", 40)
    plan = lr.solve(lr.costs.sqeuclidean(X, Y), rank=30, refine=True, seed=seed)
    assert plan.cost <= 1.03 * ot.emd2([], [], MATRIX)


def test_the_first_blocks_already_hold_a_cheap_plan(monkeypatch):
    monkeypatch.setattr(layout, "MAX_PRICED_PAIRS", 1000)
    monkeypatch.setattr(layout, "_MIN_BLOCK", 40)
    x, y = np.random.default_rng(0).normal(size=(2, 1000, 2)) * [[[1, 1]], [[3, 0.5]]]
    plan = lr.solve(lr.costs.sqeuclidean(x, y), rank=2, refine=True)
    history = plan.diagnostics.history
    first = np.flatnonzero(np.isfinite(history["n_pairs"]))[0]
    assert history["marginal_error"][first] < 0.02
    assert history["objective"][first] < 1.05 * plan.diagnostics.objective


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_held_targets_recover_from_first_blocks_that_lack_their_partners(monkeypatch, seed):
    """A lineage relaxes only the sources, and most of its pairs cost far more than the penalty on them."""
    monkeypatch.setattr(layout, "MAX_PRICED_PAIRS", 10**5)
    monkeypatch.setattr(layout, "_MIN_BLOCK", 400)
    adata = lr.datasets.simulate_lineage(2500, seed=seed)
    history = lr.LineageProblem(adata).prepare("day", barcodes_key="barcodes").solve()[0, 1].diagnostics.history
    assert history["marginal_error"][np.isfinite(history["n_pairs"])].max() < 0.2


def test_duplicates_in_blocks(monkeypatch):
    monkeypatch.setattr(layout, "MAX_PRICED_PAIRS", 1000)
    monkeypatch.setattr(layout, "_MIN_BLOCK", 20)
    plan = lr.solve(lr.costs.sqeuclidean(np.repeat(X[:3], 100, 0), np.repeat(Y[:3], 80, 0)), rank=30, refine=True)
    assert plan.cost == pytest.approx(np.diag(MATRIX)[:3].mean(), rel=0.01)


@pytest.mark.parametrize("taus", [(0.3, 1), (1, 0.3), (0.1, 0.5)])
def test_relaxed_marginals_reach_the_dense_optimum(taus):
    def objective(**options):
        plan = lr.solve(lr.costs.sqeuclidean(X[:160], Y[:130]), tau_a=taus[0], tau_b=taus[1], **options)
        assert plan.diagnostics.marginal_error < (1e-5 if "refine" in options else 1e-3)
        return unbalanced_objective(
            plan.to_dense(), MATRIX[:160, :130] / MATRIX[:160, :130].mean(), 1 / 160, 1 / 130, *taus
        )

    assert objective(refine=True) == pytest.approx(objective(solver="sinkhorn", epsilon=2e-4), rel=0.03)


@pytest.mark.parametrize("tau", [1, 0.5])
def test_fgw_recovers_a_permutation(tau):
    order = np.random.default_rng(0).permutation(400)
    turned = (X @ np.linalg.qr(np.random.default_rng(1).normal(size=(4, 4)))[0])[order]
    hint = lr.costs.sqeuclidean(X, X[order] + np.random.default_rng(2).normal(size=X.shape))
    quadratic = lr.costs.sqeuclidean(X), lr.costs.sqeuclidean(turned)
    plan = lr.solve(hint, quadratic=quadratic, alpha=0.99, tau_a=tau, tau_b=tau, refine=True)
    assert np.mean(plan.to_dense().argmax(0) == order) > 0.95
