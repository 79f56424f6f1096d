"""Multiplicative updates for unbalanced transport: Chapel et al. (2021), equations 6 and 7."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch

from lrot_sc._utils.arrays import reciprocal
from lrot_sc._utils.memory import blocks, require_dense
from lrot_sc._utils.sparse import Pattern, SparseMatrix
from lrot_sc._utils.validation import check_choice
from lrot_sc.ot.cost import ALL, Cost
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.plans import DensePlan, Plan, SparsePlan
from lrot_sc.ot.scaling import floored_exp_, safe_log
from lrot_sc.ot.sinkhorn import Sinkhorn, moved_share, require_dense_plan, solve_sinkhorn, start_logits
from lrot_sc.ot.solver import History, Solution, Solver, Stop, has_settled

# An update is cheaper than the objective that the history records.
_UPDATES_PER_RECORD = 10
# A relative rise of the objective below this is rounding.
_RISE_TOLERANCE = 1e-4

_Iterates = Iterator[tuple[Plan, float, float]]  # the plan, its objective, and the criterion


@dataclass(frozen=True, kw_only=True)
class MM(Solver):
    """Majorisation-minimisation for relaxed marginals, of weight ``tau / (1 - tau)`` each. `rank` is not used.

    If a marginal is held, the majorisation is the proximal point method (the paper's appendix A.5), which
    :class:`Sinkhorn` runs.

    Parameters
    ----------
    tolerance
        Stop when the mean size of the objective's gradient, over the plan's mass, is below this.
    max_iter
        The most updates.
    penalty
        ``"kl"`` gives a dense plan, and takes `epsilon` and quadratic terms. ``"l2"`` is half the squared error of
        the marginals. It first prunes the pairs that can carry no mass, and gives a sparse plan.

    References
    ----------
    Chapel, Flamary, Wu, Févotte and Gasso (2021), "Unbalanced optimal transport through non-negative penalized linear
    regression".

    Examples
    --------
    >>> lr.solve(lr.costs.sqeuclidean(x, y), tau_a=0.9, tau_b=0.9, solver=lr.solvers.MM(penalty="l2"))
    """

    tolerance: float = 1e-3
    max_iter: int = 20_000
    penalty: Literal["kl", "l2"] = "kl"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("penalty", self.penalty, ["kl", "l2"])


def solve_mm(options: MM, problem: OTProblem, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Minimise ``<C, P>`` plus the marginals' penalties, by minimising a bound that touches them at the present plan.

    The bound's minimum is the plan times a factor for each entry: equations 6 (KL) and 7 (l2) of Chapel, Flamary, Wu,
    Févotte and Gasso (2021), "Unbalanced optimal transport through non-negative penalized linear regression".
    """
    if options.penalty == "kl":
        require_dense_plan(problem, "mm")
        if not problem.mass_is_free:
            proximal_point = Sinkhorn(tolerance=options.tolerance / 10, max_iter=options.max_iter)
            return solve_sinkhorn(proximal_point, problem, rank, rng)
    elif not problem.mass_is_free or problem.epsilon or problem.objective.degree == 2:
        raise ValueError(
            "penalty='l2' needs `tau_a` and `tau_b` below 1, no `epsilon` and no quadratic term. To hold a "
            "marginal, use `regularization_path`."
        )
    history = History()
    criteria = []
    updates = _kl_updates(problem) if options.penalty == "kl" else _l2_updates(problem)
    for _ in range(math.ceil(options.max_iter / _UPDATES_PER_RECORD)):
        plan, value, criterion = next(updates)
        criteria.append(criterion)
        history.add(objective=value, marginal_error=0, criterion=criterion)
        if has_settled(criteria, options.tolerance):
            break
    return Solution(plan, Stop.by_criterion(criteria, options.tolerance), history, objective=value)


def _kl_updates(problem: OTProblem) -> _Iterates:
    """Equation 6, in the log domain, with a penalty for each side and with entropy."""
    (penalty_a, penalty_b) = problem.penalties
    epsilon = problem.epsilon
    objective = problem.objective
    log_a, log_b = map(safe_log, problem.weights)
    log_plan = start_logits(problem, log_a[:, None] + log_b)
    plan = DensePlan(log_plan.exp())
    value = math.inf
    temperature = penalty_a + penalty_b + epsilon
    while True:
        gradient = objective.gradient(plan).dense()
        for _ in range(_UPDATES_PER_RECORD):
            before = plan.matrix
            rows = penalty_a * (log_a - safe_log(before.sum(1))) + epsilon * log_a
            columns = penalty_b * (log_b - safe_log(before.sum(0))) + epsilon * log_b
            if epsilon:
                log_plan *= 1 - epsilon / temperature
            log_plan.sub_(gradient, alpha=1 / temperature).add_(rows[:, None] / temperature).add_(columns / temperature)
            plan = DensePlan(floored_exp_(log_plan.clone()))
        criterion = temperature * moved_share(plan.matrix, before)
        last_value = value
        value = problem.value(plan)
        if objective.degree == 2 and not epsilon and value > last_value + _RISE_TOLERANCE * abs(last_value):
            temperature *= 2  # the bound does not majorise the quadratic term, so halve the step
        yield plan, value, criterion


def _l2_updates(problem: OTProblem) -> _Iterates:
    """Equation 7, on the entries whose numerator is positive."""
    (a, b) = problem.weights
    (penalty_a, penalty_b) = problem.penalties
    cost = problem.objective.linear
    assert cost is not None
    numerators = _positive_numerators(cost, penalty_a * a, penalty_b * b)
    rows, columns = numerators.pattern.rows, numerators.pattern.columns
    values = (a[rows] * b[columns]).clamp(min=1e-20)
    sent = a * b.sum()
    received = b * a.sum()
    while True:
        for _ in range(_UPDATES_PER_RECORD):
            denominators = penalty_a * sent[rows] + penalty_b * received[columns]
            values = (values * numerators.values * reciprocal(denominators)).clamp_(min=1e-30)
            sent = torch.zeros_like(a).index_add_(0, rows, values)
            received = torch.zeros_like(b).index_add_(0, columns, values)
        plan = SparsePlan(numerators.with_values(values))
        errors = (float((found - wanted).square().sum()) for found, wanted in ((sent, a), (received, b)))
        value = float(plan.inner(cost)) + problem.penalty(list(errors)) / 2
        yield plan, value, float((values * (numerators.values - denominators).abs()).sum() * reciprocal(values.sum()))


def _positive_numerators(cost: Cost, row_bounds: torch.Tensor, column_bounds: torch.Tensor) -> SparseMatrix:
    """Return the positive entries of ``row_bounds[i] + column_bounds[j] - C[i, j]``. No other pair can carry mass."""
    keys = []
    values = []
    count = 0
    for rows in blocks(cost.shape[0], 24 * cost.shape[1]):
        numerators = (row_bounds[rows, None] + column_bounds - cost.take(rows, ALL).dense()).ravel()
        kept = torch.nonzero(numerators > 0)[:, 0]
        keys.append(kept + rows.start * cost.shape[1])
        values.append(numerators[kept])
        count += len(kept)
        # Refuse as soon as the rows so far show that the whole will not fit.
        expected = cost.shape[0], math.ceil(count / rows.stop)
        require_dense(
            expected,
            80,
            what="solver='mm' on unpruned pairs",
            way_out="Lower `tau_a` and `tau_b`, or use solver='auto'.",
            device=row_bounds.device,
        )
    return SparseMatrix(Pattern.from_keys(torch.cat(keys), cost.shape), torch.cat(values))
