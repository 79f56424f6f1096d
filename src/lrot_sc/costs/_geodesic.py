"""Distances along the data's own manifold."""

from functools import partial
from typing import Literal

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from lrot_sc._core.arrays import Array, ArrayLike
from lrot_sc._core.checks import check_integer
from lrot_sc._core.memory import blocks
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.costs._base import ALL, EXACT_COLUMNS, Cost
from lrot_sc.costs._dense import DenseCost
from lrot_sc.costs._factored import FactoredCost, matching_matrices
from lrot_sc.costs._metric import with_error
from lrot_sc.numerics.neighbors import neighbor_graph

AUTO_LANDMARKS = 128
_CHECKED_ROWS = 8


def geodesic(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    n_neighbors: int = 15,
    weighted: bool = True,
    n_landmarks: int | Literal["auto"] = "auto",
    seed: int = 0,
) -> Cost:
    """Return the shortest paths in the graph of nearest neighbours of all the points.

    Points that no path joins are as far apart as the longest path found. With landmarks, the result's ``error``
    estimates how far it is from the shortest paths.

    Parameters
    ----------
    x
        n x d points.
    y
        m x d points. By default `x` again.
    n_neighbors
        How many neighbours each point is joined to.
    weighted
        Whether an edge counts its Euclidean length, or 1.
    n_landmarks
        Paths are found from this many points, and the rest is interpolated (Nystrom). ``"auto"`` finds all paths up
        to 2,500 x 2,500, and is 128 beyond.
    seed
        Decides the landmarks.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.geodesic(x, n_neighbors=10).shape
    """
    first, second = matching_matrices(x, y)
    points = first if y is None else torch.cat([first, second])
    graph = neighbor_graph(points, check_integer("n_neighbors", n_neighbors, at_least=1))
    if not weighted:
        graph.data[:] = 1
    # scipy's search is the faster one on the CPU.
    search = _paths if weighted or first.is_cpu else partial(_hops, first.device)
    n = len(first)
    targets = slice(len(points) - len(second), None)
    count = AUTO_LANDMARKS if n_landmarks == "auto" else check_integer("n_landmarks", n_landmarks, at_least=2)
    if count >= len(points) or (n_landmarks == "auto" and n * len(second) <= EXACT_COLUMNS**2):
        return DenseCost(search(graph, np.arange(n), targets).to(first))

    rng = np.random.default_rng(seed)
    landmarks = rng.choice(len(points), count, replace=False)
    checked = rng.choice(n, _CHECKED_ROWS)
    paths = search(graph, np.r_[landmarks, checked], ALL).cpu()
    values, vectors = torch.linalg.eigh(paths[:count, landmarks].double())
    # The small eigenvalues are the graph's noise, which their inverse would blow up.
    kept = values.abs() > max(values.abs().median(), 1e-9 * values.abs().max())
    features = paths[:count].T @ (vectors[:, kept] / values[kept].abs().sqrt()).float()
    if not kept.any():
        features = features.new_zeros(len(points), 1)
        values = values[:1]
        kept = kept.new_ones(1)
    cost = FactoredCost.from_product(features[:n], features[targets] * values[kept].sign().float())
    part = cost.take(torch.from_numpy(checked), ALL)
    return with_error(cost, part, paths[count:, targets]).to(first.device, first.dtype)


def _paths(graph: sp.csr_matrix, sources: Array, targets: slice) -> Tensor:
    parts = blocks(len(sources), 8 * graph.shape[0])
    lengths = np.concatenate([dijkstra(graph, indices=sources[part])[:, targets].astype(np.float32) for part in parts])
    unreachable = np.isinf(lengths)
    lengths[unreachable] = lengths.max(initial=0, where=~unreachable) or 1
    return torch.from_numpy(lengths)


def _hops(device: torch.device, graph: sp.csr_matrix, sources: Array, targets: slice) -> Tensor:
    """Count the edges of the shortest paths, by a breadth-first search from all sources at once."""
    edges = SparseMatrix.from_scipy(graph, "graph").to(device, torch.float32)
    reached = (torch.arange(graph.shape[0])[:, None] == torch.from_numpy(sources)).to(device)
    hops = torch.zeros_like(reached, dtype=torch.float32)
    while ((further := (edges @ reached.float() > 0) | reached) != reached).any():
        hops += ~reached
        reached = further
    hops, reached = hops[targets].T, reached[targets].T
    return torch.where(reached, hops, (hops * reached).max().clamp(min=1))
