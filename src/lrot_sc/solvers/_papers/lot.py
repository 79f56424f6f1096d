"""Low-rank Sinkhorn factorisation: Scetbon et al. (2021) for W, (2022) for GW and (2023) for relaxed marginals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.checks import check_choice, check_integer, check_number
from lrot_sc.costs import Cost
from lrot_sc.couplings import Coupling
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.numerics.scaling import FINE_ERROR, floored_exp_
from lrot_sc.solvers._papers import starts
from lrot_sc.solvers._papers.dykstra import Projection, project
from lrot_sc.solvers._shared.gw_starts import search_starts
from lrot_sc.solvers._shared.objective import Objective
from lrot_sc.solvers._shared.solver import History, Solution, Solver, Stop, has_settled, is_at_saddle
from lrot_sc.solvers._shared.transport import Transport
from lrot_sc.solvers._shared.units import mean_cost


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

    References
    ----------
    Scetbon, Cuturi and Peyré (2021), "Low-rank Sinkhorn factorization".

    Scetbon, Peyré and Cuturi (2022), "Linear-time Gromov Wasserstein distances using low rank couplings and costs".

    Scetbon, Klein, Palla and Cuturi (2023), "Unbalanced low-rank optimal transport solvers".

    Examples
    --------
    >>> lr.solve(lr.costs.sqeuclidean(x, y), rank=5, solver=lr.solvers.LOT(gamma=100))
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

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("gamma", self.gamma, above=0)
        check_number("min_mass", self.min_mass, at_least=0)
        check_number("inner_tolerance", self.inner_tolerance, at_least=0)
        check_integer("max_inner_iter", self.max_inner_iter, at_least=1)
        check_choice("projection", self.projection, ["dykstra", "bregman"])
        if not isinstance(self.init, Coupling):
            check_choice("init", self.init, ["auto", "kmeans", "random", "rank2", "lower_bound"])


def solve_lot(options: LOT, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Minimise the objective at ``P = Q diag(1/g) R.T``, over Q and R whose column sums are both g.

    This is Algorithm 3 of Scetbon, Cuturi and Peyré (2021), "Low-rank Sinkhorn factorization". Each step multiplies
    Q, R and g by ``exp(-gamma * gradient)``, and projects them back on the constraints in the KL divergence.
    """
    _check(options, transport, rank)
    history = History()
    criteria: list[float] = []
    iterate = _start(options, transport, rank[0], rng)
    factors = [floored_exp_(log.clone()) for log in iterate.logs]
    gamma: float | None = None
    at_saddle = False
    for _ in range(options.max_iter):
        gradients = factor_gradients(transport.objective.gradient(_plan(factors)), factors)
        value = float((gradients[0] * factors[0]).sum()) / transport.objective.degree
        value += transport.penalty_of([factor.sum(1) for factor in factors[:2]])

        # The mirror step gives the kernels xi_1, xi_2 and xi_3, here as logarithms.
        last_gamma = gamma
        gamma = _step_size(options, gradients, transport.epsilon)
        log_kernels = [
            gradient.mul_(-gamma).add_(log, alpha=1 - gamma * transport.epsilon)
            for gradient, log in zip(gradients, iterate.logs, strict=True)
        ]

        # The last step's duals are a good start for the projection.
        log_v = None if last_gamma is None else [v * (gamma / last_gamma) for v in iterate.log_v]
        moved = _project(options, log_kernels, transport, gamma, log_v)
        moved_factors = [floored_exp_(log.clone()) for log in moved.logs]

        changes = zip(moved_factors, factors, moved.logs, iterate.logs, strict=True)
        symmetric_kl = sum(((new - old) * (log_new - log_old)).sum() for new, old, log_new, log_old in changes)
        criteria.append(float(symmetric_kl / moved_factors[2].sum()) / gamma**2)
        history.add(
            objective=value,
            marginal_error=moved.error,
            criterion=criteria[-1],
            step=gamma,
            inner_iterations=moved.iterations,
        )
        iterate = moved
        factors = moved_factors
        if has_settled(criteria, options.tolerance):
            at_saddle = is_at_saddle(_plan(factors), transport)
            if not at_saddle:
                break
    assert gamma is not None
    # The last projection is taken further than the others, so that the plan's marginals hold.
    finer = replace(options, inner_tolerance=FINE_ERROR / 10, max_inner_iter=4 * options.max_inner_iter)
    iterate = _project(finer, log_kernels, transport, gamma, iterate.log_v)
    stop = Stop.at_saddle() if at_saddle else Stop.by_criterion(criteria, options.tolerance, iterate.error)
    return Solution(_plan([floored_exp_(log) for log in iterate.logs]), stop, history)


