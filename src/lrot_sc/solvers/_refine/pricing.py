"""Finds each cell's best partners under the duals, in time linear in the cells."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.compiled import DENSE_ENTRIES
from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import TILE_BYTES, blocks
from lrot_sc.costs import Cost
from lrot_sc.costs._base import ALL
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._sum import shifted
from lrot_sc.numerics.kmeans import cluster
from lrot_sc.numerics.neighbors import smallest
from lrot_sc.solvers._refine.fused import cheapest_in_blocks

Block = tuple[Tensor, Tensor]

# Up to this many pairs, every one is priced. Beyond it, that would take most of a round's time.
ALL_PAIRS = 2 * 10**8
# In blocks with fewer cells a side, too many cells would have their best partner in another block.
_LEAST_BLOCK = 1000
# A block that is too large is cut into at most this many, so that its k-means stays cheap.
_BRANCHES = 24


def neighborhoods(positions: Sequence[Tensor], rng: np.random.Generator) -> Iterator[Block]:
    """Split sources and targets, placed in one space on the host, into blocks that are small enough to price."""
    n, m = map(len, positions)
    size = max(_LEAST_BLOCK, ALL_PAIRS // (2 * max(n, m)))
    points = torch.cat(list(positions))
    pending = [torch.arange(n + m, device=CPU)]
    while pending:
        members = pending.pop()
        rows = members[members < n]
        columns = members[members >= n] - n
        if len(rows) * len(columns) <= size * len(members):
            if len(rows) and len(columns):
                yield rows, columns
            continue
        count = min(_BRANCHES, len(members) // (2 * size) + 1)
        labels = cluster(points[members], points.new_ones(len(members)), count, rng, steps=1)
        if labels.bincount().max() > 0.95 * len(members):  # duplicates, which no position tells apart
            labels = torch.from_numpy(rng.integers(count, size=len(members)))
        pending += members[labels.argsort(stable=True)].split(labels.bincount().tolist())


def best_pairs(cost: Cost, duals: Sequence[Tensor], parts: Iterator[Block], count: int) -> tuple[list[Tensor], float]:
    """Return the keys of each cell's `count` cheapest pairs in its block, after the duals.

    Also return the typical gap between the cheapest of them and the dearest: the scale on which partners differ.
    """
    is_plain = isinstance(cost, FactoredCost) and cost.like.is_cpu and cost.like.dtype == torch.float32
    if is_plain and math.prod(cost.shape) >= DENSE_ENTRIES:
        assert isinstance(cost, FactoredCost)
        keys, gaps = cheapest_in_blocks(cost, duals, parts, count)
    else:
        keys, gaps = _cheapest_in_blocks(cost, duals, parts, count)
    all_gaps = torch.cat(gaps)
    positive = all_gaps[all_gaps > 0]
    return keys, float(positive.median()) if len(positive) else 0.0


def _cheapest_in_blocks(
    cost: Cost, duals: Sequence[Tensor], parts: Iterator[Block], count: int
) -> tuple[list[Tensor], list[Tensor]]:
    keys, gaps = [], []
    for block in parts:
        rows, columns = (index.to(duals[0].device) for index in block)
        part = cost.take(rows, columns)
        partners, gap = _cheapest(part, duals[1][columns], count)
        keys.append((rows[:, None] * cost.shape[1] + columns[partners]).ravel())
        partners, other_gap = _cheapest(part.T, duals[0][rows], count)
        keys.append((rows[partners] * cost.shape[1] + columns[:, None]).ravel())
        gaps += [gap, other_gap]
    return keys, gaps


def _cheapest(cost: Cost, dual: Tensor, count: int) -> tuple[Tensor, Tensor]:
    n, m = cost.shape
    count = min(count, m)
    found, gaps = [], []
    cost = shifted(cost, -dual)
    for rows in blocks(n, 4 * m, block_bytes=8 * TILE_BYTES, device=dual.device):
        values, columns = smallest(cost.take(rows, ALL).dense(), count)
        found.append(columns)
        gaps.append(values[:, -1] - values[:, 0])
    return torch.cat(found), torch.cat(gaps)
