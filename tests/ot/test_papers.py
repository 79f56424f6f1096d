"""The papers' solvers against ott-jax, and against dense transcriptions of the printed algorithms."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist
from scipy.special import kl_div

import lrot_sc as lr
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.solvers import FRLC, LOT

RNG = np.random.default_rng(0)
CENTRES = np.array([[0, 0], [3, 0], [0, 5]])
X, Y = (CENTRES[np.arange(size) % 3] + RNG.normal(size=(size, 2)) for size in (14, 11))
WEIGHTS = RNG.dirichlet([9] * 14), RNG.dirichlet([9] * 11)
C, A, B = (matrix / matrix.mean() for matrix in (cdist(u, v, "sqeuclidean") for u, v in ((X, Y), (X, X), (Y, Y))))

unfinished = pytest.mark.filterwarnings(
    "ignore::lrot_sc.ConvergenceWarning", "ignore::lrot_sc.UninformativePlanWarning"
)


def solve(solver, alpha=0, taus=(1, 1), rank=3, **options):
    costs = {"cost": lr.costs.dense(C), "quadratic": (lr.costs.dense(A), lr.costs.dense(B))}
    marginals = {"a": WEIGHTS[0], "b": WEIGHTS[1], "tau_a": taus[0], "tau_b": taus[1]}
    return lr.solve(**costs, **marginals, alpha=alpha, rank=rank, scale_cost=None, solver=solver, **options)


def objective(plan, alpha, taus):
    energy = np.einsum("ikjl,ij,kl", (A[:, :, None, None] - B) ** 2, plan, plan)
    sides = zip(taus, (plan.sum(1), plan.sum(0)), WEIGHTS, strict=True)
    penalty = sum(tau / (1 - tau) * kl_div(found, weights).sum() for tau, found, weights in sides if tau < 1)
    return (1 - alpha) * (plan.sum() if alpha else 1) * np.vdot(C, plan) + alpha * energy + penalty


def project(kernel, rows, columns, exponents=(1, 1)):
    """Algorithms 2, 3 and 5 of Halmos et al. An exponent of 1 holds that marginal."""
    v = np.ones(len(columns))
    for _ in range(3000):
        u = (rows / (kernel @ v)) ** exponents[0]
        v, before = (columns / (kernel.T @ u)) ** exponents[1], v
        if np.ptp(np.log(v / before)) < 1e-12:
            break
    return u[:, None] * kernel * v


def random_start(rank):
    rng = np.random.default_rng(1)
    g = np.full(rank, 1 / rank)
    return *(project(np.exp(2 * rng.normal(size=(len(weights), rank))), weights, g) for weights in WEIGHTS), g


def ott_plan(start, alpha, taus, gamma, n_steps):
    import jax
    from ott.geometry.geometry import Geometry
    from ott.problems.linear.linear_problem import LinearProblem
    from ott.problems.quadratic.quadratic_problem import QuadraticProblem
    from ott.solvers.linear.sinkhorn_lr import LRSinkhorn
    from ott.solvers.quadratic.gromov_wasserstein_lr import LRGromovWasserstein

    marginals = {"a": WEIGHTS[0], "b": WEIGHTS[1], "tau_a": taus[0], "tau_b": taus[1]}
    steps = {"min_iterations": n_steps, "max_iterations": n_steps, "inner_iterations": n_steps}
    options = {"rank": 3, "gamma": gamma, "gamma_rescale": False, "kwargs_dys": {"tolerance": 1e-6}, **steps}

    def run(c, a, b, start):
        if not alpha:
            return LRSinkhorn(**options)(LinearProblem(Geometry(c), **marginals), start).matrix
        fused = {"geom_xy": Geometry(c), "fused_penalty": (1 - alpha) / alpha} if alpha < 1 else {}
        problem = QuadraticProblem(Geometry(a), Geometry(b), **fused, **marginals, ranks=-1)
        return LRGromovWasserstein(**options)(problem, start).matrix

    arguments = jax.tree.map(np.float32, (C, A, B, start))
    # Optimising the program would take longer than it runs.
    program = jax.jit(run).lower(*arguments).compile({"xla_backend_optimization_level": 0})
    return np.asarray(program(*arguments), "f8")


@unfinished
@pytest.mark.parametrize("taus", [(1, 1), (0.7, 0.9)], ids=["balanced", "unbalanced"])
@pytest.mark.parametrize("alpha", [0, 0.3, 1], ids=["W", "FGW", "GW"])
def test_lot_takes_the_steps_of_ott_jax(alpha, taus):
    """The runs stop halfway, because another step size or gradient could end at the same optimum."""
    pytest.importorskip("ott")
    start = random_start(3)
    expected = ott_plan(start, alpha, taus, gamma=0.5, n_steps=8)
    solver = LOT(init=LowRankCoupling(*start), gamma=0.5, adaptive=False, max_iter=8, inner_tolerance=1e-7)
    plan = solve(solver, alpha, taus)
    assert plan.diagnostics.objective == pytest.approx(objective(expected, alpha, taus), rel=2e-3)
    assert np.abs(plan.to_dense() - expected).sum() < 2e-3
    assert np.abs(expected - start[0] / start[2] @ start[1].T).sum() > 0.05


@unfinished
def test_the_largest_bound_on_g_gives_lot_f():
    """Algorithm 5 of Scetbon et al. (2021), whose g is fixed."""
    q, r, g = start = random_start(3)
    for _ in range(6):
        kernels = q * np.exp(-2 * C @ r / g), r * np.exp(-2 * C.T @ q / g)
        q, r = (ot.sinkhorn(weights, g, -np.log(kernel), 1) for weights, kernel in zip(WEIGHTS, kernels, strict=True))
    options = {"gamma": 2, "adaptive": False, "max_iter": 6, "inner_tolerance": 1e-7}
    plan = solve(LOT(init=LowRankCoupling(*start), min_mass=1 / 3, **options))
    assert np.abs(plan.to_dense() - q / g @ r.T).sum() < 1e-3
    with pytest.raises(ValueError, match="at most 1 / rank"):
        solve(LOT(min_mass=0.34))


@pytest.mark.parametrize("alpha", [0.3, 1])
@pytest.mark.parametrize("tau", [0.1, 0.01])
def test_lots_mass_settles_under_weak_penalties(alpha, tau):
    found = solve(LOT(init="random"), alpha, (tau, tau))
    assert found.diagnostics.dependence > 0.9
    plan = found.to_dense()
    assert objective(plan, alpha, (tau, tau)) < min(objective(c * plan, alpha, (tau, tau)) for c in (0.95, 1.05))


def dense_frlc(alpha, taus, rank, gamma, tau, n_steps):
    """Algorithms 4 and 6 of Halmos et al. (2024). Comments mark the departures that docs/papers.md lists."""

    def gradient(q, r, t):
        plan = q / q.sum(0) @ t @ (r / r.sum(0)).T
        sent, received = (WEIGHTS[side] if taus[side] == 1 else plan.sum(1 - side) for side in (0, 1))
        energy = 2 * (A**2 @ sent)[:, None] + 2 * B**2 @ received - 4 * A @ plan @ B  # keeps the terms in A^2 and B^2
        return (1 - alpha) * (plan.sum() * C + np.vdot(C, plan)) + alpha * energy if alpha else C

    rng = np.random.default_rng(0)
    g_q, g_r = (np.full(size, 1 / size) for size in rank)
    q, r, t = (
        project(np.exp(rng.random((len(rows), len(columns)), "f4").astype("f8")), rows, columns)
        for rows, columns in ((WEIGHTS[0], g_q), (WEIGHTS[1], g_r), (g_q, g_r))
    )
    for _ in range(n_steps):
        cost, x = gradient(q, r, t), t / np.outer(g_q, g_r)
        gradients = [
            cost @ r @ x.T - np.diag((cost @ r @ x.T).T @ q / g_q),
            cost.T @ q @ x - np.diag((r / g_r).T @ cost.T @ q @ x),
        ]
        for side in (0, 1):
            if alpha and taus[side] == 1:  # centres the rows
                gradients[side] -= gradients[side].mean(1, keepdims=True)
        step = gamma / max(np.abs(part).max() for part in gradients)
        moved = []
        for factor, part, weights, outer in zip((q, r), gradients, WEIGHTS, taus, strict=True):
            exponents = outer / (outer + (1 - outer) / step), tau / (tau + 1 / step)
            moved.append(project(factor * np.exp(-step * part), weights, factor.sum(0), exponents))
        q, r = (factor / factor.sum() for factor in moved)  # keeps mass 1
        g_q, g_r = q.sum(0), r.sum(0)
        part = (q / g_q).T @ gradient(q, r, t) @ (r / g_r)
        t = project(t * np.exp(-gamma / np.abs(part).max() * part), g_q, g_r)  # the paper swaps these two
    return q, r, t


@unfinished
@pytest.mark.parametrize(
    ("alpha", "taus", "rank"),
    [
        (0, (1, 1), (3, 3)),
        (0, (1, 1), (4, 2)),
        (0, (0.7, 1), (3, 3)),
        (0, (1, 0.7), (3, 3)),
        (0, (0.7, 0.9), (3, 3)),
        (1, (1, 1), (3, 3)),
        (1, (1, 0.9), (3, 3)),
        (0.3, (1, 1), (4, 3)),
    ],
)
def test_frlc_takes_the_steps_of_the_papers_algorithm(alpha, taus, rank, monkeypatch):
    monkeypatch.setattr("lrot_sc.ot.frlc.CLOSE_ERROR", 1e-9)
    plan = solve(FRLC(gamma=6, inner_penalty=20, max_iter=5, max_inner_iter=1000, tolerance=0), alpha, taus, rank)
    n_steps = plan.diagnostics.history["objective"].argmin() + 1
    assert n_steps >= 4
    for found, expected in zip(
        (plan.q, plan.r, plan.latent), dense_frlc(alpha, taus, rank, 6, 20, n_steps), strict=True
    ):
        np.testing.assert_allclose(found / found.sum(), expected, atol=1e-6)


def test_frlc_from_the_start_of_rank_two_ignores_the_seed():
    first, second = (solve(FRLC(init="rank2"), rank=(4, 3), seed=seed) for seed in (0, 1))
    np.testing.assert_array_equal(first.to_dense(), second.to_dense())
    assert first.cost < 0.5 * WEIGHTS[0] @ C @ WEIGHTS[1]


def test_frlc_with_entropy_leaves_a_sharp_start():
    plan = solve(FRLC(init=solve("auto")), epsilon=0.2)
    assert plan.cost == pytest.approx(plan.diagnostics.history["objective"][-1], rel=0.02)


def test_frlc_shortens_steps_that_swing_under_a_weak_penalty():
    sizes = [40, 30, 20, 10]
    labels = np.repeat(range(4), sizes)
    edges = np.random.default_rng(0).random((100, 100)) < np.where(labels[:, None] == labels, 0.1, 0.005)
    quadratic = lr.costs.heat_kernel(edges), lr.costs.dense(np.eye(4))
    solver = FRLC(max_inner_iter=10)
    plan = lr.solve(quadratic=quadratic, rank=4, tau_b=0.01, scale_cost=None, solver=solver)
    values = plan.diagnostics.history["objective"]
    assert values.max() > 1.2 * values[0]
    assert values.argmin() > values.argmax()
    assert values[-1] == pytest.approx(values.min(), rel=0.005)
