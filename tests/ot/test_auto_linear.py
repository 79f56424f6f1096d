import anndata as ad
import numpy as np
import ot
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import lrot_sc as lr
from tests.helpers import blobs, distance, unbalanced_objective

X, X_LABELS = blobs(300, seed=0)
Y, Y_LABELS = blobs(240, seed=1, shift=1.0)
MATRIX = cdist(X, Y, "sqeuclidean")
A, B = np.full(300, 1 / 300), np.full(240, 1 / 240)


def solve(x=X, y=Y, rank=9, **options):
    return lr.solve(lr.costs.sqeuclidean(x, y), rank=rank, **options)


def test_planted_clusters_are_matched(device):
    plan = solve(device=device)
    dense = plan.to_dense()
    assert dense[X_LABELS[:, None] == Y_LABELS].sum() > 0.999
    assert plan.converged
    assert plan.diagnostics.device == device
    assert plan.cost == pytest.approx(np.sum(dense * MATRIX), rel=1e-5)
    assert np.linalg.matrix_rank(dense, tol=1e-7) <= plan.rank == 9
    assert plan.diagnostics.history["objective"][-1] == pytest.approx(plan.cost / MATRIX.mean(), rel=2e-3)


@pytest.mark.filterwarnings("ignore::lrot_sc.UninformativePlanWarning")
@given(n=st.integers(1, 12), m=st.integers(1, 12), d=st.integers(1, 4), seed=st.integers(0, 999))
def test_full_rank_is_close_to_exact_transport(n, m, d, seed):
    rng = np.random.default_rng(seed)
    x, y, a, b = rng.normal(size=(n, d)), rng.normal(size=(m, d)), rng.dirichlet([2] * n), rng.dirichlet([2] * m)
    plan, matrix = solve(x, y, rank=50, a=a, b=b), cdist(x, y, "sqeuclidean")
    exact = ot.emd2(a, b, matrix)
    assert plan.rank == min(n, m)
    np.testing.assert_allclose(np.concatenate(plan.marginals), np.r_[a, b], atol=1e-6)
    assert -1e-5 <= plan.cost - exact <= 0.1 * (a @ matrix @ b - exact) + 1e-5


def test_cost_falls_with_rank():
    costs = [solve(rank=rank).cost for rank in (3, 10, 30, 100)]
    assert costs == sorted(costs, reverse=True)
    assert costs[-1] > ot.emd2(A, B, MATRIX)


@pytest.mark.parametrize(
    "cost",
    [
        lr.costs.dense(MATRIX),
        lr.costs.dense(MATRIX - MATRIX.mean()),
        lr.costs.factored(np.c_[(X**2).sum(1), np.ones(300), -2 * X], np.c_[np.ones(240), (Y**2).sum(1), Y]),
        lr.costs.factored(-X * [1e3, 1, 1, 1e-3], Y * [1e-3, 1, 1, 1e3]),
    ],
)
def test_every_form_of_a_cost_gives_the_same_quality(cost, device):
    assert np.sum(lr.solve(cost, rank=9, device=device).to_dense() * MATRIX) == pytest.approx(solve().cost, rel=0.02)


@pytest.mark.parametrize("unit", [1e-4, 1e4, 1e-30, 1e30])
def test_units_do_not_matter(unit):
    scaled, plain = solve(X * unit, Y * unit, tau_a=0.8), solve(tau_a=0.8)
    assert distance(scaled, plain) < 1e-3
    assert scaled.cost == pytest.approx(plain.cost * unit**2, rel=1e-4)


def test_the_origin_does_not_matter():
    x, y = ((z + 1e6).astype("f4") for z in (X, Y))
    assert distance(solve(x, y), solve(x - np.float32(1e6), y - np.float32(1e6))) < 1e-3


@pytest.mark.parametrize("total", [1e-20, 300, 1e20])
def test_any_positive_total_works(total):
    plan = solve(a=A * total, b=B * total)
    np.testing.assert_allclose(plan.marginals[0], A * total, rtol=1e-4)
    assert plan.cost == pytest.approx(solve().cost * total, rel=1e-4)


