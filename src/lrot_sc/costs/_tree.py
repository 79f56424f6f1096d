"""Distances along a tree, applied in time linear in its nodes.

The distance between two nodes is the sum of their depths less twice the depth of their last common ancestor. That depth
is the total length of the edges above both. In depth-first order the nodes below an edge are one run, so sums over them
are differences of a cumulative sum.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.compiled import SPARSE_ENTRIES, compiled
from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, LINE_ENTRIES, blocks
from lrot_sc._core.threads import side_by_side
from lrot_sc.costs._base import Cost


@dataclass(frozen=True, repr=False, eq=False)
class TreeCost(Cost):
    """Among cells that sit at nodes. The arrays stay on the host, in float64: the cumulative sums need its digits."""

    order: Tensor  # the cells in depth-first order
    depths: Tensor  # of the cells
    runs: Tensor  # for each edge, the start and the end of the cells below it, in that order
    spans: Tensor  # for each edge, the depths of its upper and its lower end

    @classmethod
    def of(cls, parents: Array, lengths: Array, nodes: Array) -> TreeCost:
        """Return the cost among cells at `nodes` of a tree whose nodes are numbered depth first from the root."""
        depths = [0.0] * len(parents)
        ends = list(range(1, len(parents) + 1))
        above = parents.tolist()
        for node, length in enumerate(lengths.tolist()[1:], 1):
            depths[node] = depths[above[node]] + length
        for node in range(len(parents) - 1, 0, -1):
            ends[above[node]] = max(ends[above[node]], ends[node])
        order = np.argsort(nodes, kind="stable")
        runs = np.searchsorted(nodes[order], np.array([range(1, len(parents)), ends[1:]]))
        lower = np.array(depths)
        spans = np.array([lower[parents[1:]], lower[1:]])
        used = runs[0] < runs[1]
        return cls(*(torch.from_numpy(part) for part in (order, lower[nodes], runs[:, used], spans[:, used])))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.order), len(self.order)

    @property
    def T(self) -> TreeCost:
        return self

    def apply(self, values: Tensor) -> Tensor:
        if values.is_cpu and values.dtype == torch.float32 and values.numel() >= SPARSE_ENTRIES:
            return self._fused(values)
        result = torch.empty_like(values)
        for part in blocks(values.shape[1], 100 * len(values), block_bytes=LARGE_BLOCK_BYTES):
            wide = values[:, part].to(CPU).double()
            sums = self.depths[:, None] * wide.sum(0) + self.depths @ wide - 2 * self._shared(wide, 1)
            result[:, part] = sums.to(values.dtype).to(values.device)
        return result

    def apply_squared(self, masses: Tensor) -> Tensor:
        wide = masses.to(CPU).double()[:, None]
        depths = self.depths[:, None]
        own = depths**2 * wide.sum() + 2 * depths * (depths * wide).sum() + (depths**2 * wide).sum()
        mixed = depths * self._shared(wide, 1) + self._shared(depths * wide, 1)
        return (own - 4 * mixed + 4 * self._shared(wide, 2))[:, 0].to(masses.dtype).to(masses.device)

    def scaled(self, factor: float) -> TreeCost:
        return replace(self, depths=self.depths * factor, spans=self.spans * factor)

    def _fused(self, values: Tensor) -> Tensor:
        tree = [part.numpy() for part in (self.order, self.depths, self.runs.contiguous(), self.spans.diff(dim=0)[0])]
        result = torch.empty_like(values)

        def fill(part: slice) -> None:
            result[:, part] = torch.from_numpy(_product(*tree, values[:, part].contiguous().numpy()))

        side_by_side(fill, blocks(values.shape[1], 1, block_bytes=LINE_ENTRIES))
        return result

    def _shared(self, values: Tensor, power: int) -> Tensor:
        """Multiply by the matrix of the last common ancestors' depths, to a power."""
        starts, ends = self.runs
        totals = torch.cat([values.new_zeros(1, values.shape[1]), values[self.order].cumsum(0)])
        below = (totals[ends] - totals[starts]) * (self.spans[1] ** power - self.spans[0] ** power)[:, None]
        steps = torch.zeros_like(totals).index_add_(0, starts, below).index_add_(0, ends, below, alpha=-1)
        return torch.empty_like(values).index_copy_(0, self.order, steps[:-1].cumsum(0))


@compiled
def _product(order: Array, depths: Array, runs: Array, lengths: Array, values: Array) -> Array:
    """Return what `TreeCost.apply` does, in three passes."""
    n, width = values.shape
    totals = np.zeros((n + 1, width))
    weighted = np.zeros(width)
    for place, cell in enumerate(order):
        for column in range(width):
            totals[place + 1, column] = totals[place, column] + values[cell, column]
            weighted[column] += depths[cell] * values[cell, column]
    steps = np.zeros((n + 1, width))
    for edge, length in enumerate(lengths):
        start, end = runs[0, edge], runs[1, edge]
        for column in range(width):
            below = length * (totals[end, column] - totals[start, column])
            steps[start, column] += below
            steps[end, column] -= below
    shared = np.zeros(width)
    result = np.empty_like(values)
    for place, cell in enumerate(order):
        for column in range(width):
            shared[column] += steps[place, column]
            result[cell, column] = depths[cell] * totals[n, column] + weighted[column] - 2 * shared[column]
    return result
