"""The linear case: anneal the states on a sample, then continue on larger samples and on all the cells.

During the annealing, close states are merged and wide ones are split, to escape from poor local optima.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.kmeans import group_means, group_sums
from lrot_sc._utils.products import contract
from lrot_sc.ot.auto.cells import Assignment, Cells, LazyCells, Side
from lrot_sc.ot.auto.run import AutoRun
from lrot_sc.ot.auto.states import (
    SAMPLED_CELLS_PER_STATE,
    SIDES,
    FactoredGradient,
    LatentStates,
    StateGradient,
    seed_states,
)
from lrot_sc.ot.factored_costs import SKETCH_WIDTH, FactoredCost, LazyCost, sketch
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import GradientDamping, OTProblem
from lrot_sc.ot.starts import CommonCoordinates

# The weight of the proximal term starts at this multiple of the independent plan's objective. It shrinks at each step,
# and grows when the objective rises.
_INITIAL_PROXIMAL_WEIGHT = 2
_PROXIMAL_DECAY = 0.7
_PROXIMAL_GROWTH = 4.0

# The schedule was tuned on the flow cytometry and the simulated mixtures that the manual reports.
# Temperatures are in units of the scatter within the first states, above which states coincide.
_INITIAL_TEMPERATURE = 2.0
_FINAL_TEMPERATURE = 0.05  # colder steps lower the cost no further, and need more Newton steps
_ANNEALING_STEPS = 18
# The steps after which states are merged and split. Each leaves three steps for the neighbours to adjust.
_MOVE_STEPS = (5, 8, 11, 14)
# Each of those steps makes at most one merge and split for this many states.
_STATES_PER_MOVE = 5
# A split needs only a rough principal axis.
_POWER_ITERATIONS = 4
# A marginal penalty below 1 starts at 1 and reaches its value over this many steps. The first states are only roughly
# placed, and a population that lost its mass because of that would never get it back.
_PENALTY_WARMUP_STEPS = 8
# The first sample has at least this many cells a side.
_MIN_SAMPLE_SIZE = 2000
# Each later sample is this many times larger. After two, more cells would hardly move the states.
_SAMPLE_GROWTH = 5
_LARGER_SAMPLES = 2
# A sample is only worth its steps if the data has this many times more cells.
_MIN_CELLS_PER_SAMPLED = 3
# float32 resolves temperatures down to this share of the costs.
_FLOAT32_RESOLUTION = 1e-5


class ExplicitGradient(StateGradient):
    """The gradient of a quadratic objective, or of a cost without thin factors. It takes one product for each side."""

    needs_factors = True

    def __init__(self, problem: OTProblem, plan: LowRankPlan) -> None:
        self._problem = problem
        self._members = list(plan.members)
        self._masses = plan.r.sum(0)
        self._costs: dict[int, Tensor] = {}
        self._dampings = GradientDamping(), GradientDamping()

    def damp(self) -> None:
        if self._problem.objective.degree == 2:
            for damping in self._dampings:
                damping.is_on = True

    def costs_of(self, side: int) -> tuple[Cells, None]:
        problem = self._problem
        gradient = problem.gradient_at_best_mass(self._plan(self._masses))
        # Only the gradient is damped. With stale members too, the states' masses would oscillate more and more.
        gradient = self._dampings[side].damped(gradient.T if side else gradient)
        costs = gradient.apply(self._members[1 - side])

        # Take out what depends on the cell alone or on the state alone, so that the potentials carry over.
        offset = costs @ self._masses
        costs -= offset[:, None]
        costs -= contract((self._members[side] @ self._masses)[:, None], costs)
        self._costs[side] = costs

        return Cells(costs, offset, problem.weights[side] / problem.totals[side], problem.penalties[side]), None

    def mean_costs(self, side: int) -> Array:
        return to_host((self._costs[side] * self._members[side]).sum(0))

    def potential_sums(self) -> Array:
        # The sources' costs were centred under their marginal before it moved, and the targets' after.
        marginal = self._members[0] @ self._masses
        return self.mean_costs(1) + to_host(contract(marginal[:, None], self._costs[0])[0])

    def accept(self, side: int, assignment: Assignment) -> None:
        factor = assignment.factor()
        self._masses = torch.from_numpy(assignment.mass).to(factor)
        self._members[side] = factor / self._masses

    def value(self, masses: Array) -> float:
        return float(self._problem.objective.value(self._plan(torch.from_numpy(masses).to(self._masses))))

    def _plan(self, masses: Tensor) -> LowRankPlan:
        return LowRankPlan(self._members[0], self._members[1], torch.diag(masses))


class ProximalGradient(ExplicitGradient):
    """Lets a relaxed marginal move only a little at each step, by a proximal term: a KL penalty on its change.

    A quadratic objective can be far steeper in the marginal than the marginal's penalty is. A full step then moves all
    the mass onto one population. The proximal term does not change the stationary points.
    """

    def __init__(self, problem: OTProblem, plan: LowRankPlan) -> None:
        super().__init__(problem, plan)
        self._weight = _INITIAL_PROXIMAL_WEIGHT * abs(problem.independent_value)

    def damp(self) -> None:
        self._weight *= _PROXIMAL_GROWTH
        for damping in self._dampings:
            damping.is_on = True

    def costs_of(self, side: int) -> tuple[Cells, None]:
        cells, _ = super().costs_of(side)
        if math.isfinite(cells.penalty):
            marginal = self._members[side] @ self._masses
            log_ratio = marginal.clamp(min=1e-30).log() - cells.weights.clamp(min=1e-30).log()
            cells.offset = cells.offset - self._weight * log_ratio
            self.step_share = cells.penalty / (cells.penalty + self._weight)
            cells.penalty += self._weight
        if side == 1:
            self._weight *= _PROXIMAL_DECAY
        return cells, None


def solve_linear(run: AutoRun, rank: int, rng: np.random.Generator) -> LatentStates:
    """Return states that have finished on all the cells."""
    cost = run.problem.objective.linear
    assert cost is not None
    if not isinstance(cost, FactoredCost | LazyCost):
        return _solve_by_sketch(run, sketch(cost, SKETCH_WIDTH, rng), rank, rng)

    all_cells, coefficient = _sides(cost, run.problem)
    states, gradient, temperature, larger_samples = _anneal_on_samples(run, all_cells, coefficient, rank, rng)
    if larger_samples < _LARGER_SAMPLES:
        gradient.cells = all_cells
        run.finish(states, temperature)
    else:
        run.converge_on_sample(states, temperature)
        gradient.cells = all_cells
        run.lift(states, temperature)
    return states


def _solve_by_sketch(run: AutoRun, factors: FactoredCost, rank: int, rng: np.random.Generator) -> LatentStates:
    """Place the states for thin factors that are close to the cost, and finish with the cost itself."""
    states, temperature = anneal(run, factors, rank, rng)
    run.step(states, temperature, keep=True)
    states.gradient = ExplicitGradient(run.problem, states.plan())
    run.finish(states, resolvable_temperature(temperature, factors))
    return states


def resolvable_temperature(temperature: float, cost: FactoredCost) -> float:
    """Raise a temperature to what float32 can resolve in products that carry the whole cost, offsets included."""
    return max(temperature, _FLOAT32_RESOLUTION * float(cost.row_offset.abs().mean() + cost.column_offset.abs().mean()))


def anneal(run: AutoRun, cost: FactoredCost, rank: int, rng: np.random.Generator) -> tuple[LatentStates, float]:
    """Return annealed states whose next step runs on all the cells, and the temperature to finish at."""
    all_cells, coefficient = _sides(cost, run.problem)
    states, gradient, temperature, _ = _anneal_on_samples(run, all_cells, coefficient, rank, rng)
    gradient.cells = all_cells
    return states, temperature


def _sides(cost: FactoredCost | LazyCost, problem: OTProblem) -> tuple[list[Side], float]:
    """Return the sources, the targets, and the coefficient of their features' product."""
    device = problem.stream_to or problem.weights[0].device
    sides: list[Side] = []
    for side, oriented in enumerate((cost, cost.T)):
        marginal = problem.weights[side] / problem.totals[side], problem.penalties[side]
        if isinstance(oriented, LazyCost):
            sides.append(LazyCells(oriented.left, oriented.unit, *marginal, device))
        else:
            sides.append(Cells(oriented.left, oriented.row_offset, *marginal, device))
    return sides, cost.coefficient * (cost.unit if isinstance(cost, LazyCost) else 1)