@pytest.mark.parametrize("tau", [1, 0.5])
def test_cells_with_no_weight_get_no_mass(tau):
    a = np.where(X_LABELS == 0, 0, 1 / 200)
    plan = solve(a=a, tau_a=tau)
    assert plan.marginals[0][X_LABELS == 0].max() == 0
    assert plan.diagnostics.n_unmatched == 100
    np.testing.assert_allclose(plan.marginals[1], B, rtol=1e-4)


@pytest.mark.filterwarnings("ignore::lrot_sc.UninformativePlanWarning")  # the least tau leaves one pair of cells
@pytest.mark.parametrize(
    ("tau_a", "tau_b"), [(0.5, 1), (1, 0.5), (0.5, 0.8), (0.01, 0.01), (0.01, 1), (1e-4, 1e-4), (0.9999, 1)]
)
@pytest.mark.parametrize("cost", [lr.costs.sqeuclidean(X, Y), lr.costs.dense(MATRIX)])
@pytest.mark.parametrize("seed", range(8))
def test_relaxed_marginals_reach_a_minimum(tau_a, tau_b, cost, seed, device):
    plan = lr.solve(cost, rank=9, tau_a=tau_a, tau_b=tau_b, device=device, seed=seed)
    dense, rng = plan.to_dense().astype("f8"), np.random.default_rng(seed)

    def objective(matrix):
        return unbalanced_objective(matrix, MATRIX / MATRIX.mean(), A, B, tau_a, tau_b)

    assert plan.diagnostics.objective == pytest.approx(objective(dense), rel=1e-3, abs=1e-3 * tau_a)
    assert plan.diagnostics.marginal_error < 1e-5
    assert objective(dense) <= objective(solve().to_dense().astype("f8")) * 1.02
    for _ in range(20):
        moved = dense * np.exp(0.1 * rng.normal(size=(300, 1)) + 0.1 * rng.normal(size=240) + 0.1 * rng.normal())
        moved *= A[:, None] / moved.sum(1, keepdims=True) if tau_a == 1 else B / moved.sum(0) if tau_b == 1 else 1
        assert objective(moved) >= objective(dense) - 1e-7


def test_outliers_lose_their_mass_and_the_objective_beats_ott():
    pytest.importorskip("ott")
    from ott.geometry.pointcloud import PointCloud
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.solvers.linear.sinkhorn_lr import LRSinkhorn

    x = X.copy()
    x[:15] -= 15
    matrix = cdist(x, Y, "sqeuclidean")
    plan = solve(x, tau_a=0.5, tau_b=0.5)
    sent = plan.marginals[0]
    assert sent[:15].max() < 0.001 * sent[15:].min()
    assert plan.diagnostics.n_unmatched == 15
    problem = LinearProblem(PointCloud(x, Y, scale_cost="mean").to_LRCGeometry(), tau_a=0.5, tau_b=0.5)
    peers = [np.asarray(LRSinkhorn(rank=9, gamma=gamma)(problem).matrix) for gamma in (10.0, 100.0)]
    ours, *theirs = (
        unbalanced_objective(p.astype("f8"), matrix / matrix.mean(), A, B, 0.5, 0.5) for p in [plan.to_dense(), *peers]
    )
    assert ours <= np.nanmin(theirs)


def test_a_sample_lifts_to_all_cells_sorted_by_type(device):
    (x, x_labels), (y, y_labels) = blobs(45_000), blobs(40_002, seed=1, shift=1.0)
    x, y = x[np.argsort(x_labels)], y[np.argsort(y_labels)]
    plan = solve(x, y, rank=6, device=device)
    assert len(set(plan.diagnostics.history["n_cells"])) == 3
    assert plan.diagnostics.marginal_error < 1e-5
    assert np.trace(np.eye(3)[np.sort(x_labels)].T @ plan.pull(np.eye(3)[np.sort(y_labels)])) > 0.998


