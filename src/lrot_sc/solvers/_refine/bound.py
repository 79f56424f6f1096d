"""A lower bound on the cost of balanced linear transport, from any potential of the targets."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.memory import blocks
from lrot_sc._core.sizes import PROBED_CELLS
from lrot_sc.costs import Cost
from lrot_sc.numerics.sampling import draw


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


def estimated_bound(
    cost: Cost, weights: Sequence[Tensor], potentials: Sequence[Tensor], rng: np.random.Generator
) -> float:
    """Estimate the dual value after one c-transform, from some sources that are priced against all targets."""
    rows, shares = draw(weights[0], PROBED_CELLS, rng)
    of_targets = torch.where(weights[1] > 0, potentials[1], -math.inf)
    tightened = torch.full_like(shares, math.inf)
    for columns in blocks(len(of_targets), 8 * len(rows)):
        tightened = torch.minimum(tightened, (cost.take(rows, columns).dense() - of_targets[columns]).amin(1))
    value = sum(float((w * potential).cpu().double().sum()) for w, potential in zip(weights, potentials, strict=True))
    return value + float(shares @ (tightened - potentials[0][rows]))
