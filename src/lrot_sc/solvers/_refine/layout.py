"""Where the cells are: an order that follows the latent states, and blocks of likely partners."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.costs import Cost
from lrot_sc.costs._sketch import sketch
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.solvers._frame import Frame
from lrot_sc.solvers._refine import pricing
from lrot_sc.solvers._refine.kernel import largest_of
from lrot_sc.solvers._transport import Transport


class Layout:
    """Both sides in the frame of the cost, on the host."""

    def __init__(self, start: LowRankCoupling, gradient: Cost, transport: Transport, rng: np.random.Generator) -> None:
        factors, weights = sketch(gradient, 32, rng), transport.weights
        points = [
            z[:, :16].contiguous() for z in Frame.of([factors.left, factors.right], list(weights), factors.gain).points
        ]
        labels = [factor.max(1).indices.cpu() for factor in (start._q, start._r)]
        centres = [members.T.cpu().float() @ z for members, z in zip(start._members, points, strict=True)]
        place = (centres[0] + centres[1])[:, 0].argsort().argsort()
        self.orders: list[Tensor] = []
        for z, own in zip(points, labels, strict=True):
            order = z[:, 0].argsort()
            self.orders.append(order[place[own[order]].argsort(stable=True)].to(weights[0].device))
        self._points, self._rng, self._side = points, rng, 1
        self.target_states = labels[1].unique(return_inverse=True)[1].to(weights[1].device)
        self._moved_sources = points[0] + (centres[1] - centres[0])[labels[0]]

    def sort(self) -> list[Tensor]:
        """Renumber the cells in their order from now on. Return their former numbers."""
        former, host = self.orders, [order.cpu() for order in self.orders]
        self._points = [points[order] for points, order in zip(self._points, host, strict=True)]
        self._moved_sources, self.target_states = self._moved_sources[host[0]], self.target_states[former[1]]
        self.orders = [torch.arange(len(order), device=order.device) for order in former]
        return former

    def blocks(self, plan: SparseMatrix | None) -> Iterator[pricing.Block]:
        """Yield blocks that hold each cell with its present partner. Every call cuts them elsewhere."""
        n, m = map(len, self._points)
        if n * m <= pricing.ALL_PAIRS:
            return iter([(torch.arange(n), torch.arange(m))])
        positions = [self._moved_sources, self._points[1]]
        if plan is not None:
            side = self._side = 1 - self._side
            positions = self._points.copy()
            positions[1 - side] = self._points[side][_likeliest(plan if side else plan.T).cpu()]
        return pricing.neighborhoods(positions, self._rng)


def _likeliest(plan: SparseMatrix) -> Tensor:
    """Return each row's column with the most mass."""
    rows, columns, n = plan.pattern.rows, plan.pattern.columns, plan.pattern.shape[0]
    best = plan.values >= largest_of(plan.values, rows, n)[rows]
    return columns.new_zeros(n).scatter_reduce_(0, rows[best], columns[best], "amax")
