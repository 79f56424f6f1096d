"""One number for each source cell of a plan."""

import numpy as np
from scipy.special import entr

from lrot_sc._core.arrays import Array
from lrot_sc.analysis._transitions import shares
from lrot_sc.couplings import Coupling, LowRankCoupling
from lrot_sc.couplings._sparse import SparseCoupling

_EXACT_ENTRIES = 10**8


def row_entropies(plan: Coupling) -> Array:
    """Return the entropy of each source's partners, in nats."""
    plan = plan._loaded()
    if isinstance(plan, SparseCoupling):
        matrix = plan._matrix.to_scipy().astype(np.float64)
        totals = np.ravel(matrix.sum(1))
        matrix.data = entr(matrix.data / np.repeat(np.where(totals > 0, totals, 1), np.diff(matrix.indptr)))
        return np.ravel(matrix.sum(1))
    if isinstance(plan, LowRankCoupling) and plan.shape[0] * plan.shape[1] > _EXACT_ENTRIES:
        # The entropy of the state, plus that of the partner given the state, less what the partner leaves open of it.
        # The last is taken as if the source did not matter, which is exact for states that do not overlap.
        states, members = shares(plan.q @ shares(plan.latent, 1).astype(plan.q.dtype), 1), shares(plan.r, 0)
        left_open = np.minimum(states @ (entr(shares(plan.r, 1)).sum(1) @ members), entr(states).sum(1))
        return entr(states).sum(1) + states @ entr(members).sum(0) - left_open
    return np.concatenate([entr(shares(plan._rows(rows).numpy(), 1)).sum(1) for rows in plan._row_blocks()])


def mean_squared_moves(plan: Coupling, x: Array, y: Array) -> Array:
    """Return each source's mean squared distance to its partners."""
    origin = y.mean(0, dtype=np.float64)
    x, y = x - origin, y - origin
    sums = plan.pull(np.c_[y, np.square(y).sum(1), np.ones(len(y))])
    mass = np.where(sums[:, -1] > 0, sums[:, -1], np.inf)
    return np.maximum((np.square(x).sum(1) * sums[:, -1] - 2 * (x * sums[:, :-2]).sum(1) + sums[:, -2]) / mass, 0)
