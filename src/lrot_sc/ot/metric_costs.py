"""Low-rank approximations of distance matrices: any metric of scipy, and shortest paths between neighbours."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.csgraph import dijkstra
from torch import Tensor

from lrot_sc._utils.arrays import Array, ArrayLike
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.docstrings import POINTS, documented
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.neighbors import neighbor_graph
from lrot_sc._utils.validation import check_integer
from lrot_sc.ot.cost import ALL, EXACT_COLUMNS, Cost, DenseCost, Index
from lrot_sc.ot.factored_costs import FactoredCost, cosine, matching_matrices, sqeuclidean

# Computes the block of distances between some sources and some targets.
Distances = Callable[[Index, Index], Tensor]

_AUTO_RANK = 64
AUTO_LANDMARKS = 128
# Rows that are sampled for each column of a factor. The regression samples twice as many columns.
_OVERSAMPLING = 6
# A metric's error is measured on a square block of this size, and that of shortest paths on this many whole rows.
_ERROR_BLOCK_SIZE = 256
_ERROR_ROWS = 8


@documented(POINTS)
def euclidean(x: ArrayLike, y: ArrayLike | None = None, *, rank: int | Literal["auto"] = "auto", seed: int = 0) -> Cost:
    """Return the Euclidean distances between the rows of `x` and `y`. See :func:`metric`.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.euclidean(x, y, rank=20).error
    """
    return metric(x, y, metric="euclidean", rank=rank, seed=seed)


@documented(POINTS)
def metric(
    x: ArrayLike,
    y: ArrayLike | None = None,
    *,
    metric: str | Callable[[Any, Any], float],
    rank: int | Literal["auto"] = "auto",
    seed: int = 0,
) -> Cost:
    """Return the distances between the rows of `x` and `y`, factored in linear time (Indyk et al. 2019).

    The result's ``error`` estimates how far the factors are from the distances.

    Parameters
    ----------
    metric
        Anything that :func:`scipy.spatial.distance.cdist` takes.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.metric(x, y, metric="cityblock").shape
    """
    first, second = matching_matrices(x, y)
    distances = _distance_function(first, second, metric)
    shape = (len(first), len(second))
    width = _AUTO_RANK if rank == "auto" else check_integer("rank", rank, at_least=1)
    if width >= min(shape) or (rank == "auto" and shape[0] * shape[1] <= EXACT_COLUMNS**2):
        return DenseCost(distances(ALL, ALL).to(first))
    rng = np.random.default_rng(seed)
    basis = _row_space(distances, shape, width, rng)
    left = _fit_rows(distances, shape[0], basis, rng)
    if y is None:
        middle = basis.T @ left
        left = basis @ ((middle + middle.T) / 2)
    cost = FactoredCost.from_product(left, basis)
    rows, columns = (torch.from_numpy(rng.choice(size, min(size, _ERROR_BLOCK_SIZE), replace=False)) for size in shape)
    return _with_error(cost, cost.take(rows, columns), distances(rows, columns)).to(first.device, first.dtype)


def _with_error(cost: FactoredCost, part: FactoredCost, exact: Tensor) -> FactoredCost:
    """Return `cost` with its relative error, measured on a part of it."""
    return replace(cost, error=float((part.dense() - exact).norm() / exact.norm().clamp(min=1e-30)))


def _distance_function(x: Tensor, y: Tensor, metric: str | Callable[[Any, Any], float]) -> Distances:
    """Return the function that computes a block of distances, on the host."""
    from scipy.spatial.distance import cdist

    dtype = x.dtype
    x = x.cpu()
    y = y.cpu()
    origin = x[0].double()
    options = {}
    # scipy would estimate these anew from each block.
    if metric == "seuclidean":
        options["V"] = torch.cat([x, y]).double().var(0).numpy()
    elif metric == "mahalanobis":
        options["VI"] = torch.linalg.pinv(torch.atleast_2d(torch.cat([x, y]).double().T.cov())).numpy()

    def distances(rows: Index, columns: Index) -> Tensor:
        if metric == "euclidean":
            return torch.cdist(x[rows] - origin, y[columns] - origin).to(dtype)
        block = torch.from_numpy(cdist(x[rows].numpy(), y[columns].numpy(), metric, **options))
        if not torch.isfinite(block).all():
            raise ValueError(f"The metric {metric!r} is NaN or infinite for some of these points.")
        return block.to(dtype)

    return distances


def _row_space(distances: Distances, shape: tuple[int, int], width: int, rng: np.random.Generator) -> Tensor:
    """Return an orthonormal m x width basis for the rows, from rows drawn by a bound on their norms."""
    i, j = (int(rng.integers(size)) for size in shape)
    to_anchor = distances(ALL, slice(j, j + 1))[:, 0].double()
    from_anchor = distances(slice(i, i + 1), ALL)[0].double()
    rows, scales = _importance_sample(
        to_anchor**2 + from_anchor[j] ** 2 + (from_anchor**2).mean(), _OVERSAMPLING * width, rng
    )
    parts = blocks(shape[1], 24 * len(rows))
    gram = torch.zeros(len(rows), len(rows), dtype=torch.float64, device=CPU)
    for part in parts:
        block = distances(rows, part) * scales[:, None]
        gram += block @ block.T
    mixing = torch.linalg.eigh(gram).eigenvectors[:, -width:] * scales[:, None]
    mixing = (mixing / (gram.trace().sqrt() + 1e-300)).to(distances(slice(1), slice(1)).dtype)
    return torch.linalg.qr(torch.cat([distances(rows, part).T @ mixing for part in parts])).Q


def _fit_rows(distances: Distances, n: int, basis: Tensor, rng: np.random.Generator) -> Tensor:
    """Fit every row in the basis by least squares, on columns drawn by their leverage."""
    leverage = basis.square().sum(1).double()
    columns, scales = _importance_sample(leverage + leverage.mean(), 2 * _OVERSAMPLING * basis.shape[1], rng)
    fit = (torch.linalg.pinv(basis[columns] * scales[:, None]) * scales).T.to(basis)
    return torch.cat([distances(part, columns) @ fit for part in blocks(n, 24 * len(columns))])


def _importance_sample(scores: Tensor, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Draw indices in proportion to their scores. Return the distinct ones, and scales that make squares unbiased."""
    probabilities = (scores + 1e-300).numpy()
    probabilities /= probabilities.sum()
    picks, repeats = np.unique(rng.choice(len(probabilities), count, p=probabilities), return_counts=True)
    return torch.from_numpy(picks), torch.from_numpy(np.sqrt(repeats / (count * probabilities[picks])))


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
    targets = np.arange(len(points) - len(second), len(points))
    return path_cost(graph, len(first), targets, n_landmarks, seed).to(first.device, first.dtype)


