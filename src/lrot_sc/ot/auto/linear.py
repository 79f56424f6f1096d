"""The linear case: anneal on a sample, then go on to larger ones and to all the cells."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.kmeans import group_means, group_sums
from lrot_sc._utils.products import contract
from lrot_sc._utils.sizes import PAIRED_CELLS
from lrot_sc.ot.auto.cells import Assignment, Cells, LazyCells, Side
from lrot_sc.ot.auto.states import CELLS_A_BARYCENTRE, SIDES, FactoredGradient, Run, StateGradient, States, seed_states
from lrot_sc.ot.factored_costs import SKETCH_WIDTH, FactoredCost, LazyCost, sketch
from lrot_sc.ot.gw_starts import CommonCoordinates
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import GradientDamping, Transport
from lrot_sc.ot.scaling import ROUGH_ERROR

# A cautious run's inertia shrinks by the first factor at each step, and grows by the second when the objective rises.
_EASING = 0.7
_BRAKING = 4.0


class ExplicitGradient(StateGradient):
    """Serves quadratic objectives, and costs that have no thin factors. A step takes one product for each side."""

    needs_factors = True

    def __init__(self, transport: Transport, plan: LowRankPlan) -> None:
        self._transport = transport
        self._members = list(plan.members)
        self._masses = plan.r.sum(0)
        self._costs: dict[int, Tensor] = {}
        self._dampings = GradientDamping(), GradientDamping()

    def damp(self) -> None:
        if self._transport.objective.degree == 2:
            for damping in self._dampings:
                damping.is_on = True

    def costs_of(self, side: int) -> tuple[Cells, None]:
        transport = self._transport
        gradient = transport.shape_gradient(self._plan(self._masses))
        # Only the gradient is damped. With stale members too, the states' masses would swing ever wider.
        gradient = self._dampings[side].damped(gradient.T if side else gradient)
        costs = gradient.apply(self._members[1 - side])

        # Take out what depends on the cell alone or on the state alone, so that the potentials carry over.
        offset = costs @ self._masses
        costs -= offset[:, None]
        costs -= contract((self._members[side] @ self._masses)[:, None], costs)
        self._costs[side] = costs

        return Cells(costs, offset, transport.weights[side] / transport.totals[side], transport.penalties[side]), None

    def own_costs(self, side: int) -> Array:
        return to_host((self._costs[side] * self._members[side]).sum(0))

    def potential_sums(self) -> Array:
        # The sources' costs were centred under their marginal before it moved, and the targets' after.
        marginal = self._members[0] @ self._masses
        return self.own_costs(1) + to_host(contract(marginal[:, None], self._costs[0])[0])

    def accept(self, side: int, assignment: Assignment) -> None:
        factor = assignment.factor()
        self._masses = torch.from_numpy(assignment.mass).to(factor)
        self._members[side] = factor / self._masses

    def value(self, masses: Array) -> float:
        return float(self._transport.objective.value(self._plan(torch.from_numpy(masses).to(self._masses))))

    def _plan(self, masses: Tensor) -> LowRankPlan:
        return LowRankPlan(self._members[0], self._members[1], torch.diag(masses))


class CautiousGradient(ExplicitGradient):
    """Lets a relaxed marginal move only a little at each step, by a KL penalty on its change: the inertia.

    A quadratic objective can be far steeper in the marginal than the marginal's own penalty is. A full step then throws
    all the mass onto one population. The inertia leaves the stationary points as they are.
    """

    def __init__(self, transport: Transport, plan: LowRankPlan) -> None:
        super().__init__(transport, plan)
        self._inertia = 2 * abs(transport.independent_value)

    def damp(self) -> None:
        self._inertia *= _BRAKING
        for damping in self._dampings:
            damping.is_on = True

    def costs_of(self, side: int) -> tuple[Cells, None]:
        cells, _ = super().costs_of(side)
        if math.isfinite(cells.penalty):
            marginal = self._members[side] @ self._masses
            departure = marginal.clamp(min=1e-30).log() - cells.weights.clamp(min=1e-30).log()
            cells.offset = cells.offset - self._inertia * departure
            self.pace = cells.penalty / (cells.penalty + self._inertia)
            cells.penalty += self._inertia
        if side == 1:
            self._inertia *= _EASING
        return cells, None


@dataclass(frozen=True)
class _Members:
    """One side's sample cells, each in its likeliest state."""

    labels: Tensor
    mass: Tensor
    rank: int

    def total(self, values: Tensor) -> Tensor:
        return group_sums(values, self.mass, self.labels, self.rank)

    def mean(self, values: Tensor) -> Tensor:
        return group_means(values, self.mass, self.labels, self.rank)


