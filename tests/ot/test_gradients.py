"""Every gradient against autograd on the dense, four-index objective."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot import frlc, lot
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import Objective
from lrot_sc.ot.plans import DensePlan, SparsePlan

N, M = 9, 8
STRUCTURES = {
    "sqeuclidean": lambda n, rng: lr.costs.sqeuclidean(rng.normal(size=(n, 2))),
    "asymmetric factors": lambda n, rng: lr.costs.factored(rng.normal(size=(n, 2)), rng.normal(size=(n, 2))),
    "dense": lambda n, rng: lr.costs.dense(rng.random((n, n))),
    "graph": lambda n, rng: lr.costs.graph(sp.random(n, n, density=0.4, random_state=rng)),
    "heat": lambda n, rng: lr.costs.heat_kernel(sp.random(n, n, density=0.4, random_state=rng), t=1),
}
problems = given(
    first=st.sampled_from(list(STRUCTURES)), second=st.sampled_from(list(STRUCTURES)), seed=st.integers(0, 99)
)


def make(first, second, alpha, rng):
    linear = (
        lr.costs.dense(rng.random((N, M)))
        if rng.random() < 0.5
        else lr.costs.cosine(rng.random((N, 3)), rng.random((M, 3)))
    )
    quadratic = STRUCTURES[first](N, rng), STRUCTURES[second](M, rng)
    c, a, b = (torch.from_numpy(cost.to_dense()) for cost in (linear, *quadratic))

    def dense(plan):
        energy = torch.einsum("ikjl,ij,kl", (a[:, :, None, None] - b) ** 2, plan, plan)
        return (1 - alpha) * plan.sum() * (c * plan).sum() + alpha * energy if alpha else (c * plan).sum()

    return Objective(linear if alpha < 1 else None, quadratic if alpha else None, alpha), dense


def assert_gradients(found, value, variables):
    for ours, expected in zip(found, torch.autograd.grad(value, variables), strict=True):
        torch.testing.assert_close(ours, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("alpha", [0, 0.3, 1])
@pytest.mark.parametrize("form", ["rank 2", "rank 6", "dense", "sparse"])
@problems
def test_value_and_gradient_in_the_plan(alpha, form, first, second, seed):
    rng = np.random.default_rng(seed)
    objective, dense = make(first, second, alpha, rng)
    if form.startswith("rank"):
        rank = int(form[-1])
        plan = LowRankPlan(
            *(torch.from_numpy(rng.random(shape)) for shape in ((N, rank), (M, rank + 1), (rank, rank + 1)))
        )
    elif form == "dense":
        plan = DensePlan(torch.from_numpy(rng.random((N, M))))
    else:
        plan = SparsePlan(SparseMatrix.from_scipy(sp.random(N, M, density=0.3, random_state=rng), "plan"))
    matrix = plan.rows(slice(None)).clone().requires_grad_()
    assert float(objective.value(plan)) == pytest.approx(dense(matrix).item(), rel=1e-8)
    assert_gradients([objective.gradient(plan).dense()], dense(matrix), [matrix])


@pytest.mark.parametrize("alpha", [0, 0.3, 1])
@problems
def test_gradients_in_the_diagonal_form(alpha, first, second, seed):
    rng = np.random.default_rng(seed)
    objective, dense = make(first, second, alpha, rng)
    factors = [torch.from_numpy(rng.random(shape) + 0.1) for shape in ((N, 3), (M, 3), 3)]
    found = lot.factor_gradients(objective.gradient(lot._plan(factors)), factors)
    q, r, g = (factor.requires_grad_() for factor in factors)
    assert_gradients(found, dense(q / g @ r.T), factors)


@pytest.mark.parametrize("alpha", [0, 0.3, 1])
@problems
def test_gradients_in_the_latent_form(alpha, first, second, seed):
    rng = np.random.default_rng(seed)
    objective, dense = make(first, second, alpha, rng)
    plan = LowRankPlan(*(torch.from_numpy(rng.random(shape)) for shape in ((N, 3), (M, 4), (3, 4))))
    gradient = objective.gradient(plan)
    found = [*frlc.factor_gradients(gradient, plan), gradient.between(*plan.members)]
    q, r, latent = (factor.clone().requires_grad_() for factor in (plan.q, plan.r, plan.latent))
    assert_gradients(found, dense((q / q.sum(0)) @ latent @ (r / r.sum(0)).T), [q, r, latent])
