"""Costs between points that have exact factors."""

import torch
from torch import Tensor

from lrot_sc._core.arrays import ArrayLike
from lrot_sc._core.lazy import is_lazy
from lrot_sc._core.memory import TILE_BYTES, blocks, tall_empty
from lrot_sc.costs._base import Cost
from lrot_sc.costs._factored import FactoredCost, matching_matrices
from lrot_sc.costs._lazy import Offsets, lazy_cost


def sqeuclidean(x: ArrayLike, y: ArrayLike | None = None) -> Cost:
    """Return the squared Euclidean distances between the rows of `x` and `y`, as exact factors.

    Parameters
    ----------
    x
        n x d points. A Dask array stays one, and is read in blocks.
    y
        m x d points. By default `x` again.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.sqeuclidean(x, y).entries([0], [1])
    """
    if is_lazy(x) or is_lazy(y):
        return lazy_cost(x, y, -2.0, (_source_offsets, _target_offsets))
    return squared_distances(*matching_matrices(x, y))


def cosine(x: ArrayLike, y: ArrayLike | None = None) -> Cost:
    """Return one minus the cosine similarity between the rows of `x` and `y`, as exact factors.

    A row of zeros has no direction, and is at distance 1 from every row.

    Parameters
    ----------
    x
        n x d points. A Dask array stays one, and is read in blocks.
    y
        m x d points. By default `x` again.

    Returns
    -------
    A :class:`~lrot_sc.costs.Cost`.

    Examples
    --------
    >>> lr.costs.cosine(x, y).shape
    """
    if is_lazy(x) or is_lazy(y):
        return lazy_cost(x, y, -1.0, (_source_cosines, _target_cosines), _directions)
    sources, targets = (_directions(points) for points in matching_matrices(x, y))
    source_mean, target_mean = sources.mean(0), targets.mean(0)
    left, row_offset = _centred(sources, source_mean, target_mean, _source_cosines)
    right, column_offset = _centred(targets, target_mean, source_mean, _target_cosines)
    return FactoredCost(left, right, row_offset, column_offset, coefficient=-1.0)


def squared_distances(x: Tensor, y: Tensor) -> FactoredCost:
    """Return the squared Euclidean cost between two checked matrices."""
    x_mean, y_mean = _centre(x), _centre(y)
    left, row_offset = _centred(x, x_mean, y_mean, _source_offsets)
    right, column_offset = (left, row_offset) if y is x else _centred(y, y_mean, x_mean, _target_offsets)
    return FactoredCost(left, right, row_offset, column_offset, coefficient=-2.0)


def _centred(points: Tensor, own: Tensor, other: Tensor, offsets: Offsets) -> tuple[Tensor, Tensor]:
    centred = tall_empty(points.shape, points)
    offset = points.new_empty(len(points))
    for rows in blocks(len(points), 4 * points.shape[1], block_bytes=8 * TILE_BYTES, device=points.device):
        offset[rows] = offsets(torch.sub(points[rows], own, out=centred[rows]), own, other)
    return centred, offset


def _target_offsets(centred: Tensor, own: Tensor, other: Tensor) -> Tensor:
    return torch.linalg.vector_norm(centred, dim=1).square_().addmv_(centred, own - other, alpha=2)


def _source_offsets(centred: Tensor, own: Tensor, other: Tensor) -> Tensor:
    return _target_offsets(centred, own, other).add_((own - other).square().sum())


def _target_cosines(centred: Tensor, own: Tensor, other: Tensor) -> Tensor:
    return -(centred @ other)


def _source_cosines(centred: Tensor, own: Tensor, other: Tensor) -> Tensor:
    return 1 - centred @ other - own @ other


def _centre(points: Tensor) -> Tensor:
    # Measured from the first row, a constant column is centred to exactly zero, and no digits are lost far from 0.
    return points[0] + (points[:: max(1, len(points) // 65536)] - points[0]).mean(0)


def _directions(points: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(points, dim=1, keepdim=True)
    return points / torch.where(norms > 0, norms, 1)
