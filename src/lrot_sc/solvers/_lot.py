"""Low-rank Sinkhorn factorisation: Scetbon et al. (2021) for W, (2022) for GW and (2023) for relaxed marginals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.checks import check_choice, check_integer, check_number
from lrot_sc.costs import Cost
from lrot_sc.couplings import Coupling, LowRankCoupling
from lrot_sc.solvers import _starts
from lrot_sc.solvers._dykstra import Projection, project
from lrot_sc.solvers._objective import Objective
from lrot_sc.solvers._scaling import floored_exp_
from lrot_sc.solvers._search import search_starts
from lrot_sc.solvers._solver import History, Solution, Solver, has_settled, is_at_saddle
from lrot_sc.solvers._transport import Transport

_FINAL_TOLERANCE = 1e-5


@dataclass(frozen=True, kw_only=True)
class LOT(Solver):
    """Mirror descent on ``Q diag(1/g) R.T``, with Dykstra's projection.

    Parameters
    ----------
    tolerance
        Stop when the papers' criterion, the symmetric KL between two iterates over the squared step, is below this
        and has passed its peak.
    max_iter
        The most mirror steps.
    gamma
        The step size.
    adaptive
        Whether to divide `gamma` by the square of the gradient's largest entry at each step.
    init
        ``"kmeans"``, ``"random"``, ``"rank2"``, GW's ``"lower_bound"``, or a low-rank coupling. ``"auto"`` is k-means
        if there is a linear cost, and else k-means for the gradient at the start that :class:`Auto` searches.
    projection
        ``"dykstra"`` keeps ``g >= min_mass``. ``"bregman"`` has no bound, and needs ``epsilon > 0`` instead.
    min_mass
        The lower bound on g.
    translation_invariant
        Whether the projection translates its duals, which saves iterations when a marginal is relaxed.
    inner_tolerance, max_inner_iter
        When a projection stops. The error is the L1 distance of the column sums from g.
    """

    tolerance: float = 1e-5
    max_iter: int = 1000
    gamma: float = 500.0
    adaptive: bool = True
    init: Literal["auto", "kmeans", "random", "rank2", "lower_bound"] | Coupling = "auto"
    projection: Literal["dykstra", "bregman"] = "dykstra"
    min_mass: float = 1e-10
    translation_invariant: bool = True
    inner_tolerance: float = 1e-3
    max_inner_iter: int = 500

    _name: ClassVar[str] = "lot"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma, above=0)
        check_number("min_mass", self.min_mass, at_least=0)
        check_number("inner_tolerance", self.inner_tolerance, at_least=0)
        check_integer("max_inner_iter", self.max_inner_iter, at_least=1)
        check_choice("projection", self.projection, ["dykstra", "bregman"])
        if not isinstance(self.init, Coupling):
            check_choice("init", self.init, ["auto", "kmeans", "random", "rank2", "lower_bound"])

    def _run(self, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
        if rank[0] != rank[1]:
            raise ValueError("solver='lot' has one set of states. Give one `rank`, or use solver='frlc' or 'auto'.")
        if self.projection == "bregman" and not transport.epsilon:
            raise ValueError("projection='bregman' needs `epsilon` above 0 to keep g away from 0.")
        if self.min_mass * rank[0] >= 1:
            raise ValueError(f"`min_mass` must be below 1 / rank = {1 / rank[0]:.3g}.")
        state, history = self._start(transport, rank[0], rng), History()
        factors, criteria, step = [floored_exp_(log.clone()) for log in state.logs], [], None
        stuck = False
        for _ in range(self.max_iter):
            gradient = transport.objective.gradient(_plan(factors))
            gradients = factor_gradients(gradient, factors)
            value = float((gradients[0] * factors[0]).sum()) / transport.objective.degree
            value += transport.penalty_of([factor.sum(1) for factor in factors[:2]])
            last_step, step = step, self._step(gradients, transport.epsilon)
            logits = [
                part.mul_(-step).add_(log, alpha=1 - step * transport.epsilon)
                for part, log in zip(gradients, state.logs, strict=True)
            ]
            log_v = None if last_step is None else [v * (step / last_step) for v in state.log_v]
            moved = self._project(logits, transport, step, log_v, self.inner_tolerance, self.max_inner_iter)
            new = [floored_exp_(log.clone()) for log in moved.logs]
            changes = zip(new, factors, moved.logs, state.logs, strict=True)
            criteria.append(
                float(sum(((f - f0) * (log - log0)).sum() for f, f0, log, log0 in changes) / new[2].sum()) / step**2
            )
            history.add(
                objective=value,
                marginal_error=moved.error,
                criterion=criteria[-1],
                step=step,
                inner_iterations=moved.iterations,
            )
            state, factors = moved, new
            if has_settled(criteria, self.tolerance) and not (stuck := is_at_saddle(_plan(factors), transport)):
                break
        assert step is not None
        state = self._project(logits, transport, step, state.log_v, _FINAL_TOLERANCE, 4 * self.max_inner_iter)
        plan = _plan([floored_exp_(log) for log in state.logs])
        if stuck:
            return Solution.at_saddle(plan, history)
        return Solution.by_criterion(plan, criteria, self.tolerance, state.error, history)

    def _step(self, gradients: Sequence[Tensor], epsilon: float) -> float:
        step = self.gamma
        if self.adaptive:
            step /= max(float(torch.stack([part.abs().max() for part in gradients]).max()) ** 2, 1e-6)
        return min(step, 1 / epsilon) if epsilon else step

    def _project(
        self,
        logits: Sequence[Tensor],
        transport: Transport,
        step: float,
        log_v: Sequence[Tensor] | None,
        tolerance: float,
        max_iter: int,
    ) -> Projection:
        return project(
            logits,
            transport.marginals(1 / step),
            log_v=log_v,
            min_mass=self.min_mass if self.projection == "dykstra" else 0,
            translate=self.translation_invariant,
            tolerance=tolerance,
            max_iter=max_iter,
        )

    def _start(self, transport: Transport, rank: int, rng: np.random.Generator) -> Projection:
        objective, like, init = transport.objective, transport.weights[0], self.init
        balanced = transport.balanced()
        if init == "auto":
            init = "kmeans"
            if objective.linear is None:
                opening = transport.opening_cost() or objective.gradient(search_starts(transport, rng)[0][1])
                transport = replace(transport, objective=Objective(opening))
        if init == "lower_bound":
            if objective.quadratic is None:
                raise ValueError("init='lower_bound' is for problems with a quadratic term.")
            bound = _starts.lower_bound_cost(objective.quadratic, transport.weights)
            bound = bound._scaled(1 / (bound._mean(*balanced.weights) or 1))
            solver = replace(self, init="kmeans", max_iter=50, projection="dykstra")
            init = solver._run(replace(balanced, objective=Objective(bound), epsilon=0), (rank, rank), rng).plan
        log_g = like.new_full((rank,), -np.log(rank))
        if isinstance(init, Coupling):
            diagonal = init.to_diagonal() if isinstance(init, LowRankCoupling) else init
            q, r = _starts.coupling_logits(diagonal, transport, (rank, rank))
            log_g = q.logsumexp(0)
        elif init == "random":
            q, r = (_starts.random_logits(like, (size, rank), rng) for size in transport.shape)
        else:
            q, r = (
                _starts.rank_two_logits(transport, rank)
                if init == "rank2"
                else _starts.kmeans_logits(transport, rank, rng)
            )
        return self._project((q, r, log_g), balanced, 1.0, None, self.inner_tolerance, self.max_inner_iter)


def factor_gradients(gradient: Cost, factors: Sequence[Tensor]) -> list[Tensor]:
    """Return the derivatives with respect to Q, R and g, given the one with respect to the plan."""
    q, r, g = factors
    for_q, for_r = gradient._apply(r / g), gradient.T._apply(q / g)
    return [for_q, for_r, -(for_q * q).sum(0) / g]


def _plan(factors: Sequence[Tensor]) -> LowRankCoupling:
    q, r, g = factors
    return LowRankCoupling._trusted(q, r, torch.diag(q.sum(0) / g * r.sum(0)))
