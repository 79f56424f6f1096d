import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.linalg import expm
from scipy.sparse.csgraph import laplacian, shortest_path
from scipy.spatial.distance import cdist
from sklearn.datasets import make_swiss_roll
from sklearn.neighbors import kneighbors_graph

import lrot_sc as lr
from tests.helpers import blobs

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(600, 3)), RNG.normal(size=(500, 3)) + 1
DIRECTED = sp.random(40, 40, density=0.1, format="csr", random_state=0)


def relative_error(cost, matrix):
    return np.linalg.norm(cost.to_dense() - matrix) / np.linalg.norm(matrix)


@pytest.mark.parametrize("metric", ["euclidean", "cityblock", "chebyshev", "seuclidean", "mahalanobis"])
def test_a_factored_metric_is_near_the_best_of_its_rank_and_knows_its_error(metric):
    cost, matrix = lr.costs.metric(X, Y, metric=metric, rank=20), cdist(X, Y, metric)
    values = np.linalg.svd(matrix, compute_uv=False)
    error = relative_error(cost, matrix)
    assert error < 2.5 * np.linalg.norm(values[20:]) / np.linalg.norm(values)
    assert cost.error == pytest.approx(error, rel=0.3)
    assert "error about" in repr(cost)


def test_a_metric_reads_few_entries():
    calls = []
    lr.costs.metric(X, Y, metric=lambda u, v: calls.append(0) or abs(u - v).sum(), rank=2)
    assert len(calls) < 256**2 + 40 * (600 + 500)


def test_a_metric_on_one_set_is_symmetric_and_small_ones_are_exact():
    matrix = lr.costs.euclidean(X, rank=15).to_dense()
    np.testing.assert_allclose(matrix, matrix.T, atol=1e-8)
    assert relative_error(lr.costs.euclidean(X, Y), cdist(X, Y)) < 1e-7


def test_the_error_reaches_the_diagnostics():
    cost = lr.costs.euclidean(X, Y, rank=10)
    assert lr.solve(cost, rank=5).diagnostics.cost_error == cost.error > 0


def test_geodesics_exact_and_from_landmarks():
    points = make_swiss_roll(900, random_state=0)[0]
    matrix = shortest_path(kneighbors_graph(points, 8, mode="distance"), directed=False)
    assert relative_error(lr.costs.geodesic(points, n_neighbors=8), matrix) < 1e-6
    assert relative_error(lr.costs.geodesic(points[:400], points[400:], n_neighbors=8), matrix[:400, 400:]) < 1e-6
    cost = lr.costs.geodesic(points, n_neighbors=8, n_landmarks=80)
    assert relative_error(cost, matrix) < 0.04
    assert cost.error == pytest.approx(relative_error(cost, matrix), rel=0.5)


def test_geodesics_with_duplicates_and_separate_parts():
    matrix = lr.costs.geodesic([[0.0], [0.0], [1.0], [50.0], [51.0], [53.0]], n_neighbors=2).to_dense()
    np.testing.assert_allclose(matrix[0], [0, 0, 1, 3, 3, 3], atol=1e-6)


@pytest.mark.parametrize("t", [0.1, 10, 200])
def test_heat_kernel(t):
    adjacency = sp.block_diag([DIRECTED - sp.diags(DIRECTED.diagonal()), sp.csr_matrix((1, 1))])
    expected = expm(-t * laplacian((adjacency + adjacency.T).toarray(), normed=True))
    np.testing.assert_allclose(lr.costs.heat_kernel(adjacency, t=t).to_dense(), expected, atol=1e-7)


@pytest.mark.parametrize(
    "cost",
    [
        lr.costs.graph(DIRECTED),
        lr.costs.heat_kernel(DIRECTED),
        lr.costs.sqeuclidean(X[:40], Y[:40]),
        lr.costs.dense(cdist(X[:40], Y[:40])),
    ],
)
def test_squares_entries_and_parts(cost):
    matrix, masses, picks = cost.to_dense(), torch.linspace(0, 1, 40, dtype=torch.float64), torch.tensor([7, 3, 7, 20])
    np.testing.assert_allclose(cost.scaled(2).apply_squared(masses), 4 * matrix**2 @ masses.numpy(), atol=1e-9)
    np.testing.assert_allclose(cost.T.entries(picks, picks.flip(0)), matrix[picks.flip(0), picks], atol=1e-9)
    np.testing.assert_allclose(cost.take(picks, slice(5, 9)).to_dense(), matrix[picks][:, 5:9], atol=1e-9)


def test_the_square_of_a_large_heat_kernel_is_estimated():
    ring = sp.diags([1.0], [1], shape=(3000, 3000))
    cost = lr.costs.heat_kernel(ring, t=5)
    estimate = cost.apply_squared(torch.ones(3000, dtype=torch.float64)).numpy()
    assert estimate[100:-100].mean() == pytest.approx(np.square(cost @ np.eye(3000)[1500]).sum(), rel=0.03)


@pytest.mark.parametrize(
    ("matrix", "message"), [(-DIRECTED, "negative"), (DIRECTED[:5], "square"), (DIRECTED * np.nan, "NaN")]
)
def test_bad_graphs_are_refused(matrix, message):
    with pytest.raises(ValueError, match=message):
        lr.costs.graph(matrix)


class Product(lr.costs.Cost):
    """A user's cost, with the three members that it must have."""

    def __init__(self, matrix):
        self.matrix = matrix

    @property
    def shape(self):
        return tuple(self.matrix.shape)

    @property
    def T(self):
        return Product(self.matrix.T)

    def apply(self, values):
        return self.matrix.to(values) @ values


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"refine": True},
        {"tau_a": 0.5, "scale_cost": "max"},
        {"solver": "lot"},
        {"solver": "sinkhorn"},
        {"alpha": 0.5},
    ],
)
def test_a_users_own_cost_is_solved_as_the_dense_one(options):
    x, y = blobs(45)[0], blobs(36, 1)[0]
    matrices = [torch.cdist(*map(torch.from_numpy, ends)).float() for ends in ((x, y), (x, x), (y, y))]
    ours, dense = (
        lr.solve(make(matrices[0]), quadratic=tuple(map(make, matrices[1:])), rank=3, **{"alpha": 0} | options)
        for make in (Product, lr.costs.dense)
    )
    assert ours.cost == pytest.approx(dense.cost, rel=1e-3)
    np.testing.assert_allclose(Product(matrices[0]) @ y, matrices[0].numpy() @ y, rtol=1e-6)
