"""The default solver's options, and its way with GW and FGW: a series of linear problems.

GW and FGW on many cells: solve on a sample, and then solve the linear problem of the gradient there on all cells.

With factored costs, the gradient depends on the plan only through a few sums over its cells. A sample gives those well.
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
from lrot_sc.ot.auto.linear import CautiousGradient, ExplicitGradient, anneal, coldest, solve_linear
from lrot_sc.ot.auto.states import CELLS_A_BARYCENTRE, FactoredGradient, Run, States
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import SKETCH_WIDTH, FactoredCost, LazyCost, sketch
from lrot_sc.ot.gw_starts import search_starts
from lrot_sc.ot.low_rank_plans import LazyPlan, LowRankPlan
from lrot_sc.ot.objective import Objective, Transport, is_symmetric
from lrot_sc.ot.solver import Solution, Solver

# A run has swung if one step raised the objective by this share of the independent plan's.
_SWING = 0.1


def solve_quadratic(run: Run, rank: int, rng: np.random.Generator) -> tuple[Run, States]:
    """Return the run and its states, which have finished on all the cells.

    If a relaxed marginal swung, the plan may have landed anywhere. Then a cautious run follows, and the better is kept.
    """
    transport = run.transport
    states = _from_best_start(run, rank, rng, is_cautious=False)
    has_swung = run.largest_rise > _SWING * run.mass**2 * abs(transport.independent_value)
    if math.isinf(min(transport.penalties)) or not has_swung:
        return run, states
    second_run = Run(transport, run.tolerance, run.max_iter)
    second_states = _from_best_start(second_run, rank, rng, is_cautious=True)
    if second_run.value_of(second_states.plan()) < run.value_of(states.plan()):
        return second_run, second_states
    return run, states


def _from_best_start(run: Run, rank: int, rng: np.random.Generator, *, is_cautious: bool) -> States:
    transport = run.transport
    settle = partial(_settle, run, rank=rank, rng=rng, is_cautious=is_cautious)
    cost = transport.start_cost() or transport.shape_gradient(search_starts(transport, rng)[0][1])
    _, states, temperature = settle(cost)
    run.finish(states, temperature)
    return states


def _settle(
    run: Run, cost: Cost, rank: int, rng: np.random.Generator, is_cautious: bool
) -> tuple[float, States, float]:
    """Place the states anew for a linear cost. Return the objective, the states and its temperature."""
    transport = run.transport
    factors = sketch(cost, SKETCH_WIDTH, rng)
    first = transport.balanced() if is_cautious else transport
    linearised = Run(replace(first, objective=Objective(factors)), run.tolerance, run.max_iter)
    states, temperature = anneal(linearised, factors, rank, rng)
    linearised.step(states, temperature, keep=True)
    states.gradient = (CautiousGradient if is_cautious else ExplicitGradient)(transport, states.plan())
    temperature = coldest(temperature, factors)
    run.descend(states, temperature)
    return run.objective, states, temperature


# Up to this many times the sample, following the gradient on all the cells takes little longer.
_LEAST_SAVING = 10


def can_linearise(linear: Cost | None, quadratic: Sequence[Cost]) -> bool:
    """Whether all costs have thin factors, and the quadratic ones are symmetric."""
    if not all(isinstance(cost, FactoredCost | LazyCost | None) for cost in (linear, *quadratic)):
        return False
    probes = (torch.from_numpy(sampled_rows(cost.shape[0], PROBED_CELLS)).to(cost.like.device) for cost in quadratic)
    return all(is_symmetric(cost.take(rows, rows)) for cost, rows in zip(quadratic, probes, strict=True))


def sample_problem(transport: Transport, rank: int, rng: np.random.Generator) -> Transport | None:
    """Return a quadratic problem on a sample of the cells, or None if it is better solved on all of them."""
    size = max(SAMPLE_SIZE, CELLS_A_BARYCENTRE * rank)
    objective = transport.objective
    assert objective.quadratic is not None
    is_large = transport.stream_to is not None or max(transport.shape) > _LEAST_SAVING * size
    if not (is_large and can_linearise(objective.linear, objective.quadratic)):
        return None
    cells, weights = [], []
    for own, total in zip(transport.weights, transport.totals, strict=True):
        rows, shares = draw(own, size, rng) if len(own) > size else (own.nonzero()[:, 0], own[own > 0] / total)
        cells.append(rows)
        weights.append(shares * total)
    return transport.on_cells(cells, weights)


@dataclass(frozen=True)
class _Map:
    """Takes one side's rows of the costs to its rows of the gradient."""

    linear_weight: float
    linear_scale: float  # of the linear cost's features
    coefficient: float  # of the quadratic cost
    origin: Tensor  # the sample's mean row of the quadratic cost's left factor
    features: Tensor  # from such a row, centred, to features of the gradient
    slope: Tensor
    form: Tensor  # gives what depends on this side's marginal alone

    def __call__(self, linear: Tensor, linear_offset: Tensor, own: Tensor, own_offset: Tensor) -> tuple[Tensor, Tensor]:
        row = torch.cat([self.coefficient * own, own_offset[:, None], torch.ones_like(own_offset)[:, None]], dim=1)
        centred = row - self.origin
        offset = (row @ self.form).mul_(row).sum(1) + centred @ self.slope + self.linear_weight * linear_offset
        return torch.cat([self.linear_scale * linear, centred @ self.features], dim=1), offset


