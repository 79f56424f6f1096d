"""A square cost with its rows and columns scaled."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from lrot_sc.costs._base import Cost
from lrot_sc.costs._operator import OperatorCost


@dataclass(frozen=True, repr=False, eq=False)
class WeightedCost(OperatorCost):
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
    def _like(self) -> Tensor:
        return self.scales

    def _apply(self, values: Tensor) -> Tensor:
        return self.inner._apply(values * self.scales[:, None]).mul_(self.scales[:, None])

    def _squared_apply(self, masses: Tensor) -> Tensor:
        return self.inner._squared_apply(masses * self.scales**2) * self.scales**2

    def _scaled(self, factor: float) -> WeightedCost:
        return WeightedCost(self.inner._scaled(factor), self.scales)

    def _to(self, device: torch.device, dtype: torch.dtype) -> WeightedCost:
        return WeightedCost(self.inner._to(device, dtype), self.scales.to(device, dtype))
