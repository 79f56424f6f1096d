"""Factor relaxation with latent coupling: Halmos et al. (2024), Algorithm 4."""

from __future__ import annotations

import math
from copy import copy
from dataclasses import dataclass, replace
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

# The objective can rise for a while, as `FRLC` explains. A run has stalled after this many steps without a better plan.
_PATIENCE = 25
# The objective has levelled off if it has lost at most this share of the best plan's gain over the independent plan,
# or at most this share of its own size, which is what rounding in float32 can do.
_ALLOWED_RISE = 0.1
_ROUNDING = 1e-5
# If it has lost more, the steps become this many times shorter.
_BACKTRACKING = 10


@dataclass(frozen=True, kw_only=True)
class FRLC(Solver):
    """Coordinate mirror descent on Q and R, and on a latent coupling T between their states, which may be non-square.

    The steps on Q and R do not see what a change of their states' masses costs in T, so the objective can rise. The
    best iterate is returned, and a run also ends after 25 steps without a better one. If the objective is then far
    above the best, as under a weakly penalised marginal, the run goes on from the best iterate with shorter steps.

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
        The paper's ``"random"`` or ``"rank2"``, or a low-rank coupling. ``"auto"`` is random, unless the problem
        brings a start of the same rank, as a partition does.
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
    init: Literal["auto", "random", "rank2"] | Coupling = "auto"
    max_inner_iter: int = 50

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma, above=0)
        check_number("inner_penalty", self.inner_penalty, above=0)
        check_integer("max_inner_iter", self.max_inner_iter, at_least=1)
        if not isinstance(self.init, Coupling):
            check_choice("init", self.init, ["auto", "random", "rank2"])


def solve_frlc(options: FRLC, problem: OTProblem, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Minimise the objective at ``P = Q diag(1/g_Q) T diag(1/g_R) R.T``, by turns in (Q, R) and in T.

    This is Algorithm 4 of Halmos, Liu, Gold and Raphael (2024), "Low-rank optimal transport through factor relaxation
    with latent coupling". It runs on a plan of mass 1, because the best total mass has a closed form.
    """
    factors = _start(options, problem, rank, rng)
    independent_value = problem.with_best_mass(problem.independent_value, [0, 0])[1]
    history = History()
    criteria: list[float] = []
    current = best = _Iterate(factors, _plan(*factors), 1.0, math.inf)
    n_worse_steps = 0
    stop = None
    for _ in range(options.max_iter):
        factors, gamma, change = _step(options, problem, current)
        current, value = _evaluate(problem, factors)
        criteria.append(change / gamma**2)
        history.add(objective=value, marginal_error=factors[2].error, criterion=criteria[-1], step=gamma)
        best, n_worse_steps = (current, 0) if current.value < best.value else (best, n_worse_steps + 1)

        has_stalled = n_worse_steps >= _PATIENCE
        if not (has_stalled or has_settled(criteria, options.tolerance)):
            continue
        allowed_rise = _ALLOWED_RISE * abs(independent_value - best.value)
        if not math.isclose(current.value, best.value, rel_tol=_ROUNDING, abs_tol=allowed_rise):
            # The steps were too long for this problem. Weigh both of their KL terms more, and go back.
            options = replace(
                options, gamma=options.gamma / _BACKTRACKING, inner_penalty=options.inner_penalty * _BACKTRACKING
            )
            current, n_worse_steps = best, 0
        elif not is_at_saddle(best.plan, problem):
            stalled = Stop(True, f"no step of the last {_PATIENCE} lowered the objective")
            stop = stalled if has_stalled else Stop.by_criterion(criteria, options.tolerance)
            break
    if stop is None:
        unfinished = Stop(False, "the objective was still changing at `max_iter`", "max_iter")
        stop = Stop.at_saddle() if is_at_saddle(best.plan, problem) else unfinished
    return Solution(best.plan.with_mass(best.mass), stop, history)


def _step(options: FRLC, problem: OTProblem, iterate: _Iterate) -> tuple[list[_Factor], float, float]:
    """Take one step. Return the new Q, R and T, the step size, and their relative squared change."""
    objective = problem.objective
    epsilon = problem.epsilon
    q, r, latent = map(copy, iterate.factors)
    weight = iterate.mass ** (objective.degree - 1)

    # The step on Q and R. Their column sums g_Q and g_R are relaxed around the present ones.
    plan = _plan(q, r, latent)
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
    return [q, r, latent], gamma, float(change)


def _evaluate(problem: OTProblem, factors: list[_Factor]) -> tuple[_Iterate, float]:
    """Round T to its marginals and find the plan's best mass. Return the iterate, and its objective without entropy."""
    q, r, latent = (factor.values for factor in factors)
    plan = LowRankPlan(q, r, with_marginals(latent, q.sum(0), r.sum(0)))
    mass, value = problem.with_best_mass(
        float(problem.objective.value(plan)), problem.divergences([q.sum(1), r.sum(1)])
    )
    entropy_term = problem.epsilon and problem.epsilon * mass * float(sum(f.kl_from_uniform() for f in factors))
    return _Iterate(factors, plan, mass, value + entropy_term), value


def _step_size(options: FRLC, gradients: list[Tensor], epsilon: float) -> float:
    largest = float(torch.stack([gradient.abs().max() for gradient in gradients]).max())
    gamma = options.gamma / max(largest, 1e-9)
    return min(gamma, 1 / epsilon) if epsilon else gamma


def _start(options: FRLC, problem: OTProblem, rank: tuple[int, int], rng: np.random.Generator) -> list[_Factor]:
    """Scale random matrices to their marginals (Algorithm 6), or matrices of rank 2, or a given plan's factors."""
    like = problem.weights[0]
    plan = _given_start(options, problem, rank)
    if plan is not None:
        logits = list(starts.plan_logits(plan, problem, rank))
        given = (plan.latent / plan.latent.sum()).to(like)
        logits.append(safe_log(given + starts.SMOOTHING * given.mean()))
        masses = [Marginal(matrix.logsumexp(0) - matrix.logsumexp((0, 1))) for matrix in logits[:2]]
    else:
        g_q, g_r = (like.new_full((size,), 1 / size) for size in rank)
        marginals = [(problem.weights[0], g_q), (problem.weights[1], g_r), (g_q, g_r)]
        if options.init == "rank2":
            logits = [starts.rank_two_logits(rows, columns) for rows, columns in marginals]
        else:
            logits = [starts.random_logits(like, (len(rows), len(columns)), rng) for rows, columns in marginals]
        full = [side for side in (0, 1) if problem.shape[side] == rank[0] == rank[1]]
        if full and problem.objective.degree == 2:
            # Three random factors multiply to the independent plan, a saddle that GW may never leave. A side with as
            # many states as points can start from the identity instead, which restricts nothing.
            logits[full[-1]] = logits[2] = safe_log(torch.eye(rank[0], device=like.device).to(like) + starts.SMOOTHING)
        masses = [Marginal.of(g_q), Marginal.of(g_r)]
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
    """Q, R and T, their plan of mass 1, its best mass, and the objective there with the entropy term."""

    factors: list[_Factor]
    plan: LowRankPlan
    mass: float
    value: float


class _Factor:
    """Q, R or T, with mass 1. A step replaces its tensors and writes to none, so a shallow copy keeps its state."""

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

    def kl_from_uniform(self) -> Tensor:
        """Return the negative entropy, shifted so that it is never below 0."""
        return (self.values * self._log).sum() + math.log(self.values.numel())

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
