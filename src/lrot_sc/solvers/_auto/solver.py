"""The default solver's options and entry point."""

from dataclasses import dataclass

import numpy as np

from lrot_sc.costs._lazy import LazyCost
from lrot_sc.couplings._plans.lazy import LazyPlan
from lrot_sc.solvers._auto.factored import FactoredGradient
from lrot_sc.solvers._auto.linear import solve_linear
from lrot_sc.solvers._auto.quadratic import solve_quadratic
from lrot_sc.solvers._auto.run import Run
from lrot_sc.solvers._auto.subdivide import subdivide_sources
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
    """

    tolerance: float = 1e-3
    max_iter: int = 100


def solve_auto(options: Auto, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
    """Solve at the smaller of the two ranks, and then subdivide the states of the side that is to have more."""
    run = Run(transport, options.tolerance, options.max_iter)
    find_states = solve_linear if transport.objective.quadratic is None else solve_quadratic
    states = find_states(run, min(rank), rng)
    inner = None
    if isinstance(states.gradient, FactoredGradient):
        inner = run.mass * states.gradient.inner(states.latent.numpy())
    if isinstance(transport.objective.linear, LazyCost):
        q, r = (assignment.factor() for assignment in states.sides)
        lazy_plan = LazyPlan(q, r, states.latent.float()).exported(run.mass)
        return Solution(lazy_plan, run.stop(), run.history, inner=inner)
    plan = states.plan().with_mass(run.mass)
    if rank[0] > rank[1]:
        plan = subdivide_sources(plan, transport.objective.gradient(plan), rank[0], rng)
    elif rank[1] > rank[0]:
        plan = subdivide_sources(plan.T, transport.objective.gradient(plan).T, rank[1], rng).T
    return Solution(plan, run.stop(), run.history, inner=inner)
