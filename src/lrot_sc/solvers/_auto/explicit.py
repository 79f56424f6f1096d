"""Any objective: the factors are kept whole, and the objective's gradient gives each cell's cost to each state."""

import math

import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, to_host
from lrot_sc._core.products import contract
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.solvers._auto.cells import Assignment, Cells
from lrot_sc.solvers._auto.states import StateGradient
from lrot_sc.solvers._shared.objective import GradientDamping
from lrot_sc.solvers._shared.transport import Transport

# A cautious run's inertia shrinks by the first factor at each step, and grows by the second when the objective rises.
_EASING = 0.7
_BRAKING = 4.0


class ExplicitGradient(StateGradient):
    """Serves quadratic objectives, and costs that have no thin factors. A step takes one product for each side."""

    needs_factors = True

    def __init__(self, transport: Transport, plan: LowRankPlan) -> None:
        self._transport = transport
        self._members = list(plan.members)
        self._masses = plan.r.sum(0)
        self._costs: dict[int, Tensor] = {}
        self._dampings = GradientDamping(), GradientDamping()

    def damp(self) -> None:
        if self._transport.objective.degree == 2:
            for damping in self._dampings:
                damping.is_on = True

    def costs_of(self, side: int) -> tuple[Cells, None]:
        transport = self._transport
        gradient = transport.shape_gradient(self._plan(self._masses))
        # Only the gradient is damped. With stale members too, the states' masses would swing ever wider.
        gradient = self._dampings[side].damped(gradient.T if side else gradient)
        costs = gradient.apply(self._members[1 - side])

        # Take out what depends on the cell alone or on the state alone, so that the potentials carry over.
        offset = costs @ self._masses
        costs -= offset[:, None]
        costs -= contract((self._members[side] @ self._masses)[:, None], costs)
        self._costs[side] = costs

        return Cells(costs, offset, transport.weights[side] / transport.totals[side], transport.penalties[side]), None

    def own_costs(self, side: int) -> Array:
        return to_host((self._costs[side] * self._members[side]).sum(0))

    def potential_sums(self) -> Array:
        # The sources' costs were centred under their marginal before it moved, and the targets' after.
        marginal = self._members[0] @ self._masses
        return self.own_costs(1) + to_host(contract(marginal[:, None], self._costs[0])[0])

    def accept(self, side: int, assignment: Assignment) -> None:
        factor = assignment.factor()
        self._masses = torch.from_numpy(assignment.mass).to(factor)
        self._members[side] = factor / self._masses

    def value(self, masses: Array) -> float:
        return float(self._transport.objective.value(self._plan(torch.from_numpy(masses).to(self._masses))))

    def _plan(self, masses: Tensor) -> LowRankPlan:
        return LowRankPlan(self._members[0], self._members[1], torch.diag(masses))


class CautiousGradient(ExplicitGradient):
    """Lets a relaxed marginal move only a little at each step, by a KL penalty on its change: the inertia.

    A quadratic objective can be far steeper in the marginal than the marginal's own penalty is. A full step then throws
    all the mass onto one population. The inertia leaves the stationary points as they are.
    """

    def __init__(self, transport: Transport, plan: LowRankPlan) -> None:
        super().__init__(transport, plan)
        self._inertia = 2 * abs(transport.independent_value)

    def damp(self) -> None:
        self._inertia *= _BRAKING
        for damping in self._dampings:
            damping.is_on = True

    def costs_of(self, side: int) -> tuple[Cells, None]:
        cells, _ = super().costs_of(side)
        if math.isfinite(cells.penalty):
            marginal = self._members[side] @ self._masses
            departure = marginal.clamp(min=1e-30).log() - cells.weights.clamp(min=1e-30).log()
            cells.offset = cells.offset - self._inertia * departure
            self.pace = cells.penalty / (cells.penalty + self._inertia)
            cells.penalty += self._inertia
        if side == 1:
            self._inertia *= _EASING
        return cells, None
