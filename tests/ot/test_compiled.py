"""The compiled loops agree with the torch path, and small solves do without them."""

import math
import subprocess
import sys
from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist
from scipy.special import logsumexp, softmax

import lrot_sc as lr
from lrot_sc._utils import sparse
from lrot_sc._utils.threads import parallel_map
from lrot_sc.ot.auto import cells
from lrot_sc.ot.factored_costs import on_pattern
from lrot_sc.ot.refine import pricing
from lrot_sc.ot.refine.duals import _log_sums_by_group
from lrot_sc.time import costs as _tree
from lrot_sc.time.trees import read_tree
from tests.helpers import blobs


@pytest.fixture(autouse=True)
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.mark.parametrize("penalty", [math.inf, 0.5])
@pytest.mark.parametrize("has_slopes", [True, False])
def test_a_pass_in_many_tiles_equals_a_dense_softmax(penalty, has_slopes, monkeypatch):
    rng = np.random.default_rng(0)
    features, offset = torch.from_numpy(rng.normal(size=(3001, 7))).float(), torch.from_numpy(rng.random(3001)).float()
    weights = torch.from_numpy(rng.integers(3, size=3001)).float()
    side = cells.Cells(features, offset, weights / weights.sum(), penalty)
    arguments = rng.normal(size=(7, 7)) if has_slopes else None, rng.normal(size=7), 0.2
    expected = side.assign(*arguments, keep=True)
    monkeypatch.setattr(cells, "TILE_BYTES", 2000)
    found = side.assign(*arguments)
    for name in ("mass", "means", "offset", "curvature", "dual_value", "divergence", "log_total"):
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-3, atol=1e-5, err_msg=name)
    slopes, potential, temperature = arguments
    logits = (potential - (features.numpy() @ slopes.T if has_slopes else features.numpy())) / temperature
    masses = weights.numpy() * np.exp((temperature * logsumexp(logits, 1) - offset.numpy()) / penalty)
    dense = softmax(logits, 1) * (masses / masses.sum())[:, None]
    np.testing.assert_allclose(found.factor(), dense, rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize("price", [pricing._price_compiled, pricing._price_in_torch])
@settings(max_examples=15)
@given(n=st.integers(1, 300), m=st.integers(1, 300), duplicates=st.booleans())
def test_pricing_finds_each_cells_cheapest_pairs(price, n, m, duplicates):
    rng = np.random.default_rng(n + m)
    x, y = (rng.normal(size=(size, 3)).astype("f4") for size in (n, m))
    duals = [torch.from_numpy(rng.random(size, "f4") * (not duplicates)) for size in (n, m)]
    y = y.round() if duplicates else y
    block = torch.arange(n), torch.arange(m)
    with mock.patch.object(pricing, "BLOCK_BYTES", 1000):
        keys, _ = price(lr.costs.sqeuclidean(x, y), duals, [block], 4)
    reduced = cdist(x, y, "sqeuclidean") - duals[0].numpy()[:, None] - duals[1].numpy()
    for found, matrix in zip(keys, (reduced, reduced.T), strict=True):
        assert len(found.unique()) == len(found)
        values = reduced.ravel()[found].reshape(len(matrix), -1)
        np.testing.assert_allclose(values, np.sort(matrix)[:, :4], atol=1e-4)


def test_loops_over_a_sparse_matrix(monkeypatch):
    given = sp.random(200, 90, density=0.05, format="csr", dtype="f4", random_state=0)
    matrix = sparse.SparseMatrix.from_scipy(given, "matrix")
    by_row, by_column, groups = torch.rand(200), torch.rand(90), torch.arange(90) % 4
    cost = lr.costs.sqeuclidean(torch.rand(200, 5), torch.rand(90, 5))

    def results():
        logs = _log_sums_by_group(matrix, groups, 4)
        on_entries = matrix.plus(by_row, by_column).values, on_pattern(cost, matrix.pattern).values
        return matrix @ by_column, matrix.row_maxima(), logs, *on_entries

    expected = results()
    monkeypatch.setattr(sparse, "SPARSE_ENTRIES", 0)
    monkeypatch.setattr(sparse, "BLOCK_BYTES", 800)
    assert matrix.pattern.uses_compiled_loops(matrix.values)
    for found, wanted in zip(results(), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-5)
    np.testing.assert_array_equal(matrix.T.to_scipy().toarray(), given.T.toarray())


def test_tree_distances(monkeypatch):
    adata = lr.datasets.simulate_lineage(40)
    tree = read_tree(adata.uns["tree"])
    cost = _tree.TreeCost.of(np.array(tree.parents), np.array(tree.lengths), tree.nodes_of(adata.obs_names))
    values = torch.rand(adata.n_obs, 37)
    expected = cost.apply(values)
    monkeypatch.setattr(_tree, "SPARSE_ENTRIES", 0)
    np.testing.assert_allclose(cost.apply(values), expected, rtol=1e-5)


def test_a_whole_refinement(monkeypatch):
    cost = lr.costs.sqeuclidean(blobs(500)[0], blobs(430, seed=1, shift=0.5)[0])
    expected = lr.solve(cost, rank=10, refine=True)
    for module, name in ((sparse, "SPARSE_ENTRIES"), (pricing, "DENSE_ENTRIES")):
        monkeypatch.setattr(module, name, 0)
    lr.settings.n_threads = 2
    assert lr.solve(cost, rank=10, refine=True).cost == pytest.approx(expected.cost, rel=2e-3)


def test_threads_keep_the_order_and_leave_torchs_setting_alone():
    assert parallel_map(lambda share: (share, torch.get_num_threads()), range(9)) == [(share, 1) for share in range(9)]
    assert torch.get_num_threads() == 2
    with pytest.raises(ZeroDivisionError):
        parallel_map(lambda share: 1 / share, range(9))


def test_a_small_solve_waits_for_no_compiler():
    solve = "lr.solve(lr.costs.sqeuclidean(*np.random.default_rng(0).random((2, 1500, 5))), refine=True)"
    code = f"import sys, numpy as np, lrot_sc as lr; {solve}; print('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "False"
