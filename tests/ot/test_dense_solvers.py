import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

import lrot_sc as lr
from lrot_sc.solvers import MM, Sinkhorn
from tests.helpers import distance, unbalanced_objective

RNG = np.random.default_rng(0)
X, Y = RNG.exponential(size=(30, 3)) * [1, 0.6, 0.3], RNG.exponential(size=(24, 3)) * [1, 0.6, 0.3]
A, B = RNG.dirichlet([5] * 30), RNG.dirichlet([5] * 24)
C, CX, CY = (matrix / matrix.mean() for matrix in (cdist(u, v, "sqeuclidean") for u, v in ((X, Y), (X, X), (Y, Y))))
TIGHT = Sinkhorn(tolerance=1e-8, inner_tolerance=1e-9)


def solve(cost=C, **options):
    return lr.solve(None if cost is None else lr.costs.dense(cost), a=A, b=B, scale_cost=None, **options)


@pytest.mark.parametrize("epsilon", [0.3, 0.02])
def test_sinkhorn_agrees_with_pot(epsilon):
    expected = ot.sinkhorn(A, B, C, epsilon, method="sinkhorn_log", numItermax=10**5, stopThr=1e-12)
    assert distance(solve(solver=TIGHT, epsilon=epsilon), expected) < 1e-6


@pytest.mark.parametrize(("tau_a", "tau_b"), [(0.5, 0.8), (1, 0.5), (0.2, 1)])
def test_unbalanced_sinkhorn_agrees_with_pot(tau_a, tau_b):
    penalties = [tau / (1 - tau) if tau < 1 else np.inf for tau in (tau_a, tau_b)]
    expected = ot.sinkhorn_unbalanced(A, B, C, 0.05, penalties, reg_type="kl", numItermax=10**5, stopThr=1e-14)
    np.testing.assert_allclose(
        solve(solver=TIGHT, epsilon=0.05, tau_a=tau_a, tau_b=tau_b).to_dense(), expected, atol=1e-8
    )


@pytest.mark.parametrize(("solver", "epsilon"), [("sinkhorn", 3e-4), ("sinkhorn", 0), ("mm", 0)])
def test_little_or_no_entropy_in_float32_nears_exact_transport(solver, epsilon, device):
    plan = solve(C.astype("f4"), solver=solver, epsilon=epsilon, device=device)
    assert plan.cost == pytest.approx(ot.emd2(A, B, C), rel=0.02)
    assert plan.diagnostics.marginal_error < 1e-3


@pytest.mark.parametrize("alpha", [0.4, 1])
def test_entropic_gw_agrees_with_pot(alpha):
    expected = ot.gromov.entropic_fused_gromov_wasserstein(
        C, CX, CY, A, B, epsilon=0.3, alpha=alpha, tol=1e-10, numItermax=50_000
    )
    units = [cdist(z, z, "sqeuclidean").mean() ** 0.5 for z in (X, Y)]
    factored = lr.costs.sqeuclidean(X / units[0]), lr.costs.sqeuclidean(Y / units[1])
    for quadratic in (factored, (lr.costs.dense(CX), lr.costs.dense(CY))):
        assert distance(solve(quadratic=quadratic, alpha=alpha, solver=TIGHT, epsilon=0.3), expected) < 1e-4


@pytest.mark.parametrize(
    ("penalty", "epsilon", "taus"), [("kl", 0, (0.5, 0.8)), ("kl", 0.05, (0.6, 0.5)), ("l2", 0, (0.9, 0.95))]
)
def test_mm_agrees_with_pot(penalty, epsilon, taus):
    penalties = [tau / (1 - tau) for tau in taus]
    expected = ot.unbalanced.mm_unbalanced(A, B, C, penalties, reg=epsilon, div=penalty, numItermax=300, stopThr=0)
    with pytest.warns(lr.ConvergenceWarning):
        plan = solve(
            solver=MM(penalty=penalty, max_iter=300, tolerance=0),
            epsilon=epsilon,
            tau_a=taus[0],
            tau_b=taus[1],
        )
    np.testing.assert_allclose(plan.to_dense(), expected, atol=1e-9)


def test_mm_and_proximal_sinkhorn_find_one_minimum():
    values = [
        unbalanced_objective(solve(solver=solver, tau_a=0.5, tau_b=0.5).to_dense(), C, A, B, 0.5, 0.5)
        for solver in ("mm", "sinkhorn")
    ]
    assert values[0] == pytest.approx(values[1], abs=2e-3)


def test_l2_pruning_keeps_the_paths_plan():
    plan = solve(solver=MM(penalty="l2", tolerance=1e-7), tau_a=0.9, tau_b=0.9)
    exact = lr.solvers.regularization_path(lr.costs.dense(C), A, B).at(9)
    assert plan.to_sparse(k=24).nnz == (9 * (A[:, None] + B) > C).sum() < C.size
    assert plan.diagnostics.objective == pytest.approx(exact.diagnostics.objective, rel=1e-4)


@pytest.mark.parametrize("solver", ["sinkhorn", "mm", MM(penalty="l2")])
def test_a_problem_too_large_is_refused(solver):
    lr.settings.max_memory = "1GB"
    with pytest.raises(MemoryError, match="200,000 x .* needs .*GB.*solver='auto'"):
        lr.solve(lr.costs.sqeuclidean(RNG.normal(size=(200_000, 2))), solver=solver, tau_a=0.99999, tau_b=0.99999)


def test_l2_names_what_it_cannot_do():
    with pytest.raises(ValueError, match="regularization_path"):
        solve(solver=MM(penalty="l2"))
