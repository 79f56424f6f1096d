import math
from itertools import pairwise

import numpy as np
import ot
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lrot_sc as lr


def assert_kkt(plan, cost, a, b, lam, relaxed):
    if relaxed == "target":
        return assert_kkt(plan.T, cost.T, b, a, lam, "source")
    slack = cost / lam + (plan.sum(1) - a)[:, None]
    if relaxed == "both":
        slack = slack + plan.sum(0) - b
    else:
        np.testing.assert_allclose(plan.sum(0), b, atol=1e-10)
        slack = slack - slack.min(0)
    assert plan.min() >= 0
    assert slack.min() > -1e-9
    assert np.abs(plan * slack).max() < 1e-9


@pytest.mark.parametrize("relaxed", ["both", "source", "target"])
@settings(max_examples=40)
@given(
    n=st.integers(1, 8),
    m=st.integers(1, 8),
    levels=st.sampled_from([None, 1, 2, 4]),
    uniform=st.booleans(),
    seed=st.integers(0, 999),
)
def test_every_point_is_optimal_and_the_end_is_exact(relaxed, n, m, levels, uniform, seed):
    rng = np.random.default_rng(seed)
    cost = rng.random((n, m)) if levels is None else rng.integers(levels, size=(n, m)) + float(seed % 2)
    a, b = (np.ones(size) if uniform else rng.integers(3, size=size) + np.eye(size)[0] for size in (n, m))
    a, b = a / a.sum(), b / b.sum()
    path = lr.solvers.regularization_path(lr.costs.dense(cost), a, b, relaxed=relaxed)
    knots = [1e-3, *path.lambdas[path.lambdas > 0], 1e5]
    for lam in [*knots, *(np.sqrt(low * high) for low, high in pairwise(knots))]:
        assert_kkt(path.at(lam).to_dense(), cost, a, b, lam, relaxed)
    end = path.at(math.inf)
    np.testing.assert_allclose(np.concatenate(end.marginals), np.r_[a, b], atol=1e-10)
    assert end.cost == pytest.approx(ot.emd2(a, b, cost), abs=1e-10)


def test_ties_on_a_grid():
    grid = np.indices((6, 6)).reshape(2, -1).T.astype(float)
    cost, a = ot.dist(grid, grid + np.array([1, 0])), np.full(36, 1 / 36)
    path = lr.solvers.regularization_path(lr.costs.sqeuclidean(grid, grid + np.array([1, 0])))
    for lam in (1, 30, 300, 3000):
        assert_kkt(path.at(lam).to_dense(), cost, a, a, lam, "both")
    assert path.at(math.inf).cost == pytest.approx(1)


def test_outliers_enter_last():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(40, 2)), rng.normal(size=(40, 2))
    y[:4] += 12
    path = lr.solvers.regularization_path(lr.costs.sqeuclidean(x, y))
    entries = path.entry_lambdas[1]
    assert entries[:4].min() > entries[4:].max()
    assert path.at(0.99 * entries[:4].min()).marginals[1][:4].max() == 0


def test_bad_input():
    with pytest.raises(ValueError, match="negative cost"):
        lr.solvers.regularization_path(lr.costs.dense([[-1.0, 1.0]]))
    with pytest.raises(ValueError, match="`lam` must be above 0"):
        lr.solvers.regularization_path(lr.costs.dense([[1.0]])).at(0)
    with pytest.raises(MemoryError, match="The path of 1,000,000"):
        lr.solvers.regularization_path(lr.costs.sqeuclidean(np.zeros((10**6, 1))))


@pytest.mark.parametrize("relaxed", ["both", "source"])
@pytest.mark.parametrize("seed", range(3))
def test_a_path_with_large_and_small_trees_side_by_side(relaxed, seed):
    rng = np.random.default_rng(seed)
    cost, a = ot.dist(rng.normal(size=(60, 10)), rng.normal(size=(60, 10)) + 0.5), np.full(60, 1 / 60)
    cost /= cost.max()
    path = lr.solvers.regularization_path(lr.costs.dense(cost), a, a, relaxed=relaxed)
    for lam in np.geomspace(3, 1e4, 25):
        assert_kkt(path.at(lam).to_dense(), cost, a, a, lam, relaxed)
