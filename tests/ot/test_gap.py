import math

import numpy as np
import ot
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

import lrot_sc as lr
from lrot_sc._utils.settings import on_step
from lrot_sc.ot.refine import layout


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(60, 300), st.integers(3, 20))
def test_the_gap_bounds_the_distance_to_the_optimum(n, width):
    x, y = np.random.default_rng(n).normal(size=(2, n, width)) * 7
    plan = lr.solve(lr.costs.sqeuclidean(x, y), rank=30, refine=True)
    excess = 1 - ot.emd2([], [], cdist(x, y, "sqeuclidean")) / plan.cost
    assert excess - 1e-5 <= plan.diagnostics.gap <= 5e-4
    assert "estimate" not in plan.diagnostics.stop_reason


def test_many_copies_of_few_cells_reach_the_optimum():
    rng = np.random.default_rng(0)
    x, y = (rng.choice(3, size=(400, 2), p=shares).astype(float) for shares in ([0.7, 0.2, 0.1], [0.2, 0.3, 0.5]))
    plan = lr.solve(lr.costs.sqeuclidean(x, y), rank=30, refine=True)
    assert plan.converged
    assert plan.cost == pytest.approx(ot.emd2([], [], cdist(x, y, "sqeuclidean")), rel=5e-4)


def test_after_pricing_in_blocks_the_gap_is_called_an_estimate(monkeypatch):
    monkeypatch.setattr(layout, "MAX_PRICED_PAIRS", 1000)
    monkeypatch.setattr(layout, "_MIN_BLOCK", 10)
    x, y = np.random.default_rng(0).normal(size=(2, 900, 10))
    plan = lr.solve(lr.costs.sqeuclidean(x, y), rank=30, refine=True)
    excess = 1 - ot.emd2([], [], cdist(x, y, "sqeuclidean")) / plan.cost
    assert 0 < excess <= plan.diagnostics.gap < excess + 0.1
    assert "the gap is an estimate" in plan.diagnostics.stop_reason


@settings(max_examples=10)
@given(st.integers(2, 25), st.integers(2, 25), st.booleans())
def test_few_cells_are_solved_exactly(n, m, one_to_one):
    rng = np.random.default_rng(n * m)
    m = n if one_to_one else m
    matrix = rng.normal(size=(n, m))
    a, b = (np.ones(size) if one_to_one else rng.integers(3, size=size) + (np.arange(size) < 2) for size in (n, m))
    a, b = a / a.sum(), b / b.sum()
    plan = lr.solve(lr.costs.dense(matrix), a=a, b=b, refine=True)
    sums = np.r_[np.kron(np.eye(n), np.ones(m)), np.kron(np.ones(n), np.eye(m))]
    assert plan.cost == pytest.approx(linprog(matrix.ravel(), A_eq=sums, b_eq=np.r_[a, b]).fun, abs=1e-5)
    np.testing.assert_allclose(sums @ plan.to_dense().ravel(), np.r_[a, b], atol=1e-6)
    assert plan.diagnostics.gap < 1e-6


@pytest.mark.parametrize("options", [{}, {"refine": True, "tau_a": 0.5}])
def test_other_plans_have_no_gap(options):
    x, y = np.random.default_rng(0).normal(size=(2, 60, 3))
    assert math.isnan(lr.solve(lr.costs.sqeuclidean(x, y), rank=5, **options).diagnostics.gap)


@pytest.mark.parametrize(("asked", "used"), [(None, 1), (2, 2)])
def test_threads_are_set_for_the_solve_alone(asked, used):
    x, y = np.random.default_rng(0).normal(size=(2, 60, 3))
    before, seen = torch.get_num_threads(), set()
    lr.settings.n_threads = asked
    token = on_step.set(lambda: seen.add(torch.get_num_threads()))
    torch.set_num_threads(3)
    try:
        lr.solve(lr.costs.sqeuclidean(x, y), rank=5)
        assert (seen, torch.get_num_threads()) == ({used}, 3)
    finally:
        torch.set_num_threads(before)
        on_step.reset(token)
