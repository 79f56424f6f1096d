"""Balanced linear transport as a linear program: its optimum on all pairs or on some, and lower bounds on it."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.kmeans import draw
from lrot_sc._utils.memory import blocks, fits
from lrot_sc._utils.sparse import Pattern, SparseMatrix
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.plans import SparsePlan
from lrot_sc.ot.scaling import ROUGH_ERROR, Kernel, Marginal, scale
from lrot_sc.ot.solver import History, Solution, Stop

# Beyond about 1,200 cells a side, refinement is faster.
_MAX_EXACT_PAIRS = 1_500_000
# The simplex's time grows with the square of the longer side, however short the other is.
_MAX_EXACT_SIDE = 5000
# The dense cost in two types, and the arrays of the network simplex.
_BYTES_PER_PAIR = 60
# This many Sinkhorn iterations, at this share of the costs' standard deviation, make the assignment three times faster.
_WARM_START_ITERATIONS = 10
_WARM_START_TEMPERATURE = 0.1
# The sources that are priced against all targets to estimate a lower bound.
_BOUND_SAMPLE_SIZE = 1000


def can_solve_exactly(problem: OTProblem) -> bool:
    """Whether a problem is small, linear and balanced, and has no entropy."""
    n_pairs = math.prod(problem.shape)
    is_small = n_pairs <= _MAX_EXACT_PAIRS and max(problem.shape) <= _MAX_EXACT_SIDE and fits(_BYTES_PER_PAIR * n_pairs)
    return is_small and problem.is_balanced_linear and not problem.epsilon


def solve_exactly(problem: OTProblem) -> Solution | None:
    """Return an optimal plan, or None if the cost prefers no plan to another."""
    cost = problem.objective.linear
    assert cost is not None
    matrix = to_host(cost.dense())
    a, b = (weights / weights.sum() for weights in map(to_host, problem.weights))
    # Terms of one side alone change no plan, and both solvers are faster without them.
    centred = matrix - matrix.mean(0)
    centred -= centred.mean(1, keepdims=True)
    spread = np.ptp(centred)
    if spread <= 1e-6 * abs(matrix[0, 0]):
        return None
    # The simplex's tolerance is absolute, so it would treat tiny costs as equal.
    centred /= spread
    rows, columns, masses = _assignment(centred) if _is_one_to_one(a, b) else _network_simplex(centred, a, b)
    # Both solvers list the pairs row by row.
    pattern = Pattern.from_keys(torch.from_numpy(rows * len(b) + columns), problem.shape)
    plan = SparseMatrix(pattern, torch.from_numpy(masses))
    value = float(masses @ matrix[rows, columns])
    history = History()
    history.add(objective=value, marginal_error=0, n_pairs=len(masses))
    stop = Stop(True, "the plan is exactly optimal")
    return Solution(SparsePlan(plan.to(cost.like.device, torch.float32)), stop, history, inner=value, lower_bound=value)


def _is_one_to_one(a: Array, b: Array) -> bool:
    return len(a) == len(b) and not np.ptp(a) and not np.ptp(b)


def _assignment(costs: Array) -> tuple[Array, Array, Array]:
    from scipy.optimize import linear_sum_assignment

    # With a rough potential taken from each column, most rows find their partner at once. The optimum stays the same.
    temperature = _WARM_START_TEMPERATURE * costs.std()
    zeros = torch.zeros(len(costs))
    kernel = Kernel(torch.from_numpy(costs).float().div_(-temperature), zeros)
    log_v = scale(
        kernel, Marginal(zeros), Marginal(zeros), zeros, tolerance=ROUGH_ERROR, max_iter=_WARM_START_ITERATIONS
    )[1]
    rows, columns = linear_sum_assignment(costs - temperature * to_host(log_v))
    return rows, columns, np.full(len(rows), 1 / len(rows))


def _network_simplex(costs: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    from ot import emd

    # The simplex assumes positive costs when it prices its artificial arcs.
    plan = emd(a, b, costs - costs.min(), numItermax=2**31 - 1)
    rows, columns = plan.nonzero()
    return rows, columns, plan[rows, columns]


def optimum_on_support(
    costs: SparseMatrix, weights: Sequence[Tensor], duals: Sequence[Tensor]
) -> tuple[SparsePlan, list[Tensor]]:
    """Return the cheapest plan on the pairs that `costs` has, and its duals. Those given may be rough."""
    from ot import emd

    # On reduced costs, the simplex needs far fewer pivots.
    reduced = costs.plus(-duals[0], -duals[1]).to_scipy().astype(np.float64).tocoo()
    least, spread = reduced.data.min(), np.ptp(reduced.data) or 1.0
    reduced.data = (reduced.data - least) / spread
    a, b = (side / side.sum() for side in map(to_host, weights))
    plan, found = emd(a, b, reduced, numItermax=2**31 - 1, log=True)
    like = costs.values
    changes = (torch.from_numpy(spread * found[name] + least / 2).to(like) for name in "uv")
    matrix = SparseMatrix.from_scipy(sp.csr_matrix(plan), "plan").to(like.device, like.dtype)
    return SparsePlan(matrix), [dual + change for dual, change in zip(duals, changes, strict=True)]


def dual_bound(cost: Cost, a: Tensor, b: Tensor, potential: Tensor) -> float:
    """Return the dual value after two c-transforms, which make the potentials feasible. It takes one pass."""
    # A target with no weight constrains nothing.
    potential = torch.where(b > 0, potential, -math.inf)
    tightened = torch.full_like(potential, math.inf)
    total = 0.0
    for rows in blocks(len(a), 8 * len(b)):
        block = cost.take(rows, slice(None)).dense()
        sources = (block - potential).amin(1)
        tightened = torch.minimum(tightened, (block - sources[:, None]).amin(0))
        total += float((a[rows] * sources).cpu().double().sum())
    return total + float((b * tightened).cpu().double().sum())


def estimated_dual_bound(
    cost: Cost, weights: Sequence[Tensor], potentials: Sequence[Tensor], rng: np.random.Generator
) -> float:
    """Estimate the dual value after one c-transform, from some sources that are priced against all targets."""
    rows, shares = draw(weights[0], _BOUND_SAMPLE_SIZE, rng)
    of_targets = torch.where(weights[1] > 0, potentials[1], -math.inf)
    tightened = torch.full_like(shares, math.inf)
    for columns in blocks(len(of_targets), 8 * len(rows)):
        tightened = torch.minimum(tightened, (cost.take(rows, columns).dense() - of_targets[columns]).amin(1))
    value = sum(float((w * potential).cpu().double().sum()) for w, potential in zip(weights, potentials, strict=True))
    return value + float(shares @ (tightened - potentials[0][rows]))
