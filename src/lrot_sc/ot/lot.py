"""Low-rank Sinkhorn factorisation: Scetbon et al. (2021) for W, (2022) for GW and (2023) for relaxed marginals."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.validation import check_choice, check_integer, check_number
from lrot_sc.ot import starts
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.gw_starts import search_starts
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import Objective, OTProblem, mean_cost
from lrot_sc.ot.scaling import CHECK_EVERY, Kernel, Marginal, floored_exp_
from lrot_sc.ot.solver import History, Solution, Solver, Stop, has_settled, is_at_saddle

# The last projection is taken further than the others, so that the plan's marginals hold: to this L1 error, in up to
# this many times `max_inner_iter` passes.
_FINAL_TOLERANCE = 1e-5
_FINAL_ITERATION_FACTOR = 4
# A stronger penalty would amplify the rounding errors in a translation. A shorter translation is still an ascent step.
_MAX_TRANSLATION_STRENGTH = 1e3
# The lower bound's problem only gives a start, so it is solved roughly.
_LOWER_BOUND_ITERATIONS = 50


@dataclass(frozen=True)
class ProjectedFactors:
    """The logarithms of the projected Q, R and g, with the projection's duals, error and number of passes."""

    logs: tuple[Tensor, Tensor, Tensor]
    log_v: list[Tensor]
    error: float
    iterations: int


def project(
    logits: Sequence[Tensor],
    marginals: Sequence[Marginal],
    *,
    log_v: Sequence[Tensor] | None = None,
    min_mass: float = 0.0,
    translate: bool = True,
    tolerance: float,
    max_iter: int,
) -> ProjectedFactors:
    """Project the kernels ``exp(logits)`` of Q, R and g, starting from the column scalings `log_v`.

    This is Dykstra's algorithm written on its duals: Algorithm 2 of Scetbon et al. (2021), and for relaxed marginals
    Algorithm 5 of Scetbon et al. (2023), or with `translate` their Algorithm 3. The bound ``g >= min_mass`` is met in
    the same block as the column sums. Without it, these are the Bregman projections of the first paper's Algorithm 6.
    """
    columns = list(log_v or [torch.zeros_like(logits[2])] * 2)
    kernels = [Kernel(matrix, start) for matrix, start in zip(logits[:2], columns, strict=True)]
    log_g = logits[2] - columns[0] - columns[1]
    floor = math.log(min_mass) if min_mass else -math.inf
    translate = translate and any(math.isfinite(marginal.strength) for marginal in marginals)
    for iteration in range(max_iter + 1):
        rows = [
            marginal.fit(kernel.log_row_sums(v))
            for marginal, kernel, v in zip(marginals, kernels, columns, strict=True)
        ]
        sums = [kernel.log_column_sums(u) for kernel, u in zip(kernels, rows, strict=True)]
        checking = iteration % CHECK_EVERY == 0 or iteration == max_iter
        if checking and iteration:
            shared = Marginal(log_g)
            error = float(shared.error(columns[0], sums[0]) + shared.error(columns[1], sums[1]))
            if error <= tolerance or iteration == max_iter:
                break
        log_g = (logits[2] + sums[0] + sums[1]) / 3
        shifts: Sequence[Tensor | float] = (0.0, 0.0)
        if translate:
            side_log_masses = [
                marginal.optimal_log_sums(u).logsumexp(0) for marginal, u in zip(marginals, rows, strict=True)
            ]
            shifts = _translation(
                side_log_masses, [marginal.strength for marginal in marginals], log_g.clamp(min=floor).logsumexp(0)
            )
            log_g = log_g + (shifts[0] + shifts[1]) / 3
        log_g = log_g.clamp(min=floor)
        columns = [log_g - side_sums - shift for side_sums, shift in zip(sums, shifts, strict=True)]
        if checking:
            for kernel, v in zip(kernels, columns, strict=True):
                kernel.stabilise(v)
    q, r = (kernel.scaled(u, v) for kernel, u, v in zip(kernels, rows, columns, strict=True))
    return ProjectedFactors((q, r, log_g), columns, error, iteration)


