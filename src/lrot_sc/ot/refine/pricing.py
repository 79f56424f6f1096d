"""Pricing: finds each cell's pairs with the lowest reduced costs ``C[i, j] - u[i] - v[j]``, within its block."""

import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.memory import BLOCK_BYTES, TILE_BYTES, blocks
from lrot_sc._utils.neighbors import smallest
from lrot_sc._utils.threads import DENSE_ENTRIES, compiled, parallel_map
from lrot_sc.ot.cost import ALL, Cost
from lrot_sc.ot.factored_costs import FactoredCost
from lrot_sc.ot.refine.layout import Block

# With fewer cells in a tile, the product would spend its time on reading the block.
_MIN_TILE = 48


def best_pairs(cost: Cost, duals: Sequence[Tensor], parts: Iterator[Block], count: int) -> tuple[list[Tensor], float]:
    """Return the keys of each cell's `count` pairs with the lowest reduced costs in its block.

    Also return the median gap between the lowest and the highest of a cell's `count` costs.
    """
    is_cpu_float32 = cost.like.is_cpu and cost.like.dtype == torch.float32
    if isinstance(cost, FactoredCost) and is_cpu_float32 and math.prod(cost.shape) >= DENSE_ENTRIES:
        keys, gaps = _price_compiled(cost, duals, parts, count)
    else:
        keys, gaps = _price_in_torch(cost, duals, parts, count)
    all_gaps = torch.cat(gaps)
    positive = all_gaps[all_gaps > 0]
    return keys, float(positive.median()) if len(positive) else 0.0


def _price_in_torch(
    cost: Cost, duals: Sequence[Tensor], parts: Iterator[Block], count: int
) -> tuple[list[Tensor], list[Tensor]]:
    """Do what `_price_compiled` does, for any cost on any device."""
    keys, gaps = [], []
    for block in parts:
        rows, columns = (index.to(duals[0].device) for index in block)
        (targets, sources), block_gaps = _cheapest(cost.take(rows, columns), duals[0][rows], duals[1][columns], count)
        keys.append((rows[:, None] * cost.shape[1] + columns[targets]).ravel())
        keys.append((rows[sources] * cost.shape[1] + columns[:, None]).ravel())
        gaps += block_gaps
    return keys, gaps


def _cheapest(cost: Cost, u: Tensor, v: Tensor, count: int) -> tuple[list[Tensor], list[Tensor]]:
    """Return the cheapest partners of the rows and of the columns, and the ranges of their costs."""
    n, m = cost.shape
    by_row = []
    column_values, column_partners = v.new_empty(m, 0), v.new_empty(m, 0, dtype=torch.long)
    # Computing the entries takes the most time, so each serves its row and its column.
    for rows in blocks(n, 4 * m, block_bytes=2 * BLOCK_BYTES, device=u.device):
        reduced = (cost.take(rows, ALL).dense() - v).sub_(u[rows, None])
        by_row.append(smallest(reduced, min(count, m)))
        values, partners = smallest(reduced.T, min(count, len(reduced)))
        column_values, places = smallest(torch.cat([column_values, values], dim=1), min(count, rows.stop))
        column_partners = torch.cat([column_partners, partners + rows.start], dim=1).gather(1, places)
    row_values, row_partners = map(torch.cat, zip(*by_row, strict=True))
    return [row_partners, column_partners], [values[:, -1] - values[:, 0] for values in (row_values, column_values)]


def _price_compiled(
    cost: FactoredCost, duals: Sequence[Tensor], parts: Iterable[Block], count: int
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the keys of each cell's `count` cheapest pairs in its block, and the range of their costs.

    This is the compiled path, for a factored cost in float32 on the CPU.
    """
    features = cost.left.numpy(), cost.right.numpy()
    offsets = (cost.row_offset - duals[0]).numpy(), (cost.column_offset - duals[1]).numpy()
    key_steps = cost.shape[1], 1

    def price(chunk: tuple[int, Array, Array]) -> tuple[Array, Array]:
        side, cells, others = chunk
        left = torch.from_numpy(features[side].take(cells, 0)).mul_(cost.coefficient)
        right = torch.from_numpy(features[1 - side].take(others, 0)).T.contiguous()
        column_offsets = offsets[1 - side][others]
        partners = np.empty((len(cells), min(count, len(others))), np.int64)
        gaps = np.empty(len(cells), np.float32)
        tiles = blocks(len(cells), 4 * len(others), block_bytes=max(TILE_BYTES, 4 * _MIN_TILE * len(others)))
        scratch = left.new_empty(tiles[0].stop, len(others))
        for rows in tiles:
            products = torch.mm(left[rows], right, out=scratch[: rows.stop - rows.start])
            _smallest_in_rows(products.numpy(), column_offsets, partners[rows], gaps[rows])
        return (cells[:, None] * key_steps[side] + others[partners] * key_steps[1 - side]).ravel(), gaps

    chunks = []
    for block in parts:
        members = [index.numpy() for index in block]
        for side in (0, 1):
            cells, others = members[side], members[1 - side]
            chunks += [(side, cells[rows], others) for rows in blocks(len(cells), 2 * len(others))]
    found = parallel_map(price, chunks)
    return [torch.from_numpy(keys) for keys, _ in found], [torch.from_numpy(gaps) for _, gaps in found]


@compiled
def _smallest_in_rows(products: Array, offsets: Array, partners: Array, gaps: Array) -> None:
    """Write the columns of the least entries of each row of ``products + offsets`` to `partners`, and their range.

    A minimum is many times faster than a selection. So column j is put into lane ``j % n_lanes``, and only the lanes
    with the least minima are searched.
    """
    n, m = products.shape
    count = partners.shape[1]
    n_lanes = min(m, 32 * (1 + int(np.sqrt(count * m)) // 32))
    minima = np.empty(n_lanes, np.float32)
    lanes = np.empty(count, np.int64)
    # The least values so far in rising order, and their lanes or columns.
    least = np.empty(count, np.float32)
    found = np.empty(count, np.int64)

    def insert(value: float, number: int) -> None:
        place = count - 1
        while place > 0 and least[place - 1] > value:
            least[place], found[place] = least[place - 1], found[place - 1]
            place -= 1
        least[place], found[place] = value, number

    for row in range(n):
        for lane in range(n_lanes):
            minima[lane] = products[row, lane] + offsets[lane]
        for start in range(n_lanes, m, n_lanes):
            for lane in range(min(n_lanes, m - start)):
                column = np.uint64(start + lane)
                value = products[row, column] + offsets[column]
                minima[lane] = value if value < minima[lane] else minima[lane]

        for place in range(count):
            least[place], found[place] = np.inf, place
        for lane in range(n_lanes):
            if minima[lane] < least[count - 1]:
                insert(minima[lane], lane)

        bound = least[count - 1]
        for place in range(count):
            least[place], lanes[place] = np.inf, found[place]
        for chosen in lanes:
            for start in range(chosen, m, n_lanes):
                value = products[row, np.uint64(start)] + offsets[np.uint64(start)]
                if value <= bound and value < least[count - 1]:
                    insert(value, start)
        for place in range(count):
            partners[row, place] = found[place]
        gaps[row] = least[count - 1] - least[0]
