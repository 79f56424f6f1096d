"""The linear case: anneal on a sample, then go on to larger ones and to all the cells."""

import math
from dataclasses import replace

import numpy as np

from lrot_sc._core.sizes import PAIRED_CELLS
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._lazy import LazyCost
from lrot_sc.costs._sketch import SKETCH_WIDTH, sketch
from lrot_sc.numerics.scaling import ROUGH_ERROR
from lrot_sc.solvers._auto.cells import Cells, Side
from lrot_sc.solvers._auto.explicit import ExplicitGradient
from lrot_sc.solvers._auto.factored import FactoredGradient
from lrot_sc.solvers._auto.lazy import LazyCells
from lrot_sc.solvers._auto.moves import merge_and_split
from lrot_sc.solvers._auto.revive import revive_abandoned
from lrot_sc.solvers._auto.run import Run
from lrot_sc.solvers._auto.start import seed_states
from lrot_sc.solvers._auto.states import CELLS_A_BARYCENTRE, States
from lrot_sc.solvers._shared.coordinates import CommonCoordinates
from lrot_sc.solvers._shared.transport import Transport

# The schedule was tuned on the flow cytometry and the simulated mixtures that the manual reports.
# Temperatures are in units of the scatter within the first states, above which states melt into each other.
_HOT = 2.0
_COLD = 0.05  # colder steps lower the cost no further, and need more Newton steps
_ANNEALING_STEPS = 18
# The steps after which states are merged and split. Each leaves three steps for the neighbours to adjust.
_MOVE_STEPS = (5, 8, 11, 14)
# Each later sample is this many times larger. After two, more cells would hardly move the states.
_SAMPLE_GROWTH = 5
_LARGER_SAMPLES = 2


def solve_linear(run: Run, rank: int, rng: np.random.Generator) -> States:
    """Return states that have finished on all the cells."""
    cost = run.transport.objective.linear
    assert cost is not None
    if not isinstance(cost, FactoredCost | LazyCost):
        return _through_a_sketch(run, sketch(cost, SKETCH_WIDTH, rng), rank, rng)

    everyone, coefficient = _sides(cost, run.transport)
    states, gradient, temperature, larger_samples = _place_states(run, everyone, coefficient, rank, rng)
    if larger_samples < _LARGER_SAMPLES:
        gradient.cells = everyone
        run.finish(states, temperature)
    else:
        run.settle(states, temperature)
        gradient.cells = everyone
        run.lift(states, temperature)
    return states


def _through_a_sketch(run: Run, factors: FactoredCost, rank: int, rng: np.random.Generator) -> States:
    """Place the states for thin factors that are close to the cost, and finish with the cost itself."""
    states, temperature = anneal(run, factors, rank, rng)
    run.step(states, temperature, keep=True)
    start = states.plan()
    start_value = run.value_of(start)
    on_sketch = replace(states, reduced_potentials=states.reduced_potentials.copy())
    states.gradient = ExplicitGradient(run.transport, start)
    run.finish(states, coldest(temperature, factors))
    if run.objective <= start_value + ROUGH_ERROR * abs(start_value):
        return states
    # Beside forbidden pairs, an emptied state can throw the mass off, and only the sketch has a way to revive one.
    run.finish(on_sketch, coldest(temperature, factors))
    on_sketch.gradient = ExplicitGradient(run.transport, on_sketch.plan())
    return on_sketch


def coldest(temperature: float, cost: FactoredCost) -> float:
    """Raise a temperature to what float32 can resolve in products that carry the whole cost, offsets included."""
    return max(temperature, 1e-5 * float(cost.row_offset.abs().mean() + cost.column_offset.abs().mean()))


def anneal(run: Run, cost: FactoredCost, rank: int, rng: np.random.Generator) -> tuple[States, float]:
    """Return states that are in place and see all the cells, and the temperature to finish at."""
    everyone, coefficient = _sides(cost, run.transport)
    states, gradient, temperature, _ = _place_states(run, everyone, coefficient, rank, rng)
    gradient.cells = everyone
    return states, temperature


def _sides(cost: FactoredCost | LazyCost, transport: Transport) -> tuple[list[Side], float]:
    """Return the sources, the targets, and the coefficient of their features' product."""
    device = transport.stream_to or transport.weights[0].device
    sides: list[Side] = []
    for side, oriented in enumerate((cost, cost.T)):
        marginal = transport.weights[side] / transport.totals[side], transport.penalties[side]
        if isinstance(oriented, LazyCost):
            sides.append(LazyCells(oriented.left, oriented.unit, *marginal, device))
        else:
            sides.append(Cells(oriented.left, oriented.row_offset, *marginal, device))
    return sides, cost.coefficient * (cost.unit if isinstance(cost, LazyCost) else 1)


def _place_states(
    run: Run, everyone: list[Side], coefficient: float, rank: int, rng: np.random.Generator
) -> tuple[States, FactoredGradient, float, int]:
    """Place the states on ever larger samples. Also return the last temperature, and how many followed the first."""
    sizes = [max(PAIRED_CELLS, CELLS_A_BARYCENTRE * rank)]
    while len(sizes) <= _LARGER_SAMPLES and 3 * _SAMPLE_GROWTH * sizes[-1] < max(map(len, everyone)):
        sizes.append(_SAMPLE_GROWTH * sizes[-1])
    # Each sample is drawn from the next larger one, so all the cells are read once.
    samples = [[cells.sample(sizes[-1], rng) for cells in everyone]]
    for size in sizes[-2::-1]:
        samples.insert(0, [cells.sample(size, rng) for cells in samples[0]])
    coordinates = CommonCoordinates.of(
        [cells.features for cells in samples[0]], [cells.weights for cells in samples[0]], coefficient
    )
    states, gradient, scatter = seed_states(
        samples[0], coefficient, coordinates, rank if coordinates.spread else 1, rng
    )
    scatter = scatter or 1.0
    for step, temperature in enumerate(scatter * np.geomspace(_HOT, _COLD, _ANNEALING_STEPS)):
        # The first states lie only roughly. A population that lost its mass to that would never get it back.
        for cells, penalty in zip(samples[0], run.transport.penalties, strict=True):
            cells.penalty = penalty ** min(step / _MOVE_STEPS[1], 1) if penalty < 1 else penalty
        run.step(states, temperature, keep=step in _MOVE_STEPS)
        if step in _MOVE_STEPS:
            merge_and_split(states, gradient, coordinates, rng)
        elif math.isfinite(max(run.transport.penalties)):
            revive_abandoned(states, gradient, samples[0], rng)
    for sample in samples[1:]:
        gradient.cells = sample
        run.descend(states, _COLD * scatter)
    return states, gradient, _COLD * scatter, len(sizes) - 1
