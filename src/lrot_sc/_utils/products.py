"""Products with tall matrices, which keep their precision and avoid float64 copies of the whole matrix."""

import torch
from torch import Tensor

from lrot_sc._utils.devices import for_factoring, widest_float
from lrot_sc._utils.memory import blocks

# A long sum is cut into pieces, so that the threads can share it. Below this length a piece is not worth a thread.
_N_PIECES = 4
_MIN_PIECE_LENGTH = 512
# On M1 and M2, a batched product with an inner size of 32,767 or more gives wrong sums (pytorch issue 195163).
_MAX_MPS_PIECE_LENGTH = 16_384


def inner_products(left: Tensor, right: Tensor) -> Tensor:
    """Return ``left.T @ right`` for tall matrices."""
    pieces = max(_N_PIECES, -(-len(left) // _MAX_MPS_PIECE_LENGTH)) if left.is_mps else _N_PIECES
    size = len(left) // pieces
    if size < _MIN_PIECE_LENGTH or min(left.shape[1], right.shape[1]) < 2:
        return left.T @ right
    covered = size * pieces
    left_pieces = left[:covered].unflatten(0, (pieces, size))
    right_pieces = right[:covered].unflatten(0, (pieces, size))
    total = torch.bmm(left_pieces.mT, right_pieces).sum(0)
    return total.addmm_(left[covered:].T, right[covered:]) if covered < len(left) else total


def orthonormal_basis(matrix: Tensor) -> Tensor:
    """Return Q of a tall matrix's QR decomposition. MPS would allocate rows x rows for it (pytorch issue 187567)."""
    return torch.linalg.qr(for_factoring(matrix)).Q.to(matrix.device)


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
