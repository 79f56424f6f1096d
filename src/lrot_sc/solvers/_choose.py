"""Chooses among several GW problems for the same cells, without a ground truth."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import torch

from lrot_sc.costs._sketch import embed
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.solvers._auto.solver import Auto
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._scaled import ScaledProblem, Task
from lrot_sc.solvers._search import search_starts
from lrot_sc.solvers._transport import Transport

_DIFFERENT = 0.15  # mean squared distance between two plans' images of a cell, over the targets' variance


def choose_matching(tasks: Iterable[Task], options: Options) -> tuple[int, Task, float]:
    """Pick the task whose best start leaves the least share of its independent plan's objective.

    Return its position, the task with that start, and what the best different start gains as a share of the best's.
    """
    results = []
    for index, task in enumerate(tasks):
        rng = np.random.default_rng(options.seed)
        transport = ScaledProblem.of(task, replace(options, solver=Auto(), epsilon=0)).transport
        starts = search_starts(transport, rng)
        blind = transport.with_best_mass(transport.independent_value, [0, 0])[1]
        values = [
            transport.with_best_mass(float(transport.objective.value(p)), transport.divergences(p._sums()))[1]
            for _, p in starts
        ]
        order = np.argsort(values)
        plans, gains = [starts[i][1] for i in order], [1 - values[i] / (blind or 1) for i in order]
        rival = _first_different(transport, plans, rng)
        runner_up = gains[rival] / gains[0] if rival and gains[0] > 0 else 0.0
        results.append((gains[0], index, replace(task, start=plans[0]), runner_up))
        results = [max(results, key=lambda result: result[0])]
    return results[0][1:]


def _first_different(transport: Transport, plans: list[LowRankCoupling], rng: np.random.Generator) -> int:
    """Return the first plan that sends the cells to other places than the first plan does, or 0."""
    assert transport.objective.quadratic is not None
    points = embed(transport.objective.quadratic[1], rng).to(transport.weights[1])
    centres = plans[0].barycenters(transport.weights[0], points)[1]
    images = [plan._latent @ centres / plan._latent.sum(1, keepdim=True).clamp(min=1e-30) for plan in plans]
    masses, spread = plans[0]._latent.sum(1), torch.var(points, 0, correction=0).sum()
    return next(
        (i for i, image in enumerate(images) if masses @ (image - images[0]).square().sum(1) > _DIFFERENT * spread), 0
    )
