"""Principal axes of a dense or sparse matrix, which is never centred in memory, or of a covariance matrix."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.devices import widest_float
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.products import inner_products, orthonormal_basis
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc._utils.threads import limited_threads

# The depth of the block Krylov space in which the axes are sought (Musco and Musco 2015).
_KRYLOV_STEPS = 7
# Vectors in a block beyond the wanted axes, as scikit-learn's `n_oversamples`.
_N_OVERSAMPLES = 10
# If most axes are noise, the variances of those stay below this multiple of the median variance.
_NOISE_CEILING = 2


def principal_axes(matrix: Tensor | SparseMatrix, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return the columns' means, and their `leading_axes` and variances, which do not depend on the rows' order."""
    n, width = matrix.shape if isinstance(matrix, Tensor) else matrix.pattern.shape
    like = matrix if isinstance(matrix, Tensor) else matrix.values
    mean = matrix.mean(0) if isinstance(matrix, Tensor) else matrix.T @ like.new_full((n,), 1 / n)

    def times_covariance(vectors: Tensor) -> Tensor:
        if isinstance(matrix, SparseMatrix):
            return matrix.T @ (matrix @ vectors - mean @ vectors) / n
        total = torch.zeros_like(vectors, dtype=widest_float(like.device))
        for rows in blocks(n, 8 * width, device=like.device):
            centred = matrix[rows] - mean
            total += inner_products(centred, centred @ vectors)
        return total.to(vectors) / n

    return mean, *leading_axes(times_covariance, width, count, like)


def leading_axes(
    times_covariance: Callable[[Tensor], Tensor], width: int, count: int, like: Tensor
) -> tuple[Tensor, Tensor]:
    """Return a covariance's leading axes in columns, and the variances along them, in descending order.

    Each axis has its largest entry positive.
    """
    block = count + _N_OVERSAMPLES
    if width <= block * (_KRYLOV_STEPS + 1):
        basis = torch.eye(width, dtype=like.dtype, device=like.device)
        images = times_covariance(basis)
    else:
        start = torch.from_numpy(np.random.default_rng(0).standard_normal((width, block), np.float32)).to(like)
        basis = orthonormal_basis(start)
        images = times_covariance(basis)
        for _ in range(_KRYLOV_STEPS):
            with limited_threads(small=True):
                new = orthonormal_basis(torch.cat([basis, images[:, -block:]], dim=1))[:, -block:].contiguous()
            basis = torch.cat([basis, new], dim=1)
            images = torch.cat([images, times_covariance(new)], dim=1)

    # This matrix is small, and not every device has float64.
    variances, rotation = torch.linalg.eigh((basis.T @ images).cpu().double())
    axes = basis @ rotation.flip(1)[:, :count].to(like)
    signs = axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()
    return axes * signs, variances.flip(0)[:count].clamp(min=0).to(like)


def axes_above_noise(centred: Tensor) -> Tensor:
    """Return, in columns, the principal axes along which some points vary by more than noise."""
    variances, axes = torch.linalg.eigh((centred.T @ centred).cpu().double())
    return axes[:, variances > _NOISE_CEILING * variances.median()].to(centred)
