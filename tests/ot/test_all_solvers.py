"""Every solver on every objective and marginal setting, against a planted truth."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial.distance import cdist
from scipy.stats import special_ortho_group

import lrot_sc as lr
from lrot_sc.solvers import FRLC, LOT
from tests.helpers import distance, kl, through_file, time_course

RNG = np.random.default_rng(0)
# Unequal sizes and spacings, so that GW has one best matching.
LABELS = np.repeat([0, 1, 2], [30, 20, 10])
X, Y = (np.array([[0, 0], [5, 0], [0, 9]])[LABELS] + 0.5 * RNG.normal(size=(60, 2)) for _ in range(2))
MATRICES = [cdist(u, v, "sqeuclidean") for u, v in ((X, Y), (X, X), (Y, Y))]
COSTS = {"cost": lr.costs.sqeuclidean(X, Y), "quadratic": (lr.costs.sqeuclidean(X), lr.costs.sqeuclidean(Y))}
TAUS = [(1, 1), (0.8, 1), (1, 0.8), (0.8, 0.9)]


def dense_objective(plan, alpha, taus=(1, 1), scaled=True):
    c, a, b = (matrix / (matrix.mean() if scaled else 1) for matrix in MATRICES)
    p, q = plan.sum(1), plan.sum(0)
    energy = p @ a**2 @ p + q @ b**2 @ q - 2 * np.sum(a @ plan @ b * plan)
    penalty = sum(tau / (1 - tau) * kl(side, 1 / 60) for tau, side in zip(taus, (p, q), strict=True) if tau < 1)
    return (1 - alpha) * (plan.sum() if alpha and scaled else 1) * np.sum(c * plan) + alpha * energy + penalty


def agreement(plan, first=LABELS, second=LABELS):
    dense = plan.to_dense()
    return dense[first[:, None] == second].sum() / dense.sum()


@pytest.mark.parametrize("taus", TAUS)
@pytest.mark.parametrize("alpha", [0, 0.5, 1])
def test_every_solver_finds_the_truth_and_auto_is_the_best_at_its_rank(alpha, taus, device):
    values = {}
    for solver in ("auto", "lot", "frlc", "sinkhorn", "mm"):
        plan = lr.solve(**COSTS, rank=6, alpha=alpha, tau_a=taus[0], tau_b=taus[1], solver=solver, device=device)
        dense = plan.to_dense().astype("f8")
        values[solver] = dense_objective(dense, alpha, taus)
        assert plan.diagnostics.objective == pytest.approx(values[solver], rel=1e-3, abs=1e-5), solver
        assert plan.cost == pytest.approx(dense_objective(dense, alpha, scaled=False), rel=1e-3), solver
        assert plan.diagnostics.marginal_error < 1e-3, solver
        if (solver, alpha) == ("frlc", 1):
            # Its random start may end in any optimum of GW. Each keeps the clusters together, which the start does not.
            assert values[solver] < 0.5 * dense_objective(np.full((60, 60), 1 / 3600), alpha)
            assert plan.diagnostics.dependence > 1
        else:
            assert agreement(plan) > 0.9, solver
    assert values["auto"] <= 1.02 * min(values["lot"], values["frlc"])


@pytest.mark.parametrize("init", ["random", "rank2", "kmeans", "lower_bound"])
@pytest.mark.parametrize("alpha", [0.2, 1])
def test_lots_starts_leave_the_independent_plan(init, alpha):
    plan = lr.solve(**COSTS, rank=6, alpha=alpha, solver=LOT(init=init))
    assert plan.diagnostics.objective < 0.5 * dense_objective(np.full((60, 60), 1 / 3600), alpha)


@pytest.mark.parametrize("solver", [LOT, FRLC])
def test_a_given_start_is_followed(solver):
    start = lr.solve(**COSTS, rank=6)
    assert distance(lr.solve(**COSTS, rank=6, solver=solver(init=start)), start) < 0.15
    with pytest.raises(ValueError, match="Pass the start's `rank`"):
        lr.solve(**COSTS, rank=5, solver=solver(init=start))


def test_lots_options():
    def run(epsilon=0.0, **options):
        return lr.solve(COSTS["cost"], rank=6, tau_a=0.9, tau_b=0.9, epsilon=epsilon, solver=LOT(**options))

    assert run(min_mass=0.15).q.sum(0).min() > 0.1499 > run().q.sum(0).min()
    assert distance(run(0.05, projection="bregman"), run(0.05)) < 1e-3
    assert run(0.05).cost > run().cost
    assert run(translation_invariant=False).diagnostics.objective == pytest.approx(
        run().diagnostics.objective, rel=0.02
    )
    assert set(run(adaptive=False, gamma=20).diagnostics.history["step"]) == {20}
    with pytest.raises(ValueError, match="needs `epsilon`"):
        run(projection="bregman")


def test_a_tiny_step_is_not_mistaken_for_convergence():
    with pytest.warns(lr.ConvergenceWarning), pytest.warns(lr.UninformativePlanWarning):
        assert not lr.solve(COSTS["cost"], rank=6, solver=LOT(init="rank2", gamma=1e-3, max_iter=30)).converged


@pytest.mark.parametrize("solver", ["frlc", "auto"])
def test_non_square_latent_coupling_and_its_projection(solver):
    plan = lr.solve(COSTS["cost"], rank=(6, 3), solver=solver)
    first, second = plan.barycenters(X, Y)
    np.testing.assert_allclose(first, plan.q.T @ X / plan.q.sum(0)[:, None], atol=1e-5)
    assert second.shape == (3, 2)
    diagonal = plan.to_diagonal()
    np.testing.assert_allclose(diagonal.latent, np.diag(diagonal.q.sum(0)), atol=1e-6)
    assert distance(diagonal, plan) < 1e-6


@pytest.mark.parametrize("seed", range(4))
def test_gw_quality_does_not_depend_on_pose_or_order(seed):
    rng = np.random.default_rng(0)
    labels = rng.integers(8, size=800)
    x = 3 * rng.normal(size=(8, 5))[labels] + 0.5 * rng.normal(size=(800, 5))
    order = np.random.default_rng(seed).permutation(800)
    y = (x @ special_ortho_group.rvs(5, random_state=seed))[order] * 7
    plan = lr.solve(quadratic=(lr.costs.sqeuclidean(x), lr.costs.sqeuclidean(y)), rank=16, seed=seed)
    assert agreement(plan, labels, labels[order]) > 0.99


@pytest.mark.parametrize("solver", ["auto", "lot", "frlc"])
@pytest.mark.parametrize(
    "structure",
    [
        lr.costs.euclidean,
        lambda z: lr.costs.euclidean(z, rank=10),
        lambda z: lr.costs.geodesic(z, n_neighbors=31, n_landmarks=20),
        lambda z: lr.costs.graph(sp.csr_matrix(cdist(z, z) < 2)),
        lambda z: lr.costs.heat_kernel(sp.csr_matrix(cdist(z, z) < 2)),
    ],
)
def test_every_kind_of_cost(structure, solver):
    plan = lr.solve(COSTS["cost"], quadratic=(structure(X), structure(Y)), alpha=0.3, rank=6, solver=solver)
    assert agreement(plan) > 0.95


@pytest.mark.parametrize("solver", ["auto", "lot", "frlc", "sinkhorn", "mm"])
@pytest.mark.parametrize("alpha", [0, 0.5])
def test_zero_weights_and_tiny_groups(solver, alpha):
    weights = np.where(LABELS == 1, 0, 1.0)
    plan = lr.solve(**COSTS, a=weights, b=weights, rank=4, alpha=alpha, solver=solver)
    np.testing.assert_allclose(np.concatenate(plan.marginals), np.tile(weights, 2), atol=1e-2)
    costs = {"cost": lr.costs.sqeuclidean(X[:1], Y), "quadratic": (lr.costs.sqeuclidean(X[:1]), COSTS["quadratic"][1])}
    np.testing.assert_allclose(lr.solve(**costs, alpha=alpha, solver=solver).to_dense(), 1 / 60, rtol=1e-3)


@pytest.mark.parametrize("solver", ["auto", "lot", "frlc", "sinkhorn", "mm"])
def test_through_a_problem_and_a_file(solver, tmp_path):
    adata = time_course()
    lr.TemporalProblem(adata).prepare("day").solve(rank=3).solve(rank=3, alpha=0.2, solver=solver, tau_a=0.8, tau_b=0.8)
    problem = lr.TemporalProblem.from_adata(through_file(adata, tmp_path)[::-1].copy())
    np.testing.assert_allclose(problem.cell_transition(0, 2, "kind"), np.eye(3), atol=0.01)
    assert len(adata.obsp) + ("lrot_temporal_factors" in adata.obsm) == 1
    assert problem.regularization_path(0, 1).shape == (45, 45)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Give a `cost`"),
        ({"cost": MATRICES[0]}, "costs.dense"),
        ({"cost": COSTS["cost"], "alpha": 0.5}, "needs `quadratic`"),
        ({"quadratic": COSTS["quadratic"], "alpha": 0.5}, "needs a linear cost"),
        ({"quadratic": COSTS["cost"]}, "two costs"),
        ({"quadratic": (lr.costs.sqeuclidean(X, Y[:5]),) * 2}, "must be square"),
        ({"cost": COSTS["cost"], "rank": (4, 3), "solver": "lot"}, "one set of states"),
    ],
)
def test_bad_problems_are_named(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lr.solve(**arguments)