def _check(options: LOT, transport: Transport, rank: tuple[int, int]) -> None:
    if rank[0] != rank[1]:
        raise ValueError("solver='lot' has one set of states. Give one `rank`, or use solver='frlc' or 'auto'.")
    if options.projection == "bregman" and not transport.epsilon:
        raise ValueError("projection='bregman' needs `epsilon` above 0 to keep g away from 0.")
    if options.min_mass * rank[0] >= 1:
        raise ValueError(f"`min_mass` must be below 1 / rank = {1 / rank[0]:.3g}.")


def _step_size(options: LOT, gradients: Sequence[Tensor], epsilon: float) -> float:
    gamma = options.gamma
    if options.adaptive:
        largest = float(torch.stack([gradient.abs().max() for gradient in gradients]).max())
        gamma /= max(largest**2, 1e-6)
    # A longer step would give the last iterate a negative power.
    return min(gamma, 1 / epsilon) if epsilon else gamma


def _project(
    options: LOT, log_kernels: Sequence[Tensor], transport: Transport, gamma: float, log_v: Sequence[Tensor] | None
) -> Projection:
    return project(
        log_kernels,
        transport.marginals(1 / gamma),
        log_v=log_v,
        min_mass=options.min_mass if options.projection == "dykstra" else 0,
        translate=options.translation_invariant,
        tolerance=options.inner_tolerance,
        max_iter=options.max_inner_iter,
    )


def _start(options: LOT, transport: Transport, rank: int, rng: np.random.Generator) -> Projection:
    """Return the first Q, R and g, projected on balanced marginals."""
    like = transport.weights[0]
    log_g = like.new_full((rank,), -np.log(rank))
    if isinstance(options.init, Coupling) or options.init == "lower_bound":
        is_given = isinstance(options.init, Coupling)
        plan = starts.given_plan(options.init) if is_given else _lower_bound_plan(options, transport, rank, rng)
        q, r = starts.plan_logits(plan.to_diagonal(), transport, (rank, rank))
        log_g = q.logsumexp(0)
    elif options.init == "random":
        q, r = (starts.random_logits(like, (size, rank), rng) for size in transport.shape)
    elif options.init == "rank2":
        q, r = starts.rank_two_logits(transport, rank)
    elif options.init == "auto" and transport.objective.linear is None:
        cost = transport.start_cost() or transport.objective.gradient(search_starts(transport, rng)[0][1])
        q, r = starts.kmeans_logits(replace(transport, objective=Objective(cost)), rank, rng)
    else:
        q, r = starts.kmeans_logits(transport, rank, rng)
    return _project(options, (q, r, log_g), transport.balanced(), 1.0, None)


def _lower_bound_plan(options: LOT, transport: Transport, rank: int, rng: np.random.Generator) -> LowRankPlan:
    """Solve, roughly, the linear problem that bounds GW from below."""
    if transport.objective.quadratic is None:
        raise ValueError("init='lower_bound' is for problems with a quadratic term.")
    balanced = transport.balanced()
    bound = starts.lower_bound_cost(transport.objective.quadratic, transport.weights)
    bound = bound.scaled(1 / (mean_cost(bound, *balanced.weights) or 1))
    rough = replace(options, init="kmeans", max_iter=50, projection="dykstra")
    plan = solve_lot(rough, replace(balanced, objective=Objective(bound), epsilon=0), (rank, rank), rng).plan
    assert isinstance(plan, LowRankPlan)
    return plan


def factor_gradients(gradient: Cost, factors: Sequence[Tensor]) -> list[Tensor]:
    """Return the derivatives with respect to Q, R and g, given the one with respect to the plan."""
    q, r, g = factors
    for_q = gradient.apply(r / g)
    for_r = gradient.T.apply(q / g)
    return [for_q, for_r, -(for_q * q).sum(0) / g]


def _plan(factors: Sequence[Tensor]) -> LowRankPlan:
    q, r, g = factors
    return LowRankPlan(q, r, torch.diag(q.sum(0) / g * r.sum(0)))
