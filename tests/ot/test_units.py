"""Penalties and exact plans do not depend on the units of the cost."""

import numpy as np
import ot
import pytest
from scipy.spatial.distance import cdist

import lrot_sc as lr
from tests.helpers import distance, time_course


def course(unit, penalty, **options):
    adata = time_course((0, 1), n=30)
    adata.obsm["X_pca"] *= unit
    problem = lr.TemporalProblem(adata).prepare("day", penalty_key="kind", penalties={("a", "a"): penalty})
    return problem.solve(tau_a=1, tau_b=1, **options)


@pytest.mark.parametrize(("scale_cost", "alpha"), [(None, 0), (0.01, 0), (1e9, 0), ("max", 0), (None, 0.5)])
def test_forbidden_transitions_stay_forbidden(scale_cost, alpha):
    problem = course(30, np.inf, scale_cost=scale_cost, alpha=alpha)
    assert problem.cell_transition(0, 1, "kind").loc["a", "a"] < 1e-3


@pytest.mark.parametrize(("unit", "scale_cost"), [(30, None), (1e-3, None), (1, 1e4), (1, "max")])
@pytest.mark.parametrize("penalty", [1.5, 6])
def test_penalties_are_in_mean_costs(unit, scale_cost, penalty):
    assert distance(course(unit, penalty, scale_cost=scale_cost)[0, 1], course(1, penalty)[0, 1]) < 1e-3


@pytest.mark.parametrize("unit", [1e-30, 1e-16, 1e30])
@pytest.mark.parametrize("n_targets", [40, 31])
def test_an_exact_plan_is_optimal_in_any_unit(unit, n_targets):
    rng = np.random.default_rng(0)
    matrix = cdist(rng.normal(size=(40, 3)), rng.normal(size=(n_targets, 3)))
    plan = lr.solve(lr.costs.dense(unit * matrix), refine=True, scale_cost=None)
    assert plan.cost / unit == pytest.approx(ot.emd2([], [], matrix), rel=1e-5)


def test_a_long_side_is_not_solved_exactly():
    rng = np.random.default_rng(0)
    plan = lr.solve(lr.costs.sqeuclidean(rng.normal(size=(4, 2)), rng.normal(size=(6000, 2))), refine=True)
    assert plan.converged
    assert "exactly" not in plan.diagnostics.stop_reason
