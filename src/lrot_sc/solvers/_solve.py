"""`solve`: checks and scales a problem, hands it to an algorithm, and reports on the result."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np
import torch

from lrot_sc._core.arrays import ArrayLike
from lrot_sc._core.cluster import Client, computing_on, results
from lrot_sc._core.devices import working_on
from lrot_sc._core.warnings import ConvergenceWarning, UninformativePlanWarning, warn
from lrot_sc.costs import Cost
from lrot_sc.costs._lazy import LazyCost
from lrot_sc.couplings import Coupling, Diagnostics
from lrot_sc.couplings._base import Descent, SingleCoupling
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.solvers._options import SOLVERS, Options, Rank, Scale
from lrot_sc.solvers._refine.refine import refine as refine_solution
from lrot_sc.solvers._scaled import ScaledProblem, Task
from lrot_sc.solvers._solver import LEAST_DEPENDENCE, Solver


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
        The weight of entropy, on the scaled cost, on top of the rank limit.
    scale_cost
        What each cost is divided by: its ``"mean"`` under the independent plan, an estimate of its ``"max"``, a
        number, or ``None`` for nothing.
    solver
        ``"auto"``, ``"lot"``, ``"frlc"``, ``"sinkhorn"`` or ``"mm"``, or its options from :mod:`lrot_sc.solvers`.
    refine
        Whether to sharpen a low-rank plan into a sparse one between single cells.
    device
        A torch device. ``"auto"`` follows ``lrot_sc.settings.device``, and else takes a CUDA GPU if one works.
    seed
        On the CPU, the same seed and number of threads give the same plan. A GPU adds up in an order that varies.
    client
        A ``dask.distributed.Client``. The passes over a cost of Dask arrays run on its workers; by default they use
        Dask's present scheduler. A cost in memory is solved on one worker.

    Returns
    -------
    The plan, on the host. Its ``cost`` is in the units of `cost`. With Dask arrays, a linear cost, solver="auto"
    and no refinement, it is a :class:`~lrot_sc.couplings.LazyCoupling`. Anything else loads the arrays if they fit.

    Warns
    -----
    ConvergenceWarning
        If the solver stops before it meets its criterion.
    UninformativePlanWarning
        If the plan is close to the independent one.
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
    lazy = any(
        isinstance(part, LazyCost) for part in (cost, *(quadratic if isinstance(quadratic, tuple | list) else ()))
    )
    with computing_on(client):
        (plan,) = results([partial(find_plan, Task(cost, quadratic, a, b), options)], None if lazy else client)
    report(plan, "The plan")
    return plan


def find_plan(task: Task, options: Options) -> SingleCoupling:
    """Solve, and leave it to the caller to `report`."""
    with working_on(options.device):
        return _find_plan(task, options)


def _find_plan(task: Task, options: Options) -> SingleCoupling:
    start = time.perf_counter()
    problem = ScaledProblem.of(task, options)
    transport = problem.transport
    rank = options.ranks((int(transport.weights[0].count_nonzero()), int(transport.weights[1].count_nonzero())))
    rng = np.random.default_rng(options.seed)
    solution = options.solver._run(transport, rank, rng)
    if options.refine:
        solution = refine_solution(transport, solution, rng)

    # With the marginals that the plan has, not those it should have.
    objective = replace(transport.objective, held=(None, None))
    terms, marginals = objective.terms(solution.plan, solution.inner), solution.plan._sums()
    value = float(objective.combine(terms))
    if not math.isfinite(value):
        raise FloatingPointError(f"solver={options.solver._name!r} ran into NaN. Lower its step size, or use 'auto'.")
    plan = solution.plan._exported(problem.total)
    if options.tau_b < 1:
        plan._descent = Descent(weights=transport.weights[1].cpu())
    plan.diagnostics = Diagnostics(
        solver=options.solver._name,
        device=str(options.device),
        converged=bool(solution.converged),
        stop_reason=solution.stop_reason,
        cost=problem.users_cost(terms),
        cost_error=problem.cost_error,
        objective=value + transport.penalty_of(marginals) if solution.objective is None else solution.objective,
        marginal_error=transport.marginal_error(marginals),
        dependence=solution.plan._dependence(),
        n_unmatched=sum(int(flags.sum()) for flags in map(is_unmatched, marginals, transport.weights)),
        seconds=time.perf_counter() - start,
        history=solution.history.arrays(),
    )
    return plan


def is_uninformative(diagnostics: Diagnostics, shape: tuple[int, int]) -> bool:
    """Whether a plan is nearly the independent one, although there are others."""
    return diagnostics.dependence < LEAST_DEPENDENCE and min(shape) > 1


def report(plan: Coupling, subject: str) -> None:
    """Warn of what the user must know about a plan."""
    diagnostics = plan.diagnostics
    assert diagnostics is not None
    if not diagnostics.converged:
        limited = "`max_" in diagnostics.stop_reason
        solver = f"solver=lrot_sc.solvers.{SOLVERS[diagnostics.solver].__name__}(...)"
        advice = f"Raise that limit or `tolerance` in `{solver}`, raise"
        warn(
            f"{subject} did not converge: {diagnostics.stop_reason}. Its marginal error is "
            f"{diagnostics.marginal_error:.1e}. {advice if limited else 'Raise'} `epsilon`, or try another `seed`.",
            ConvergenceWarning,
        )
    if is_uninformative(diagnostics, plan.shape):
        warn(
            f"{subject} is close to the independent plan: every source goes to the targets in the same proportions. "
            "Check that the features vary between cells, lower `epsilon`, raise `rank`, `tau_a` and `tau_b`, or use "
            "solver='auto'.",
            UninformativePlanWarning,
        )
