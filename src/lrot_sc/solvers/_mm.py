"""Multiplicative updates for unbalanced transport: Chapel et al. (2021), equations 6 and 7."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.checks import check_choice
from lrot_sc._core.memory import blocks, require_dense
from lrot_sc._core.sparse import Pattern, SparseMatrix
from lrot_sc.costs import Cost
from lrot_sc.costs._base import ALL
from lrot_sc.couplings._base import SingleCoupling
from lrot_sc.couplings._dense import DenseCoupling
from lrot_sc.couplings._sparse import SparseCoupling
from lrot_sc.solvers._scaling import floored_exp_, safe_log
from lrot_sc.solvers._sinkhorn import Sinkhorn, moved_share, opening_logits, require_dense_plan
from lrot_sc.solvers._solver import History, Solution, Solver, has_settled
from lrot_sc.solvers._transport import Transport

_UPDATES_A_RECORD = 10

Progress = Iterator[tuple[SingleCoupling, float, float]]  # the plan, its objective, and the criterion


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
    """

    tolerance: float = 1e-3
    max_iter: int = 20_000
    penalty: Literal["kl", "l2"] = "kl"

    _name: ClassVar[str] = "mm"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("penalty", self.penalty, ["kl", "l2"])

    def _run(self, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
        relaxed = transport.mass_is_free
        if self.penalty == "kl":
            require_dense_plan(transport, self._name)
            if not relaxed:
                return Sinkhorn(tolerance=self.tolerance / 10, max_iter=self.max_iter)._run(transport, rank, rng)
        elif not relaxed or transport.epsilon or transport.objective.degree == 2:
            raise ValueError(
                "penalty='l2' needs `tau_a` and `tau_b` below 1, no `epsilon` and no quadratic term. To hold a "
                "marginal, use `regularization_path`."
            )
        history, criteria = History(), []
        updates = _kl_updates(transport) if self.penalty == "kl" else _l2_updates(transport)
        for _ in range(math.ceil(self.max_iter / _UPDATES_A_RECORD)):
            plan, value, criterion = next(updates)
            criteria.append(criterion)
            history.add(objective=value, marginal_error=0, criterion=criterion)
            if has_settled(criteria, self.tolerance):
                break
        return Solution.by_criterion(plan, criteria, self.tolerance, 0.0, history, objective=value)


def _kl_updates(transport: Transport) -> Progress:
    (penalty_a, penalty_b), epsilon, objective = transport.penalties, transport.epsilon, transport.objective
    log_a, log_b = map(safe_log, transport.weights)
    log_plan = opening_logits(transport, log_a[:, None] + log_b)
    plan, value = DenseCoupling(log_plan.exp()), math.inf
    temperature = penalty_a + penalty_b + epsilon
    while True:
        gradient = objective.gradient(plan)._dense()
        for _ in range(_UPDATES_A_RECORD):
            before = plan._matrix
            rows = penalty_a * (log_a - safe_log(before.sum(1))) + epsilon * log_a
            columns = penalty_b * (log_b - safe_log(before.sum(0))) + epsilon * log_b
            if epsilon:
                log_plan *= 1 - epsilon / temperature
            log_plan.sub_(gradient, alpha=1 / temperature).add_(rows[:, None] / temperature).add_(columns / temperature)
            plan = DenseCoupling(floored_exp_(log_plan.clone()))
        criterion, last_value, value = temperature * moved_share(plan._matrix, before), value, transport.value(plan)
        if objective.degree == 2 and not epsilon and value > last_value + 1e-4 * abs(last_value):
            temperature *= 2  # the quadratic term curves more than was allowed for
        yield plan, value, criterion


def _l2_updates(transport: Transport) -> Progress:
    (a, b), (penalty_a, penalty_b), cost = transport.weights, transport.penalties, transport.objective.linear
    assert cost is not None
    gains = _unpruned(cost, penalty_a * a, penalty_b * b)
    rows, columns = gains.pattern.rows, gains.pattern.columns
    values, sent, received = (a[rows] * b[columns]).clamp(min=1e-20), a * b.sum(), b * a.sum()
    while True:
        for _ in range(_UPDATES_A_RECORD):
            losses = penalty_a * sent[rows] + penalty_b * received[columns]
            values = (values * gains.values * reciprocal(losses)).clamp_(min=1e-30)
            sent, received = (
                torch.zeros_like(a).index_add_(0, rows, values),
                torch.zeros_like(b).index_add_(0, columns, values),
            )
        plan = SparseCoupling(gains.with_values(values))
        errors = (float((found - wanted).square().sum()) for found, wanted in ((sent, a), (received, b)))
        value = float(plan._inner(cost)) + transport.penalty(list(errors)) / 2
        yield plan, value, float((values * (gains.values - losses).abs()).sum() * reciprocal(values.sum()))


def _unpruned(cost: Cost, row_bounds: torch.Tensor, column_bounds: torch.Tensor) -> SparseMatrix:
    """Return what each pair's cost leaves of its two bounds, where that is positive. No other pair can carry mass."""
    keys, values, count = [], [], 0
    for rows in blocks(cost.shape[0], 24 * cost.shape[1]):
        gains = (row_bounds[rows, None] + column_bounds - cost._take(rows, ALL)._dense()).ravel()
        kept = torch.nonzero(gains > 0)[:, 0]
        keys.append(kept + rows.start * cost.shape[1])
        values.append(gains[kept])
        count += len(kept)
        # Refuse as soon as the rows so far show that the whole will not fit.
        expected = cost.shape[0], math.ceil(count / rows.stop)
        require_dense(
            expected,
            80,
            what="solver='mm' on unpruned pairs",
            way_out="Lower `tau_a` and `tau_b`, or use solver='auto'.",
        )
    return SparseMatrix(Pattern.from_keys(torch.cat(keys), cost.shape), torch.cat(values))
