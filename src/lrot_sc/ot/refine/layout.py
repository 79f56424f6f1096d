"""Cuts a large problem into blocks of sources and targets that are likely to hold each other's best partners.

Pricing only within these blocks takes time linear in the cells.
"""

from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, cumulative_sum
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc.ot.cost import ALL, Cost
from lrot_sc.ot.factored_costs import sketch
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.starts import CommonCoordinates

Block = tuple[Tensor, Tensor]

# Up to this many pairs, every one is priced. Beyond it, that would take most of a round's time.
MAX_PRICED_PAIRS = 2 * 10**8
# In blocks with fewer cells a side, too many cells would have their best partner in another block.
_MIN_BLOCK = 1000
# Each block launches its own kernels on a GPU, so blocks have this many times as many cells there.
_GPU_BLOCK_FACTOR = 6
# A block that is too large is cut into at most this many, so that its k-means stays cheap.
_MAX_BRANCHES = 24
# If k-means leaves more than this share in one cluster, the cells are duplicates, and are split at random.
_MAX_CLUSTER_SHARE = 0.95
# Cells are placed by this many common coordinates, from an approximation of the cost of this rank.
_N_COORDINATES = 16
_SKETCH_RANK = 32
# A block is halved across the principal axis of this many of its targets.
_AXIS_SAMPLE_SIZE = 100
# For that, each cell gets this share of the block's mean mass on top of its own, so that empty regions are halved too.
_LEAST_MASS = 0.01
# At a high rank, the cells on the boundaries between states are thinned to this many a side.
_MAX_BOUNDARY_CELLS = 5000


