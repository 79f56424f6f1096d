"""Thin factors that stand in for any cost."""

import numpy as np
import torch

from lrot_sc.costs._base import Cost
from lrot_sc.costs._factored import FactoredCost


def sketch(cost: Cost, width: int, rng: np.random.Generator) -> FactoredCost:
    """Approximate a cost by a randomised range finder (Halko et al. 2011). A factored cost is returned as it is."""
    if isinstance(cost, FactoredCost):
        return cost
    (n, m), like = cost.shape, cost._like
    row_means = cost._apply(like.new_full((m, 1), 1 / m))[:, 0]
    column_means = cost.T._apply(like.new_full((n, 1), 1 / n))[:, 0]

    def centred(operator: Cost, values: torch.Tensor) -> torch.Tensor:
        product = operator._apply(values - values.mean(0))
        return product - product.mean(0)

    right = torch.from_numpy(rng.standard_normal((m, min(width, n, m)), dtype=np.float32)).to(like)
    for _ in range(2):
        left = torch.linalg.qr(centred(cost, right)).Q
        right = centred(cost.T, left)
    return FactoredCost(left, right, row_means, column_means - column_means.mean())