@pytest.mark.parametrize("rank", [(8, 3), (3, 8)])
def test_non_square_latent_coupling(rank):
    plan = solve(rank=rank)
    assert plan.latent.shape == rank
    assert min(plan.q.sum(0).min(), plan.r.sum(0).min()) > 0.01
    np.testing.assert_allclose(plan.latent.sum(1), plan.q.sum(0), rtol=1e-4)
    assert distance(plan, solve(rank=3)) < 1e-5


def test_duplicate_cells():
    plan = solve(np.repeat(X[:3], 20, axis=0), np.repeat(Y[:3], 10, axis=0), rank=20)
    assert plan.cost == pytest.approx(np.diag(MATRIX)[:3].mean(), rel=1e-3)


@pytest.mark.parametrize(
    "cost", [lr.costs.sqeuclidean(np.full((9, 2), 0.1), Y[:, :2]), lr.costs.dense(np.full((9, 240), 0.3))]
)
def test_constant_features_give_the_independent_plan_and_a_warning(cost):
    with pytest.warns(lr.UninformativePlanWarning):
        plan = lr.solve(cost)
    np.testing.assert_allclose(plan.to_dense(), 1 / (9 * 240), rtol=1e-2)


def test_entropy_blurs_the_plan_until_it_says_nothing():
    assert solve().cost < solve(epsilon=0.05).cost < solve(epsilon=0.3).cost
    with pytest.warns(lr.UninformativePlanWarning, match="lower `epsilon`"):
        solve(epsilon=10)


def test_one_warning_when_it_does_not_converge():
    with pytest.warns(
        lr.ConvergenceWarning, match="still changed.*max_iter.*marginal error.*Raise that limit"
    ) as caught:
        plan = solve(solver=lr.solvers.Auto(tolerance=0, max_iter=1))
    assert [warning.filename for warning in caught] == [__file__]
    assert not plan.converged
    assert len(plan.diagnostics.history["objective"]) > 1


@pytest.mark.parametrize("tau", [1, 0.7])
def test_states_from_a_sample_are_lifted_to_many_cells(tau, device):
    x, y = (blobs(n, seed, shift)[0] for n, seed, shift in ((180_000, 0, 0), (120_000, 1, 0.5)))
    plan = lr.solve(lr.costs.sqeuclidean(x, y), rank=3, tau_a=tau, device=device)
    assert list(plan.diagnostics.history["n_cells"]).count(300_000) == 1
    sent, received = plan.marginals
    cost = sent @ np.square(x).sum(1) + received @ np.square(y).sum(1) - 2 * np.vdot(x, plan.pull(y))
    assert plan.cost == pytest.approx(cost, rel=1e-4)
    assert cost == pytest.approx(4 * (2 * 0.6**2 + 0.5**2), rel=0.02 if tau == 1 else 0.05)
    assert np.abs(received - 1 / len(y)).sum() < 1e-5


def test_the_seed_alone_decides(device):
    before = torch.random.get_rng_state()
    np.testing.assert_array_equal(solve(seed=3, device=device).q, solve(seed=3, device=device).q)
    assert torch.equal(before, torch.random.get_rng_state())


