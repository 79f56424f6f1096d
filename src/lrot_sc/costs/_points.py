"""Costs between points that have exact factors."""

import torch
from torch import Tensor

from lrot_sc._core.arrays import ArrayLike
from lrot_sc.costs._base import Cost
from lrot_sc.costs._factored import FactoredCost, matching_matrices


def sqeuclidean(x: ArrayLike, y: ArrayLike | None = None) -> Cost:
    """Return the squared Euclidean distances between the rows of `x` and `y`, as exact factors.

    Parameters
    ----------
    x
        n x d points.
    y
        m x d points. By default `x` again.
    """
    return squared_distances(*matching_matrices(x, y))


def cosine(x: ArrayLike, y: ArrayLike | None = None) -> Cost:
    """Return one minus the cosine similarity between the rows of `x` and `y`, as exact factors.

    A row of zeros has no direction, and is at distance 1 from every row.

    Parameters
    ----------
    x
        n x d points.
    y
        m x d points. By default `x` again.
    """
    left, right = (_directions(points) for points in matching_matrices(x, y))
    cost = FactoredCost.from_product(left, right, gain=-1.0)
    cost.row_offset.add_(1)
    return cost


def squared_distances(x: Tensor, y: Tensor) -> FactoredCost:
    """Return the squared Euclidean cost between two checked matrices."""
    x_mean, y_mean = _centre(x), _centre(y)
    left = x - x_mean
    right = left if y is x else y - y_mean
    shift = x_mean - y_mean
    row_offset = torch.linalg.vector_norm(left, dim=1).square_() + 2 * (left @ shift) + shift @ shift
    column_offset = torch.linalg.vector_norm(right, dim=1).square_() - 2 * (right @ shift)
    return FactoredCost(left, right, row_offset, column_offset, gain=-2.0)


def _centre(points: Tensor) -> Tensor:
    # Measured from the first row, a constant column is centred to exactly zero, and no digits are lost far from 0.
    return points[0] + (points[:: max(1, len(points) // 65536)] - points[0]).mean(0)


def _directions(points: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(points, dim=1, keepdim=True)
    return points / torch.where(norms > 0, norms, 1)
