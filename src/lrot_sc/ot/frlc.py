"""Factor relaxation with latent coupling: Halmos et al. (2024), Algorithm 4."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.validation import check_choice, check_integer, check_number
from lrot_sc.ot import starts
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.scaling import CLOSE_ERROR, Kernel, Marginal, floored_exp_, safe_log, scale, with_marginals
from lrot_sc.ot.solver import History, Solution, Solver, Stop, has_settled, is_at_saddle

# A run ends after this many steps without a better plan. The objective can rise for a while, as `FRLC` explains.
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
        ``"random"``, the paper's start, or a low-rank coupling. ``"auto"`` is random too, unless the problem brings a
        start of the same rank, as a partition does.
    max_inner_iter
        The most scaling passes for Q and for R in a step. T, which is small, gets twice as many.

    References
    ----------
    Halmos, Liu, Gold and Raphael (2024), "Low-rank optimal transport through factor relaxation with latent coupling".

    Examples
    --------
    >>> lr.solve(lr.costs.sqeuclidean(x, y), rank=(3, 6), solver=lr.solvers.FRLC(gamma=50))
    """

    tolerance: float = 1e-6
    max_iter: int = 500
    gamma: float = 90.0
    inner_penalty: float = 75.0
    init: Literal["auto", "random"] | Coupling = "auto"
    max_inner_iter: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma, above=0)
        check_number("inner_penalty", self.inner_penalty, above=0)
        check_integer("max_inner_iter", self.max_inner_iter, at_least=1)
        if not isinstance(self.init, Coupling):
            check_choice("init", self.init, ["auto", "random"])


