"""The default solver's options and entry point."""

from dataclasses import dataclass, replace

import numpy as np

from lrot_sc.couplings._plans.lazy import LazyPlan
from lrot_sc.solvers._auto.factored import FactoredGradient
from lrot_sc.solvers._auto.lazy import LazyCells
from lrot_sc.solvers._auto.linear import solve_linear
from lrot_sc.solvers._auto.linearised import gradient_on_all_cells, sample_problem
from lrot_sc.solvers._auto.quadratic import solve_quadratic
from lrot_sc.solvers._auto.run import Run
from lrot_sc.solvers._auto.subdivide import subdivide_sources
from lrot_sc.solvers._shared.objective import Objective
from lrot_sc.solvers._shared.solver import Solution, Solver
from lrot_sc.solvers._shared.transport import Transport


@dataclass(frozen=True, kw_only=True)
class Auto(Solver):
    """The default solver. It anneals a few latent states on a sample, and lifts them to all the cells.

    It has no step size, and it computes in float32.

    Parameters
    ----------
    tolerance
        Stop when a step changes the objective by less than this share of its gain over the independent plan.
    max_iter
        The most steps after annealing.

    References
    ----------
    The algorithm is this package's own, and the manual's page on the method describes it. Its plans are those of
    Scetbon, Cuturi and Peyré (2021), "Low-rank Sinkhorn factorization".

    Examples
    --------
    >>> lr.solve(lr.costs.sqeuclidean(x, y), rank=10, solver=lr.solvers.Auto(tolerance=1e-4))
    """

    tolerance: float = 1e-3
    max_iter: int = 100


def solve_auto(options: Auto, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Solve at the smaller of the two ranks, and then subdivide the states of the side that is to have more."""
    run = Run(transport, options.tolerance, options.max_iter)
    stop = inner = None
    if transport.objective.quadratic is None:
        states = solve_linear(run, min(rank), rng)
        if isinstance(states.gradient, FactoredGradient):
            inner = run.mass * states.gradient.inner(states.latent.numpy())
    elif (sample := sample_problem(transport, min(rank), rng)) is None:
        run, states = solve_quadratic(run, min(rank), rng)
    else:
        run.transport = sample
        run, states = solve_quadratic(run, min(rank), rng)
        shape = states.plan()
        gradient = Objective(gradient_on_all_cells(transport, sample, shape, run.mass))
        lifted = Run(replace(transport, objective=gradient), options.tolerance, options.max_iter)
        states = solve_linear(lifted, min(rank), rng)
        stop = None if lifted.converged else lifted.stop()
    stop = stop or run.stop()

    if isinstance(states.sides[0].cells, LazyCells):
        q, r = (assignment.factor() for assignment in states.sides)
        lazy_plan = LazyPlan(q, r, states.latent.float()).exported(run.mass)
        return Solution(lazy_plan, stop, run.history, inner=inner)
    plan = states.plan().with_mass(run.mass)
    if rank[0] > rank[1]:
        plan = subdivide_sources(plan, transport.objective.gradient(plan), rank[0], rng)
    elif rank[1] > rank[0]:
        plan = subdivide_sources(plan.T, transport.objective.gradient(plan).T, rank[1], rng).T
    return Solution(plan, stop, run.history, inner=inner)
