"""The rounds of a refinement, its lower bound, and the exact plan between few cells."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal, to_host
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.kmeans import draw
from lrot_sc._utils.memory import blocks, fits
from lrot_sc._utils.sizes import PROBED_CELLS
from lrot_sc._utils.sparse import Pattern, SparseMatrix, distinct_keys
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import on_pattern
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import GradientDamping, Transport, some_entries
from lrot_sc.ot.plans import SparsePlan
from lrot_sc.ot.refine import pricing as _pricing
from lrot_sc.ot.refine.duals import SparseKernel, group_shifts, sampled_duals
from lrot_sc.ot.refine.pricing import Layout
from lrot_sc.ot.scaling import CHECK_EVERY, CLOSE_ERROR, ROUGH_ERROR, Kernel, Marginal, floored_exp_, scale
from lrot_sc.ot.solver import History, Solution, Stop


def monotone_plan(masses: Sequence[Tensor], orders: Sequence[Tensor]) -> SparseMatrix:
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


def rounded(plan: SparseMatrix, weights: Sequence[Tensor | None], orders: Sequence[Tensor]) -> SparseMatrix:
    """Return a nearby plan with exactly the marginals that are given."""
    held = [(side, wanted) for side, wanted in enumerate(weights) if wanted is not None]
    for side, wanted in held:
        ratios = (wanted * reciprocal(SparsePlan(plan).sums()[side])).clamp(max=1 if len(held) == 2 else 1e30)
        owners = plan.pattern.indices if side else plan.pattern.rows
        plan = plan.with_values(plan.values * ratios.index_select(0, owners))
    if len(held) < 2:
        return plan
    sums = SparsePlan(plan).sums()
    rest = monotone_plan([(wanted - sums[side]).clamp_(min=0) for side, wanted in held], orders)
    rest = rest.where(rest.values > 1e-6 / max(plan.pattern.shape))
    return SparseMatrix.from_scipy(plan.to_scipy() + rest.to_scipy(), "plan").to(plan.values.device, plan.values.dtype)


def lower_bound(cost: Cost, a: Tensor, b: Tensor, potential: Tensor) -> float:
    """Return the dual value after two c-transforms, which make the potentials feasible. It takes one pass."""
    # A target with no weight constrains nothing.
    potential = torch.where(b > 0, potential, -math.inf)
    tightened = torch.full_like(potential, math.inf)
    total = 0.0
    for rows in blocks(len(a), 8 * len(b)):
        block = cost.take(rows, slice(None)).dense()
        sources = (block - potential).amin(1)
        tightened = torch.minimum(tightened, (block - sources[:, None]).amin(0))
        total += float((a[rows] * sources).cpu().double().sum())
    return total + float((b * tightened).cpu().double().sum())


def estimated_bound(
    cost: Cost, weights: Sequence[Tensor], potentials: Sequence[Tensor], rng: np.random.Generator
) -> float:
    """Estimate the dual value after one c-transform, from some sources that are priced against all targets."""
    rows, shares = draw(weights[0], PROBED_CELLS, rng)
    of_targets = torch.where(weights[1] > 0, potentials[1], -math.inf)
    tightened = torch.full_like(shares, math.inf)
    for columns in blocks(len(of_targets), 8 * len(rows)):
        tightened = torch.minimum(tightened, (cost.take(rows, columns).dense() - of_targets[columns]).amin(1))
    value = sum(float((w * potential).cpu().double().sum()) for w, potential in zip(weights, potentials, strict=True))
    return value + float(shares @ (tightened - potentials[0][rows]))


# Beyond about 1,200 cells a side, refinement is faster.
_MOST_PAIRS = 1_500_000
# The simplex's time grows with the square of the longer side, however short the other is.
_LONGEST_SIDE = 5000
# The dense cost in two types, and the network simplex's own arrays.
_BYTES_A_PAIR = 60
# Sinkhorn's iteration at this share of the costs' spread makes the assignment three times faster.
_ROUGH_TEMPERATURE = 0.1


def can_solve_exactly(transport: Transport) -> bool:
    """Whether a problem is small, linear and balanced, and has no entropy."""
    n_pairs = math.prod(transport.shape)
    is_small = n_pairs <= _MOST_PAIRS and max(transport.shape) <= _LONGEST_SIDE and fits(_BYTES_A_PAIR * n_pairs)
    return is_small and transport.is_plain and not transport.epsilon


def solve_exactly(transport: Transport) -> Solution | None:
    """Return an optimal plan, or None if the cost prefers no plan to another."""
    cost = transport.objective.linear
    assert cost is not None
    matrix = to_host(cost.dense())
    a, b = (weights / weights.sum() for weights in map(to_host, transport.weights))
    # Terms of one side alone change no plan, and both solvers are faster without them.
    centred = matrix - matrix.mean(0)
    centred -= centred.mean(1, keepdims=True)
    spread = np.ptp(centred)
    if spread <= 1e-6 * abs(matrix[0, 0]):
        return None
    # The simplex's tolerance is absolute, so it would take tiny costs for equal.
    centred /= spread
    rows, columns, masses = _assignment(centred) if _is_one_to_one(a, b) else _network_simplex(centred, a, b)
    # Both solvers list the pairs row by row.
    pattern = Pattern.from_keys(torch.from_numpy(rows * len(b) + columns), transport.shape)
    plan = SparseMatrix(pattern, torch.from_numpy(masses))
    value = float(masses @ matrix[rows, columns])
    history = History()
    history.add(objective=value, marginal_error=0, n_pairs=len(masses))
    stop = Stop(True, "the plan is exactly optimal")
    return Solution(SparsePlan(plan.to(cost.like.device, torch.float32)), stop, history, inner=value, lower_bound=value)


def _is_one_to_one(a: Array, b: Array) -> bool:
    return len(a) == len(b) and not np.ptp(a) and not np.ptp(b)


def _assignment(costs: Array) -> tuple[Array, Array, Array]:
    from scipy.optimize import linear_sum_assignment

    # With a rough potential taken from each column, most rows find their partner at once. The optimum stays the same.
    temperature = _ROUGH_TEMPERATURE * costs.std()
    zeros = torch.zeros(len(costs))
    kernel = Kernel(torch.from_numpy(costs).float().div_(-temperature), zeros)
    log_v = scale(kernel, Marginal(zeros), Marginal(zeros), zeros, tolerance=ROUGH_ERROR, max_iter=2 * CHECK_EVERY)[1]
    rows, columns = linear_sum_assignment(costs - temperature * to_host(log_v))
    return rows, columns, np.full(len(rows), 1 / len(rows))


def _network_simplex(costs: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    from ot import emd

    # The simplex takes costs for positive when it prices its artificial arcs.
    plan = emd(a, b, costs - costs.min(), numItermax=2**31 - 1)
    rows, columns = plan.nonzero()
    return rows, columns, plan[rows, columns]


# These were tuned against exact transport on the flow cytometry that the manual reports.
# Each round adds this many of every cell's cheapest pairs. Fewer need more rounds, and more need more memory.
_PARTNERS = 6
# This only ends a run that does not settle.
_MOST_ROUNDS = 30
# The change of the objective, as a share of it, at which the rounds end. The blur that is left costs about as much.
_TOLERANCE = 4e-3
# If the groups' potentials shift by more temperatures than this, mass had to cross between clusters.
_LARGE_SHIFT = 5.0
# The last temperature of a balanced linear problem, as a share of the usual one.
_BLUR_OF_PLAIN = 0.45


def refine(transport: Transport, solution: Solution, rng: np.random.Generator) -> Solution:
    """Return a sparse plan, and continue the history. A plan that is not low-rank is between cells already."""
    if not isinstance(solution.plan, LowRankPlan) or solution.plan.rank == 1:
        return solution
    state = _Refinement(transport, solution.plan.to_diagonal(), rng)
    last = math.inf
    for _ in range(_MOST_ROUNDS):
        state.step(solution.history)
        settled = abs(state.value - last) <= _TOLERANCE * max(abs(state.value), 10 * state.temperature)
        if state.is_cold and settled and state.error <= ROUGH_ERROR:
            reason = f"a round of refinement changed the objective by less than {_TOLERANCE:g} of it"
            plan = state.finish()
            bound = state.lower_bound(rng)
            if bound is not None and state.is_rough:
                reason += "; not all pairs were priced, so the gap is an estimate"
            return Solution(plan, Stop(True, reason), solution.history, lower_bound=bound)
        last = state.value
    stop = Stop(False, f"refinement still moved after {_MOST_ROUNDS} rounds")
    return Solution(state.finish(), stop, solution.history)


class _Refinement:
    """A support, its duals, and a plan of mass 1 on it."""

    def __init__(self, transport: Transport, start: LowRankPlan, rng: np.random.Generator) -> None:
        self._gradient = transport.objective.gradient(start)
        marginals = start.sums()
        self._layout = Layout(start, self._gradient, transport, rng)
        self._places: list[Tensor] | None = None
        self.is_rough = math.prod(transport.shape) > _pricing.ALL_PAIRS
        if self.is_rough and transport.objective.is_factored:
            # With partners close together in memory, the sparse products are several times faster.
            self._places = orders = self._layout.sort()
            transport = transport.on_cells(
                orders, [w[order] for w, order in zip(transport.weights, orders, strict=True)]
            )
            linear = transport.objective.linear if transport.objective.degree == 1 else None
            self._gradient = self._gradient.take(*orders) if linear is None else linear
            marginals = marginals[0][orders[0]], marginals[1][orders[1]]
        self._transport = transport
        # This plan stays in the support, so that the marginals can always be met.
        self._feasible = monotone_plan(marginals, self._layout.orders).pattern.keys
        self._duals, self.temperature = sampled_duals(transport, self._gradient, self._layout.orders, rng)
        self._floor = max(1e-6 * float(some_entries(self._gradient).abs().mean()), transport.epsilon, 1e-12)
        self._prices: list[Tensor] = []
        self._plan: SparseMatrix | None = None
        self._shape: SparsePlan | None = None  # where a quadratic objective is linearised next
        self._costs: SparseMatrix | None = None
        self._groups_shifted_far = False
        self._damping = GradientDamping()
        self._mass = 1.0
        self.value = math.inf
        self.error = math.inf
        self.is_cold = False

    def step(self, history: History) -> None:
        """Add the pairs that the duals ask for, cool, and scale."""
        transport = self._transport
        objective = self._transport.objective
        if self._shape is not None:
            self._gradient = self._damping.damped(objective.gradient(self._shape).scaled(self._mass))
        self._shape = None
        self._costs = None  # frees the last round's support before the next is made
        keys, gap = self._price()
        keys += [self._feasible, *([] if self._plan is None else [self._plan.pattern.keys])]
        self._plan = None
        pattern = Pattern.from_keys(distinct_keys(keys), transport.shape)

        # The blur costs about one temperature: keep it small beside both the partners' differences and the objective.
        coldest = self.temperature
        if gap:
            affordable = max(0.015 * abs(self.value), gap / 50)
            # A plan that can be held against exact transport is cooled further.
            blur = _BLUR_OF_PLAIN if transport.is_plain and not self.is_rough else 1.0
            coldest = max(blur * min(gap / 4, affordable), self._floor)
        self.temperature = max(min(self.temperature / 1.6, gap), coldest)
        self.is_cold = self.temperature <= 1.1 * coldest
        self._costs = on_pattern(self._gradient, pattern)
        if math.isfinite(transport.penalties[1]):
            self._lower_target_duals()
        balanced = math.isinf(min(transport.penalties))
        if self._groups_shifted_far:
            # That shift made up for a costly pair between clusters. With the cheaper pairs found since, it is too long.
            self._shift_groups(self._scale(math.inf, 0))
        # Rounds that price in blocks find better partners every time, so only the last must be exact.
        tolerance = ROUGH_ERROR if self.is_rough else CLOSE_ERROR
        if balanced or not self.is_cold:
            log_plan = self._scale(ROUGH_ERROR, 50)
        if balanced:
            self._shift_groups(log_plan)
        if self.is_cold:
            log_plan = self._scale(tolerance, 100 if balanced else 150)
        self._plan = _pruned(log_plan, tolerance)
        del log_plan

        shape = SparsePlan(self._plan)
        if objective.degree == 2:
            # The gradient rewards whatever holds too much mass, so an error in a held marginal would feed on itself.
            held = [None if weights is None else weights / weights.sum() for weights in objective.held]
            self._shape = shape = SparsePlan(rounded(self._plan, held, self._layout.orders))
        unit_value = float(objective.value(shape))
        divergences = transport.divergences(shape.sums())
        self._mass, overall = transport.with_best_mass(unit_value, divergences)
        before = self.value
        self.value = transport.per_unit_mass(self._mass, unit_value, divergences)
        self._damping.is_on |= self.value > before + 2 * _TOLERANCE * abs(before)
        history.add(
            objective=overall, marginal_error=self.error, temperature=self.temperature, n_pairs=len(self._plan.values)
        )

    def _price(self) -> tuple[list[Tensor], float]:
        """Return the keys of the pairs to add, and the scale on which partners differ."""
        blocks = self._layout.to_price(self._plan, self._gradient, self._duals)
        if not (self.is_rough and self._transport.is_plain):
            return _pricing.best_pairs(self._gradient, self._duals, blocks, _PARTNERS)
        # A cell that lacked good partners has too high a dual, and would be everyone's choice in the next round. A
        # running mean of the duals ends that swinging, so fewer rounds and fewer partners do.
        self._prices = [old.lerp(new, 0.15) for old, new in zip(self._prices or self._duals, self._duals, strict=True)]
        return _pricing.best_pairs(self._gradient, self._prices, blocks, _PARTNERS * 2 // 3)

    def finish(self) -> SparsePlan:
        """Return the plan at its best mass, with exactly the marginals that are held."""
        transport = self._transport
        assert self._costs is not None
        tolerance = CLOSE_ERROR
        is_close = not self.is_rough
        if math.isinf(min(transport.penalties)):
            # Rounding sends the error about as far as the independent plan would, which matters if the plan is cheap.
            saving = max(abs(transport.independent_value - self.value), 1e-30)
            tolerance = min(max(0.005 * abs(self.value) / saving, 1e-6), tolerance)
            is_close = is_close and tolerance >= max(self.error, CLOSE_ERROR)
        if not is_close:
            passes = min(5000, 100 + 5 * 10**8 // len(self._costs.values))
            self._plan = _pruned(self._scale(tolerance, passes), tolerance)
        self._costs = self._shape = None
        assert self._plan is not None
        plan = self._plan.with_values(self._plan.values * self._mass)
        plan = rounded(plan, transport.objective.held, self._layout.orders)
        if self._places is not None:
            rows, columns = (place.argsort().cpu().numpy() for place in self._places)
            matrix = plan.to_scipy()[rows][:, columns]
            plan = SparseMatrix.from_scipy(matrix, "plan").to(plan.values.device, plan.values.dtype)
        return SparsePlan(plan)

    def lower_bound(self, rng: np.random.Generator) -> float | None:
        """Return a bound on the cost of every plan, if the problem is balanced and linear. If rough, an estimate."""
        transport = self._transport
        cost = transport.objective.linear
        if cost is None or not transport.is_plain:
            return None
        if self.is_rough:
            return estimated_bound(cost, transport.weights, self._duals, rng)
        return lower_bound(cost, *transport.weights, self._duals[1])

    def _lower_target_duals(self) -> None:
        """Keep a target that had no partner so far, and so a high dual, from flooding its new ones.

        Scaling starts with the sources. It would blame them, and take thousands of passes to correct that.
        """
        assert self._costs is not None
        u, v = self._duals
        log_weights = self._transport.marginals(self.temperature)[0].log_weights
        penalty = self._transport.penalties[0]
        if math.isfinite(penalty):
            # A source's dual is too high for the same reason, if it is above that of a source with the mean mass.
            u = u.clamp(max=-penalty * (log_weights.log_softmax(0) - u / penalty).logsumexp(0))
        gains = self._costs.with_values(-self._costs.values).plus(
            u + self.temperature * log_weights, None, in_place=True
        )
        self._duals[1] = torch.minimum(v, -gains.T.row_maxima())

    def _shift_groups(self, log_plan: SparseMatrix) -> None:
        shifts = group_shifts(log_plan, self._transport.weights, self._layout.states[1])
        self._duals[1] += self.temperature * shifts
        self._groups_shifted_far |= bool(shifts.max() - shifts.min() > _LARGE_SHIFT)

    def _scale(self, tolerance: float, max_iter: int) -> SparseMatrix:
        """Update the duals, and return the logarithm of their plan."""
        assert self._costs is not None
        rows, columns = self._transport.marginals(self.temperature)
        # The duals go into the logits, which leaves float32's digits to the small changes that follow.
        u, v = (dual / self.temperature for dual in self._duals)
        logits = self._costs.with_values(self._costs.values / -self.temperature)
        logits = logits.plus(rows.log_weights + u, columns.log_weights + v, in_place=True)
        rows, columns = (Marginal(side.demand(dual), side.strength) for side, dual in ((rows, u), (columns, v)))
        kernel = SparseKernel(logits, torch.zeros_like(v))
        log_u, log_v, self.error = scale(
            kernel,
            rows,
            columns,
            torch.zeros_like(v),
            tolerance=tolerance,
            max_iter=max_iter,
            overrelaxation=0.8 if max_iter < 200 else 0.95,
        )
        self._duals = [(u + log_u) * self.temperature, (v + log_v) * self.temperature]
        return kernel.scaled(log_u, log_v)


def _pruned(log_plan: SparseMatrix, negligible: float) -> SparseMatrix:
    """Return the plan at mass 1, without the entries below a `negligible` share of the largest of both their cells."""
    least = math.log(negligible)
    matters = log_plan.plus(-log_plan.row_maxima(), None).values >= least
    matters |= log_plan.plus(None, -log_plan.T.row_maxima()).values >= least
    plan = log_plan.where(matters)
    values = floored_exp_(plan.values - plan.values.max())
    return plan.with_values(values / values.sum())