def _translation(side_log_masses: Sequence[Tensor], strengths: Sequence[float], log_mass: Tensor) -> list[Tensor]:
    """Return what to add to each side's log row scalings, so that both sides' optimal masses equal that of g.

    Adding s lowers the logarithm of a side's optimal mass by s / strength, and raises log g by s / 3.
    """
    strengths = [
        strength if math.isinf(strength) else min(strength, _MAX_TRANSLATION_STRENGTH) for strength in strengths
    ]
    if all(map(math.isfinite, strengths)):
        common = (3 * log_mass + strengths[0] * side_log_masses[0] + strengths[1] * side_log_masses[1]) / (
            3 + sum(strengths)
        )
        return [strength * (side - common) for strength, side in zip(strengths, side_log_masses, strict=True)]
    held = int(math.isinf(strengths[1]))
    relaxed_shift = strengths[1 - held] * (side_log_masses[1 - held] - side_log_masses[held])
    held_shift = 3 * (side_log_masses[held] - log_mass) - relaxed_shift
    return [relaxed_shift, held_shift] if held else [held_shift, relaxed_shift]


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
        Whether to divide `gamma` by the square of the gradient's largest entry at each step. In GW and FGW with both
        marginals relaxed, the step is then also kept short enough for the plan's mass to settle.
    init
        ``"kmeans"``, ``"random"``, ``"rank2"``, GW's ``"lower_bound"``, or a low-rank coupling. ``"auto"`` is k-means
        if there is a linear cost, and else k-means for the gradient at the start that :class:`Auto` searches.
    projection
        ``"dykstra"`` keeps ``g >= min_mass``. ``"bregman"`` has no bound, and needs ``epsilon > 0`` instead.
    min_mass
        The lower bound on g. Under a held marginal, ``1 / rank`` fixes g, as in the first paper's LOT-F.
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


