"""GW and FGW: search a start, solve its linearisation as a linear problem, then follow the true gradient."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from lrot_sc.costs import Cost
from lrot_sc.costs._sketch import SKETCH_WIDTH, sketch
from lrot_sc.solvers._auto.explicit import CautiousGradient, ExplicitGradient
from lrot_sc.solvers._auto.linear import anneal, coldest
from lrot_sc.solvers._auto.run import Run
from lrot_sc.solvers._auto.states import States
from lrot_sc.solvers._shared.gw_starts import search_starts
from lrot_sc.solvers._shared.objective import Objective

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
    if (start_cost := transport.start_cost()) is not None:
        _, states, temperature = settle(start_cost)
        run.finish(states, temperature)
        return states
    score, states, temperature = settle(transport.shape_gradient(search_starts(transport, rng)[0][1]))
    again = settle(transport.shape_gradient(states.plan()))
    if again[0] < score:
        _, states, temperature = again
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
