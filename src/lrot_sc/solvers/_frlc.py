"""Factor relaxation with latent coupling: Halmos et al. (2024), Algorithm 4."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.checks import check_choice, check_integer, check_number
from lrot_sc.costs import Cost
from lrot_sc.couplings import Coupling, LowRankCoupling
from lrot_sc.solvers import _starts
from lrot_sc.solvers._scaling import Kernel, Marginal, floored_exp_, safe_log, scale, with_marginals
from lrot_sc.solvers._solver import History, Solution, Solver, has_settled, is_at_saddle
from lrot_sc.solvers._transport import Transport

_INNER_TOLERANCE = 1e-3
_PATIENCE = 25


@dataclass(frozen=True, kw_only=True)
class FRLC(Solver):
    """Coordinate mirror descent on Q and R, and on a latent coupling T between their states, which may be non-square.

    The steps on Q and R do not see what a change of their states' masses costs in T, so the objective can rise. The
    best iterate is returned, and a run also ends after 25 steps without a better one.

    Parameters
    ----------
    tolerance
        Stop when the paper's criterion, the squared change of Q, R and T over the squared step, is below this and has
        passed its peak. Each change is taken relative to its matrix, so that the number of cells does not matter.
    max_iter
        The most mirror steps.
    gamma
        The step size, which is divided by the gradient's largest entry at each step.
    inner_penalty
        The paper's tau: the weight of the KL penalty on a change of the states' masses.
    init
        ``"random"``, the paper's start, or a low-rank coupling.
    max_inner_iter
        The most scaling passes for Q and for R in a step. T, which is small, gets twice as many.
    """

    tolerance: float = 1e-6
    max_iter: int = 500
    gamma: float = 90.0
    inner_penalty: float = 75.0
    init: Literal["random"] | Coupling = "random"
    max_inner_iter: int = 50

    _name: ClassVar[str] = "frlc"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma, above=0)
        check_number("inner_penalty", self.inner_penalty, above=0)
        check_integer("max_inner_iter", self.max_inner_iter, at_least=1)
        if not isinstance(self.init, Coupling):
            check_choice("init", self.init, ["random"])

    def _run(self, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
        """Descend on a plan of mass 1. The best total mass has a closed form, so Q and R need not agree on one."""
        objective, epsilon = transport.objective, transport.epsilon
        q, r, latent = self._start(transport, rank, rng)
        history, criteria, mass = History(), [], 1.0
        best = math.inf, 0, _plan(q, r, latent), mass
        stuck = False
        for iteration in range(self.max_iter):
            plan = _plan(q, r, latent)
            weight = mass ** (objective.degree - 1)
            gradients = factor_gradients(objective.gradient(plan)._scaled(weight), plan)
            if objective.degree == 2:
                # A held marginal makes a row's mean irrelevant, and in GW it is large enough to stifle the step.
                pairs = zip(gradients, objective.held, strict=True)
                gradients = [part if held is None else part - part.mean(1, keepdim=True) for part, held in pairs]
            step, change = self._step(gradients, epsilon), q.values.new_zeros(())
            for factor, gradient, rows in zip((q, r), gradients, transport.marginals(1 / step), strict=True):
                columns = Marginal.of(factor.values.sum(0), step * self.inner_penalty)
                change += factor.descend(gradient, step, epsilon, rows, columns, self.max_inner_iter)

            plan = _plan(q, r, latent)
            gradient = objective.gradient(plan)._between(*plan._members)
            latent_step = self._step([weight * gradient], epsilon)
            change += latent.descend(weight * gradient, latent_step, epsilon, *_sums(q, r), 2 * self.max_inner_iter)

            plan = LowRankCoupling._trusted(
                q.values, r.values, with_marginals(latent.values, q.values.sum(0), r.values.sum(0))
            )
            value = float(objective.value(plan))
            mass, total = transport.with_best_mass(value, transport.divergences([q.values.sum(1), r.values.sum(1)]))
            criteria.append(float(change) / step**2)
            history.add(objective=total, marginal_error=latent.error, criterion=criteria[-1], step=step)
            if total < best[0]:
                best = total, iteration, plan, mass
            stalled = iteration - best[1] >= _PATIENCE
            if (stalled or has_settled(criteria, self.tolerance)) and not (stuck := is_at_saddle(plan, transport)):
                break
        plan = best[2]._with_mass(best[3])
        if stuck:
            return Solution.at_saddle(plan, history)
        if stalled:
            return Solution(plan, True, f"no step of the last {_PATIENCE} lowered the objective", history)
        return Solution.by_criterion(plan, criteria, self.tolerance, 0.0, history)

    def _step(self, gradients: list[Tensor], epsilon: float) -> float:
        step = self.gamma / max(float(torch.stack([part.abs().max() for part in gradients]).max()), 1e-9)
        return min(step, 1 / epsilon) if epsilon else step

    def _start(self, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> list[_Factor]:
        """Scale random matrices to their marginals (Algorithm 6), or take a given plan's."""
        like = transport.weights[0]
        if isinstance(self.init, Coupling):
            logits = list(_starts.coupling_logits(self.init, transport, rank))
            assert isinstance(self.init, LowRankCoupling)
            given = (self.init._latent / self.init._latent.sum()).to(like)
            logits.append(safe_log(given + 1e-4 * given.mean()))
            masses = [Marginal(matrix.logsumexp(0) - matrix.logsumexp((0, 1))) for matrix in logits[:2]]
        else:
            logits = [
                _starts.random_logits(like, shape, rng) for shape in (*zip(transport.shape, rank, strict=True), rank)
            ]
            masses = [Marginal.of(like.new_full((size,), 1 / size)) for size in rank]
        sides = zip(logits[:2], transport.balanced().marginals(1.0), masses, strict=True)
        q, r = (_Factor(*side, self.max_inner_iter) for side in sides)
        return [q, r, _Factor(logits[2], *_sums(q, r), 2 * self.max_inner_iter)]


