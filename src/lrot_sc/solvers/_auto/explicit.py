"""Any objective: the factors are kept whole, and the objective's gradient gives each cell's cost to each state."""

from __future__ import annotations

import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, contract, reciprocal, to_host
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.solvers._auto.engine import Landscape
from lrot_sc.solvers._auto.sweep import Cells, Sweep
from lrot_sc.solvers._transport import Transport


class ExplicitLandscape(Landscape):
    """Serves costs that have no thin factors. A step costs one product with the cost for each side."""

    needs_factors = True

    def __init__(self, transport: Transport, plan: LowRankCoupling) -> None:
        self._transport = transport
        self._members = [factor * reciprocal(factor.sum(0)) for factor in (plan._q, plan._r)]
        self._masses = plan._r.sum(0)
        self._costs: dict[int, Tensor] = {}

    def face(self, side: int) -> tuple[Cells, None]:
        gradient = self._transport.objective.gradient(self._plan(self._masses))
        costs = (gradient.T if side else gradient)._apply(self._members[1 - side])
        # What depends on the cell alone or on the state alone must not move the levels.
        offset = costs @ self._masses
        costs -= offset[:, None]
        costs -= contract((self._members[side] @ self._masses)[:, None], costs)
        self._costs[side] = costs
        return Cells(costs, offset, self._transport.weights[side], self._transport.penalties[side]), None

    def own_costs(self, side: int) -> Array:
        return to_host((self._costs[side] * self._members[side]).sum(0))

    def accept(self, side: int, sweep: Sweep) -> None:
        assert sweep.factor is not None
        self._masses = torch.from_numpy(sweep.mass).to(sweep.factor)
        self._members[side] = sweep.factor / self._masses

    def value(self, masses: Array) -> float:
        return float(self._transport.objective.value(self._plan(torch.from_numpy(masses).to(self._masses))))

    def _plan(self, masses: Tensor) -> LowRankCoupling:
        return LowRankCoupling._trusted(self._members[0], self._members[1], torch.diag(masses))
