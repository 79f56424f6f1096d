"""The kernel: assigns a tile of cells to the states, and leaves a row of sums that add up over tiles."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import widest_float
from lrot_sc._core.products import inner_products

# Smaller exponentials would turn into denormal floats in later products, which are many times slower.
LOWEST_LOGIT = -25.0

# A row of sums starts with these. All after the first are multiples of exp(shift).
SHIFT, LOG_SUM, MASS, OFFSET = range(4)
TOTALS = 4  # how many they are


@dataclass(frozen=True)
class Softmax:
    """A cell's shares are a softmax of ``(potential - slopes @ features) / temperature``.

    Without `slopes`, the features are the costs to the states themselves.
    """

    slopes: Array | None
    potential: Array
    temperature: float
    penalty: float
    stride: int  # the curvature is estimated from every so many cells

    def on(self, device: torch.device) -> Tensor:
        """Return the states' slopes, and in the last column their intercepts."""
        columns = [self.potential[:, None]] if self.slopes is None else [-self.slopes, self.potential[:, None]]
        return torch.from_numpy((np.hstack(columns) / self.temperature).astype(np.float32)).to(device)


def assign_tile(
    softmax: Softmax, matrix: Tensor, features: Tensor, offset: Tensor, weights: Tensor, logits: Tensor
) -> Tensor:
    """Write the masses, states x cells, into `logits`, and return the row of sums. Nothing waits for the device."""
    if softmax.slopes is None:
        torch.add(matrix, features.T, alpha=-1 / softmax.temperature, out=logits)
    else:
        torch.addmm(matrix[:, -1:], matrix[:, :-1], features.T, out=logits)
    top = logits.amax(0)
    total = logits.sub_(top).clamp_(min=LOWEST_LOGIT).exp_().sum(0)
    soft_max = total.log().add_(top).mul_(softmax.temperature)
    if math.isinf(softmax.penalty):
        mass = weights
        totals = [weights.new_zeros(()), weights @ soft_max, weights.sum(), weights @ offset]
    else:
        # A large penalty multiplies these sums, and would multiply float32's rounding too.
        log_ratio = soft_max.sub_(offset).to(widest_float(features.device)).div_(softmax.penalty)
        log_mass = weights.to(log_ratio).log() + log_ratio
        shift = log_mass.amax().clamp_(min=-1e30)
        log_mass -= shift
        mass = torch.where(log_mass > 2 * LOWEST_LOGIT, log_mass.exp(), 0)
        totals = [shift, (mass * (log_ratio - shift)).sum(), mass.sum(), (mass * offset).sum()]
    shares = logits[:, :: softmax.stride] / total[:: softmax.stride]
    logits.mul_(mass.to(total) / total)
    overlap = inner_products((shares * mass[:: softmax.stride].to(total)).T, shares.T).mul_(softmax.stride)
    # With the thinner matrix on the left, this product is up to three times faster on the CPU.
    moments = [] if softmax.slopes is None else [inner_products(features, logits.T).T.ravel()]
    return torch.cat([torch.stack(totals), logits.sum(1), overlap.ravel(), *moments])


def added(rows: Array) -> Array:
    """Return the row of sums of several tiles together."""
    shift = rows[:, SHIFT].max()
    scales = np.exp(rows[:, SHIFT] - shift)
    total = np.einsum("t,tk->k", scales, rows)
    total[SHIFT] = shift
    total[LOG_SUM] += scales @ (rows[:, MASS] * (rows[:, SHIFT] - shift))
    return total
