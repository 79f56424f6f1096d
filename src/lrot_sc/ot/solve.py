"""`solve`: checks and scales a problem, hands it to an algorithm, and reports on the result."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, ArrayLike
from lrot_sc._utils.devices import working_on
from lrot_sc._utils.lazy import Client, computing_on, results
from lrot_sc._utils.validation import ConvergenceWarning, UninformativePlanWarning, warn
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.coupling import Coupling, Diagnostics, as_coupling, count_unmatched
from lrot_sc.ot.factored_costs import LazyCost
from lrot_sc.ot.low_rank_plans import LatentPlan
from lrot_sc.ot.objective import Objective, OTProblem, Scale
from lrot_sc.ot.options import ALGORITHMS, Options, Rank, ScaledProblem, Task
from lrot_sc.ot.plans import Descent, Plan
from lrot_sc.ot.refine.exact import can_solve_exactly, solve_exactly
from lrot_sc.ot.refine.rounds import refine_solution
from lrot_sc.ot.solver import MIN_DEPENDENCE, Solution, Solver, Stop

# Up to this many cells of both sides, a low-rank solve is mostly the annealing of its first sample.
_FEW_CELLS = 30_000
# Up to this many, the tensors of a refinement are small too.
_FEW_CELLS_TO_REFINE = 4000


def solve(
    cost: Cost | None = None,
    *,
    quadratic: tuple[Cost, Cost] | None = None,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    rank: Rank = "auto",
    alpha: float | None = None,
    tau_a: float = 1.0,
    tau_b: float = 1.0,
    epsilon: float = 0.0,
    scale_cost: Scale = "mean",
    solver: str | Solver = "auto",
    refine: bool = False,
    device: str | torch.device = "auto",
    seed: int = 0,
    client: Client | None = None,
) -> Coupling:
    """Find a transport plan.

    Parameters
    ----------
    cost
        The cost from sources to targets, from :mod:`lrot_sc.costs`.
    quadratic
        The costs among the sources and among the targets. Alone they make a Gromov-Wasserstein (GW) problem, and with
        `cost` a fused one (FGW).
    a, b
        The weights of the sources and of the targets; by default uniform with sum 1. Any positive total works, but
        if both marginals are held the totals must be equal.
    rank
        The number of latent states, or ``(r1, r2)`` for different numbers on the two sides. It is lowered to the
        number of cells. ``"auto"`` is 100, or 30 if the plan is then refined.
    alpha
        The weight of the quadratic term: 0 is linear transport and 1 is GW. By default 0.5 if both kinds of cost are
        given.
    tau_a, tau_b
        In (0, 1]. 1 holds that marginal exactly. Below 1 it is a KL penalty of weight ``tau / (1 - tau)`` on the
        scaled cost.
    epsilon
        The weight of entropy, on the scaled cost. In a low-rank plan it is the entropy of the factors.
    scale_cost
        What each cost is divided by: its ``"mean"`` under the independent plan, an estimate of its ``"max"``, a
        number, or ``None`` for nothing. For a cost with negative entries, the mean is that of their absolute values.
    solver
        ``"auto"``, ``"lot"``, ``"frlc"``, ``"sinkhorn"`` or ``"mm"``, or its options from :mod:`lrot_sc.solvers`.
    refine
        Whether to sharpen a low-rank plan into a sparse one between single cells. Up to 14,000 cells a side, a
        balanced linear problem without entropy then ends within 0.05% of the exact cost.
    device
        A torch device. ``"auto"`` follows ``lrot_sc.settings.device``, and else takes a CUDA GPU if one works.
    seed
        On the CPU, the same seed and number of threads give the same plan. A GPU adds up in an order that varies.
    client
        A ``dask.distributed.Client``. The passes over a cost of Dask arrays run on its workers; by default they use
        Dask's present scheduler. A cost in memory is solved on one worker.

    Returns
    -------
    The plan, on the host. Its ``cost`` is in the units of `cost`. With Dask arrays, solver="auto" and no
    refinement, it is a :class:`~lrot_sc.couplings.LazyCoupling`; for GW and FGW only if the arrays are too large to
    load. Anything else loads the arrays if they fit.

    Warns
    -----
    ConvergenceWarning
        If the solver stops before it meets its criterion.
    UninformativePlanWarning
        If the plan is close to the independent one.

    Examples
    --------
    >>> x, y = np.random.default_rng(0).normal(size=(2, 100, 5)).astype("float32")
    >>> P = lr.solve(lr.costs.sqeuclidean(x, y), rank=10)
    >>> P.cost, P.converged
    """
    options = Options.checked(
        rank=rank,
        alpha=alpha,
        tau_a=tau_a,
        tau_b=tau_b,
        epsilon=epsilon,
        scale_cost=scale_cost,
        solver=solver,
        refine=refine,
        device=device,
        seed=seed,
    )
    costs = [cost, *(quadratic if isinstance(quadratic, tuple | list) else ())]
    # The passes over a lazy cost are spread over the workers already, so its solve is driven from here.
    workers = None if any(isinstance(part, LazyCost) for part in costs) else client
    with computing_on(client):
        (solved,) = results([partial(find_plan, Task(cost, quadratic, a, b), options)], workers)
    warn_about_plan(solved, "The plan")
    return solved.coupling


@dataclass(frozen=True)
class Solved:
    """A plan on the host and in the user's units, and how it was found."""

    plan: Plan
    diagnostics: Diagnostics
    stop: Stop
    details: dict[str, Array] = field(default_factory=dict)  # a method's other results, such as a pose

    @property
    def coupling(self) -> Coupling:
        """The plan as users get it."""
        return as_coupling(self.plan, self.diagnostics)

    def with_details(self, details: dict[str, Array]) -> Solved:
        """Return a copy with more details."""
        return replace(self, details=self.details | details)

    def with_descent(self, weights: Tensor) -> Solved:
        """Record in the plan that its targets may receive less than these weights, and return this result."""
        self.plan.descent = Descent(weights=weights.cpu())
        return self