def merge_and_split(
    states: States, gradient: FactoredGradient, coordinates: CommonCoordinates, rng: np.random.Generator
) -> None:
    """Merge the pairs of states that lose least by it, and use the freed ones to split the states that gain most.

    The states' last step must have run on the coordinates's sample.
    """
    rank = len(states.masses)
    factors = [assignment.factor().cpu() for assignment in states.sides]
    members = [_Members(factor.max(1).indices, factor.sum(1), rank) for factor in factors]
    positions = _positions_on_longest_axis(members, coordinates.points, rng)
    reach = [to_host(side.mean(position.abs()))[:, 0] for side, position in zip(members, positions, strict=True)]
    # The mean features of a state's upper half lie this far from the state's; its lower half's lie opposite.
    halves = []
    for side in SIDES:
        features = coordinates.features[side] - members[side].mean(coordinates.features[side])[members[side].labels]
        halves.append(to_host(members[side].mean(features * positions[side].sign())))

    masses = states.masses
    means = gradient.means
    reduced_potentials = states.reduced_potentials
    for kept, freed, split in _choose(_merge_losses(masses, means, gradient.coefficient), masses * reach[0] * reach[1]):
        share = masses[freed] / (masses[kept] + masses[freed])
        masses[kept] += masses[freed]
        masses[[freed, split]] = masses[split] / 2
        rises = [-gradient.coefficient * halves[side][split] @ means[1 - side][split] for side in SIDES]
        for side in SIDES:
            for values, step in ((means[side], halves[side][split]), (reduced_potentials[side], rises[side])):
                values[kept] += share * (values[freed] - values[kept])
                values[freed], values[split] = values[split] + step, values[split] - step


def _positions_on_longest_axis(members: list[_Members], points: list[Tensor], rng: np.random.Generator) -> list[Tensor]:
    """Project each cell on its state's first principal axis, found by power iteration over both sides."""
    residuals = [z - side.mean(z)[side.labels] for side, z in zip(members, points, strict=True)]
    axes = torch.from_numpy(rng.standard_normal((members[0].rank, points[0].shape[1]), dtype=np.float32))

    def project(side: int) -> Tensor:
        return (residuals[side] * axes[members[side].labels]).sum(1, keepdim=True)

    for _ in range(4):
        axes = members[0].total(residuals[0] * project(0)) + members[1].total(residuals[1] * project(1))
        axes = torch.nn.functional.normalize(axes, dim=1, eps=1e-30)
    return [project(side) for side in SIDES]


def _merge_losses(masses: Array, means: list[Array], gain: float) -> Array:
    between = gain * (torch.from_numpy(means[0]) @ torch.from_numpy(means[1]).T).numpy()
    own = np.diag(between)
    losses = (between + between.T - own - own[:, None]) * np.outer(masses, masses) / (masses + masses[:, None])
    np.fill_diagonal(losses, np.inf)
    return losses


def _choose(losses: Array, gains: Array) -> list[tuple[int, int, int]]:
    """Return disjoint triples: two states to merge and one to split, where the gain beats the loss."""
    moves = []
    for _ in range(max(1, len(gains) // 5)):
        kept, freed = divmod(int(losses.argmin()), len(gains))
        gains[[kept, freed]] = -np.inf
        split = int(gains.argmax())
        if not gains[split] > losses[kept, freed]:
            break
        moves.append((kept, freed, split))
        gains[split] = -np.inf
        losses[[kept, freed, split]] = losses[:, [kept, freed, split]] = np.inf
    return moves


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
    for sample in samples[1:]:
        gradient.cells = sample
        run.descend(states, _COLD * scatter)
    return states, gradient, _COLD * scatter, len(sizes) - 1
