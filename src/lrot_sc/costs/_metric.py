"""Any metric as thin factors, from a few of its rows and columns."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arguments import POINTS
from lrot_sc._core.arrays import ArrayLike
from lrot_sc._core.checks import check_integer
from lrot_sc._core.devices import CPU
from lrot_sc._core.docstrings import documented
from lrot_sc._core.memory import blocks
from lrot_sc.costs._base import ALL, EXACT_COLUMNS, Cost, Index
from lrot_sc.costs._dense import DenseCost
from lrot_sc.costs._factored import FactoredCost, matching_matrices

Distances = Callable[[Index, Index], Tensor]

_AUTO_RANK = 64
_OVERSAMPLING = 6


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
    distances = _reader(first, second, metric)
    shape = (len(first), len(second))
    width = _AUTO_RANK if rank == "auto" else check_integer("rank", rank, at_least=1)
    if width >= min(shape) or (rank == "auto" and shape[0] * shape[1] <= EXACT_COLUMNS**2):
        return DenseCost(distances(ALL, ALL).to(first))
    rng = np.random.default_rng(seed)
    basis = _row_space(distances, shape, width, rng)
    left = _regress(distances, shape[0], basis, rng)
    if y is None:
        middle = basis.T @ left
        left = basis @ ((middle + middle.T) / 2)
    cost = FactoredCost.from_product(left, basis)
    rows, columns = (torch.from_numpy(rng.choice(size, min(size, 256), replace=False)) for size in shape)
    return with_error(cost, cost.take(rows, columns), distances(rows, columns)).to(first.device, first.dtype)


def with_error(cost: FactoredCost, part: FactoredCost, exact: Tensor) -> FactoredCost:
    """Return `cost` with its relative error, measured on a part of it."""
    return replace(cost, error=float((part.dense() - exact).norm() / exact.norm().clamp(min=1e-30)))


def _reader(x: Tensor, y: Tensor, metric: str | Callable[[Any, Any], float]) -> Distances:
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
    rows, scales = _draw(to_anchor**2 + from_anchor[j] ** 2 + (from_anchor**2).mean(), _OVERSAMPLING * width, rng)
    parts = blocks(shape[1], 24 * len(rows))
    gram = torch.zeros(len(rows), len(rows), dtype=torch.float64, device=CPU)
    for part in parts:
        block = distances(rows, part) * scales[:, None]
        gram += block @ block.T
    mixing = torch.linalg.eigh(gram).eigenvectors[:, -width:] * scales[:, None]
    mixing = (mixing / (gram.trace().sqrt() + 1e-300)).to(distances(slice(1), slice(1)).dtype)
    return torch.linalg.qr(torch.cat([distances(rows, part).T @ mixing for part in parts])).Q


def _regress(distances: Distances, n: int, basis: Tensor, rng: np.random.Generator) -> Tensor:
    """Fit every row in the basis by least squares, on columns drawn by their leverage."""
    leverage = basis.square().sum(1).double()
    columns, scales = _draw(leverage + leverage.mean(), 2 * _OVERSAMPLING * basis.shape[1], rng)
    fit = (torch.linalg.pinv(basis[columns] * scales[:, None]) * scales).T.to(basis)
    return torch.cat([distances(part, columns) @ fit for part in blocks(n, 24 * len(columns))])


def _draw(scores: Tensor, count: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Draw indices in proportion to their scores. Return the distinct ones, and scales that make squares unbiased."""
    chances = (scores + 1e-300).numpy()
    chances /= chances.sum()
    picks, repeats = np.unique(rng.choice(len(chances), count, p=chances), return_counts=True)
    return torch.from_numpy(picks), torch.from_numpy(np.sqrt(repeats / (count * chances[picks])))
