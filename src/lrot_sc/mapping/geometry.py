"""Chooses among the geometries of a Gromov-Wasserstein problem, by the best start that each has."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
import torch

from lrot_sc._utils.products import contract
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.factored_costs import embed
from lrot_sc.ot.gw_starts import search_starts
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.options import Options, ScaledProblem, Task

# Two matchings differ if the mean squared distance between their images of a cell is this share of the targets'
# variance. That is about what swapping two small clusters does.
_DIFFERENT_MATCHING = 0.15


def choose_matching(tasks: Iterable[Task], options: Options, bonuses: Sequence[float]) -> tuple[int, Task, float]:
    """Search starts for several GW tasks, and pick the task with the best one.

    A start's gain is the share of the independent plan's objective that it saves. A task scores its best gain plus its
    bonus. Return the best task's index, the task with its best start, and the gain of its best different matching as a
    share of the best gain.
    """
    candidates = []
    for index, task in enumerate(tasks):
        rng = np.random.default_rng(options.seed)
        problem = ScaledProblem.of(task, replace(options, solver=Auto(), epsilon=0)).problem
        starts = search_starts(problem, rng)
        independent = problem.with_best_mass(problem.independent_value, [0, 0])[1]
        values = [
            problem.with_best_mass(float(problem.objective.value(p)), problem.divergences(p.sums()))[1]
            for _, p in starts
        ]
        order = np.argsort(values)
        plans = [starts[i][1] for i in order]
        gains = [1 - values[i] / (independent or 1) for i in order]
        second_best = _first_different(problem, plans, rng)
        runner_up = gains[second_best] / gains[0] if second_best and gains[0] > 0 else 0.0
        candidates.append((gains[0] + bonuses[index], index, replace(task, start=plans[0]), runner_up))
        candidates = [max(candidates, key=lambda candidate: candidate[0])]  # frees the other task's costs
    return candidates[0][1:]


def _first_different(problem: OTProblem, plans: list[LowRankPlan], rng: np.random.Generator) -> int:
    """Return the index of the first plan that maps the cells elsewhere than ``plans[0]`` does, or 0 if none does."""
    assert problem.objective.quadratic is not None
    points = embed(problem.objective.quadratic[1], rng).to(problem.weights[1])
    centres = contract(plans[0].members[1], points)
    images = [plan.latent @ centres / plan.latent.sum(1, keepdim=True).clamp(min=1e-30) for plan in plans]
    masses = plans[0].latent.sum(1)
    spread = torch.var(points, 0, correction=0).sum()
    distances = (masses @ (image - images[0]).square().sum(1) for image in images)
    return next((index for index, distance in enumerate(distances) if distance > _DIFFERENT_MATCHING * spread), 0)
