"""Where the cells are: an order that follows the latent states, and blocks of likely partners."""

from collections.abc import Iterator
from itertools import chain

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import blocks
from lrot_sc._core.sizes import SAMPLE_SIZE
from lrot_sc._core.sparse import SparseMatrix, largest_of
from lrot_sc.costs import Cost
from lrot_sc.costs._base import ALL
from lrot_sc.costs._sketch import sketch
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.solvers._refine import pricing
from lrot_sc.solvers._shared.coordinates import CommonCoordinates
from lrot_sc.solvers._shared.transport import Transport


class Layout:
    """Both sides in the cost's common coordinates, on the host."""

    def __init__(self, start: LowRankPlan, gradient: Cost, transport: Transport, rng: np.random.Generator) -> None:
        factors = sketch(gradient, 32, rng)
        weights = transport.weights
        points = [
            z[:, :16].contiguous()
            for z in CommonCoordinates.of([factors.left, factors.right], list(weights), factors.coefficient).points
        ]
        labels = [factor.max(1).indices.cpu() for factor in (start.q, start.r)]
        centres = [members.T.cpu().float() @ z for members, z in zip(start.members, points, strict=True)]
        place = (centres[0] + centres[1])[:, 0].argsort().argsort()
        self.orders: list[Tensor] = []
        for z, own in zip(points, labels, strict=True):
            order = z[:, 0].argsort()
            self.orders.append(order[place[own[order]].argsort(stable=True)].to(weights[0].device))
        self._points = points
        self._rng = rng
        self._side = 1
        self.states = [own.unique(return_inverse=True)[1].to(weights[0].device) for own in labels]
        self._moved_sources = points[0] + (centres[1] - centres[0])[labels[0]]

    def sort(self) -> list[Tensor]:
        """Renumber the cells in their order from now on. Return their former numbers."""
        former = self.orders
        host = [order.cpu() for order in self.orders]
        self._points = [points[order] for points, order in zip(self._points, host, strict=True)]
        self._moved_sources = self._moved_sources[host[0]]
        self.states = [own[order] for own, order in zip(self.states, former, strict=True)]
        self.orders = [torch.arange(len(order), device=order.device) for order in former]
        return former

    def to_price(self, plan: SparseMatrix | None, cost: Cost, duals: list[Tensor]) -> Iterator[pricing.Block]:
        """Yield blocks that hold each cell with its present partner. Every call cuts them elsewhere."""
        n, m = map(len, self._points)
        if n * m <= pricing.ALL_PAIRS:
            return iter([(torch.arange(n, device=CPU), torch.arange(m, device=CPU))])
        positions = [self._moved_sources, self._points[1]]
        if plan is not None:
            side = self._side = 1 - self._side
            positions = self._points.copy()
            positions[1 - side] = self._points[side][_likeliest(plan if side else plan.T)]
        return chain(pricing.neighborhoods(positions, self._rng), [self._boundary_cells(cost, duals)])

    def _boundary_cells(self, cost: Cost, duals: list[Tensor]) -> pricing.Block:
        """Return the cells of each state that come closest to each state of the other side.

        Mass that must cross between clusters goes through them, and no neighbourhood holds both ends.
        """
        found = []
        for side, oriented in enumerate((cost, cost.T)):
            own = self.states[side]
            others = self.states[1 - side]
            # One cell stands for each state of the other side.
            order = self._rng.permutation(len(others))
            firsts = np.unique(others.cpu().numpy()[order], return_index=True)[1]
            representatives = torch.from_numpy(order[firsts]).to(own.device)
            closest = torch.zeros_like(own, dtype=torch.bool)
            count = int(own.max()) + 1
            for part in blocks(len(representatives), 8 * len(own), block_bytes=2**27):
                for closeness in duals[side] - oriented.take(ALL, representatives[part]).T.dense():
                    closest |= closeness >= largest_of(closeness, own, count)[own]
            rows = closest.nonzero()[:, 0]
            found.append(rows[:: len(rows) // SAMPLE_SIZE + 1])  # duplicates are all equally close
        return found[0], found[1]


def _likeliest(plan: SparseMatrix) -> Tensor:
    """Return each row's column with the most mass."""
    best = plan.where(plan.plus(-plan.row_maxima(), None).values >= 0).pattern
    # Of several that are equally large, this is the last.
    return best.indices[(best.starts[1:].long() - 1).clamp_(min=0)].long().cpu()
