"""GW and FGW: search a start, solve its linearisation as a linear problem, then follow the true gradient."""

from dataclasses import replace

import numpy as np

from lrot_sc.costs import Cost
from lrot_sc.costs._sketch import SKETCH_WIDTH, sketch
from lrot_sc.solvers._auto.explicit import ExplicitGradient
from lrot_sc.solvers._auto.linear import anneal, coldest
from lrot_sc.solvers._auto.run import Run
from lrot_sc.solvers._auto.states import States
from lrot_sc.solvers._shared.gw_starts import search_starts
from lrot_sc.solvers._shared.objective import Objective

# Clusters blur the objective, so the best start on them need not be the best on the cells. Up to this many others
# get a trial on the cells, if they are within this share of the best one's improvement over the independent plan.
_RIVALS = 2
_RIVAL_MARGIN = 0.1


def solve_quadratic(run: Run, rank: int, rng: np.random.Generator) -> States:
    """Return states that have finished on all the cells."""
    transport = run.transport
    if (start_cost := transport.start_cost()) is not None:
        _, states, temperature = _settle(run, start_cost, rank, rng)
        run.finish(states, temperature)
        return states
    starts = search_starts(transport, rng)
    margin = _RIVAL_MARGIN * abs(transport.independent_value - starts[0][0])
    rivals = [plan for score, plan in starts[: 1 + _RIVALS] if score <= starts[0][0] + margin]
    trials = (_settle(run, transport.shape_gradient(plan), rank, rng) for plan in rivals)
    score, states, temperature = min(trials, key=lambda trial: trial[0])
    again = _settle(run, transport.shape_gradient(states.plan()), rank, rng)
    if again[0] < score:
        _, states, temperature = again
    run.finish(states, temperature)
    return states


def _settle(run: Run, cost: Cost, rank: int, rng: np.random.Generator) -> tuple[float, States, float]:
    """Place the states anew for a linear cost. Return the objective, the states and its temperature."""
    transport = run.transport
    factors = sketch(cost, SKETCH_WIDTH, rng)
    linearised = Run(replace(transport, objective=Objective(factors)), run.tolerance, run.max_iter)
    states, temperature = anneal(linearised, factors, rank, rng)
    linearised.step(states, temperature, keep=True)
    states.gradient = ExplicitGradient(transport, states.plan())
    temperature = coldest(temperature, factors)
    run.descend(states, temperature)
    return run.objective, states, temperature
