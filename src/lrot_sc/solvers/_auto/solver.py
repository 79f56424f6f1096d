"""The default solver's options and entry point."""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import torch

from lrot_sc.costs._lazy import LazyCost
from lrot_sc.couplings import LazyCoupling
from lrot_sc.solvers._auto.factored import FactoredLandscape
from lrot_sc.solvers._auto.linear import solve_linear
from lrot_sc.solvers._auto.quadratic import solve_quadratic
from lrot_sc.solvers._auto.run import Run
from lrot_sc.solvers._auto.subdivide import subdivide_sources
from lrot_sc.solvers._solver import Solution, Solver
from lrot_sc.solvers._transport import Transport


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

    _name: ClassVar[str] = "auto"
    _dtype: ClassVar[torch.dtype | None] = torch.float32

    def _run(self, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
        run = Run(transport, self.tolerance, self.max_iter)
        if transport.objective.quadratic is None:
            engine = solve_linear(run, min(rank), rng)
        else:
            engine = solve_quadratic(run, min(rank), rng)
        inner = None
        if isinstance(engine.landscape, FactoredLandscape):
            inner = run.mass * engine.landscape.inner(engine.latent.numpy())
        solution = partial(
            Solution, converged=run.converged, stop_reason=run.stop_reason(), history=run.history, inner=inner
        )
        if isinstance(transport.objective.linear, LazyCost):
            q, r = (sweep.factor() for sweep in engine.pair)
            return solution(LazyCoupling(q, r, engine.latent.float())._exported(run.mass))
        plan = engine.plan()._with_mass(run.mass)
        if rank[0] > rank[1]:
            plan = subdivide_sources(plan, transport.objective.gradient(plan), rank[0], rng)
        elif rank[1] > rank[0]:
            gradient = transport.objective.gradient(plan).T
            plan = subdivide_sources(plan._transposed(), gradient, rank[1], rng)._transposed()
        return solution(plan)
