"""Gives new cells to states that relaxed marginals have emptied.

An empty state's two barycentres can lie in different populations. Pairs that cross the other way then seem to cost less
than nothing, and one step could move all the mass there. And a population with no state left would never get one back.
"""

import numpy as np
from scipy.special import softmax

from lrot_sc._core.arrays import to_host
from lrot_sc.numerics.sampling import draw
from lrot_sc.solvers._auto.cells import Cells
from lrot_sc.solvers._auto.factored import FactoredGradient
from lrot_sc.solvers._auto.states import SIDES, States

# A state is abandoned if either side gives it less than this share of an average state's mass.
_ABANDONED = 1e-3
# Pairs are looked for among this many cells a side.
_CANDIDATES = 256


def revive_abandoned(states: States, gradient: FactoredGradient, sample: list[Cells], rng: np.random.Generator) -> None:
    """Put each abandoned state on a cheap pair of cells.

    The states' last step must have run on `sample`.
    """
    rank = len(states.masses)
    held = np.minimum(*(assignment.mass for assignment in states.sides))
    abandoned = np.flatnonzero(held < _ABANDONED / rank)
    if not len(abandoned):
        return
    rows = [draw(cells.weights, _CANDIDATES, rng)[0] for cells in sample]
    features = [to_host(sample[side].features[rows[side]]) for side in SIDES]
    offsets = [to_host(sample[side].offset[rows[side]]) for side in SIDES]
    costs = gradient.coefficient * features[0] @ features[1].T + offsets[0][:, None] + offsets[1]
    # The mass that is worth moving between two cells falls with their cost at this rate.
    chances = softmax(-costs / (sample[0].penalty + sample[1].penalty))
    pairs = np.divmod(rng.choice(costs.size, len(abandoned), p=chances.ravel()), costs.shape[1])
    for side in SIDES:
        # Each side's potentials are known only up to a constant, which the new ones must share.
        level = states.masses @ states.reduced_potentials[side] - states.sides[side].offset
        gradient.means[side][abandoned] = features[side][pairs[side]]
        states.reduced_potentials[side, abandoned] = offsets[side][pairs[side]] + level
    states.masses[abandoned] = 1 / rank
    states.masses /= states.masses.sum()