def solved_on_states(
    plan: LatentPlan, weights: tuple[Tensor, Tensor], stop: Stop, error: float, cost: Tensor, unit: float, start: float
) -> Solved:
    """Add diagnostics to a plan that was solved between states.

    `cost` is that between the states, in multiples of `unit`. `error` is the marginal error, and `start` the value of
    ``time.perf_counter()`` when the solve began.
    """
    objective = float((plan.latent.to(cost) * cost).sum())
    diagnostics = Diagnostics(
        solver="auto",
        algorithm="states",
        device=str(cost.device).removesuffix(":0"),
        converged=stop.converged,
        stop_reason=stop.reason,
        cost=objective * unit,
        objective=objective,
        marginal_error=error,
        dependence=plan.dependence(),
        n_unmatched=count_unmatched(plan.sums(), weights),
        seconds=time.perf_counter() - start,
        history={"objective": np.array([objective]), "marginal_error": np.array([error])},
    )
    return Solved(plan.exported(1), diagnostics, stop).with_descent(weights[1])


def find_plan(task: Task, options: Options) -> Solved:
    """Solve a task without warnings. The caller passes the result to `warn_about_plan` for those."""
    start = time.perf_counter()
    with working_on(options.device, small=_is_small(task, options)):
        scaled = ScaledProblem.of(task, options)
        problem = scaled.problem
        solution, algorithm = _solution(problem, options)
        diagnostics = _diagnose(scaled, solution, options)
        plan = solution.plan.exported(scaled.total)
        if options.tau_b < 1:
            plan.descent = Descent(weights=problem.weights[1].cpu())
    seconds = time.perf_counter() - start
    diagnostics = replace(diagnostics, algorithm=algorithm, seconds=seconds)
    return Solved(plan, diagnostics, solution.stop)


