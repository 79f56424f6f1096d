import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import lrot_sc as lr
from lrot_sc.couplings import LowRankCoupling, chain

sizes = st.integers(1, 9)


def random_plan(n, m, r1, r2, seed=0):
    rng = np.random.default_rng(seed)
    q, r, latent = rng.random((n, r1)), rng.random((m, r2)), rng.random((r1, r2))
    return LowRankCoupling(q, r, latent), (q / q.sum(0)) @ latent @ (r / r.sum(0)).T


@given(sizes, sizes, sizes, sizes)
def test_latent_form_agrees_with_the_matrix(n, m, r1, r2):
    plan, matrix = random_plan(n, m, r1, r2)
    f, g = np.arange(n * 2.0).reshape(n, 2), np.arange(m)
    assert (plan.shape, plan.rank) == ((n, m), min(r1, r2))
    np.testing.assert_allclose(plan.to_dense(), matrix)
    np.testing.assert_allclose(plan.T.to_dense(), matrix.T)
    np.testing.assert_allclose(plan.push(f), matrix.T @ f)
    np.testing.assert_allclose(plan.pull(g), matrix @ g)
    np.testing.assert_allclose(np.concatenate(plan.marginals), np.r_[matrix.sum(1), matrix.sum(0)])


def test_diagonal_form():
    rng = np.random.default_rng(0)
    g = np.array([0.2, 0.8, 0.0])
    q, r = (rng.dirichlet(np.ones(size), 3).T * g for size in (5, 6))
    np.testing.assert_allclose(LowRankCoupling(q, r, g).to_dense(), (q[:, :2] / g[:2]) @ r[:, :2].T)


def test_output_type_follows_the_input():
    plan, matrix = random_plan(4, 5, 2, 2)
    assert isinstance(plan.push(torch.ones(4)), torch.Tensor)
    assert isinstance(plan.push([1, 1, 1, 1]), np.ndarray)
    np.testing.assert_allclose(plan.pull(sp.eye(5, format="csr")), matrix)
    with pytest.raises(ValueError, match="4 rows"):
        plan.push(np.ones(5))


@pytest.mark.parametrize("max_memory", [None, 500])
def test_to_sparse_keeps_the_largest_entries(max_memory):
    plan, matrix = random_plan(23, 17, 3, 4)
    lr.settings.max_memory = max_memory
    expected = np.where(matrix >= np.sort(matrix, 1)[:, [-5]], matrix, 0)
    np.testing.assert_allclose(plan.to_sparse(k=5).toarray(), expected)
    np.testing.assert_allclose(plan.to_sparse(k=100).toarray(), matrix)


def test_to_dense_refuses_at_once():
    plan = LowRankCoupling(np.ones((10**6, 1)), np.ones((10**6, 1)), [1.0])
    with pytest.raises(MemoryError, match=r"1,000,000 x 1,000,000 needs 8,000.0 GB.*to_sparse"):
        plan.to_dense()


def test_chain_agrees_with_the_product():
    plans, matrices = zip(*(random_plan(n, m, 3, 2, seed=n) for n, m in [(5, 6), (6, 7), (7, 4)]), strict=True)
    expected = (matrices[0] / matrices[0].sum(0)) @ (matrices[1] / matrices[1].sum(0)) @ matrices[2]
    joined = chain(*plans)
    np.testing.assert_allclose(joined.to_dense(), expected)
    np.testing.assert_allclose(joined.T.to_dense(), expected.T)
    np.testing.assert_allclose(joined.push(np.arange(5)), expected.T @ np.arange(5))
    np.testing.assert_allclose(joined.pull(np.arange(4)), expected @ np.arange(4))
    with pytest.raises(ValueError, match="Step 1 has 6 targets, but step 2 has 7"):
        chain(plans[0], plans[2])


def test_chain_through_a_cell_with_no_mass_has_no_nan():
    first = LowRankCoupling([[1.0]], [[1.0], [0.0]], [1.0])
    np.testing.assert_allclose(chain(first, LowRankCoupling([[0.5], [0.5]], [[1.0]], [1.0])).to_dense(), [[0.5]])


def test_bad_factors_are_refused():
    with pytest.raises(ValueError, match="negative"):
        LowRankCoupling([[-1.0]], [[1.0]], [1.0])
    with pytest.raises(ValueError, match="`q` has 1 columns"):
        LowRankCoupling([[1.0]], [[1.0]], [1.0, 1.0])
