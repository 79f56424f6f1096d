"""The shared numerical parts, each against a peer."""

from types import SimpleNamespace

import numpy as np
import ot
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.cluster.hierarchy import linkage
from scipy.spatial.distance import cdist
from sklearn.cluster import KMeans
from sklearn.decomposition import PCA

from lrot_sc._utils import neighbors
from lrot_sc._utils.kmeans import fit_centres, squares_to_nearest
from lrot_sc._utils.pca import principal_axes
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.scaling import entropic_plan
from lrot_sc.partition.domains import tree_and_evidence
from tests.simulated_gpu import SimulatedGPU


@given(st.integers(1, 80), st.integers(1, 30), st.integers(1, 12), st.sampled_from([2, 9]))
def test_few_neighbours_are_exact(n, m, k, width):
    x, y = np.split(np.random.default_rng(n).normal(size=(n + m, width)), [n])
    distances, rows = neighbors.nearest(x + 1e6, y + 1e6, k)
    np.testing.assert_allclose(distances, np.sort(cdist(y, x))[:, :k], atol=1e-5)
    np.testing.assert_allclose(np.take_along_axis(cdist(y, x), rows.numpy(), 1), distances, atol=1e-5)


@pytest.mark.parametrize(("width", "recall"), [(2, 1.0), (8, 0.97)])
def test_the_search_by_regions_on_a_device(width, recall, monkeypatch):
    monkeypatch.setattr(neighbors, "_REGION_SIZE", 40)
    x, y = np.split(np.random.default_rng(0).normal(size=(4300, width)).astype("f4"), [4000])
    with SimulatedGPU("cuda"):
        rows = neighbors.nearest(torch.from_numpy(x).to("cuda"), y, 5)[1].cpu().numpy()
    true = cdist(y, x).argsort()[:, :5]
    assert np.mean([len(set(ours) & set(theirs)) for ours, theirs in zip(rows, true, strict=True)]) >= 5 * recall


@pytest.mark.parametrize("count", [10, 300])
def test_centres_scatter_as_little_as_those_of_scikit_learn(count):
    rng = np.random.default_rng(0)
    points = torch.from_numpy(4 * rng.normal(size=(40, 5))[rng.integers(40, size=1500)] + rng.normal(size=(1500, 5)))
    centres = fit_centres(points, torch.ones(1500).double(), count, rng)
    assert squares_to_nearest(points, centres).sum() < 1.25 * KMeans(count, random_state=0).fit(points).inertia_


@pytest.mark.parametrize("width", [20, 400])
@pytest.mark.parametrize("is_sparse", [False, True])
def test_principal_axes_are_those_of_scikit_learn(width, is_sparse):
    rng = np.random.default_rng(0)
    counts = rng.poisson(np.exp(0.3 * rng.normal(size=(300, 6)) @ rng.normal(size=(6, width)) - 1)).astype("f4")
    matrix = SparseMatrix.from_scipy(sp.csr_matrix(counts), "counts") if is_sparse else torch.from_numpy(counts)
    mean, axes, variances = principal_axes(matrix, 5)
    peer = PCA(5, svd_solver="full").fit(counts)
    np.testing.assert_allclose(mean, peer.mean_, rtol=1e-4)
    np.testing.assert_allclose(np.abs(peer.components_ @ axes.numpy()), np.eye(5), atol=2e-3)
    np.testing.assert_allclose(variances, peer.explained_variance_ * 299 / 300, rtol=1e-3)


@given(st.integers(0, 99), st.sampled_from([0.02, 0.5]), st.sampled_from([0.3, np.inf]))
def test_entropic_plans_are_those_of_pot(seed, epsilon, penalty):
    rng = np.random.default_rng(seed)
    cost, a, b = rng.random((9, 7)), rng.dirichlet(np.full(9, 5)), rng.dirichlet(np.full(7, 5))
    weights = torch.from_numpy(a), torch.from_numpy(b)
    found = entropic_plan(torch.from_numpy(cost), weights, epsilon, (penalty, np.inf), tolerance=1e-7, max_iter=5000)[0]
    peer = ot.unbalanced.sinkhorn_unbalanced(a, b, cost, epsilon, (penalty, np.inf), reg_type="kl", numItermax=50_000)
    np.testing.assert_allclose(found.exp(), peer / peer.sum(), atol=1e-4)


@given(st.integers(0, 99), st.integers(2, 12))
def test_pieces_of_a_section_merge_as_in_wards_linkage(seed, count):
    points = torch.from_numpy(np.random.default_rng(seed).normal(size=(count, 3))).float()
    field = SimpleNamespace(explained=lambda members, together: together.sum((1, 2)))
    tree, _ = tree_and_evidence(field, points, torch.arange(count), np.zeros(count))
    expected = linkage(points.double().numpy(), "ward")
    np.testing.assert_array_equal(np.sort(tree[:, :2]), expected[:, :2])
    np.testing.assert_allclose(count / tree[:, 2], expected[:, 2] ** 2 / 2, rtol=1e-4)
