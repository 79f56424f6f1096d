"""GW and FGW: search a start, solve its linearisation as a linear problem, then follow the true gradient."""

from dataclasses import replace

import numpy as np

from lrot_sc.costs import Cost
from lrot_sc.costs._sketch import sketch
from lrot_sc.solvers._auto.engine import Engine
from lrot_sc.solvers._auto.explicit import ExplicitLandscape
from lrot_sc.solvers._auto.linear import SKETCH_WIDTH, anneal, coldest
from lrot_sc.solvers._auto.run import Run
from lrot_sc.solvers._objective import Objective
from lrot_sc.solvers._search import search_starts

_RIVALS = 2
_RIVAL_MARGIN = 0.1


def solve_quadratic(run: Run, rank: int, rng: np.random.Generator) -> Engine:
    """Return an engine that has finished on all the cells."""
    transport = run.transport
    if (opening := transport.opening_cost()) is not None:
        _, engine, temperature = _settle(run, opening, rank, rng)
        run.finish(engine, temperature)
        return engine
    starts = search_starts(transport, rng)
    # Clusters blur the objective, so starts that come close to the best get a trial at full resolution.
    margin = _RIVAL_MARGIN * abs(transport.independent_value - starts[0][0])
    rivals = [plan for score, plan in starts[: 1 + _RIVALS] if score <= starts[0][0] + margin]
    trials = (_settle(run, transport.shape_gradient(plan), rank, rng) for plan in rivals)
    score, engine, temperature = min(trials, key=lambda trial: trial[0])
    again = _settle(run, transport.shape_gradient(engine.plan()), rank, rng)
    if again[0] < score:
        _, engine, temperature = again
    run.finish(engine, temperature)
    return engine


def _settle(run: Run, cost: Cost, rank: int, rng: np.random.Generator) -> tuple[float, Engine, float]:
    """Place the states anew for a linear cost. Return the objective, the engine and its temperature."""
    transport = run.transport
    gradient = sketch(cost, SKETCH_WIDTH, rng)
    linearised = Run(replace(transport, objective=Objective(gradient)), run.tolerance, run.max_iter)
    engine, temperature = anneal(linearised, gradient, rank, rng)
    linearised.step(engine, temperature, keep=True)
    engine.landscape, temperature = ExplicitLandscape(transport, engine.plan()), coldest(temperature, gradient)
    run.descend(engine, temperature)
    return run.objective, engine, temperature
