"""The rounds of a refinement."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.sparse import Pattern, SparseMatrix
from lrot_sc.costs import Cost
from lrot_sc.costs._sum import total
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.couplings._sparse import SparseCoupling
from lrot_sc.solvers._refine import pricing
from lrot_sc.solvers._refine.coarse import group_shifts
from lrot_sc.solvers._refine.duals import sampled_duals
from lrot_sc.solvers._refine.kernel import SparseKernel, largest_of
from lrot_sc.solvers._refine.layout import Layout
from lrot_sc.solvers._refine.support import monotone_plan, rounded
from lrot_sc.solvers._scaling import Marginal, floored_exp_, scale
from lrot_sc.solvers._solver import History, Solution
from lrot_sc.solvers._transport import Transport

_PARTNERS = 6
_MOST_ROUNDS = 30
_TOLERANCE = 2e-3
_TOLERATED_ERROR = 0.01
_LEAP = 5.0  # in temperatures
_NEGLIGIBLE = 1e-3  # of the largest entry in its row, and of the largest in its column


def refine(transport: Transport, solution: Solution, rng: np.random.Generator) -> Solution:
    """Return a sparse plan, and continue the history. A plan that is not low-rank is between cells already."""
    if not isinstance(solution.plan, LowRankCoupling) or solution.plan.rank == 1:
        return solution
    state, last = _Refinement(transport, solution.plan.to_diagonal(), rng), math.inf
    for _ in range(_MOST_ROUNDS):
        state.step(solution.history)
        settled = abs(state.value - last) <= _TOLERANCE * max(abs(state.value), 10 * state.temperature)
        if state.is_cold and settled and state.error <= _TOLERATED_ERROR:
            reason = f"a round of refinement changed the objective by less than {_TOLERANCE:g} of it"
            return Solution(state.finish(), True, reason, solution.history)
        last = state.value
    return Solution(state.finish(), False, f"refinement still moved after {_MOST_ROUNDS} rounds", solution.history)


class _Refinement:
    """A support, its duals, and a plan of mass 1 on it."""

    def __init__(self, transport: Transport, start: LowRankCoupling, rng: np.random.Generator) -> None:
        self._gradient, marginals = transport.objective.gradient(start), start._sums()
        self._layout = Layout(start, self._gradient, transport, rng)
        self._places: list[Tensor] | None = None
        if math.prod(transport.shape) > pricing.ALL_PAIRS and transport.objective.is_factored:
            # With partners close together in memory, the sparse products are several times faster.
            self._places = orders = self._layout.sort()
            transport, self._gradient = transport.reordered(orders), self._gradient._take(*orders)
            marginals = marginals[0][orders[0]], marginals[1][orders[1]]
        self._transport = transport
        # This plan stays in the support, so that the marginals can always be met.
        self._feasible = monotone_plan(marginals, self._layout.orders).pattern.keys
        self._duals, self.temperature = sampled_duals(transport, self._gradient, self._layout.orders, rng)
        self._floor = max(1e-6 * float(self._gradient._probe(4096).abs().mean()), transport.epsilon, 1e-12)
        self._plan: SparseMatrix | None = None
        self._leapt, self._rose = False, False
        self._earlier: Cost | None = None
        self._mass, self.value, self.error, self.is_cold = 1.0, math.inf, math.inf, False

    def step(self, history: History) -> None:
        """Add the pairs that the duals ask for, cool, and scale."""
        transport, objective = self._transport, self._transport.objective
        if self._plan is not None and objective.degree == 2:
            self._linearise(objective.gradient(SparseCoupling(self._plan))._scaled(self._mass))
        blocks = self._layout.to_price(self._plan, self._gradient, self._duals)
        keys, gap = pricing.best_pairs(self._gradient, self._duals, blocks, _PARTNERS)
        keys = torch.cat([keys, self._feasible, *([] if self._plan is None else [self._plan.pattern.keys])]).unique()
        pattern, self._plan = Pattern.from_keys(keys, transport.shape), None
        del keys
        # The blur costs about one temperature: keep it small beside both the partners' differences and the objective.
        coldest = max(min(gap / 4, max(0.015 * abs(self.value), gap / 50)), self._floor) if gap else self.temperature
        self.temperature = max(min(self.temperature / 1.6, gap), coldest)
        self.is_cold = self.temperature <= 1.1 * coldest
        self._costs = SparseMatrix(pattern, self._gradient._entries(pattern.rows, pattern.columns))
        balanced = math.isinf(min(transport.penalties))
        if self._leapt:
            # The groups moved as far as a poor pair between them asked for. With better pairs they must come back.
            self._shift_groups(self._scale(math.inf, 0))
        if balanced or not self.is_cold:
            log_plan = self._scale(1e-2, 50)
        if balanced:
            self._shift_groups(log_plan)
        if self.is_cold:
            log_plan = self._scale(1e-3, 100 if balanced else 150)
        self._plan = _pruned(log_plan, _NEGLIGIBLE)
        del log_plan

        shape = SparseCoupling(self._plan)
        unit_value, divergences = float(objective.value(shape)), transport.divergences(shape._sums())
        self._mass, overall = transport.with_best_mass(unit_value, divergences)
        before, self.value = self.value, transport.per_unit_mass(self._mass, unit_value, divergences)
        self._rose |= self.value > before + 5 * _TOLERANCE * abs(before)
        history.add(
            objective=overall, marginal_error=self.error, temperature=self.temperature, n_pairs=len(self._plan.values)
        )

    def finish(self) -> SparseCoupling:
        """Return the plan at its best mass, with exactly the marginals that are held."""
        transport = self._transport
        if math.isinf(min(transport.penalties)):
            # Rounding sends the error about as far as the independent plan would, which matters if the plan is cheap.
            tolerance = max(0.005 * abs(self.value) / max(abs(transport.independent_value - self.value), 1e-30), 1e-6)
            if tolerance < max(self.error, _NEGLIGIBLE):
                passes = min(5000, 100 + 5 * 10**8 // len(self._costs.values))
                self._plan = _pruned(self._scale(tolerance, passes), tolerance)
        assert self._plan is not None
        plan = self._plan.with_values(self._plan.values * self._mass)
        plan = rounded(plan, transport.objective.held, self._layout.orders)
        if self._places is not None:
            keys, order = (
                self._places[0][plan.pattern.rows] * transport.shape[1] + self._places[1][plan.pattern.columns]
            ).sort()
            plan = SparseMatrix(Pattern.from_keys(keys, transport.shape), plan.values[order])
        return SparseCoupling(plan)

    def _linearise(self, gradient: Cost) -> None:
        """Take the new gradient. Once the objective has risen, average it with the last, or the plan would swing."""
        self._gradient = gradient if self._earlier is None else total([gradient, self._earlier])._scaled(0.5)
        if self._rose:
            self._earlier = gradient

    def _shift_groups(self, log_plan: SparseMatrix) -> None:
        shifts = group_shifts(log_plan, self._transport.weights, self._layout.states[1])
        self._duals[1] += self.temperature * shifts
        self._leapt |= bool(shifts.max() - shifts.min() > _LEAP)

    def _scale(self, tolerance: float, max_iter: int) -> SparseMatrix:
        """Update the duals, and return the logarithm of their plan."""
        pattern, (rows, columns) = self._costs.pattern, self._transport.marginals(self.temperature)
        logits = self._costs.values / -self.temperature
        logits.add_(rows.log_weights[pattern.rows]).add_(columns.log_weights[pattern.columns])
        # The duals go into the logits, which leaves float32's digits to the small changes that follow.
        u, v = (dual / self.temperature for dual in self._duals)
        logits.add_(u[pattern.rows]).add_(v[pattern.columns])
        rows, columns = (Marginal(side.demand(dual), side.strength) for side, dual in ((rows, u), (columns, v)))
        kernel = SparseKernel(SparseMatrix(pattern, logits), torch.zeros_like(v))
        log_u, log_v, self.error = scale(
            kernel,
            rows,
            columns,
            torch.zeros_like(v),
            tolerance=tolerance,
            max_iter=max_iter,
            overshoot=0.8 if max_iter < 200 else 0.95,
        )
        self._duals = [(u + log_u) * self.temperature, (v + log_v) * self.temperature]
        return SparseMatrix(pattern, kernel.scaled(log_u, log_v))


def _pruned(log_plan: SparseMatrix, negligible: float) -> SparseMatrix:
    """Return the plan at mass 1, without the entries that matter to neither of their cells."""
    pattern, logs = log_plan.pattern, log_plan.values
    tops = [
        largest_of(logs, owners, size)[owners]
        for owners, size in zip((pattern.rows, pattern.columns), pattern.shape, strict=True)
    ]
    plan = log_plan.where(logs >= torch.minimum(*tops) + math.log(negligible))
    values = floored_exp_(plan.values - plan.values.max())
    return plan.with_values(values / values.sum())
