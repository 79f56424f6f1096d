"""The rounds of a refinement, and the rounding of its plan to the marginals."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import reciprocal
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.sparse import Pattern, SparseMatrix, distinct_keys
from lrot_sc.ot.factored_costs import on_pattern
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import GradientDamping, OTProblem, sample_entries
from lrot_sc.ot.plans import SparsePlan
from lrot_sc.ot.refine.duals import SparseKernel, group_shifts, sampled_duals
from lrot_sc.ot.refine.exact import dual_bound, estimated_dual_bound, optimum_on_support
from lrot_sc.ot.refine.layout import Layout
from lrot_sc.ot.refine.pricing import best_pairs
from lrot_sc.ot.scaling import CLOSE_ERROR, ROUGH_ERROR, Marginal, floored_exp_, scale
from lrot_sc.ot.solver import History, Solution, Stop

# These were tuned against exact transport on the flow cytometry that the manual reports.
# Each round adds this many of every cell's cheapest pairs. Fewer need more rounds, and more need more memory.
_PARTNERS = 6
# Large balanced problems are priced at a running mean of the duals, with this weight on the latest. They then need
# fewer pairs.
_DUAL_AVERAGING = 0.15
_PARTNERS_WITH_AVERAGING = 4
# This only ends a run that does not converge.
_MAX_ROUNDS = 30
# The relative change of the objective at which the rounds end. The entropy that is left costs about as much.
_TOLERANCE = 4e-3
# The simplex ends when the cost is within this share of a lower bound, give or take float32's rounding.
_PROVEN_GAP = 5e-4
# An objective near 0 counts as this many temperatures in that test.
_MIN_OBJECTIVE_SCALE = 10
# If the groups' potentials shift by more temperatures than this, mass had to cross between clusters.
_LARGE_SHIFT = 5.0

# Each round divides the temperature by at least this, until it is within a margin of the final temperature.
_COOLING_FACTOR = 1.6
_FINAL_MARGIN = 1.1
# Entropy raises the cost by about one temperature. So the final temperature is this share of the objective, but stays
# between two shares of the typical cost gap among a cell's best partners.
_TEMPERATURE_PER_OBJECTIVE = 0.015
_MIN_TEMPERATURE_PER_GAP = 0.02
_MAX_TEMPERATURE_PER_GAP = 0.25

# The most Sinkhorn iterations in a round: to a rough error, and at the final temperature.
_ROUGH_ITERATIONS = 50
_BALANCED_ITERATIONS = 100
_UNBALANCED_ITERATIONS = 150
# The last scaling gets more iterations on a smaller support: as many as read this many entries, beyond a minimum.
_MIN_FINAL_ITERATIONS = 100
_FINAL_ENTRIES = 5 * 10**8
_MAX_FINAL_ITERATIONS = 5000
# Scalings that may take at least this many iterations use the stronger overrelaxation.
_LONG_RUN = 200
_OVERRELAXATION = 0.8
_LONG_RUN_OVERRELAXATION = 0.95
# Rounding to the marginals may raise the objective by this share.
_ROUNDING_COST = 0.005
# If the last scaling and the rounding raise it by more than this share, a few more rounds are taken. Only a few,
# since between distant clusters many make the duals oscillate.
_MAX_FINAL_RISE = 0.015
_MAX_EXTRA_ROUNDS = 5


def refine_solution(problem: OTProblem, solution: Solution, rng: np.random.Generator) -> Solution:
    """Return a sparse plan, and continue the history. A plan that is not low-rank is between cells already."""
    if not isinstance(solution.plan, LowRankPlan) or solution.plan.rank == 1:
        return solution
    refinement = _Refinement(problem, solution.plan.to_diagonal(), rng)
    if problem.is_balanced_linear and not (problem.epsilon or refinement.prices_in_blocks):
        return refinement.run_to_optimum(solution.history)
    stop = refinement.run(solution.history)
    plan, bound = refinement.finish(solution.history), refinement.lower_bound(rng)
    if bound is not None and refinement.prices_in_blocks:
        stop = replace(stop, reason=f"{stop.reason}; not all pairs were priced, so the gap is an estimate")
    return Solution(plan, stop, solution.history, lower_bound=bound)


class _Refinement:
    """A support, its duals, and a plan of mass 1 on it."""

    def __init__(self, problem: OTProblem, start: LowRankPlan, rng: np.random.Generator) -> None:
        start = start.with_mass(1 / float(start.latent.sum()))
        self._gradient = problem.gradient_at_best_mass(start)
        marginals = problem.weights if math.isinf(min(problem.penalties)) else start.sums()
        self._layout = Layout(start, self._gradient, problem, rng)
        self._original_indices: list[Tensor] | None = None
        self.prices_in_blocks = not self._layout.is_one_block
        if self.prices_in_blocks and problem.objective.is_factored:
            # With partners close together in memory, the sparse products are several times faster.
            self._original_indices = orders = self._layout.sort()
            problem = problem.subset(orders, [w[order] for w, order in zip(problem.weights, orders, strict=True)])
            linear = problem.objective.linear if problem.objective.degree == 1 else None
            self._gradient = self._gradient.take(*orders) if linear is None else linear
            marginals = marginals[0][orders[0]], marginals[1][orders[1]]
        self._problem = problem
        # This plan stays in the support, so that the marginals can always be met.
        self._feasible_keys = _monotone_plan(marginals, self._layout.orders).pattern.keys
        self._duals, self._temperature = sampled_duals(problem, self._gradient, self._layout.orders, rng)
        self._min_temperature = max(1e-6 * float(sample_entries(self._gradient).abs().mean()), problem.epsilon, 1e-12)
        self._mean_duals: list[Tensor] = []
        self._plan: SparseMatrix | None = None
        self._costs: SparseMatrix | None = None
        self._groups_shifted_far = False
        self._damping = GradientDamping()
        self._mass = 1.0
        self._value = math.inf
        self._error = math.inf
        self._at_final_temperature = False

    def run(self, history: History) -> Stop:
        """Take rounds until the objective has settled."""
        for _ in range(_MAX_ROUNDS):
            last = self._value
            self._step(history)
            has_settled = abs(self._value - last) <= _TOLERANCE * self._magnitude
            if self._at_final_temperature and has_settled and self._error <= ROUGH_ERROR:
                return Stop(True, f"a round of refinement changed the objective by less than {_TOLERANCE:g} of it")
        return Stop(False, f"the refinement had not converged after {_MAX_ROUNDS} rounds")

    def _step(self, history: History) -> None:
        """Add the pairs with the lowest reduced costs, lower the temperature, and scale the plan to the marginals."""
        problem = self._problem
        objective = problem.objective
        if objective.degree == 2 and self._plan is not None:
            self._gradient = self._damping.damped(self._gradient.scaled(self._mass))
        self._costs = None  # frees the last round's support before the next is made
        keys, gap = self._price()
        keys += [self._feasible_keys, *([] if self._plan is None else [self._plan.pattern.keys])]
        self._plan = None
        pattern = Pattern.from_keys(distinct_keys(keys), problem.shape)

        self._cool(gap)
        self._costs = on_pattern(self._gradient, pattern)
        balanced = math.isinf(min(problem.penalties))
        if not balanced:
            self._lower_target_duals()
        if self._groups_shifted_far:
            # That shift paid for a costly pair between clusters. With the cheaper pairs found since, it is too large.
            self._shift_groups(self._scale(math.inf, 0))
        # Rounds that price in blocks find better partners every time, so only the last must be exact.
        tolerance = ROUGH_ERROR if self.prices_in_blocks else CLOSE_ERROR
        if balanced or not self._at_final_temperature:
            log_plan = self._scale(ROUGH_ERROR, _ROUGH_ITERATIONS)
        if balanced:
            self._shift_groups(log_plan)
        if self._at_final_temperature:
            log_plan = self._scale(tolerance, _BALANCED_ITERATIONS if balanced else _UNBALANCED_ITERATIONS)
        self._plan = _pruned(log_plan, tolerance)
        del log_plan

        plan = SparsePlan(self._plan)
        if objective.degree == 2:
            # The gradient rewards whatever holds too much mass, so an error in a held marginal would keep growing.
            held = [None if weights is None else weights / weights.sum() for weights in objective.held]
            plan = SparsePlan(_rounded(self._plan, held, self._layout.orders))
            self._gradient = objective.gradient(plan)
        # By Euler's theorem on homogeneous functions, the gradient gives the objective too.
        unit_value = float(plan.inner(self._gradient)) / objective.degree
        divergences = problem.divergences(plan.sums())
        self._mass, total = problem.with_best_mass(unit_value, divergences)
        before = self._value
        self._value = problem.per_unit_mass(self._mass, unit_value, divergences)
        self._damping.is_on |= self._value > before + 2 * _TOLERANCE * abs(before)
        history.add(
            objective=total, marginal_error=self._error, temperature=self._temperature, n_pairs=len(self._plan.values)
        )

    def _cool(self, gap: float) -> None:
        """Lower the temperature, given the typical cost gap among a cell's best partners."""
        final = self._temperature
        if gap:
            final = max(_TEMPERATURE_PER_OBJECTIVE * abs(self._value), _MIN_TEMPERATURE_PER_GAP * gap)
            final = min(final, _MAX_TEMPERATURE_PER_GAP * gap)
            final = max(final, self._min_temperature)
        self._temperature = max(min(self._temperature / _COOLING_FACTOR, gap), final)
        self._at_final_temperature = self._temperature <= _FINAL_MARGIN * final

    def _price(self) -> tuple[list[Tensor], float]:
        """Return the keys of the pairs to add, and the typical cost gap among a cell's best partners."""
        parts = self._layout.to_price(self._plan, self._gradient, self._duals)
        if not (self.prices_in_blocks and self._problem.is_balanced_linear):
            return best_pairs(self._gradient, self._duals, parts, _PARTNERS)
        # A cell that lacked good partners has too high a dual, and would be every cell's cheapest partner in the next
        # round. A running mean of the duals damps that oscillation.
        pairs = zip(self._mean_duals or self._duals, self._duals, strict=True)
        self._mean_duals = [mean.lerp(latest, _DUAL_AVERAGING) for mean, latest in pairs]
        return best_pairs(self._gradient, self._mean_duals, parts, _PARTNERS_WITH_AVERAGING)

    def run_to_optimum(self, history: History) -> Solution:
        """Reach the final temperature, and then use the network simplex and its duals until the gap is small."""
        for _ in range(_MAX_ROUNDS):
            self._step(history)
            if self._at_final_temperature:
                break
        assert self._costs is not None
        problem, cost, costs, duals = self._problem, self._gradient, self._costs, self._duals
        stop = Stop(False, f"the cost was still above its lower bound after {_MAX_ROUNDS} rounds of the simplex")
        for _ in range(_MAX_ROUNDS):
            plan, duals = optimum_on_support(costs, problem.weights, duals)
            value, bound = float(plan.inner(cost)), dual_bound(cost, *problem.weights, duals[1])
            history.add(objective=value, marginal_error=0, temperature=0, n_pairs=len(plan.matrix.values))
            if value - bound <= _PROVEN_GAP * abs(value) + self._min_temperature:
                stop = Stop(True, f"the cost is within {_PROVEN_GAP:.2%} of a lower bound")
                break
            keys = best_pairs(cost, duals, self._layout.to_price(None, cost, duals), _PARTNERS)[0]
            costs = on_pattern(cost, Pattern.from_keys(distinct_keys([*keys, costs.pattern.keys]), problem.shape))
        return Solution(plan, stop, history, inner=value, lower_bound=bound)

    def finish(self, history: History) -> SparsePlan:
        """Return the final plan, with the cells in their original order."""
        plan = self._plan_with_marginals()
        # The rounds leave a little mass unplaced. If placing it was costly, the duals now show which pairs it lacked.
        for _ in range(_MAX_EXTRA_ROUNDS if self._problem.is_balanced_linear else 0):
            rise = float(SparsePlan(plan).inner(self._gradient) / plan.values.sum()) - self._value
            if rise <= _MAX_FINAL_RISE * self._magnitude:
                break
            self._step(history)
            plan = self._plan_with_marginals()
        if self._original_indices is not None:
            rows, columns = (place.argsort().cpu().numpy() for place in self._original_indices)
            matrix = plan.to_scipy()[rows][:, columns]
            plan = SparseMatrix.from_scipy(matrix, "plan").to(plan.values.device, plan.values.dtype)
        return SparsePlan(plan)

    @property
    def _magnitude(self) -> float:
        """The size of the objective, which its changes are compared with."""
        return max(abs(self._value), _MIN_OBJECTIVE_SCALE * self._temperature)

    def _plan_with_marginals(self) -> SparseMatrix:
        """Return the plan at its best mass, with exactly the marginals that are held."""
        problem = self._problem
        assert self._costs is not None
        tolerance = CLOSE_ERROR
        is_close = not self.prices_in_blocks
        if math.isinf(min(problem.penalties)):
            # Rounding moves the excess mass at about the independent plan's cost, which matters if the plan is cheap.
            saving = max(abs(problem.independent_value - self._value), 1e-30)
            tolerance = min(max(_ROUNDING_COST * abs(self._value) / saving, 1e-6), tolerance)
            is_close = is_close and tolerance >= max(self._error, CLOSE_ERROR)
        if not is_close:
            passes = min(_MAX_FINAL_ITERATIONS, _MIN_FINAL_ITERATIONS + _FINAL_ENTRIES // len(self._costs.values))
            self._plan = _pruned(self._scale(tolerance, passes), tolerance)
        self._costs = None
        assert self._plan is not None
        plan = self._plan.with_values(self._plan.values * self._mass)
        return _rounded(plan, problem.objective.held, self._layout.orders)

    def lower_bound(self, rng: np.random.Generator) -> float | None:
        """Return a lower bound on the cost of a balanced linear problem. After pricing in blocks it is an estimate."""
        problem = self._problem
        cost = problem.objective.linear
        if cost is None or not problem.is_balanced_linear:
            return None
        if self.prices_in_blocks:
            return estimated_dual_bound(cost, problem.weights, self._duals, rng)
        return dual_bound(cost, *problem.weights, self._duals[1])

    def _lower_target_duals(self) -> None:
        """Cap the high dual of a target that had no partner so far, which would draw too much mass from its new ones.

        Scaling updates the sources first. It would lower their duals, and take thousands of passes to undo that.
        """
        assert self._costs is not None
        u, v = self._duals
        log_weights = self._problem.marginals(self._temperature)[0].log_weights
        penalty = self._problem.penalties[0]
        if math.isfinite(penalty):
            # A source's dual is too high for the same reason, if it is above that of a source with the mean mass.
            u = u.clamp(max=-penalty * (log_weights.log_softmax(0) - u / penalty).logsumexp(0))
        gains = self._costs.with_values(-self._costs.values).plus(
            u + self._temperature * log_weights, None, in_place=True
        )
        self._duals[1] = torch.minimum(v, -gains.T.row_maxima())

    def _shift_groups(self, log_plan: SparseMatrix) -> None:
        shifts = group_shifts(log_plan, self._problem.weights, self._layout.states[1])
        self._duals[1] += self._temperature * shifts
        self._groups_shifted_far |= bool(shifts.max() - shifts.min() > _LARGE_SHIFT)

    def _scale(self, tolerance: float, max_iter: int) -> SparseMatrix:
        """Update the duals, and return the logarithm of their plan."""
        assert self._costs is not None
        rows, columns = self._problem.marginals(self._temperature)
        # The duals go into the logits, which leaves float32's digits to the small changes that follow.
        u, v = (dual / self._temperature for dual in self._duals)
        logits = self._costs.with_values(self._costs.values / -self._temperature)
        logits = logits.plus(rows.log_weights + u, columns.log_weights + v, in_place=True)
        rows, columns = (
            Marginal(side.optimal_log_sums(dual), side.strength) for side, dual in ((rows, u), (columns, v))
        )
        kernel = SparseKernel(logits, torch.zeros_like(v))
        log_u, log_v, self._error = scale(
            kernel,
            rows,
            columns,
            torch.zeros_like(v),
            tolerance=tolerance,
            max_iter=max_iter,
            overrelaxation=_OVERRELAXATION if max_iter < _LONG_RUN else _LONG_RUN_OVERRELAXATION,
        )
        self._duals = [(u + log_u) * self._temperature, (v + log_v) * self._temperature]
        return kernel.scaled(log_u, log_v)


def _pruned(log_plan: SparseMatrix, negligible: float) -> SparseMatrix:
    """Return the plan at mass 1, without the entries below a `negligible` share of the largest of both their cells."""
    least = math.log(negligible)
    matters = log_plan.plus(-log_plan.row_maxima(), None).values >= least
    matters |= log_plan.plus(None, -log_plan.T.row_maxima()).values >= least
    plan = log_plan.where(matters)
    values = floored_exp_(plan.values - plan.values.max())
    return plan.with_values(values / values.sum())


def _monotone_plan(masses: Sequence[Tensor], orders: Sequence[Tensor]) -> SparseMatrix:
    """Couple two mass vectors in the given orders (the north-west corner rule). Every cell has an entry."""
    like = masses[0]
    orders = [order.cpu() for order in orders]
    ends = [side.cpu().double()[order].cumsum(0) for side, order in zip(masses, orders, strict=True)]
    (n, m) = map(len, ends)
    total = ends[0][-1]
    cuts, place = torch.cat([ends[0][:-1], ends[1][:-1] * (total * reciprocal(ends[1][-1]))]).sort(stable=True)
    rows = torch.cat([place.new_zeros(1), (place < n - 1).cumsum(0)])
    columns = torch.arange(n + m - 1, device=CPU) - rows
    keys, order = (orders[0][rows] * m + orders[1][columns]).sort()
    values = torch.cat([cuts.new_zeros(1), cuts, total[None]]).diff().clamp_(min=0)[order]
    return SparseMatrix(Pattern.from_keys(keys, (n, m)), values).to(like.device, like.dtype)


def _rounded(plan: SparseMatrix, weights: Sequence[Tensor | None], orders: Sequence[Tensor]) -> SparseMatrix:
    """Round a plan to exactly the marginals that are given. A side whose weights are None stays free."""
    held = [(side, wanted) for side, wanted in enumerate(weights) if wanted is not None]
    for side, wanted in held:
        ratios = (wanted * reciprocal(SparsePlan(plan).sums()[side])).clamp(max=1 if len(held) == 2 else 1e30)
        owners = plan.pattern.indices if side else plan.pattern.rows
        plan = plan.with_values(plan.values * ratios.index_select(0, owners))
    if len(held) < 2:
        return plan
    sums = SparsePlan(plan).sums()
    rest = _monotone_plan([(wanted - sums[side]).clamp_(min=0) for side, wanted in held], orders)
    rest = rest.where(rest.values > 1e-6 / max(plan.pattern.shape))
    return SparseMatrix.from_scipy(plan.to_scipy() + rest.to_scipy(), "plan").to(plan.values.device, plan.values.dtype)
