"""The default solver's options and entry point. It solves GW and FGW as a series of linear problems.

A large quadratic problem is solved on a sample, and the linear problem of the gradient there is then solved on all
cells. With factored costs, that gradient depends on the plan only through a few sums, which a sample estimates well.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal, sampled_rows
from lrot_sc._utils.kmeans import draw
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc._utils.memory import blocks, tall_empty
from lrot_sc._utils.products import contract
from lrot_sc._utils.sizes import PROBED_CELLS, SAMPLE_SIZE
from lrot_sc.ot.auto.cells import LazyCells
from lrot_sc.ot.auto.linear import ExplicitGradient, ProximalGradient, anneal, resolvable_temperature, solve_linear
from lrot_sc.ot.auto.run import AutoRun
from lrot_sc.ot.auto.states import SAMPLED_CELLS_PER_STATE, FactoredGradient, LatentStates
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import SKETCH_WIDTH, FactoredCost, LazyCost, sketch
from lrot_sc.ot.gw_starts import search_starts
from lrot_sc.ot.low_rank_plans import LazyPlan, LowRankPlan
from lrot_sc.ot.objective import Objective, OTProblem, is_symmetric
from lrot_sc.ot.solver import Solution, Solver

# The cells from which a state's principal axis is estimated when it is split.
_SPLIT_SAMPLE_SIZE = 1000
# A step that raises the objective by this share of the independent plan's has overshot.
_OVERSHOOT = 0.1

# With up to this many times the cells of a sample, following the gradient on all the cells takes little longer.
_MIN_SAVING = 10


@dataclass(frozen=True, kw_only=True)
class Auto(Solver):
    """The default solver. It anneals a few latent states on a sample, and lifts them to all the cells.

    It has no step size, and it computes in float32.

    Parameters
    ----------
    tolerance
        Stop when a step changes the objective by less than this share of its gain over the independent plan.
    max_iter
        The most steps after annealing.

    References
    ----------
    The algorithm is new in this package, and the manual's page on the method describes it. Its plans are those of
    Scetbon, Cuturi and Peyré (2021), "Low-rank Sinkhorn factorization".

    Examples
    --------
    >>> lr.solve(lr.costs.sqeuclidean(x, y), rank=10, solver=lr.solvers.Auto(tolerance=1e-4))
    """

    tolerance: float = 1e-3
    max_iter: int = 100


def solve_auto(options: Auto, problem: OTProblem, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Solve at the smaller of the two ranks, and then subdivide the states of the side that is to have more."""
    run = AutoRun(problem, options.tolerance, options.max_iter)
    stop = inner = None
    if problem.objective.quadratic is None:
        states = solve_linear(run, min(rank), rng)
        if isinstance(states.gradient, FactoredGradient):
            inner = run.mass * states.gradient.inner(states.latent.numpy())
    elif (sample := _sample_problem(problem, min(rank), rng)) is None:
        run, states = _solve_quadratic(run, min(rank), rng)
    else:
        run.problem = sample
        run, states = _solve_quadratic(run, min(rank), rng)
        gradient = Objective(_gradient_on_all_cells(problem, sample, states.plan(), run.mass))
        lifted = AutoRun(replace(problem, objective=gradient), options.tolerance, options.max_iter)
        states = solve_linear(lifted, min(rank), rng)
        stop = None if lifted.converged else lifted.stop()
    stop = stop or run.stop()

    if isinstance(states.sides[0].cells, LazyCells):
        q, r = (assignment.factor() for assignment in states.sides)
        lazy_plan = LazyPlan(q, r, states.latent.float()).exported(run.mass)
        return Solution(lazy_plan, stop, run.history, inner=inner)
    plan = states.plan().with_mass(run.mass)
    if rank[0] > rank[1]:
        plan = _subdivide_sources(plan, problem.objective.gradient(plan), rank[0], rng)
    elif rank[1] > rank[0]:
        plan = _subdivide_sources(plan.T, problem.objective.gradient(plan).T, rank[1], rng).T
    return Solution(plan, stop, run.history, inner=inner)


def _solve_quadratic(run: AutoRun, rank: int, rng: np.random.Generator) -> tuple[AutoRun, LatentStates]:
    """Return the run and its states, which have finished on all the cells.

    After a step has overshot with a relaxed marginal, the plan can be far from any good optimum. Then a second run with
    proximal steps follows, and the better plan is kept.
    """
    problem = run.problem
    states = _run_quadratic(run, rank, rng, proximal=False)
    has_overshot = run.largest_rise > _OVERSHOOT * run.mass**2 * abs(problem.independent_value)
    if math.isinf(min(problem.penalties)) or not has_overshot:
        return run, states
    second_run = AutoRun(problem, run.tolerance, run.max_iter)
    second_states = _run_quadratic(second_run, rank, rng, proximal=True)
    if second_run.value_of(second_states.plan()) < run.value_of(states.plan()):
        return second_run, second_states
    return run, states


