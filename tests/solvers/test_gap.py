import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

import lrot_sc as lr
from lrot_sc.solvers._shared.solver import on_step


@settings(max_examples=6, deadline=None, derandomize=True)
@given(st.integers(60, 300), st.integers(3, 20))
def test_the_gap_bounds_the_distance_to_the_optimum(n, width):
    x, y = np.random.default_rng(n).normal(size=(2, n, width)) * 7
    plan = lr.solve(lr.costs.sqeuclidean(x, y), refine=True)
    costs = cdist(x, y, "sqeuclidean")
    excess = 1 - costs[linear_sum_assignment(costs)].mean() / plan.cost
    assert excess - 1e-5 <= plan.diagnostics.gap < excess + 0.03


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
