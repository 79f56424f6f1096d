"""Moves states from where they gain little to where they gain much. Descent alone cannot take them there."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, to_host
from lrot_sc.numerics.kmeans import group_means, group_sums
from lrot_sc.solvers._auto.factored import FactoredGradient
from lrot_sc.solvers._auto.states import SIDES, States
from lrot_sc.solvers._shared.coordinates import CommonCoordinates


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