def _run_quadratic(run: AutoRun, rank: int, rng: np.random.Generator, *, proximal: bool) -> LatentStates:
    """Anneal the states for the gradient at a start, and then follow the objective's gradient."""
    problem = run.problem
    cost = problem.start_cost() or problem.gradient_at_best_mass(search_starts(problem, rng)[0][1])
    factors = sketch(cost, SKETCH_WIDTH, rng)
    linear = replace(problem.balanced() if proximal else problem, objective=Objective(factors))
    linear_run = AutoRun(linear, run.tolerance, run.max_iter)
    states, temperature = anneal(linear_run, factors, rank, rng)
    linear_run.step(states, temperature, keep=True)
    states.gradient = (ProximalGradient if proximal else ExplicitGradient)(problem, states.plan())
    temperature = resolvable_temperature(temperature, factors)
    run.adapt(states, temperature)
    run.finish(states, temperature)
    return states


def can_linearise(linear: Cost | None, quadratic: Sequence[Cost]) -> bool:
    """Whether all costs have thin factors, and the quadratic ones are symmetric."""
    if not all(isinstance(cost, FactoredCost | LazyCost | None) for cost in (linear, *quadratic)):
        return False
    probes = (torch.from_numpy(sampled_rows(cost.shape[0], PROBED_CELLS)).to(cost.like.device) for cost in quadratic)
    return all(is_symmetric(cost.take(rows, rows)) for cost, rows in zip(quadratic, probes, strict=True))


def _sample_problem(problem: OTProblem, rank: int, rng: np.random.Generator) -> OTProblem | None:
    """Return a quadratic problem on a sample of the cells, or None if it is better solved on all of them."""
    size = max(SAMPLE_SIZE, SAMPLED_CELLS_PER_STATE * rank)
    objective = problem.objective
    assert objective.quadratic is not None
    is_large = problem.stream_to is not None or max(problem.shape) > _MIN_SAVING * size
    if not (is_large and can_linearise(objective.linear, objective.quadratic)):
        return None
    cells, weights = [], []
    for side, total in zip(problem.weights, problem.totals, strict=True):
        rows, shares = draw(side, size, rng) if len(side) > size else (side.nonzero()[:, 0], side[side > 0] / total)
        cells.append(rows)
        weights.append(shares * total)
    return problem.subset(cells, weights)


@dataclass(frozen=True)
class _GradientMap:
    """Maps one side's factors and offsets of the two costs to its factor and offset of the gradient."""

    linear_weight: float
    linear_scale: float  # of the linear cost's features
    coefficient: float  # of the quadratic cost
    origin: Tensor  # the sample's mean row of the quadratic cost's left factor
    features: Tensor  # from such a row, centred, to features of the gradient
    slope: Tensor  # from such a row, centred, to its offset
    form: Tensor  # the quadratic form of the term that depends on this side's marginal alone

    def __call__(
        self, linear: Tensor, linear_offset: Tensor, quadratic: Tensor, quadratic_offset: Tensor
    ) -> tuple[Tensor, Tensor]:
        row = torch.cat(
            [self.coefficient * quadratic, quadratic_offset[:, None], torch.ones_like(quadratic_offset)[:, None]], dim=1
        )
        centred = row - self.origin
        offset = (row @ self.form).mul_(row).sum(1) + centred @ self.slope + self.linear_weight * linear_offset
        return torch.cat([self.linear_scale * linear, centred @ self.features], dim=1), offset


def _gradient_on_all_cells(problem: OTProblem, sample: OTProblem, plan: LowRankPlan, mass: float) -> Cost:
    """Return the objective's gradient at `mass` times the sample's plan, extended to all the cells."""
    assert sample.objective.quadratic is not None
    assert problem.objective.quadratic is not None
    alpha = sample.objective.alpha
    linear = sample.objective.linear
    structures: Any = sample.objective.quadratic
    lefts, rights = zip(*(cost.plain_factors() for cost in structures), strict=True)
    origins = [left.mean(0) for left in lefts]
    cross = -4 * alpha * mass * contract(rights[0], plan.pull(rights[1]))
    linear_weight = (1 - alpha) * mass
    constant = float(origins[0] @ cross @ origins[1]) + (linear_weight * float(plan.inner(linear)) if linear else 0)

    # The factors' last column is constant, so centring leaves nothing of it.
    features = cross[:, :-1], torch.eye(cross.shape[1], device=cross.device).to(cross)[:, :-1]
    slopes = cross @ origins[1], origins[0] @ cross
    scales = linear_weight * getattr(linear, "coefficient", 0.0), 1.0
    sides = []
    for side, marginal in enumerate(plan.sums()):
        form = 2 * alpha * mass * contract(rights[side], rights[side] * marginal[:, None])
        form[-1, -1] += constant / 2
        parts = structures[side].coefficient, origins[side], features[side], slopes[side], form
        sides.append(_GradientMap(linear_weight, scales[side], *parts))

    full_linear = problem.objective.linear
    costs = [
        (full_linear and (full_linear.T if side else full_linear), problem.objective.quadratic[side]) for side in (0, 1)
    ]
    if problem.stream_to is not None:
        return LazyCost(_lazy_side(sides[0], *costs[0]), _lazy_side(sides[1], *costs[1]), 1.0, 1.0)
    (left, row_offset), (right, column_offset) = (
        _side_in_memory(side, *pair) for side, pair in zip(sides, costs, strict=True)
    )
    return FactoredCost(left, right, row_offset, column_offset)