@pytest.mark.parametrize("scale", ["max", None, 7.0])
def test_scale_cost_sets_the_unit_of_the_objective(scale):
    plan = solve(scale_cost=scale)
    unit = MATRIX.max() if scale == "max" else scale or 1
    assert plan.diagnostics.objective == pytest.approx(plan.cost / unit, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"a": np.ones(300), "b": np.ones(240)}, "`a` sums to 300 and `b` to 240"),
        ({"a": -A}, "negative weight"),
        ({"a": 0 * A}, "no positive weight"),
        ({"b": A}, "240 weights"),
        ({"a": np.where(np.arange(300) == 7, np.nan, A)}, "row 7"),
        ({"rank": 0}, "`rank` must be at least 1"),
        ({"rank": 2.5}, "`rank` must be an integer"),
        ({"tau_a": 0}, "`tau_a` must be above 0 and at most 1"),
        ({"tau_b": np.nan}, "`tau_b`"),
        ({"epsilon": -1}, "`epsilon`"),
        ({"scale_cost": "median"}, "`scale_cost` must be one of"),
        ({"solver": "best"}, "`solver` must be one of 'auto'"),
        ({"device": "tpu"}, "`device`"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        solve(**options)


def test_a_missing_gpu_is_an_error():
    with pytest.raises(RuntimeError, match="no such device"):
        solve(device="cuda:63")


@pytest.mark.parametrize("seed", range(3))
def test_cost_on_flow_cytometry(real_data, seed):
    adata = ad.read_h5ad(real_data("hesc_flow.h5ad"))
    plan = solve(*(adata.obsm["X_arcsinh"][adata.obs["day"] == day] for day in (2, 4)), rank=50, seed=seed)
    assert plan.cost <= 8.16
    assert plan.diagnostics.marginal_error < 1e-5


@pytest.mark.parametrize("seed", range(4))
def test_a_penalised_population_does_not_take_the_others_mass_with_it(seed):
    """The first states mix the populations. Under the full penalty, all but one would lose their mass for good."""
    is_penalised = (X_LABELS[:, None] == 0) & (Y_LABELS == 0)
    cost = lr.costs.dense(MATRIX / MATRIX.mean() + 5 * is_penalised)
    options = {"tau_a": 0.05, "tau_b": 0.05, "scale_cost": None}
    plan = lr.solve(cost, rank=4, seed=seed, **options)
    dense = lr.solve(cost, solver="mm", **options)
    assert plan.diagnostics.objective < 1.25 * dense.diagnostics.objective
    assert np.bincount(X_LABELS, plan.marginals[0])[1:].min() > 0.03


@pytest.mark.parametrize(
    ("penalty", "tau", "ratio"), [(50, 0.2, 1.1), (50, 0.5, 1.1), (1000, 0.2, 1.2), (1000, 0.5, 1.2)]
)
def test_forbidden_pairs_in_a_dense_cost_do_not_throw_the_mass_off(penalty, tau, ratio):
    matrix = MATRIX / MATRIX.mean() + penalty * ((X_LABELS[:, None] == 0) & (Y_LABELS == 0))
    options = {"tau_a": tau, "tau_b": tau, "scale_cost": None}
    best = lr.solve(lr.costs.dense(matrix), solver="mm", **options).diagnostics.objective
    for seed in range(8):
        plan = lr.solve(lr.costs.dense(matrix), rank=30, seed=seed, **options)
        assert unbalanced_objective(plan.to_dense().astype("f8"), matrix, A, B, tau, tau) < ratio * best
        assert plan.cost == pytest.approx((plan.to_dense() * matrix).sum(), rel=1e-3)


@pytest.mark.parametrize("case", [6, 10, 11, 18])
def test_no_seed_loses_a_population_among_many_forbidden_pairs(case):
    rng = np.random.default_rng(case)
    centres, labels = 3 * rng.normal(size=(5, 8)), [rng.integers(5, size=size) for size in (400, 350)]
    matrix = cdist(*(centres[side] + rng.normal(size=(len(side), 8)) for side in labels), "sqeuclidean")
    is_forbidden = rng.random((5, 5)) < 0.25
    cost = lr.costs.dense(matrix / matrix.mean() + 200 * is_forbidden[np.ix_(*labels)])
    options = {"tau_a": 0.1, "tau_b": 0.1, "scale_cost": None}
    expected = np.bincount(labels[0], lr.solve(cost, solver="mm", **options).marginals[0])
    for seed in range(4):
        sent = np.bincount(labels[0], lr.solve(cost, rank=25, seed=seed, **options).marginals[0])
        assert np.all(sent > expected / 3 - 0.01)
