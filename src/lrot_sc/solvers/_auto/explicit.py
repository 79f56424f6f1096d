"""Any objective: the factors are kept whole, and the objective's gradient gives each cell's cost to each state."""

from __future__ import annotations

import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, contract, to_host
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
        self._faced: dict[int, tuple[Tensor, Tensor]] = {}

    def slow_down(self) -> None:
        # A quadratic objective that is not concave can swing between two plans.
        if self._transport.objective.degree == 2:
            self.pace = max(self.pace / 2, 1 / 16)

    def face(self, side: int) -> tuple[Cells, None]:
        transport = self._transport
        gradient = transport.shape_gradient(self._plan(self._masses))
        costs = (gradient.T if side else gradient)._apply(self._members[1 - side])
        # What depends on the cell alone or on the state alone must not move the levels.
        offset = costs @ self._masses
        costs -= offset[:, None]
        costs -= contract((self._members[side] @ self._masses)[:, None], costs)
        if self.pace < 1 and side in self._faced:
            costs, offset = (
                old.lerp(new, self.pace) for old, new in zip(self._faced[side], (costs, offset), strict=True)
            )
        self._faced[side] = costs, offset
        return Cells(costs, offset, transport.weights[side], transport.penalties[side]), None

    def own_costs(self, side: int) -> Array:
        return to_host((self._faced[side][0] * self._members[side]).sum(0))

    def accept(self, side: int, sweep: Sweep) -> None:
        assert sweep.factor is not None
        self._masses = torch.from_numpy(sweep.mass).to(sweep.factor)
        self._members[side] = sweep.factor / self._masses

    def value(self, masses: Array) -> float:
        return float(self._transport.objective.value(self._plan(torch.from_numpy(masses).to(self._masses))))

    def _plan(self, masses: Tensor) -> LowRankCoupling:
        return LowRankCoupling._trusted(self._members[0], self._members[1], torch.diag(masses))
