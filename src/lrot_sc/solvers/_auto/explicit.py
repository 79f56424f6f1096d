"""Any objective: the factors are kept whole, and the objective's gradient gives each cell's cost to each state."""

from __future__ import annotations

import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, to_host
from lrot_sc._core.products import contract
from lrot_sc.costs import Cost
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.solvers._auto.engine import Landscape
from lrot_sc.solvers._auto.sweep import Cells, Sweep
from lrot_sc.solvers._transport import Transport


class ExplicitLandscape(Landscape):
    """Serves quadratic objectives, and costs that have no thin factors. A step takes one product for each side."""

    needs_factors = True

    def __init__(self, transport: Transport, plan: LowRankCoupling) -> None:
        self._transport = transport
        self._members = list(plan._members)
        self._masses = plan._r.sum(0)
        self._faced: dict[int, Tensor] = {}
        self._earlier: dict[int, tuple[Cost, Tensor]] = {}
        self._pace = 1.0

    def slow_down(self) -> None:
        # A quadratic objective that is not concave can swing between two plans.
        if self._transport.objective.degree == 2:
            self._pace = max(self._pace / 2, 1 / 32)

    def face(self, side: int) -> tuple[Cells, None]:
        transport = self._transport
        gradient = transport.shape_gradient(self._plan(self._masses))
        gradient = gradient.T if side else gradient
        costs = gradient._apply(self._members[1 - side])
        earlier = self._earlier.get(side)
        if earlier:
            # Only the gradient is averaged. With stale members too, the states' masses would swing ever wider.
            costs.lerp_(earlier[0]._apply(self._members[1 - side]), 0.5)
        # What depends on the cell alone or on the state alone must not move the levels.
        offset = costs @ self._masses
        costs -= offset[:, None]
        costs -= contract((self._members[side] @ self._masses)[:, None], costs)
        if earlier:
            offset = earlier[1].lerp(offset, self._pace)  # a weakly held marginal overreacts to it
        if self._pace < 1:
            self._earlier[side] = gradient, offset
        self._faced[side] = costs
        return Cells(costs, offset, transport.weights[side] / transport.totals[side], transport.penalties[side]), None

    def own_costs(self, side: int) -> Array:
        return to_host((self._faced[side] * self._members[side]).sum(0))

    def potential_sums(self) -> Array:
        # The sources' costs were centred under their marginal before it moved, and the targets' after.
        marginal = self._members[0] @ self._masses
        return self.own_costs(1) + to_host(contract(marginal[:, None], self._faced[0])[0])

    def accept(self, side: int, sweep: Sweep) -> None:
        factor = sweep.factor()
        self._masses = torch.from_numpy(sweep.mass).to(factor)
        self._members[side] = factor / self._masses

    def value(self, masses: Array) -> float:
        return float(self._transport.objective.value(self._plan(torch.from_numpy(masses).to(self._masses))))

    def _plan(self, masses: Tensor) -> LowRankCoupling:
        return LowRankCoupling._trusted(self._members[0], self._members[1], torch.diag(masses))
