"""The linear case: anneal on a sample, then climb to all the cells."""

import numpy as np

from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._lazy import LazyCost
from lrot_sc.costs._sketch import sketch
from lrot_sc.solvers._auto.engine import Engine
from lrot_sc.solvers._auto.explicit import ExplicitLandscape
from lrot_sc.solvers._auto.factored import FactoredLandscape
from lrot_sc.solvers._auto.lazy import LazyCells
from lrot_sc.solvers._auto.moves import merge_and_split
from lrot_sc.solvers._auto.run import Run
from lrot_sc.solvers._auto.start import seed_engine
from lrot_sc.solvers._auto.sweep import Cells, Side
from lrot_sc.solvers._frame import Frame
from lrot_sc.solvers._transport import Transport

# Temperatures, in units of the scatter within the first states.
_HOT, _COOL, _COLD = 2.0, 0.1, 0.05
_ANNEALING_STEPS = 18
_MOVE_STEPS = (5, 8, 11, 14)
_LADDER_RATIO = 5
_RUNGS = 2  # more cells than the last rung has would hardly move the states
SKETCH_WIDTH = 48


def solve_linear(run: Run, rank: int, rng: np.random.Generator) -> Engine:
    """Return an engine that has finished on all the cells."""
    cost = run.transport.objective.linear
    assert cost is not None
    if not isinstance(cost, FactoredCost | LazyCost):
        factors = sketch(cost, SKETCH_WIDTH, rng)
        engine, temperature = anneal(run, factors, rank, rng)
        run.step(engine, temperature, keep=True)
        engine.landscape = ExplicitLandscape(run.transport, engine.plan())
        run.finish(engine, coldest(temperature, factors))
        return engine
    everyone, gain = _sides(cost, run.transport)
    engine, landscape, temperature, rungs = _climb(run, everyone, gain, rank, rng)
    if rungs < _RUNGS:
        landscape.cells = everyone
        run.finish(engine, temperature)
    else:
        run.settle(engine, temperature)
        landscape.cells = everyone
        run.lift(engine, temperature)
    return engine


def coldest(temperature: float, cost: FactoredCost) -> float:
    """Raise a temperature to what float32 can resolve in products that carry the whole cost, offsets included."""
    return max(temperature, 1e-5 * float(cost.row_offset.abs().mean() + cost.column_offset.abs().mean()))


def anneal(run: Run, cost: FactoredCost, rank: int, rng: np.random.Generator) -> tuple[Engine, float]:
    """Return an engine that faces all the cells with its states in place, and the temperature to finish at."""
    everyone, gain = _sides(cost, run.transport)
    engine, landscape, temperature, _ = _climb(run, everyone, gain, rank, rng)
    landscape.cells = everyone
    return engine, temperature


def _sides(cost: FactoredCost | LazyCost, transport: Transport) -> tuple[list[Side], float]:
    """Return the sources, the targets, and the gain of their features' product."""
    sides = [
        (w / total, rho) for w, total, rho in zip(transport.weights, transport.totals, transport.penalties, strict=True)
    ]
    device = transport.stream_to or transport.weights[0].device
    if isinstance(cost, LazyCost):
        matrices = zip((cost.left, cost.right), sides, strict=True)
        return [LazyCells(matrix, cost.unit, *side, device) for matrix, side in matrices], cost.gain * cost.unit
    source, target = (
        Cells(cost.left, cost.row_offset, *sides[0], device),
        Cells(cost.right, cost.column_offset, *sides[1], device),
    )
    return [source, target], cost.gain


def _climb(
    run: Run, everyone: list[Side], gain: float, rank: int, rng: np.random.Generator
) -> tuple[Engine, FactoredLandscape, float, int]:
    """Place the states on ever larger samples. Also return the last temperature, and how many rungs were climbed."""
    sizes = [max(2000, 100 * rank)]
    while len(sizes) <= _RUNGS and 3 * _LADDER_RATIO * sizes[-1] < max(map(len, everyone)):
        sizes.append(_LADDER_RATIO * sizes[-1])
    # Each sample is drawn from the next larger one, so all the cells are read once.
    ladder = [[cells.sample(sizes[-1], rng) for cells in everyone]]
    for size in sizes[-2::-1]:
        ladder.insert(0, [cells.sample(size, rng) for cells in ladder[0]])
    frame = Frame.of([cells.features for cells in ladder[0]], [cells.weights for cells in ladder[0]], gain)
    engine, landscape, scatter = seed_engine(ladder[0], gain, frame, rank if frame.spread else 1, rng)
    scatter = scatter or 1.0
    for step, temperature in enumerate(scatter * np.geomspace(_HOT, _COOL, _ANNEALING_STEPS)):
        run.step(engine, temperature, keep=step in _MOVE_STEPS)
        if step in _MOVE_STEPS:
            merge_and_split(engine, landscape, frame, rng)
    for landscape.cells in ladder[1:]:
        run.descend(engine, _COLD * scatter)
    return engine, landscape, _COLD * scatter, len(sizes) - 1
