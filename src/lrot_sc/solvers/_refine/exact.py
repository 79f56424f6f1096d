"""Exact transport between few cells. At these sizes it is also the fastest way to a plan between single cells."""

import math

import numpy as np
import torch

from lrot_sc._core.arrays import Array, to_host
from lrot_sc._core.memory import fits
from lrot_sc._core.sparse import Pattern, SparseMatrix
from lrot_sc.couplings._plans.sparse import SparsePlan
from lrot_sc.numerics.scaling import CHECK_EVERY, ROUGH_ERROR, Kernel, Marginal, scale
from lrot_sc.solvers._shared.solver import History, Solution, Stop
from lrot_sc.solvers._shared.transport import Transport

# Beyond about 1,200 cells a side, refinement is faster.
_MOST_PAIRS = 1_500_000
# The simplex's time grows with the square of the longer side, however short the other is.
_LONGEST_SIDE = 5000
# The dense cost in two types, and the network simplex's own arrays.
_BYTES_A_PAIR = 60
# Sinkhorn's iteration at this share of the costs' spread makes the assignment three times faster.
_ROUGH_TEMPERATURE = 0.1


def can_solve_exactly(transport: Transport) -> bool:
    """Whether a problem is small, linear and balanced, and has no entropy."""
    n_pairs = math.prod(transport.shape)
    is_small = n_pairs <= _MOST_PAIRS and max(transport.shape) <= _LONGEST_SIDE and fits(_BYTES_A_PAIR * n_pairs)
    return is_small and transport.is_plain and not transport.epsilon


def solve_exactly(transport: Transport) -> Solution | None:
    """Return an optimal plan, or None if the cost prefers no plan to another."""
    cost = transport.objective.linear
    assert cost is not None
    matrix = to_host(cost.dense())
    a, b = (weights / weights.sum() for weights in map(to_host, transport.weights))
    # Terms of one side alone change no plan, and both solvers are faster without them.
    centred = matrix - matrix.mean(0)
    centred -= centred.mean(1, keepdims=True)
    spread = np.ptp(centred)
    if spread <= 1e-6 * abs(matrix[0, 0]):
        return None
    # The simplex's tolerance is absolute, so it would take tiny costs for equal.
    centred /= spread
    rows, columns, masses = _assignment(centred) if _is_one_to_one(a, b) else _network_simplex(centred, a, b)
    # Both solvers list the pairs row by row.
    pattern = Pattern.from_keys(torch.from_numpy(rows * len(b) + columns), transport.shape)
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
    temperature = _ROUGH_TEMPERATURE * costs.std()
    zeros = torch.zeros(len(costs))
    kernel = Kernel(torch.from_numpy(costs).float().div_(-temperature), zeros)
    log_v = scale(kernel, Marginal(zeros), Marginal(zeros), zeros, tolerance=ROUGH_ERROR, max_iter=2 * CHECK_EVERY)[1]
    rows, columns = linear_sum_assignment(costs - temperature * to_host(log_v))
    return rows, columns, np.full(len(rows), 1 / len(rows))


def _network_simplex(costs: Array, a: Array, b: Array) -> tuple[Array, Array, Array]:
    from ot import emd

    # The simplex takes costs for positive when it prices its artificial arcs.
    plan = emd(a, b, costs - costs.min(), numItermax=2**31 - 1)
    rows, columns = plan.nonzero()
    return rows, columns, plan[rows, columns]
