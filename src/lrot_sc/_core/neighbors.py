"""Nearest neighbours on the host."""

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array
from lrot_sc._core.compiled import calling_numba
from lrot_sc._core.limits import usable_cores
from lrot_sc._core.thread_limits import limited_threads

_EXACT_POINTS = 50_000
_TREE_DIMENSIONS = 6


def nearest(points: Array, queries: Array, k: int, seed: int = 0) -> tuple[Array, Array]:
    """Return the distances to each query's `k` nearest points, and their rows.

    The search is exact in few dimensions or for few points, and approximate otherwise.
    """
    k = min(k, len(points))
    if points.shape[1] <= _TREE_DIMENSIONS:
        from scipy.spatial import KDTree

        return KDTree(points).query(queries, list(range(1, k + 1)), workers=usable_cores())
    same = queries is points
    origin = points.mean(0)
    points, queries = points - origin, queries - origin
    if len(points) * len(queries) <= _EXACT_POINTS**2:
        from sklearn.neighbors import NearestNeighbors

        # After the import, which loads an OpenMP of its own.
        with limited_threads():
            return NearestNeighbors(n_neighbors=k, algorithm="brute").fit(points).kneighbors(queries)
    with calling_numba():
        from pynndescent import NNDescent

        index = NNDescent(points, n_neighbors=max(k, 15), random_state=seed)
        rows, distances = index.neighbor_graph if same else index.query(queries, k)
    return distances[:, :k], rows[:, :k]


def neighbor_graph(points: Array, n_neighbors: int, seed: int = 0) -> sp.csr_matrix:
    """Return the symmetric graph of nearest neighbours, with distances as weights and no loops."""
    distances, columns = nearest(points, points, n_neighbors + 1, seed)
    rows = np.broadcast_to(np.arange(len(points))[:, None], columns.shape)
    edges = (rows != columns) & (columns >= 0)
    # A weight of 0 would mean no edge between duplicate points.
    lengths = np.maximum(distances[edges].astype(np.float64), 1e-12 * (distances[edges].max(initial=0) or 1))
    graph = sp.csr_matrix((lengths, (rows[edges], columns[edges])), shape=(len(points),) * 2)
    return graph.maximum(graph.T)
