"""`solve`: checks and scales a problem, hands it to an algorithm, and reports on the result."""

import math
import time

import numpy as np
import torch

from lrot_sc._core.arrays import ArrayLike
from lrot_sc._core.devices import widest_float
from lrot_sc._core.warnings import ConvergenceWarning, UninformativePlanWarning, warn
from lrot_sc.costs import Cost
from lrot_sc.couplings import Coupling, Diagnostics
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.solvers._objective import Objective
from lrot_sc.solvers._options import SOLVERS, Options, Rank, Scale
from lrot_sc.solvers._scaling import cost_unit, normalise_weights, read_weights
from lrot_sc.solvers._solver import Solver
from lrot_sc.solvers._transport import Transport

# A chi-squared statistic below this leaves every cell within about a fifth of the independent plan's proportions.
_LEAST_DEPENDENCE = 0.05


def solve(
    cost: Cost,
    *,
    a: ArrayLike | None = None,
    b: ArrayLike | None = None,
    rank: Rank = "auto",
    tau_a: float = 1.0,
    tau_b: float = 1.0,
    epsilon: float = 0.0,
    scale_cost: Scale = "mean",
    solver: str | Solver = "auto",
    device: str | torch.device = "auto",
    seed: int = 0,
) -> Coupling:
    """Find a transport plan.

    Parameters
    ----------
    cost
        The cost from sources to targets, from :mod:`lrot_sc.costs`.
    a, b
        The weights of the sources and of the targets; by default uniform with sum 1. Any positive total works, but
        if both marginals are held the totals must be equal.
    rank
        The number of latent states, or ``(r1, r2)`` for different numbers on the two sides. It is lowered to the
        number of cells. ``"auto"`` is 100.
    tau_a, tau_b
        In (0, 1]. 1 holds that marginal exactly. Below 1 it is a KL penalty of weight ``tau / (1 - tau)`` on the
        scaled cost.
    epsilon
        The weight of entropy, on the scaled cost, on top of the rank limit.
    scale_cost
        What the cost is divided by: its ``"mean"`` under the independent plan, an estimate of its ``"max"``, a
        number, or ``None`` for nothing.
    solver
        An algorithm's name, or its options from :mod:`lrot_sc.solvers`.
    device
        A torch device. ``"auto"`` takes a GPU where there is one.
    seed
        The same seed on the same device gives the same plan.

    Returns
    -------
    The plan, on the host. Its ``cost`` is in the units of `cost`.

    Warns
    -----
    ConvergenceWarning
        If the solver stops before it meets its criterion.
    UninformativePlanWarning
        If the plan is close to the independent one.
    """
    options = Options.checked(
        rank=rank,
        tau_a=tau_a,
        tau_b=tau_b,
        epsilon=epsilon,
        scale_cost=scale_cost,
        solver=solver,
        device=device,
        seed=seed,
    )
    plan = find_plan(cost, a, b, options)
    report(plan, "The plan")
    return plan


def find_plan(cost: Cost, a: ArrayLike | None, b: ArrayLike | None, options: Options) -> Coupling:
    """Solve, and leave it to the caller to `report`."""
    start = time.perf_counter()
    if not isinstance(cost, Cost):
        raise TypeError(f"`cost` must come from `lrot_sc.costs`, not be a {type(cost).__name__}; see `costs.dense`.")
    a, b = read_weights(a, cost.shape[0], "a"), read_weights(b, cost.shape[1], "b")
    a, b, total = normalise_weights(a, b, options.penalties)
    rank = options.ranks((int(a.count_nonzero()), int(b.count_nonzero())))
    unit = cost_unit(cost, a, b, options.scale_cost)
    device = options.device
    dtype = options.solver._dtype or (widest_float(device) if cost._like.dtype == torch.float64 else torch.float32)
    objective = Objective(cost._scaled(1 / unit)._to(device, dtype))
    transport = Transport(objective, (a.to(device, dtype), b.to(device, dtype)), options.penalties, options.epsilon)

    solution = options.solver._run(transport, rank, np.random.default_rng(options.seed))

    value, marginals = float(objective.value(solution.plan)), solution.plan._sums()
    if not math.isfinite(value):
        raise FloatingPointError(f"The solver {options.solver._name!r} ran into NaN: {solution.stop_reason}.")
    plan = solution.plan._exported(1.0 if math.isclose(total, 1, rel_tol=1e-12) else total)
    plan.diagnostics = Diagnostics(
        solver=options.solver._name,
        device=str(device),
        converged=solution.converged,
        stop_reason=solution.stop_reason,
        cost=value * unit * total,
        objective=value + transport.penalty_of(marginals),
        marginal_error=transport.marginal_error(marginals),
        dependence=solution.plan._dependence(),
        n_unmatched=sum(int(flags.sum()) for flags in map(is_unmatched, marginals, transport.weights)),
        seconds=time.perf_counter() - start,
        history=solution.history.arrays(),
    )
    return plan


def is_uninformative(diagnostics: Diagnostics, shape: tuple[int, int]) -> bool:
    """Whether a plan is nearly the independent one, although there are others."""
    return diagnostics.dependence < _LEAST_DEPENDENCE and min(shape) > 1


def report(plan: Coupling, subject: str) -> None:
    """Warn of what the user must know about a plan."""
    diagnostics = plan.diagnostics
    assert diagnostics is not None
    if not diagnostics.converged:
        warn(
            f"{subject} did not converge: {diagnostics.stop_reason}. Its marginal error is "
            f"{diagnostics.marginal_error:.1e}. Raise `max_iter` or `tolerance` in "
            f"`solver=lrot_sc.solvers.{SOLVERS[diagnostics.solver].__name__}(...)`, or raise `epsilon`.",
            ConvergenceWarning,
        )
    if is_uninformative(diagnostics, plan.shape):
        warn(
            f"{subject} is close to the independent plan: every source goes to the targets in the same proportions. "
            "Check that the features vary between cells, lower `epsilon`, raise `rank`, `tau_a` and `tau_b`, or use "
            "solver='auto'.",
            UninformativePlanWarning,
        )