def path_cost(
    graph: sp.csr_matrix,
    n: int,
    targets: Array,
    n_landmarks: int | Literal["auto"] = "auto",
    seed: int = 0,
) -> Cost:
    """Return the shortest paths from a graph's first `n` nodes to the `targets`, as :func:`geodesic` describes."""
    n_nodes = graph.shape[0]
    count = AUTO_LANDMARKS if n_landmarks == "auto" else check_integer("n_landmarks", n_landmarks, at_least=2)
    if count >= n_nodes or (n_landmarks == "auto" and n * len(targets) <= EXACT_COLUMNS**2):
        return DenseCost(_path_lengths(graph, np.arange(n), targets))

    rng = np.random.default_rng(seed)
    landmarks = rng.choice(n_nodes, count, replace=False)
    checked = rng.choice(n, _ERROR_ROWS)
    paths = _path_lengths(graph, np.r_[landmarks, checked], ALL)
    values, vectors = torch.linalg.eigh(paths[:count, landmarks].double())
    # The small eigenvalues are the graph's noise, which inverting them would amplify.
    kept = values.abs() > max(values.abs().median(), 1e-9 * values.abs().max())
    features = paths[:count].T @ (vectors[:, kept] / values[kept].abs().sqrt()).float()
    if not kept.any():
        features = features.new_zeros(n_nodes, 1)
        values = values[:1]
        kept = kept.new_ones(1)
    cost = FactoredCost.from_product(features[:n], features[targets] * values[kept].sign().float())
    part = cost.take(torch.from_numpy(checked), ALL)
    return _with_error(cost, part, paths[count:, targets])


def _path_lengths(graph: sp.csr_matrix, sources: Array, targets: Array | slice) -> Tensor:
    """Return the lengths of the shortest paths. An unreachable target gets the longest length found."""
    parts = blocks(len(sources), 8 * graph.shape[0])
    lengths = np.concatenate([dijkstra(graph, indices=sources[part])[:, targets].astype(np.float32) for part in parts])
    unreachable = np.isinf(lengths)
    lengths[unreachable] = lengths.max(initial=0, where=~unreachable) or 1
    return torch.from_numpy(lengths)


_EXACT: dict[str, Callable[..., Cost]] = {"sqeuclidean": sqeuclidean, "cosine": cosine}
_SAMPLED: dict[str, Callable[..., Cost]] = {"euclidean": euclidean, "geodesic": geodesic}
COST_NAMES = (*_EXACT, *_SAMPLED)


def named_cost(name: str, x: ArrayLike, y: ArrayLike | None, seed: int) -> Cost:
    """Return the cost of that name, with its default options."""
    return _EXACT[name](x, y) if name in _EXACT else _SAMPLED[name](x, y, seed=seed)