def _anneal_on_samples(
    run: AutoRun, all_cells: list[Side], coefficient: float, rank: int, rng: np.random.Generator
) -> tuple[LatentStates, FactoredGradient, float, int]:
    """Anneal on a sample and step on larger ones. Also return the last temperature and the number of larger samples."""
    sizes = [max(_MIN_SAMPLE_SIZE, SAMPLED_CELLS_PER_STATE * rank)]
    n_cells = max(map(len, all_cells))
    while len(sizes) <= _LARGER_SAMPLES and _MIN_CELLS_PER_SAMPLED * _SAMPLE_GROWTH * sizes[-1] < n_cells:
        sizes.append(_SAMPLE_GROWTH * sizes[-1])
    # Each sample is drawn from the next larger one, so all the cells are read once.
    samples = [[cells.sample(sizes[-1], rng) for cells in all_cells]]
    for size in sizes[-2::-1]:
        samples.insert(0, [cells.sample(size, rng) for cells in samples[0]])
    coordinates = CommonCoordinates.of(
        [cells.features for cells in samples[0]], [cells.weights for cells in samples[0]], coefficient
    )
    states, gradient, scatter = seed_states(
        samples[0], coefficient, coordinates, rank if coordinates.spread else 1, rng
    )
    scatter = scatter or 1.0
    temperatures = scatter * np.geomspace(_INITIAL_TEMPERATURE, _FINAL_TEMPERATURE, _ANNEALING_STEPS)
    for step, temperature in enumerate(temperatures):
        for cells, penalty in zip(samples[0], run.problem.penalties, strict=True):
            cells.penalty = penalty ** min(step / _PENALTY_WARMUP_STEPS, 1) if penalty < 1 else penalty
        run.step(states, temperature, keep=step in _MOVE_STEPS)
        if step in _MOVE_STEPS:
            _merge_and_split(states, gradient, coordinates, rng)
    for sample in samples[1:]:
        gradient.cells = sample
        run.adapt(states, _FINAL_TEMPERATURE * scatter)
    return states, gradient, _FINAL_TEMPERATURE * scatter, len(sizes) - 1