class Layout:
    """Both sides in the cost's common coordinates, on the host, from which the blocks to price are cut.

    `states` is each cell's state, drawn from the low-rank plan. `orders` sorts each side by state, and within a state
    along the first coordinate.
    """

    def __init__(self, start: LowRankPlan, gradient: Cost, problem: OTProblem, rng: np.random.Generator) -> None:
        factors = sketch(gradient, _SKETCH_RANK, rng)
        device = problem.weights[0].device
        coordinates = CommonCoordinates.of([factors.left, factors.right], list(problem.weights), factors.coefficient)
        self._points = [z[:, :_N_COORDINATES].contiguous() for z in coordinates.points]
        self._masses = [masses.cpu() for masses in start.sums()]
        labels = [_drawn_states(factor, rng) for factor in (start.q, start.r)]
        centres = [members.T.cpu().float() @ z for members, z in zip(start.members, self._points, strict=True)]
        place = (centres[0] + centres[1])[:, 0].argsort().argsort()
        self.orders: list[Tensor] = []
        for z, states in zip(self._points, labels, strict=True):
            order = z[:, 0].argsort()
            self.orders.append(order[place[states[order]].argsort(stable=True)].to(device))
        self.states = [states.unique(return_inverse=True)[1].to(device) for states in labels]
        self._sizes = [place[states].bincount(minlength=len(place)).tolist() for states in labels]
        n, m = problem.shape
        self.is_one_block = n * m <= MAX_PRICED_PAIRS
        least_block = _MIN_BLOCK if device.type == "cpu" else _GPU_BLOCK_FACTOR * _MIN_BLOCK
        self._block_size = max(least_block, MAX_PRICED_PAIRS // (2 * max(n, m)))
        self._rng = rng
        self._side = 1

    def sort(self) -> list[Tensor]:
        """Renumber the cells in the order of `orders`, and return their former indices."""
        former = self.orders
        for side, order in enumerate(former):
            self._points[side] = self._points[side].index_select(0, order.cpu())
            self._masses[side] = self._masses[side][order.cpu()]
            self.states[side] = self.states[side][order]
        self.orders = [torch.arange(len(order), device=order.device) for order in former]
        return former

    def to_price(self, plan: SparseMatrix | None, cost: Cost, duals: list[Tensor]) -> Iterator[Block]:
        """Yield blocks that hold each cell with its present partners. Every call cuts them elsewhere."""
        if self.is_one_block:
            return iter([(torch.arange(cost.shape[0], device=CPU), torch.arange(cost.shape[1], device=CPU))])
        if plan is None:
            return chain(self._halved_states(), [self._boundary_cells(cost, duals)])
        # The two sides take turns in moving to the mean of their partners.
        side = self._side = 1 - self._side
        moves = plan if side else plan.T
        points = self._points[side].to(plan.values)
        positions = self._points.copy()
        positions[1 - side] = ((moves @ points) / (moves @ torch.ones_like(points[:, 0]))[:, None]).cpu().float()
        return chain(self._neighborhoods(positions), [self._boundary_cells(cost, duals)])

    def _members(self, side: int) -> Sequence[Tensor]:
        """Return the cells of each state."""
        return self.orders[side].split(self._sizes[side])

    def _halved_states(self) -> Iterator[Block]:
        """Halve each state's sources and targets by their mass, until the blocks are small enough to price.

        Both sides of a block then have the same mass, so the first support already holds a cheap plan.
        """
        points, masses = ([side.numpy() for side in values] for values in (self._points, self._masses))
        pending = [[cells.cpu().numpy() for cells in state] for state in zip(*map(self._members, (0, 1)), strict=True)]
        while pending:
            rows, columns = block = pending.pop()
            # A block ends up between half of this limit and the limit, so its mean size is the wanted one.
            if len(rows) * len(columns) <= self._block_size * (len(rows) + len(columns)) / 2**0.5:
                if len(rows) and len(columns):
                    yield torch.from_numpy(rows), torch.from_numpy(columns)
                continue
            axis = np.linalg.eigh(np.atleast_2d(np.cov(points[1][self._rng.choice(columns, _AXIS_SAMPLE_SIZE)].T)))[1][
                :, -1
            ]
            sources, targets = (_halves(block[side], points[side], masses[side], axis) for side in (0, 1))
            pending += map(list, zip(sources, targets, strict=True))

    def _neighborhoods(self, positions: Sequence[Tensor]) -> Iterator[Block]:
        """Split sources and targets, placed in one space, by k-means into blocks that are small enough to price."""
        n, m = map(len, positions)
        points = torch.cat(list(positions))
        pending = [torch.arange(n + m, device=CPU)]
        while pending:
            members = pending.pop()
            n_rows = int((members < n).sum())
            if n_rows * (len(members) - n_rows) <= self._block_size * len(members):
                if 0 < n_rows < len(members):
                    yield members[:n_rows], members[n_rows:] - n
                continue
            count = min(_MAX_BRANCHES, len(members) // (2 * self._block_size) + 1)
            labels = cluster(points.index_select(0, members), points.new_ones(len(members)), count, self._rng, steps=1)
            if labels.bincount().max() > _MAX_CLUSTER_SHARE * len(members):
                labels = torch.from_numpy(self._rng.integers(count, size=len(members)))
            # The sort is stable, so the sources stay before the targets. On single bytes, numpy sorts by counting.
            order = torch.from_numpy(labels.byte().numpy().argsort(stable=True))
            pending += members[order].split(labels.bincount().tolist())

    def _boundary_cells(self, cost: Cost, duals: list[Tensor]) -> Block:
        """Return the cells of each state that come closest to each state of the other side.

        Mass that must cross between clusters goes through them, and no neighbourhood holds both ends.
        """
        found = []
        for side, oriented in enumerate((cost, cost.T)):
            # One cell stands for each state of the other side.
            others = torch.stack(
                [cells[self._rng.integers(len(cells))] for cells in self._members(1 - side) if len(cells)]
            )
            closest = []
            for part in blocks(len(others), 8 * len(duals[side]), block_bytes=LARGE_BLOCK_BYTES):
                by_target = oriented.take(ALL, others[part]).T.dense()
                for cells in filter(len, self._members(side)):
                    closest.append(cells[(by_target.index_select(1, cells) - duals[side][cells]).argmin(1)])
            rows = torch.cat(closest).unique()
            found.append(rows[:: len(rows) // _MAX_BOUNDARY_CELLS + 1])
        return found[0], found[1]


def _drawn_states(factor: Tensor, rng: np.random.Generator) -> Tensor:
    """Draw a state for each cell. Taking the likeliest would put all copies of a cell into one."""
    ends = cumulative_sum(factor, 1)
    return (ends < ends[:, -1:] * torch.from_numpy(rng.random((len(ends), 1))).to(ends)).sum(1).cpu()


def _halves(cells: Array, points: Array, masses: Array, axis: Array) -> list[Array]:
    """Cut some cells across an axis into two parts of about equal mass. Neither is empty."""
    cells = cells[np.einsum("ia,a->i", points.take(cells, 0), axis.astype(points.dtype)).argsort()]
    own = masses[cells].astype(np.float64)
    total = np.cumsum(own + _LEAST_MASS * (own.mean() or 1))
    return np.split(cells, [max(int(np.searchsorted(total, total[-1] / 2)), 1)])
