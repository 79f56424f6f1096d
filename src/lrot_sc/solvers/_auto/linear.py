"""The linear case: anneal on a sample, then climb to all the cells."""

import numpy as np

from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._sketch import sketch
from lrot_sc.solvers._auto.engine import Engine
from lrot_sc.solvers._auto.explicit import ExplicitLandscape
from lrot_sc.solvers._auto.moves import merge_and_split
from lrot_sc.solvers._auto.run import Run
from lrot_sc.solvers._auto.start import seed_engine
from lrot_sc.solvers._auto.sweep import Cells
from lrot_sc.solvers._frame import Frame

# Temperatures, in units of the scatter within the first states.
_HOT, _COOL, _COLD = 2.0, 0.1, 0.05
_ANNEALING_STEPS = 18
_MOVE_STEPS = (5, 8, 11, 14)
_LADDER_RATIO = 6
SKETCH_WIDTH = 48


def sample_size(rank: int) -> int:
    """Return how many cells a side are enough to place `rank` states."""
    return max(2000, 100 * rank)


def solve_linear(run: Run, rank: int, rng: np.random.Generator) -> Engine:
    """Return an engine that has finished on all the cells."""
    cost = run.transport.objective.linear
    assert cost is not None
    factors = sketch(cost, SKETCH_WIDTH, rng)
    engine, temperature = anneal(run, factors, rank, rng)
    if factors is not cost:
        run.step(engine, temperature, keep=True)
        engine.landscape = ExplicitLandscape(run.transport, engine.plan())
        temperature = coldest(temperature, factors)
    run.finish(engine, temperature)
    return engine


def coldest(temperature: float, cost: FactoredCost) -> float:
    """Raise a temperature to what float32 can resolve in products that carry the whole cost, offsets included."""
    return max(temperature, 1e-5 * float(cost.row_offset.abs().mean() + cost.column_offset.abs().mean()))


def anneal(run: Run, cost: FactoredCost, rank: int, rng: np.random.Generator) -> tuple[Engine, float]:
    """Return an engine that faces all the cells with its states in place, and the temperature to finish at."""
    (a, b), (penalty_a, penalty_b) = run.transport.weights, run.transport.penalties
    everyone = [Cells(cost.left, cost.row_offset, a, penalty_a), Cells(cost.right, cost.column_offset, b, penalty_b)]
    size = sample_size(rank)
    sample = [cells.sample(size, rng) for cells in everyone]
    frame = Frame.of([cells.features for cells in sample], [cells.weights for cells in sample], cost.gain)
    engine, landscape, scatter = seed_engine(sample, cost.gain, frame, rank if frame.spread else 1, rng)
    scatter = scatter or 1.0
    for step, temperature in enumerate(scatter * np.geomspace(_HOT, _COOL, _ANNEALING_STEPS)):
        run.step(engine, temperature, keep=step in _MOVE_STEPS)
        if step in _MOVE_STEPS:
            merge_and_split(engine, landscape, frame, rng)
    while 3 * (size := size * _LADDER_RATIO) < max(cost.shape):
        landscape.cells = [cells.sample(size, rng) for cells in everyone]
        run.descend(engine, _COLD * scatter)
    landscape.cells = everyone
    return engine, _COLD * scatter