class _Factor:
    """Q, R or T, with mass 1."""

    def __init__(self, logits: Tensor, rows: Marginal, columns: Marginal, max_iter: int) -> None:
        self._dual = logits.new_zeros(logits.shape[1])
        self._project(logits, 1.0, rows, columns, max_iter)
        self._dual.zero_()

    def descend(
        self, gradient: Tensor, step: float, epsilon: float, rows: Marginal, columns: Marginal, max_iter: int
    ) -> Tensor:
        """Take a mirror step, and return the relative squared change."""
        before = self.values
        self._project(torch.add(gradient * -step, self._log, alpha=1 - step * epsilon), step, rows, columns, max_iter)
        return (self.values - before).square_().sum() / before.square().sum()

    def _project(self, logits: Tensor, step: float, rows: Marginal, columns: Marginal, max_iter: int) -> None:
        kernel = Kernel(logits, step * self._dual)
        log_u, log_v, self.error = scale(
            kernel, rows, columns, step * self._dual, tolerance=_INNER_TOLERANCE, max_iter=max_iter
        )
        self._dual = log_v / step
        self._log = kernel.scaled(log_u - (log_u + kernel.log_row_sums(log_v)).logsumexp(0), log_v)
        self.values = floored_exp_(self._log.clone())
        # The sums were taken in the log domain, where float32 leaves them a little off.
        wanted = (rows.demand(log_u) - rows.demand(log_u).logsumexp(0)).exp()
        self.values *= (wanted / self.values.sum(1))[:, None]


def factor_gradients(gradient: Cost, plan: LowRankCoupling) -> list[Tensor]:
    """Return the derivatives with respect to Q and R, through their column sums too."""
    members, gradients = plan._members, []
    for side, (operator, latent) in enumerate([(gradient, plan._latent), (gradient.T, plan._latent.T)]):
        costs = operator._apply(members[1 - side]) @ (latent.T / (plan._q, plan._r)[side].sum(0))
        gradients.append(costs - (costs * members[side]).sum(0))
    return gradients


def _plan(q: _Factor, r: _Factor, latent: _Factor) -> LowRankCoupling:
    return LowRankCoupling._trusted(q.values, r.values, latent.values)


def _sums(q: _Factor, r: _Factor) -> tuple[Marginal, Marginal]:
    return Marginal.of(q.values.sum(0)), Marginal.of(r.values.sum(0))
