"""Samples of cells."""

import numpy as np
import torch
from torch import Tensor


def draw(weights: Tensor, size: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Pick distinct rows by stratified sampling in proportion to their weights. Return them and their new weights."""
    total = np.cumsum(weights.cpu().numpy(), dtype=np.float64)
    picks = np.searchsorted(total, (np.arange(size) + rng.random(size)) * (total[-1] / size), side="right")
    rows, counts = np.unique(np.minimum(picks, len(total) - 1), return_counts=True)
    return torch.from_numpy(rows).to(weights.device), torch.from_numpy(counts / size).to(weights)
