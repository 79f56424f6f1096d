"""Thin factors that stand in for any cost."""

import numpy as np
import torch

from lrot_sc._core.products import contract, orthonormal_basis
from lrot_sc.costs._base import Cost
from lrot_sc.costs._factored import FactoredCost

# Wide enough to place the latent states. The cost itself is used from there on.
SKETCH_WIDTH = 48


def sketch(cost: Cost, width: int, rng: np.random.Generator) -> FactoredCost:
    """Approximate a cost by a randomised range finder. A factored cost is returned as it is."""
    if isinstance(cost, FactoredCost):
        return cost
    (n, m), like = cost.shape, cost.like
    row_means = cost.apply(like.new_full((m, 1), 1 / m))[:, 0]
    column_means = cost.T.apply(like.new_full((n, 1), 1 / n))[:, 0]

    def centred(operator: Cost, values: torch.Tensor) -> torch.Tensor:
        product = operator.apply(values - values.mean(0))
        return product - product.mean(0)

    right = torch.from_numpy(rng.standard_normal((m, min(width, n, m)), dtype=np.float32)).to(like)
    for _ in range(2):
        left = orthonormal_basis(centred(cost, right))
        right = centred(cost.T, left)
    return FactoredCost(left, right, row_means, column_means - column_means.mean())


def embed(cost: Cost, rng: np.random.Generator, width: int = 16) -> torch.Tensor:
    """Return coordinates for the rows, on the host: the centred cost's singular vectors, scaled by root values."""
    factors = sketch(cost, 2 * width, rng)
    left, right = (factor - factor.mean(0) for factor in (factors.left, factors.right))
    left_gram, right_gram = (contract(factor, factor).cpu().double() / len(factor) for factor in (left, right))
    variances, axes = torch.linalg.eigh(right_gram)
    root = factors.coefficient * axes * variances.clamp(min=0).sqrt()
    squares, turn = torch.linalg.eigh(root.T @ left_gram @ root)
    squares = squares.clamp(min=1e-12 * float(squares[-1].abs()) + 1e-300)
    return (left @ (root @ turn * squares**-0.25)[:, -width:].to(left)).cpu().float()
