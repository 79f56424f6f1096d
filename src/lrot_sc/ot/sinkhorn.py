"""Full-rank entropic transport, and entropic GW: Scetbon et al. (2022), Algorithms 1 and 2."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.memory import require_dense
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.plans import DensePlan
from lrot_sc.ot.scaling import CLOSE_ERROR, ROUGH_ERROR, Kernel, floored_exp_, safe_log, scale
from lrot_sc.ot.solver import History, Solution, Solver, Stop, has_settled

# While the linearisation still changes, more passes would be wasted.
_ROUGH_PASSES = 100
# Epsilon-scaling: each stage divides the temperature by this.
_COOLING_FACTOR = 3.0
# In the first stage, the largest cost is at most this many temperatures.
_INITIAL_COST_RANGE = 30
# A projection is accurate to this share of the mass that the last step moved.
_RELATIVE_INNER_ERROR = 0.1
# Rounding can leave a marginal error of this many units in the last place.
_ROUNDING_ULPS = 100


@dataclass(frozen=True, kw_only=True)
class Sinkhorn(Solver):
    """A dense plan, regularised by ``epsilon * KL(P | a b.T)``. For small problems, and as a reference.

    A quadratic term is linearised again and again, in quadratic time if its costs are factored. With ``epsilon=0``,
    proximal steps lead towards the plan with no entropy. `rank` is not used.

    Parameters
    ----------
    tolerance
        Stop linearising when a step moves less than this share of the mass, times the step's temperature.
    max_iter
        The most linearisations or proximal steps.
    inner_tolerance, max_inner_iter
        When Sinkhorn's iteration stops. The error is the L1 error of the marginals.
    proximal
        The temperature of the proximal steps, on the scaled cost.

    References
    ----------
    For the quadratic term: Scetbon, Peyré and Cuturi (2022), "Linear-time Gromov Wasserstein distances using low rank
    couplings and costs".

    Examples
    --------
    >>> lr.solve(lr.costs.sqeuclidean(x, y), epsilon=0.05, solver=lr.solvers.Sinkhorn())
    """

    tolerance: float = 1e-4
    max_iter: int = 1000
    inner_tolerance: float = 1e-4
    max_inner_iter: int = 20_000
    proximal: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("inner_tolerance", self.inner_tolerance, at_least=0)
        check_integer("max_inner_iter", self.max_inner_iter, at_least=1)
        check_number("proximal", self.proximal, above=0)


def solve_sinkhorn(options: Sinkhorn, problem: OTProblem, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Linearise the objective at the plan, and scale ``exp(-gradient / epsilon)`` to the marginals, until it settles.

    With a linear cost this is one run of Sinkhorn's iteration. With a quadratic term it is Algorithms 1 and 2 of
    Scetbon, Peyré and Cuturi (2022), "Linear-time Gromov Wasserstein distances using low rank couplings and costs".
    """
    require_dense_plan(problem, "sinkhorn")
    epsilon = problem.epsilon
    objective = problem.objective
    log_prior = safe_log(problem.weights[0])[:, None] + safe_log(problem.weights[1])
    projector = _Projector(problem)
    log_plan = start_logits(problem, log_prior)
    plan = DensePlan(log_plan.exp())
    proximal = 0.0 if epsilon else options.proximal
    is_one_step = objective.degree == 1 and epsilon > 0
    history = History()
    criteria: list[float] = []
    value = math.inf
    tolerance = CLOSE_ERROR
    for _ in range(1 if is_one_step else options.max_iter):
        gradient = objective.gradient(plan).dense()
        largest = float(gradient.abs().max())
        temperature = epsilon + proximal
        if is_one_step:
            # Epsilon-scaling: problems with a larger epsilon converge quickly, and each gives the next its start.
            stages = math.ceil(math.log(largest / epsilon / _INITIAL_COST_RANGE + 1, _COOLING_FACTOR))
            for warmer in epsilon * _COOLING_FACTOR ** np.arange(stages, 0, -1):
                projector.project(log_prior - gradient / warmer, warmer, ROUGH_ERROR, _ROUGH_PASSES)

        logits = (proximal * log_plan).add_(log_prior, alpha=epsilon).sub_(gradient).div_(temperature)
        log_moved, error = projector.project(logits, temperature, tolerance, min(options.max_inner_iter, _ROUGH_PASSES))
        moved = DensePlan(floored_exp_(log_moved.clone()))
        criteria.append(0.0 if is_one_step else temperature * moved_share(moved.matrix, plan.matrix))
        moved_value = problem.value(moved)
        history.add(objective=moved_value, marginal_error=error, criterion=criteria[-1])

        moved_value += epsilon * float((moved.matrix * (log_moved - log_prior - 1)).sum())
        noise = 2 * max(error, tolerance) * largest
        if objective.degree == 2 and moved_value > value + noise:
            proximal += temperature  # the objective is not concave here, so take shorter steps
        tolerance = min(CLOSE_ERROR, max(_RELATIVE_INNER_ERROR * criteria[-1] / temperature, options.inner_tolerance))
        log_plan = log_moved
        plan = moved
        value = moved_value
        if has_settled(criteria, options.tolerance):
            break

    log_plan, error = projector.project(logits, temperature, options.inner_tolerance, options.max_inner_iter)
    plan = DensePlan(floored_exp_(log_plan))
    history.add(objective=problem.value(plan), marginal_error=error, criterion=criteria[-1])
    if error > max(options.inner_tolerance, _ROUNDING_ULPS * torch.finfo(log_plan.dtype).eps):
        reason = f"Sinkhorn's iteration needed more than `max_inner_iter` = {options.max_inner_iter} passes"
        stop = Stop(False, reason, "max_inner_iter")
    elif is_one_step:
        stop = Stop(True, f"the marginals' error fell below {options.inner_tolerance:g}")
    else:
        stop = Stop.by_criterion(criteria, options.tolerance, error)
    return Solution(plan, stop, history)


class _Projector:
    """Scales kernels to the marginals, each time starting from the targets' last potential."""

    def __init__(self, problem: OTProblem) -> None:
        self._problem = problem
        self._potential = torch.zeros_like(problem.weights[1])

    def project(self, logits: Tensor, temperature: float, tolerance: float, max_iter: int) -> tuple[Tensor, float]:
        """Return the logarithm of the scaled kernel, and its marginal error."""
        start = self._potential / temperature
        kernel = Kernel(logits, start)
        marginals = self._problem.marginals(temperature)
        log_u, log_v, error = scale(kernel, *marginals, start, tolerance=tolerance, max_iter=max_iter)
        self._potential = log_v * temperature
        return kernel.scaled(log_u, log_v), error


def require_dense_plan(problem: OTProblem, name: str) -> None:
    """Refuse a problem whose working copies of the plan would not fit."""
    require_dense(
        problem.shape,
        10 * problem.weights[0].element_size(),
        what=f"solver={name!r} on a pair",
        way_out="Use solver='auto', whose memory is linear in the cells.",
        device=problem.weights[0].device,
    )


def start_logits(problem: OTProblem, log_prior: Tensor) -> Tensor:
    """Return the logarithm of the first plan: the independent one, mixed with a start if the problem has one."""
    if not isinstance(problem.start, LowRankPlan):
        return log_prior.clone()
    return torch.logaddexp(safe_log(problem.start.rows(slice(None)).to(log_prior)), log_prior) - math.log(2)


def moved_share(after: Tensor, before: Tensor) -> float:
    """Return the L1 distance between two plans, as a share of the mass."""
    return float((after - before).abs_().sum() / before.sum().clamp(min=1e-30))