def solve_lot(options: LOT, problem: OTProblem, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Minimise the objective at ``P = Q diag(1/g) R.T``, over Q and R whose column sums are both g.

    This is Algorithm 3 of Scetbon, Cuturi and Peyré (2021), "Low-rank Sinkhorn factorization". Each step multiplies
    Q, R and g by ``exp(-gamma * gradient)``, and projects them back on the constraints in the KL divergence.
    """
    _check(options, problem, rank)
    history = History()
    criteria: list[float] = []
    iterate = _start(options, problem, rank[0], rng)
    factors = [floored_exp_(log.clone()) for log in iterate.logs]
    gamma: float | None = None
    at_saddle = False
    for _ in range(options.max_iter):
        gradients = factor_gradients(problem.objective.gradient(_plan(factors)), factors)
        cost = float((gradients[0] * factors[0]).sum()) / problem.objective.degree
        value = cost + problem.penalty_of([factor.sum(1) for factor in factors[:2]])

        # The mirror step gives the kernels xi_1, xi_2 and xi_3, here as logarithms.
        last_gamma = gamma
        gamma = _step_size(options, problem, gradients, cost, factors[2])
        log_kernels = [
            gradient.mul_(-gamma).add_(log, alpha=1 - gamma * problem.epsilon)
            for gradient, log in zip(gradients, iterate.logs, strict=True)
        ]

        # The last step's duals are a good start for the projection.
        log_v = None if last_gamma is None else [v * (gamma / last_gamma) for v in iterate.log_v]
        moved = _project(options, log_kernels, problem, gamma, log_v)
        moved_factors = [floored_exp_(log.clone()) for log in moved.logs]

        changes = zip(moved_factors, factors, moved.logs, iterate.logs, strict=True)
        symmetric_kl = sum(((new - old) * (log_new - log_old)).sum() for new, old, log_new, log_old in changes)
        # The criterion is taken at mass 1. It grows with the mass, and with the square of the gradient.
        mass_power = 2 * problem.objective.degree - 1
        criteria.append(float(symmetric_kl) / float(moved_factors[2].sum()) ** mass_power / gamma**2)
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
            at_saddle = is_at_saddle(_plan(factors), problem)
            if not at_saddle:
                break
    assert gamma is not None
    finer = replace(
        options, inner_tolerance=_FINAL_TOLERANCE, max_inner_iter=_FINAL_ITERATION_FACTOR * options.max_inner_iter
    )
    iterate = _project(finer, log_kernels, problem, gamma, iterate.log_v)
    stop = Stop.at_saddle() if at_saddle else Stop.by_criterion(criteria, options.tolerance, iterate.error)
    return Solution(_plan([floored_exp_(log) for log in iterate.logs]), stop, history)


def _check(options: LOT, problem: OTProblem, rank: tuple[int, int]) -> None:
    if rank[0] != rank[1]:
        raise ValueError("solver='lot' has one set of states. Give one `rank`, or use solver='frlc' or 'auto'.")
    if options.projection == "bregman" and not problem.epsilon:
        raise ValueError("projection='bregman' needs `epsilon` above 0 to keep g away from 0.")
    if options.min_mass > 1 / rank[0]:
        raise ValueError(f"`min_mass` must be at most 1 / rank = {1 / rank[0]:.3g}.")


def _step_size(options: LOT, problem: OTProblem, gradients: Sequence[Tensor], cost: float, g: Tensor) -> float:
    gamma = options.gamma
    if options.adaptive:
        largest = float(torch.stack([gradient.abs().max() for gradient in gradients]).max())
        gamma /= max(largest**2, 1e-6)
        if problem.objective.degree == 2 and problem.mass_is_free:
            # A step multiplies an error in the log mass by (3 - gamma * slope) / (3 + gamma * rho), where 3 counts the
            # KL terms of Q, R and g. Unless that stays above -1, the mass swings ever wider.
            slope, rho = 2 * cost / float(g.sum()), sum(problem.penalties)
            gamma = min(gamma, 3 / (slope - rho)) if slope > rho else gamma
    # A longer step would give the last iterate a negative power.
    return min(gamma, 1 / problem.epsilon) if problem.epsilon else gamma


def _project(
    options: LOT, log_kernels: Sequence[Tensor], problem: OTProblem, gamma: float, log_v: Sequence[Tensor] | None
) -> ProjectedFactors:
    return project(
        log_kernels,
        problem.marginals(1 / gamma),
        log_v=log_v,
        min_mass=options.min_mass if options.projection == "dykstra" else 0,
        translate=options.translation_invariant,
        tolerance=options.inner_tolerance,
        max_iter=options.max_inner_iter,
    )


def _start(options: LOT, problem: OTProblem, rank: int, rng: np.random.Generator) -> ProjectedFactors:
    """Return the first Q, R and g, projected on balanced marginals."""
    like = problem.weights[0]
    log_g = like.new_full((rank,), -np.log(rank))
    if isinstance(options.init, Coupling) or options.init == "lower_bound":
        is_given = isinstance(options.init, Coupling)
        plan = starts.given_plan(options.init) if is_given else _lower_bound_plan(options, problem, rank, rng)
        q, r = starts.plan_logits(plan.to_diagonal(), problem, (rank, rank))
        log_g = q.logsumexp(0)
    elif options.init == "random":
        q, r = (starts.random_logits(like, (size, rank), rng) for size in problem.shape)
    elif options.init == "rank2":
        q, r = (starts.rank_two_logits(weights, log_g.exp()) for weights in problem.weights)
    elif options.init == "auto" and problem.objective.linear is None:
        cost = problem.start_cost() or problem.objective.gradient(search_starts(problem, rng)[0][1])
        q, r = starts.kmeans_logits(replace(problem, objective=Objective(cost)), rank, rng)
    else:
        q, r = starts.kmeans_logits(problem, rank, rng)
    return _project(options, (q, r, log_g), problem.balanced(), 1.0, None)


def _lower_bound_plan(options: LOT, problem: OTProblem, rank: int, rng: np.random.Generator) -> LowRankPlan:
    """Solve, roughly, the linear problem that bounds GW from below."""
    if problem.objective.quadratic is None:
        raise ValueError("init='lower_bound' is for problems with a quadratic term.")
    balanced = problem.balanced()
    bound = starts.lower_bound_cost(problem.objective.quadratic, problem.weights)
    bound = bound.scaled(1 / (mean_cost(bound, *balanced.weights) or 1))
    rough = replace(options, init="kmeans", max_iter=_LOWER_BOUND_ITERATIONS, projection="dykstra")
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
