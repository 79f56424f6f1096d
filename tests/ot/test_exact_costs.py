import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

import lrot_sc as lr

KINDS = {
    "sqeuclidean": lambda x, y: (lr.costs.sqeuclidean(x, y), cdist(x, y, "sqeuclidean")),
    "cosine": lambda x, y: (lr.costs.cosine(x, y), cdist(x, y, "cosine")),
    "factored": lambda x, y: (lr.costs.factored(x, y), x @ y.T),
    "dense": lambda x, y: (lr.costs.dense(cdist(x, y)), cdist(x, y)),
}


@pytest.mark.parametrize("kind", KINDS)
@given(n=st.integers(1, 12), m=st.integers(1, 12), d=st.integers(1, 5), seed=st.integers(0, 99))
def test_operator_agrees_with_the_matrix(kind, n, m, d, seed):
    rng = np.random.default_rng(seed)
    cost, matrix = KINDS[kind](rng.normal(size=(n, d)) + 3, rng.normal(size=(m, d)))
    right, left = rng.normal(size=(m, 3)), rng.normal(size=n)
    rows, columns = rng.integers(n, size=7), rng.integers(m, size=7)
    np.testing.assert_allclose(cost.to_dense(), matrix, atol=1e-10)
    np.testing.assert_allclose(cost @ right, matrix @ right, atol=1e-9)
    np.testing.assert_allclose(cost.T @ left, matrix.T @ left, atol=1e-9)
    np.testing.assert_allclose(cost.entries(rows, columns), matrix[rows, columns], atol=1e-10)


def test_float32_far_from_the_origin_keeps_its_digits():
    x = (np.random.default_rng(0).normal(size=(50, 3)) + 1e6).astype("f4")
    np.testing.assert_allclose(lr.costs.sqeuclidean(x).to_dense(), cdist(x, x, "sqeuclidean"), atol=1e-4)


@pytest.mark.parametrize(
    "form", [torch.tensor, pd.DataFrame, sp.csr_matrix, np.ndarray.tolist, lambda x: x[::-1].copy()[::-1]]
)
def test_any_array_form_is_read(form):
    x = np.arange(12).reshape(4, 3)
    np.testing.assert_allclose(lr.costs.sqeuclidean(form(x)).to_dense(), cdist(x, x, "sqeuclidean"), atol=1e-9)


def test_a_zero_row_is_at_cosine_distance_one():
    np.testing.assert_allclose(lr.costs.cosine([[0.0, 0.0], [1.0, 0.0]]).to_dense(), [[1, 1], [1, 0]], atol=1e-12)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [
        ([[1, 2], [np.nan, 1]], None, "`x` has a NaN.*row 1"),
        ([[1, 2]], [[0, 0], [1, 1], [np.inf, 1]], "`y` has a NaN.*row 2"),
        ([[1, 2]], [[1, 2, 3]], "2 columns and `y` has 3"),
        (np.zeros((0, 2)), None, "at least one row"),
        ([["a"]], None, "real numbers"),
    ],
)
def test_bad_points_are_named(x, y, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lr.costs.sqeuclidean(x, y)
