"""The shares of a target's partners, against general solvers of the same objectives."""

import numpy as np
import ot
import pytest
import torch
from scipy.optimize import LinearConstraint, minimize

from lrot_sc.mapping.matching import MatchingParameters, partner_shares


def solve(**parameters):
    """Return the sources, the targets, the weights, the costs over epsilon, and the solution with dense shares."""
    rng = np.random.default_rng(0)
    x, y, a = rng.normal(size=(15, 4)) / 2, rng.normal(0.5, 1, (6, 4)) / 2, rng.dirichlet(np.full(15, 5))
    costs = ot.dist(y, x)
    ordered, partners = torch.from_numpy(costs).sort()
    found = partner_shares(ordered, partners, *map(torch.from_numpy, (x, y, a)), MatchingParameters(**parameters))
    dense = torch.zeros_like(ordered).scatter_(1, partners, found.shares).numpy()
    return x, y, a, 2 * costs / np.ptp(costs, axis=1, keepdims=True), found._replace(shares=dense)


def objective(p, costs, a, offsets, centring):
    """Return the value and the gradient."""
    mean, logs = p @ offsets, np.log(np.maximum(p, 1e-300) / a)
    return p @ (costs + logs) + centring / 2 * mean @ mean, costs + logs + 1 + centring * offsets @ mean


@pytest.mark.parametrize("centring", [5, 120])
def test_shares_reach_the_minimum_and_the_gap_bounds_their_error(centring, monkeypatch):
    x, y, a, costs, found = solve(centring=centring)
    assert found.stop().converged
    monkeypatch.setattr("lrot_sc.mapping.matching._GAP_TOLERANCE", 1e-10)
    precise = solve(centring=centring)[-1].shares
    simplex = {"bounds": [(1e-9, 1)] * len(a), "constraints": LinearConstraint(np.ones(len(a)), 1, 1)}
    for row, target in enumerate(y):
        terms = costs[row], a, x - target, centring
        best = minimize(objective, a, terms, "SLSQP", jac=True, tol=1e-10, options={"maxiter": 500}, **simplex)
        assert objective(found.shares[row], *terms)[0] - best.fun <= found.duality_gap + 1e-6
        np.testing.assert_allclose(precise[row], best.x, atol=1e-3)


@pytest.mark.parametrize("balance", [0.5, 0.8])
def test_the_relaxed_marginal_is_that_of_unbalanced_sinkhorn(balance):
    _, y, a, costs, found = solve(balance=balance)
    b = np.full(len(y), 1 / len(y))
    plan = ot.unbalanced.sinkhorn_unbalanced(b, a, costs, 1, (np.inf, balance / (1 - balance)), reg_type="kl")
    assert found.stop().converged
    assert np.abs(found.shares / len(y) - plan).sum() < 0.01
    assert np.abs(solve()[-1].shares / len(y) - plan).sum() > 0.05
