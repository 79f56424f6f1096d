"""The rounds of a refinement."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.sparse import Pattern, SparseMatrix
from lrot_sc.costs import Cost
from lrot_sc.costs._sketch import sketch
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.couplings._sparse import SparseCoupling
from lrot_sc.solvers._frame import Frame
from lrot_sc.solvers._refine import pricing
from lrot_sc.solvers._refine.coarse import group_shifts
from lrot_sc.solvers._refine.duals import sampled_duals
from lrot_sc.solvers._refine.kernel import SparseKernel, largest_of
from lrot_sc.solvers._refine.support import monotone_plan, rounded
from lrot_sc.solvers._scaling import Marginal, floored_exp_, scale
from lrot_sc.solvers._solver import History, Solution
from lrot_sc.solvers._transport import Transport

_PARTNERS = 6
_MOST_ROUNDS = 30
_TOLERANCE = 2e-3
_TOLERATED_ERROR = 0.01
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
        self._transport, self._gradient = transport, transport.objective.gradient(start)
        self._layout = _Layout(start, self._gradient, transport, rng)
        # This plan stays in the support, so that the marginals can always be met.
        self._feasible = monotone_plan(start._sums(), self._layout.orders).pattern.keys
        self._duals, self.temperature = sampled_duals(transport, self._gradient, self._layout.orders, rng)
        self._floor = max(1e-6 * float(self._gradient._probe(4096).abs().mean()), transport.epsilon, 1e-12)
        self._plan: SparseMatrix | None = None
        self._mass, self.value, self.error, self.is_cold = 1.0, math.inf, math.inf, False

    def step(self, history: History) -> None:
        """Add the pairs that the duals ask for, cool, and scale."""
        transport, objective = self._transport, self._transport.objective
        if self._plan is not None and objective.degree == 2:
            self._gradient = objective.gradient(SparseCoupling(self._plan))._scaled(self._mass)
        keys, gap = pricing.best_pairs(self._gradient, self._duals, self._layout.blocks(self._plan), _PARTNERS)
        keys = torch.cat([keys, self._feasible, *([] if self._plan is None else [self._plan.pattern.keys])]).unique()
        self._pattern = Pattern.from_keys(keys, transport.shape)
        # The blur costs about one temperature: keep it small beside both the partners' differences and the objective.
        coldest = max(min(gap / 4, max(0.015 * abs(self.value), gap / 50)), self._floor) if gap else self.temperature
        self.temperature = max(min(self.temperature / 1.6, gap), coldest)
        self.is_cold = self.temperature <= 1.1 * coldest
        log_plan = self._scale(1e-2, 50)
        if math.isinf(min(transport.penalties)):
            self._duals[1] += self.temperature * group_shifts(log_plan, transport.weights, self._layout.target_states)
        if self.is_cold:
            log_plan = self._scale(1e-3, 100)
        self._plan = _pruned(log_plan, _NEGLIGIBLE)
        del log_plan

        shape = SparseCoupling(self._plan)
        unit_value, divergences = float(objective.value(shape)), transport.divergences(shape._sums())
        self._mass, total = transport.with_best_mass(unit_value, divergences)
        self.value = transport.per_unit_mass(self._mass, unit_value, divergences)
        history.add(
            objective=total, marginal_error=self.error, temperature=self.temperature, n_pairs=len(self._plan.values)
        )

    def finish(self) -> SparseCoupling:
        """Return the plan at its best mass, with exactly the marginals that are held."""
        transport = self._transport
        if math.isinf(min(transport.penalties)):
            # Rounding sends the error about as far as the independent plan would, which matters if the plan is cheap.
            tolerance = max(0.005 * abs(self.value) / max(abs(transport.independent_value - self.value), 1e-30), 1e-6)
            if tolerance < max(self.error, _NEGLIGIBLE):
                passes = min(5000, 100 + 5 * 10**8 // len(self._pattern.rows))
                self._plan = _pruned(self._scale(tolerance, passes), tolerance)
        assert self._plan is not None
        plan = self._plan.with_values(self._plan.values * self._mass)
        return SparseCoupling(rounded(plan, transport.objective.held, self._layout.orders))

    def _scale(self, tolerance: float, max_iter: int) -> SparseMatrix:
        """Update the duals, and return the logarithm of their plan."""
        pattern, (rows, columns) = self._pattern, self._transport.marginals(self.temperature)
        logits = self._gradient._entries(pattern.rows, pattern.columns).div_(-self.temperature)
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


class _Layout:
    """Where the cells are: an order that follows the latent states, and blocks of likely partners."""

    def __init__(self, start: LowRankCoupling, gradient: Cost, transport: Transport, rng: np.random.Generator) -> None:
        factors, weights = sketch(gradient, 32, rng), transport.weights
        points = [
            z[:, :16].contiguous() for z in Frame.of([factors.left, factors.right], list(weights), factors.gain).points
        ]
        labels = [factor.max(1).indices.cpu() for factor in (start._q, start._r)]
        centres = [members.T.cpu().float() @ z for members, z in zip(start._members, points, strict=True)]
        place = (centres[0] + centres[1])[:, 0].argsort().argsort()
        self.orders = []
        for z, own in zip(points, labels, strict=True):
            order = z[:, 0].argsort()
            self.orders.append(order[place[own[order]].argsort(stable=True)].to(weights[0].device))
        self._points, self._rng, self._side = points, rng, 1
        self.target_states = labels[1].unique(return_inverse=True)[1].to(weights[1].device)
        self._moved_sources = points[0] + (centres[1] - centres[0])[labels[0]]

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
