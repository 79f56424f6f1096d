"""Pricing of a factored cost as a compiled loop, for many cells on the CPU."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.compiled import compiled
from lrot_sc._core.memory import TILE_BYTES, blocks
from lrot_sc._core.threads import side_by_side
from lrot_sc.costs._factored import FactoredCost

# With fewer cells in a tile, the product would spend its time on reading the block.
_LEAST_TILE = 48


def cheapest_in_blocks(
    cost: FactoredCost, duals: Sequence[Tensor], parts: Iterable[tuple[Tensor, Tensor]], count: int
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the keys of each cell's `count` cheapest pairs in its block, and the range of their costs."""
    features = cost.left.numpy(), cost.right.numpy()
    offsets = (cost.row_offset - duals[0]).numpy(), (cost.column_offset - duals[1]).numpy()
    key_steps = cost.shape[1], 1

    def price(share: tuple[int, Array, Array]) -> tuple[Array, Array]:
        side, cells, others = share
        own = torch.from_numpy(features[side].take(cells, 0)).mul_(cost.coefficient)
        theirs = torch.from_numpy(features[1 - side].take(others, 0)).T.contiguous()
        their_offsets = offsets[1 - side][others]
        partners = np.empty((len(cells), min(count, len(others))), np.int64)
        gaps = np.empty(len(cells), np.float32)
        tiles = blocks(len(cells), 4 * len(others), block_bytes=max(TILE_BYTES, 4 * _LEAST_TILE * len(others)))
        scratch = own.new_empty(tiles[0].stop, len(others))
        for rows in tiles:
            products = torch.mm(own[rows], theirs, out=scratch[: rows.stop - rows.start])
            _select(products.numpy(), their_offsets, partners[rows], gaps[rows])
        return (cells[:, None] * key_steps[side] + others[partners] * key_steps[1 - side]).ravel(), gaps

    shares = []
    for block in parts:
        members = [index.numpy() for index in block]
        for side in (0, 1):
            cells, others = members[side], members[1 - side]
            shares += [(side, cells[rows], others) for rows in blocks(len(cells), 2 * len(others))]
    found = side_by_side(price, shares)
    return [torch.from_numpy(keys) for keys, _ in found], [torch.from_numpy(gaps) for _, gaps in found]


@compiled
def _select(products: Array, offsets: Array, partners: Array, gaps: Array) -> None:
    """Write the columns of the least entries of each row of ``products + offsets`` to `partners`, and their range.

    A minimum is many times faster than a selection. So the columns are dealt out to lanes, and only the lanes with
    the least minima are searched.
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
