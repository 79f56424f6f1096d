"""A square cost with its rows and columns scaled."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lrot_sc.costs._base import Cost


@dataclass(frozen=True, repr=False, eq=False)
class WeightedCost(Cost):
    """``diag(scales) @ inner @ diag(scales)``."""

    inner: Cost
    scales: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def T(self) -> WeightedCost:
        return WeightedCost(self.inner.T, self.scales)

    @property
    def like(self) -> Tensor:
        return self.scales

    def apply(self, values: Tensor) -> Tensor:
        return self.inner.apply(values * self.scales[:, None]).mul_(self.scales[:, None])

    def apply_squared(self, masses: Tensor) -> Tensor:
        return self.inner.apply_squared(masses * self.scales**2) * self.scales**2

    def scaled(self, factor: float) -> WeightedCost:
        return WeightedCost(self.inner.scaled(factor), self.scales)

    def to(self, device: torch.device, dtype: torch.dtype) -> WeightedCost:
        return WeightedCost(self.inner.to(device, dtype), self.scales.to(device, dtype))
