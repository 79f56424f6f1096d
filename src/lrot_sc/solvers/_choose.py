"""Chooses among several GW problems for the same cells, without a ground truth."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch

from lrot_sc._core.products import contract
from lrot_sc.costs._sketch import embed
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.solvers._auto.solver import Auto
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._shared.gw_starts import search_starts
from lrot_sc.solvers._shared.transport import Transport
from lrot_sc.solvers._task import ScaledProblem, Task

# Two matchings differ if the mean squared distance between their images of a cell is this share of the targets'
# variance. That is about what swapping two small clusters does.
_DIFFERENT = 0.15


def choose_matching(tasks: Iterable[Task], options: Options, bonuses: Sequence[float]) -> tuple[int, Task, float]:
    """Pick the task whose best start leaves the least share of its independent plan's objective, less its bonus.

    Return its position, the task with that start, and how the best different start scores as a share of that one.
    """
    results = []
    for index, task in enumerate(tasks):
        rng = np.random.default_rng(options.seed)
        transport = ScaledProblem.of(task, replace(options, solver=Auto(), epsilon=0)).transport
        starts = search_starts(transport, rng)
        independent = transport.with_best_mass(transport.independent_value, [0, 0])[1]
        values = [
            transport.with_best_mass(float(transport.objective.value(p)), transport.divergences(p.sums()))[1]
            for _, p in starts
        ]
        order = np.argsort(values)
        plans = [starts[i][1] for i in order]
        improvements = [1 - values[i] / (independent or 1) for i in order]
        rival = _first_different(transport, plans, rng)
        runner_up = improvements[rival] / improvements[0] if rival and improvements[0] > 0 else 0.0
        results.append((improvements[0] + bonuses[index], index, replace(task, start=plans[0]), runner_up))
        results = [max(results, key=lambda result: result[0])]
    return results[0][1:]


def _first_different(transport: Transport, plans: list[LowRankPlan], rng: np.random.Generator) -> int:
    """Return the first plan that sends the cells to other places than the first plan does, or 0."""
    assert transport.objective.quadratic is not None
    points = embed(transport.objective.quadratic[1], rng).to(transport.weights[1])
    centres = contract(plans[0].members[1], points)
    images = [plan.latent @ centres / plan.latent.sum(1, keepdim=True).clamp(min=1e-30) for plan in plans]
    masses = plans[0].latent.sum(1)
    spread = torch.var(points, 0, correction=0).sum()
    return next(
        (i for i, image in enumerate(images) if masses @ (image - images[0]).square().sum(1) > _DIFFERENT * spread), 0
    )
