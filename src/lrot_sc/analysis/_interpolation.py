"""Cells between two times, and how far two sets of cells are apart."""

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.analysis._transitions import shares
from lrot_sc.costs import sqeuclidean
from lrot_sc.couplings import Coupling
from lrot_sc.couplings._draws import draw_partners
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._scaled import Task
from lrot_sc.solvers._solve import find_plan

COMPARED_CELLS = 2000


def interpolate(
    plan: Coupling, x: Array, y: Array, fraction: float, count: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return points that are `fraction` of the way between partners, and the partners' rows.

    A source with more than the mean mass has made only a part of its descendants by then.
    """
    chances = shares(plan.marginals[0] ** fraction, 0)
    rows = np.searchsorted(np.cumsum(chances), (np.arange(count) + rng.random()) / count * chances.sum()).clip(
        max=len(x) - 1
    )
    columns = draw_partners(plan, rows, rng)
    return (1 - fraction) * x[rows] + fraction * y[columns], rows, columns


def wasserstein(x: Array, y: Array, seed: int) -> float:
    """Return the 2-Wasserstein distance between samples of two sets of points."""
    rng = np.random.default_rng(seed)
    x, y = (z[np.sort(rng.permutation(len(z))[:COMPARED_CELLS])] for z in (x, y))
    return max(find_plan(Task(sqeuclidean(x, y)), Options.checked(refine=True, seed=seed)).cost, 0) ** 0.5