def _side_in_memory(to_gradient: _GradientMap, linear: Any, structure: Any) -> tuple[Tensor, Tensor]:
    """Return the side's factor and offset of a `FactoredCost`."""
    if linear is None:
        linear = replace(structure, left=structure.left[:, :0])
    parts = linear.left, linear.row_offset, structure.left, structure.row_offset
    n, width = len(linear.left), linear.left.shape[1] + to_gradient.features.shape[1]
    features, offset = tall_empty((n, width), linear.left), linear.left.new_empty(n)
    for rows in blocks(n, 16 * width, device=offset.device):
        features[rows], offset[rows] = to_gradient(*(part[rows] for part in parts))
    return features, offset


def _lazy_side(to_gradient: _GradientMap, linear: Cost | None, structure: Cost) -> LazyMatrix:
    """Return the side's columns of a `LazyCost`. One of the costs may be in memory."""
    (first, first_unit), (second, second_unit) = _columns(linear or structure), _columns(structure)
    if isinstance(first, LazyMatrix):
        joined = first.beside(second)
        places = slice(first.shape[1]), slice(first.shape[1], None)
    else:
        joined = LazyMatrix.of(second).beside(first)
        places = slice(second.shape[1], None), slice(second.shape[1])
    n_linear = 0 if linear is None else first.shape[1] - 2
    block = partial(_lazy_block, to_gradient, places, (first_unit, second_unit), n_linear)
    return joined.map(block, width=n_linear + to_gradient.features.shape[1] + 2)


def _columns(cost: Cost) -> tuple[LazyMatrix | Array, float]:
    """Return the sources' features, offset and a 1, and the offset's unit."""
    if isinstance(cost, LazyCost):
        return cost.left, cost.unit
    assert isinstance(cost, FactoredCost)
    offset = cost.row_offset[:, None]
    return torch.cat([cost.left, offset, torch.ones_like(offset)], dim=1).numpy(), 1.0


def _lazy_block(
    to_gradient: _GradientMap, places: tuple[slice, slice], units: tuple[float, float], n_linear: int, block: Array
) -> Array:
    linear, quadratic = (torch.from_numpy(block[:, place]) for place in places)
    features, offset = to_gradient(
        linear[:, :n_linear], linear[:, -2] * units[0], quadratic[:, :-2], quadratic[:, -2] * units[1]
    )
    return torch.cat([features, offset[:, None], quadratic[:, -1:]], dim=1).numpy()


def _subdivide_sources(plan: LowRankPlan, gradient: Cost, count: int, rng: np.random.Generator) -> LowRankPlan:
    """Halve the most scattered source state until there are `count`.

    A cell is described by its costs to the targets' states, so this works for every kind of cost.
    """
    profiles = gradient.apply(plan.members[1])
    if profiles.shape[1] > 1:
        profiles -= profiles.mean(1, keepdim=True)
    columns = list(plan.q.T)
    rows = list(plan.latent)
    splits = [_best_split(column, profiles, rng) for column in columns]
    while len(columns) < count:
        state = max(range(len(splits)), key=lambda k: splits[k][0])
        _, axis, threshold = splits.pop(state)
        column, row = columns.pop(state), rows.pop(state)
        above = profiles @ axis > threshold
        for half in (column * above, column * ~above):
            columns.append(half)
            rows.append(row * (half.sum() * reciprocal(column.sum())))
            splits.append(_best_split(half, profiles, rng))
    return LowRankPlan(torch.stack(columns).T, plan.r, torch.stack(rows))


def _best_split(mass: Tensor, profiles: Tensor, rng: np.random.Generator) -> tuple[float, Tensor, Tensor]:
    """Return a state's scatter along its first principal axis, the axis, and the state's mean on it."""
    rows, weights = draw(mass, _SPLIT_SAMPLE_SIZE, rng)
    mean = weights @ profiles[rows]
    centred = profiles[rows] - mean
    variances, axes = torch.linalg.eigh((centred.T @ (centred * weights[:, None])).cpu())
    axis = axes[:, -1].to(profiles)
    return float(variances[-1]) * float(mass.sum()), axis, mean @ axis