def _merge_and_split(
    states: LatentStates, gradient: FactoredGradient, coordinates: CommonCoordinates, rng: np.random.Generator
) -> None:
    """Merge the pairs of states that lose least by it, and use the freed ones to split the states that gain most.

    The states' last step must have run on the sample that `coordinates` embeds.
    """
    rank = len(states.masses)
    factors = [assignment.factor().cpu() for assignment in states.sides]
    members = [_HardAssignment(factor.max(1).indices, factor.sum(1), rank) for factor in factors]
    positions = _positions_on_longest_axis(members, coordinates.points, rng)
    widths = [to_host(side.mean(position.abs()))[:, 0] for side, position in zip(members, positions, strict=True)]
    # The mean features of a state's upper half lie this far from the state's; its lower half's lie opposite.
    halves = []
    for side in SIDES:
        features = coordinates.features[side] - members[side].mean(coordinates.features[side])[members[side].labels]
        halves.append(to_host(members[side].mean(features * positions[side].sign())))

    masses = states.masses
    means = gradient.means
    reduced_potentials = states.reduced_potentials
    losses = _merge_losses(masses, means, gradient.coefficient)
    for kept, freed, split in _choose_moves(losses, masses * widths[0] * widths[1]):
        share = masses[freed] / (masses[kept] + masses[freed])
        masses[kept] += masses[freed]
        masses[[freed, split]] = masses[split] / 2
        rises = [-gradient.coefficient * halves[side][split] @ means[1 - side][split] for side in SIDES]
        for side in SIDES:
            for values, step in ((means[side], halves[side][split]), (reduced_potentials[side], rises[side])):
                values[kept] += share * (values[freed] - values[kept])
                values[freed], values[split] = values[split] + step, values[split] - step


@dataclass(frozen=True)
class _HardAssignment:
    """One side's sample cells, each in its likeliest state."""

    labels: Tensor
    mass: Tensor
    rank: int

    def total(self, values: Tensor) -> Tensor:
        return group_sums(values, self.mass, self.labels, self.rank)

    def mean(self, values: Tensor) -> Tensor:
        return group_means(values, self.mass, self.labels, self.rank)


def _positions_on_longest_axis(
    members: list[_HardAssignment], points: list[Tensor], rng: np.random.Generator
) -> list[Tensor]:
    """Project each cell on its state's first principal axis, found by power iteration over both sides."""
    residuals = [z - side.mean(z)[side.labels] for side, z in zip(members, points, strict=True)]
    axes = torch.from_numpy(rng.standard_normal((members[0].rank, points[0].shape[1]), dtype=np.float32))

    def project(side: int) -> Tensor:
        return (residuals[side] * axes[members[side].labels]).sum(1, keepdim=True)

    for _ in range(_POWER_ITERATIONS):
        axes = members[0].total(residuals[0] * project(0)) + members[1].total(residuals[1] * project(1))
        axes = torch.nn.functional.normalize(axes, dim=1, eps=1e-30)
    return [project(side) for side in SIDES]


def _merge_losses(masses: Array, means: list[Array], coefficient: float) -> Array:
    """Return the rise of the objective if two states were merged, as in Ward's linkage."""
    between = coefficient * (torch.from_numpy(means[0]) @ torch.from_numpy(means[1]).T).numpy()
    within = np.diag(between)
    losses = (between + between.T - within - within[:, None]) * np.outer(masses, masses) / (masses + masses[:, None])
    np.fill_diagonal(losses, np.inf)
    return losses


def _choose_moves(losses: Array, gains: Array) -> list[tuple[int, int, int]]:
    """Return disjoint triples: two states to merge and one to split, where the gain beats the loss."""
    moves = []
    for _ in range(max(1, len(gains) // _STATES_PER_MOVE)):
        kept, freed = divmod(int(losses.argmin()), len(gains))
        gains[[kept, freed]] = -np.inf
        split = int(gains.argmax())
        if not gains[split] > losses[kept, freed]:
            break
        moves.append((kept, freed, split))
        gains[split] = -np.inf
        losses[[kept, freed, split]] = losses[:, [kept, freed, split]] = np.inf
    return moves
