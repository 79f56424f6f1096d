"""The sum of costs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from lrot_sc.costs._base import Cost, Index
from lrot_sc.costs._factored import FactoredCost


@dataclass(frozen=True, repr=False, eq=False)
class SumCost(Cost):
    """Terms of one shape, device and type."""

    terms: tuple[Cost, ...]

    @property
    def shape(self) -> tuple[int, int]:
        return self.terms[0].shape

    @property
    def T(self) -> SumCost:
        return SumCost(tuple(term.T for term in self.terms))

    @property
    def like(self) -> Tensor:
        return self.terms[0].like

    def apply(self, values: Tensor) -> Tensor:
        return reduce(Tensor.add_, (term.apply(values) for term in self.terms))

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        return reduce(Tensor.add_, (term.gather(rows, columns) for term in self.terms))

    def dense(self) -> Tensor:
        return reduce(torch.add, (term.dense() for term in self.terms))

    def take(self, rows: Index, columns: Index) -> SumCost:
        return SumCost(tuple(term.take(rows, columns) for term in self.terms))

    def scaled(self, factor: float) -> SumCost:
        return SumCost(tuple(term.scaled(factor) for term in self.terms))

    def to(self, device: torch.device, dtype: torch.dtype) -> SumCost:
        return SumCost(tuple(term.to(device, dtype) for term in self.terms))


def total(terms: Sequence[Cost]) -> Cost:
    """Add costs. Factored ones join into one."""
    factored = [term for term in terms if isinstance(term, FactoredCost)]
    rest = [term for term in terms if not isinstance(term, FactoredCost)]
    if len(factored) > 1:
        factored = [
            FactoredCost(
                torch.cat([term.left for term in factored], dim=1),
                torch.cat([term.right * term.coefficient for term in factored], dim=1),
                reduce(torch.add, (term.row_offset for term in factored)),
                reduce(torch.add, (term.column_offset for term in factored)),
            )
        ]
    joined = (*factored, *rest)
    return joined[0] if len(joined) == 1 else SumCost(joined)


def shifted(cost: Cost, column_offset: Tensor) -> Cost:
    """Return the cost with a number added to each column."""
    return total([cost, FactoredCost.from_offsets(column_offset.new_zeros(cost.shape[0]), column_offset)])