def _solution(problem: OTProblem, options: Options) -> tuple[Solution, str]:
    """Return the solution, and the name of the algorithm that found it."""
    is_refined_default = options.refine and isinstance(options.solver, Auto)
    may_be_exact = is_refined_default and options.rank == "auto"
    if may_be_exact and can_solve_exactly(problem) and (exact := solve_exactly(problem)) is not None:
        return exact, "exact"
    n_sources, n_targets = (int(weights.count_nonzero()) for weights in problem.weights)
    rng = np.random.default_rng(options.seed)
    low_rank = problem
    if is_refined_default and problem.start == "linear" and problem.objective.linear is not None:
        # The refinement follows the quadratic term's gradient itself, and needs no more than a good start.
        low_rank = replace(problem, objective=Objective(problem.objective.linear))
    solution = options.algorithm.run(options.solver, low_rank, options.ranks((n_sources, n_targets)), rng)
    if options.refine:
        return refine_solution(problem, solution, rng), "refined"
    return solution, options.algorithm.name if problem.stream_to is None else "in blocks"


def _is_small(task: Task, options: Options) -> bool:
    """Whether a solve consists of operations on small tensors."""
    costs = [task.cost, *(task.quadratic if isinstance(task.quadratic, tuple | list) else ())]
    n_cells = max((sum(cost.shape) for cost in costs if isinstance(cost, Cost)), default=0)
    return isinstance(options.solver, Auto) and n_cells <= (_FEW_CELLS_TO_REFINE if options.refine else _FEW_CELLS)


def _diagnose(scaled: ScaledProblem, solution: Solution, options: Options) -> Diagnostics:
    problem = scaled.problem
    # With the marginals that the plan has, not those it should have.
    objective = replace(problem.objective, held=(None, None))
    terms = objective.terms(solution.plan, solution.inner)
    marginals = solution.plan.sums()
    value = float(objective.combine(terms))
    if not math.isfinite(value):
        raise FloatingPointError(f"solver={options.algorithm.name!r} ran into NaN. Lower its step size, or use 'auto'.")
    return Diagnostics(
        solver=options.algorithm.name,
        device=str(options.device),
        converged=bool(solution.stop.converged),
        stop_reason=solution.stop.reason,
        cost=scaled.unscaled_cost(terms),
        cost_error=scaled.cost_error,
        objective=value + problem.penalty_of(marginals) if solution.objective is None else solution.objective,
        marginal_error=problem.marginal_error(marginals),
        dependence=solution.plan.dependence(),
        n_unmatched=count_unmatched(marginals, problem.weights),
        seconds=0.0,
        gap=max(value - solution.lower_bound, 0) / abs(value or 1) if solution.lower_bound is not None else math.nan,
        history=solution.history.arrays(),
    )


def is_uninformative(diagnostics: Diagnostics, shape: tuple[int, int]) -> bool:
    """Whether a plan is nearly the independent one, although there are others."""
    return diagnostics.dependence < MIN_DEPENDENCE and min(shape) > 1


def warn_about_plan(solved: Solved, subject: str) -> None:
    """Warn if a plan did not converge, or is nearly the independent one. `subject` names it in the messages."""
    diagnostics = solved.diagnostics
    if not solved.stop.converged:
        advice = "Raise `epsilon` if the method has one"
        if solved.stop.limit is not None:
            options = ALGORITHMS[diagnostics.solver].options.__name__
            advice = f"Raise that limit or `tolerance` in `solver=lrot_sc.solvers.{options}(...)`, raise `epsilon`"
        warn(
            f"{subject} did not converge: {solved.stop.reason}. Its marginal error is "
            f"{diagnostics.marginal_error:.1e}. {advice}, or try another `seed`.",
            ConvergenceWarning,
        )
    if is_uninformative(diagnostics, solved.plan.shape):
        warn(
            f"{subject} is close to the independent plan: every source goes to the targets in the same proportions. "
            "Check that the features vary between cells, lower `epsilon`, raise `rank`, `tau_a` and `tau_b`, or use "
            "solver='auto'.",
            UninformativePlanWarning,
        )
