"""A lower bound on the cost of balanced linear transport, from any potential of the targets."""

import math

import torch
from torch import Tensor

from lrot_sc._core.memory import blocks
from lrot_sc.costs import Cost


def lower_bound(cost: Cost, a: Tensor, b: Tensor, potential: Tensor) -> float:
    """Return the dual value after two c-transforms, which make the potentials feasible. It takes one pass."""
    # A target with no weight constrains nothing.
    potential = torch.where(b > 0, potential, -math.inf)
    tightened = torch.full_like(potential, math.inf)
    total = 0.0
    for rows in blocks(len(a), 8 * len(b)):
        block = cost.take(rows, slice(None)).dense()
        sources = (block - potential).amin(1)
        tightened = torch.minimum(tightened, (block - sources[:, None]).amin(0))
        total += float((a[rows] * sources).cpu().double().sum())
    return total + float((b * tightened).cpu().double().sum())