def solve_frlc(options: FRLC, problem: OTProblem, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Minimise the objective at ``P = Q diag(1/g_Q) T diag(1/g_R) R.T``, by turns in (Q, R) and in T.

    This is Algorithm 4 of Halmos, Liu, Gold and Raphael (2024), "Low-rank optimal transport through factor relaxation
    with latent coupling". It runs on a plan of mass 1, because the best total mass has a closed form.
    """
    objective = problem.objective
    epsilon = problem.epsilon
    q, r, latent = _start(options, problem, rank, rng)
    history = History()
    criteria: list[float] = []
    mass = 1.0
    best = _Iterate(math.inf, 0, _plan(q, r, latent), mass)
    at_saddle = False
    for iteration in range(options.max_iter):
        # The step on Q and R. Their column sums g_Q and g_R are relaxed around the present ones.
        plan = _plan(q, r, latent)
        weight = mass ** (objective.degree - 1)
        gradients = factor_gradients(objective.gradient(plan).scaled(weight), plan)
        if objective.degree == 2:
            # A held marginal makes a row's mean irrelevant, and in GW it is so large that it would shrink the step.
            pairs = zip(gradients, objective.held, strict=True)
            gradients = [part if held is None else part - part.mean(1, keepdim=True) for part, held in pairs]
        gamma = _step_size(options, gradients, epsilon)
        change = q.values.new_zeros(())
        for factor, gradient, rows in zip((q, r), gradients, problem.marginals(1 / gamma), strict=True):
            columns = Marginal.of(factor.values.sum(0), gamma * options.inner_penalty)
            change += factor.descend(gradient, gamma, epsilon, rows, columns, options.max_inner_iter)

        # The step on T, which is balanced between the new g_Q and g_R.
        plan = _plan(q, r, latent)
        gradient = weight * objective.gradient(plan).between(*plan.members)
        latent_gamma = _step_size(options, [gradient], epsilon)
        change += latent.descend(gradient, latent_gamma, epsilon, *_state_marginals(q, r), 2 * options.max_inner_iter)

        plan = LowRankPlan(q.values, r.values, with_marginals(latent.values, q.values.sum(0), r.values.sum(0)))
        divergences = problem.divergences([q.values.sum(1), r.values.sum(1)])
        mass, value = problem.with_best_mass(float(objective.value(plan)), divergences)
        criteria.append(float(change) / gamma**2)
        history.add(objective=value, marginal_error=latent.error, criterion=criteria[-1], step=gamma)
        if value < best.value:
            best = _Iterate(value, iteration, plan, mass)
        has_stalled = iteration - best.iteration >= _PATIENCE
        if has_stalled or has_settled(criteria, options.tolerance):
            at_saddle = is_at_saddle(plan, problem)
            if not at_saddle:
                break
    if at_saddle:
        stop = Stop.at_saddle()
    elif has_stalled:
        stop = Stop(True, f"no step of the last {_PATIENCE} lowered the objective")
    else:
        stop = Stop.by_criterion(criteria, options.tolerance)
    return Solution(best.plan.with_mass(best.mass), stop, history)


def _step_size(options: FRLC, gradients: list[Tensor], epsilon: float) -> float:
    largest = float(torch.stack([gradient.abs().max() for gradient in gradients]).max())
    gamma = options.gamma / max(largest, 1e-9)
    return min(gamma, 1 / epsilon) if epsilon else gamma


def _start(options: FRLC, problem: OTProblem, rank: tuple[int, int], rng: np.random.Generator) -> list[_Factor]:
    """Scale random matrices to their marginals (Algorithm 6), or take a given plan's."""
    like = problem.weights[0]
    plan = _given_start(options, problem, rank)
    if plan is not None:
        logits = list(starts.plan_logits(plan, problem, rank))
        given = (plan.latent / plan.latent.sum()).to(like)
        logits.append(safe_log(given + starts.SMOOTHING * given.mean()))
        masses = [Marginal(matrix.logsumexp(0) - matrix.logsumexp((0, 1))) for matrix in logits[:2]]
    else:
        shapes = [*zip(problem.shape, rank, strict=True), rank]
        logits = [starts.random_logits(like, shape, rng) for shape in shapes]
        full = [side for side in (0, 1) if problem.shape[side] == rank[0] == rank[1]]
        if full and problem.objective.degree == 2:
            # Three random factors multiply to the independent plan, a saddle that GW may never leave. A side with as
            # many states as points can start from the identity instead, which restricts nothing.
            logits[full[-1]] = logits[2] = safe_log(torch.eye(rank[0], device=like.device).to(like) + starts.SMOOTHING)
        masses = [Marginal.of(like.new_full((size,), 1 / size)) for size in rank]
    sides = zip(logits[:2], problem.balanced().marginals(1.0), masses, strict=True)
    q, r = (_Factor(*side, options.max_inner_iter) for side in sides)
    return [q, r, _Factor(logits[2], *_state_marginals(q, r), 2 * options.max_inner_iter)]


def _given_start(options: FRLC, problem: OTProblem, rank: tuple[int, int]) -> LowRankPlan | None:
    if isinstance(options.init, Coupling):
        return starts.given_plan(options.init)
    start = problem.start
    if options.init == "auto" and isinstance(start, LowRankPlan) and start.latent.shape == rank:
        return start
    return None


class _Iterate(NamedTuple):
    """A plan of mass 1, with its best mass and the objective there."""

    value: float
    iteration: int
    plan: LowRankPlan
    mass: float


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
        # This may be rough, since T is rounded to exact marginals after each step.
        kernel = Kernel(logits, step * self._dual)
        log_u, log_v, self.error = scale(
            kernel, rows, columns, step * self._dual, tolerance=CLOSE_ERROR, max_iter=max_iter
        )
        self._dual = log_v / step
        self._log = kernel.scaled(log_u - (log_u + kernel.log_row_sums(log_v)).logsumexp(0), log_v)
        self.values = floored_exp_(self._log.clone())
        # The sums were taken in the log domain, where float32 leaves them a little off.
        wanted = (rows.optimal_log_sums(log_u) - rows.optimal_log_sums(log_u).logsumexp(0)).exp()
        self.values *= (wanted / self.values.sum(1))[:, None]


def factor_gradients(gradient: Cost, plan: LowRankPlan) -> list[Tensor]:
    """Return the derivatives with respect to Q and R, through their column sums too."""
    members = plan.members
    gradients = []
    for side, (operator, latent) in enumerate([(gradient, plan.latent), (gradient.T, plan.latent.T)]):
        costs = operator.apply(members[1 - side]) @ (latent.T / (plan.q, plan.r)[side].sum(0))
        gradients.append(costs - (costs * members[side]).sum(0))
    return gradients


def _plan(q: _Factor, r: _Factor, latent: _Factor) -> LowRankPlan:
    return LowRankPlan(q.values, r.values, latent.values)


def _state_marginals(q: _Factor, r: _Factor) -> tuple[Marginal, Marginal]:
    return Marginal.of(q.values.sum(0)), Marginal.of(r.values.sum(0))
