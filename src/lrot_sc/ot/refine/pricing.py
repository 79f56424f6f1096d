"""Pricing: finds each cell's pairs with the lowest reduced costs ``C[i, j] - u[i] - v[j]``.

Large problems are priced in blocks of nearby cells, in time linear in the cells.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.memory import TILE_BYTES, blocks
from lrot_sc._utils.neighbors import smallest
from lrot_sc._utils.sparse import SparseMatrix, group_maxima
from lrot_sc._utils.threads import DENSE_ENTRIES, compiled, parallel_map
from lrot_sc.ot.cost import ALL, Cost
from lrot_sc.ot.factored_costs import FactoredCost, shifted, sketch
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.starts import CommonCoordinates

# With fewer cells in a tile, the product would spend its time on reading the block.
_MIN_TILE = 48


Block = tuple[Tensor, Tensor]

# Up to this many pairs, every one is priced. Beyond it, that would take most of a round's time.
MAX_PRICED_PAIRS = 2 * 10**8
# In blocks with fewer cells a side, too many cells would have their best partner in another block.
_MIN_BLOCK = 1000
# A block that is too large is cut into at most this many, so that its k-means stays cheap.
_MAX_BRANCHES = 24
# If k-means leaves more than this share in one cluster, the cells are duplicates, and are split at random.
_MAX_CLUSTER_SHARE = 0.95
# Cells are placed by this many common coordinates, from an approximation of the cost of this rank.
_N_COORDINATES = 16
_SKETCH_RANK = 32
# Duplicates are all equally close to another state, so the cells on the boundaries are thinned to this many a side.
_MAX_BOUNDARY_CELLS = 5000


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


def _price_compiled(
    cost: FactoredCost, duals: Sequence[Tensor], parts: Iterable[tuple[Tensor, Tensor]], count: int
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


class Layout:
    """Both sides in the cost's common coordinates, on the host, from which the blocks to price are cut.

    `states` is each cell's likeliest state in the low-rank plan. `orders` sorts each side by state, and within a state
    along the first coordinate.
    """

    def __init__(self, start: LowRankPlan, gradient: Cost, problem: OTProblem, rng: np.random.Generator) -> None:
        factors = sketch(gradient, _SKETCH_RANK, rng)
        weights = problem.weights
        points = [
            z[:, :_N_COORDINATES].contiguous()
            for z in CommonCoordinates.of([factors.left, factors.right], list(weights), factors.coefficient).points
        ]
        labels = [factor.max(1).indices.cpu() for factor in (start.q, start.r)]
        centres = [members.T.cpu().float() @ z for members, z in zip(start.members, points, strict=True)]
        place = (centres[0] + centres[1])[:, 0].argsort().argsort()
        self.orders: list[Tensor] = []
        for z, states in zip(points, labels, strict=True):
            order = z[:, 0].argsort()
            self.orders.append(order[place[states[order]].argsort(stable=True)].to(weights[0].device))
        self._points = points
        self._rng = rng
        self._side = 1
        self.states = [states.unique(return_inverse=True)[1].to(weights[0].device) for states in labels]
        self._moved_sources = points[0] + (centres[1] - centres[0])[labels[0]]

    def sort(self) -> list[Tensor]:
        """Renumber the cells in the order of `orders`, and return their former indices."""
        former = self.orders
        host = [order.cpu() for order in self.orders]
        self._points = [points[order] for points, order in zip(self._points, host, strict=True)]
        self._moved_sources = self._moved_sources[host[0]]
        self.states = [states[order] for states, order in zip(self.states, former, strict=True)]
        self.orders = [torch.arange(len(order), device=order.device) for order in former]
        return former

    def to_price(self, plan: SparseMatrix | None, cost: Cost, duals: list[Tensor]) -> Iterator[Block]:
        """Yield blocks that hold each cell with its present partner. Every call cuts them elsewhere."""
        n, m = map(len, self._points)
        if n * m <= MAX_PRICED_PAIRS:
            return iter([(torch.arange(n, device=CPU), torch.arange(m, device=CPU))])
        positions = [self._moved_sources, self._points[1]]
        if plan is not None:
            side = self._side = 1 - self._side
            positions = self._points.copy()
            positions[1 - side] = self._points[side][_likeliest(plan if side else plan.T)]
        return chain(_neighborhoods(positions, self._rng), [self._boundary_cells(cost, duals)])

    def _boundary_cells(self, cost: Cost, duals: list[Tensor]) -> Block:
        """Return the cells of each state that come closest to each state of the other side.

        Mass that must cross between clusters goes through them, and no neighbourhood holds both ends.
        """
        found = []
        for side, oriented in enumerate((cost, cost.T)):
            states = self.states[side]
            others = self.states[1 - side]
            # One cell stands for each state of the other side.
            order = self._rng.permutation(len(others))
            firsts = np.unique(others.cpu().numpy()[order], return_index=True)[1]
            representatives = torch.from_numpy(order[firsts]).to(states.device)
            closest = torch.zeros_like(states, dtype=torch.bool)
            count = int(states.max()) + 1
            for part in blocks(len(representatives), 8 * len(states), block_bytes=2**27):
                for closeness in duals[side] - oriented.take(ALL, representatives[part]).T.dense():
                    closest |= closeness >= group_maxima(closeness, states, count)[states]
            rows = closest.nonzero()[:, 0]
            found.append(rows[:: len(rows) // _MAX_BOUNDARY_CELLS + 1])
        return found[0], found[1]


def _neighborhoods(positions: Sequence[Tensor], rng: np.random.Generator) -> Iterator[Block]:
    """Split sources and targets, placed in one space on the host, into blocks that are small enough to price."""
    n, m = map(len, positions)
    size = max(_MIN_BLOCK, MAX_PRICED_PAIRS // (2 * max(n, m)))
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
        count = min(_MAX_BRANCHES, len(members) // (2 * size) + 1)
        labels = cluster(points[members], points.new_ones(len(members)), count, rng, steps=1)
        if labels.bincount().max() > _MAX_CLUSTER_SHARE * len(members):
            labels = torch.from_numpy(rng.integers(count, size=len(members)))
        pending += members[labels.argsort(stable=True)].split(labels.bincount().tolist())


def _likeliest(plan: SparseMatrix) -> Tensor:
    """Return each row's column with the most mass."""
    best = plan.where(plan.plus(-plan.row_maxima(), None).values >= 0).pattern
    # Of several that are equally large, this is the last.
    return best.indices[(best.starts[1:].long() - 1).clamp_(min=0)].long().cpu()