def gradient_on_all_cells(transport: Transport, sample: Transport, plan: LowRankPlan, mass: float) -> Cost:
    """Return the cost that the shape of the sample's plan, of mass 1, feels when the plan has its best `mass`."""
    assert sample.objective.quadratic is not None
    assert transport.objective.quadratic is not None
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
        own = structures[side].coefficient, origins[side], features[side], slopes[side], form
        sides.append(_Map(linear_weight, scales[side], *own))

    whole = transport.objective.linear
    costs = [(whole and (whole.T if side else whole), transport.objective.quadratic[side]) for side in (0, 1)]
    if transport.stream_to is not None:
        return LazyCost(_lazy_side(sides[0], *costs[0]), _lazy_side(sides[1], *costs[1]), 1.0, 1.0)
    (left, row_offset), (right, column_offset) = (_side(own, *pair) for own, pair in zip(sides, costs, strict=True))
    return FactoredCost(left, right, row_offset, column_offset)


def _side(to_gradient: _Map, linear: Any, structure: Any) -> tuple[Tensor, Tensor]:
    if linear is None:
        linear = replace(structure, left=structure.left[:, :0])
    parts = linear.left, linear.row_offset, structure.left, structure.row_offset
    n, width = len(linear.left), linear.left.shape[1] + to_gradient.features.shape[1]
    features, offset = tall_empty((n, width), linear.left), linear.left.new_empty(n)
    for rows in blocks(n, 16 * width, device=offset.device):
        features[rows], offset[rows] = to_gradient(*(part[rows] for part in parts))
    return features, offset


def _lazy_side(to_gradient: _Map, linear: Cost | None, structure: Cost) -> LazyMatrix:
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
    to_gradient: _Map, places: tuple[slice, slice], units: tuple[float, float], n_linear: int, block: Array
) -> Array:
    linear, own = (torch.from_numpy(block[:, place]) for place in places)
    features, offset = to_gradient(linear[:, :n_linear], linear[:, -2] * units[0], own[:, :-2], own[:, -2] * units[1])
    return torch.cat([features, offset[:, None], own[:, -1:]], dim=1).numpy()


def subdivide_sources(plan: LowRankPlan, gradient: Cost, count: int, rng: np.random.Generator) -> LowRankPlan:
    """Halve the most scattered source state until there are `count`.

    A cell is described by its costs to the targets' states, so this works for every kind of cost.
    """
    profiles = gradient.apply(plan.members[1])
    if profiles.shape[1] > 1:
        profiles -= profiles.mean(1, keepdim=True)
    columns = list(plan.q.T)
    rows = list(plan.latent)
    cuts = [_cut(column, profiles, rng) for column in columns]
    while len(columns) < count:
        state = max(range(len(cuts)), key=lambda k: cuts[k][0])
        _, axis, threshold = cuts.pop(state)
        column, row = columns.pop(state), rows.pop(state)
        above = profiles @ axis > threshold
        for half in (column * above, column * ~above):
            columns.append(half)
            rows.append(row * (half.sum() * reciprocal(column.sum())))
            cuts.append(_cut(half, profiles, rng))
    return LowRankPlan(torch.stack(columns).T, plan.r, torch.stack(rows))


def _cut(mass: Tensor, profiles: Tensor, rng: np.random.Generator) -> tuple[float, Tensor, Tensor]:
    """Return a state's scatter along its first principal axis, the axis, and the state's mean on it."""
    rows, weights = draw(mass, 1000, rng)
    mean = weights @ profiles[rows]
    centred = profiles[rows] - mean
    variances, axes = torch.linalg.eigh((centred.T @ (centred * weights[:, None])).cpu())
    axis = axes[:, -1].to(profiles)
    return float(variances[-1]) * float(mass.sum()), axis, mean @ axis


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
    The algorithm is this package's own, and the manual's page on the method describes it. Its plans are those of
    Scetbon, Cuturi and Peyré (2021), "Low-rank Sinkhorn factorization".

    Examples
    --------
    >>> lr.solve(lr.costs.sqeuclidean(x, y), rank=10, solver=lr.solvers.Auto(tolerance=1e-4))
    """

    tolerance: float = 1e-3
    max_iter: int = 100


def solve_auto(options: Auto, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Solve at the smaller of the two ranks, and then subdivide the states of the side that is to have more."""
    run = Run(transport, options.tolerance, options.max_iter)
    stop = inner = None
    if transport.objective.quadratic is None:
        states = solve_linear(run, min(rank), rng)
        if isinstance(states.gradient, FactoredGradient):
            inner = run.mass * states.gradient.inner(states.latent.numpy())
    elif (sample := sample_problem(transport, min(rank), rng)) is None:
        run, states = solve_quadratic(run, min(rank), rng)
    else:
        run.transport = sample
        run, states = solve_quadratic(run, min(rank), rng)
        shape = states.plan()
        gradient = Objective(gradient_on_all_cells(transport, sample, shape, run.mass))
        lifted = Run(replace(transport, objective=gradient), options.tolerance, options.max_iter)
        states = solve_linear(lifted, min(rank), rng)
        stop = None if lifted.converged else lifted.stop()
    stop = stop or run.stop()

    if isinstance(states.sides[0].cells, LazyCells):
        q, r = (assignment.factor() for assignment in states.sides)
        lazy_plan = LazyPlan(q, r, states.latent.float()).exported(run.mass)
        return Solution(lazy_plan, stop, run.history, inner=inner)
    plan = states.plan().with_mass(run.mass)
    if rank[0] > rank[1]:
        plan = subdivide_sources(plan, transport.objective.gradient(plan), rank[0], rng)
    elif rank[1] > rank[0]:
        plan = subdivide_sources(plan.T, transport.objective.gradient(plan).T, rank[1], rng).T
    return Solution(plan, stop, run.history, inner=inner)
