"""Products with tall matrices, without lost digits or widened copies."""

import torch
from torch import Tensor

from lrot_sc._core.devices import widest_float
from lrot_sc._core.memory import blocks

_PIECES, _LEAST_PIECE = 4, 512


def inner_products(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left.T @ right`` for tall matrices. As a batch, the long sum is shared among the threads."""
    size = len(left) // _PIECES
    if size < _LEAST_PIECE or min(left.shape[1], right.shape[1]) < 2:
        return left.T @ right
    first, second = (matrix[: size * _PIECES].unflatten(0, (_PIECES, size)) for matrix in (left, right))
    total = torch.bmm(first.mT, second).sum(0)
    return total.addmm_(left[size * _PIECES :].T, right[size * _PIECES :]) if len(left) % _PIECES else total


def contract(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left.T @ right`` in the wider of their types, adding up row blocks in float64."""
    dtype = torch.promote_types(left.dtype, right.dtype)
    parts = blocks(len(left), 8 * (left.shape[1] + right.shape[1]), device=left.device)
    if len(parts) == 1:
        return inner_products(left.to(dtype), right.to(dtype))
    total = left.new_zeros(left.shape[1], right.shape[1], dtype=widest_float(left.device))
    for rows in parts:
        total += inner_products(left[rows].to(dtype), right[rows].to(dtype))
    return total.to(dtype)


def expand(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left @ right`` in the wider of their types, without a widened copy of the tall `left`."""
    if torch.promote_types(left.dtype, right.dtype) == left.dtype:
        return left @ right.to(left.dtype)
    result = right.new_empty(len(left), right.shape[1])
    for rows in blocks(len(left), 8 * left.shape[1], device=left.device):
        result[rows] = left[rows].to(right.dtype) @ right
    return result
