"""Matches two modalities by their shapes: the distances within each, the best matching, and those that fit alike."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.products import contract
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.cost import Cost, dense
from lrot_sc.ot.factored_costs import embed
from lrot_sc.ot.gw_starts import search_starts
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.metric_costs import AUTO_LANDMARKS, geodesic, named_cost
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.options import Options, ScaledProblem, Task

# A different matching whose gain is this share of the best one's could as well be true.
NEAR_TIE = 0.97
# Two matchings differ if the mean squared distance between their images of a cell is this share of the targets'
# variance. That is about what swapping two small clusters does.
_DIFFERENT_MATCHING = 0.15
# Shapes are compared as this many clusters: about as many as a data set has cell types and states.
_N_SHAPE_CLUSTERS = 40


@dataclass(frozen=True)
class Geometry:
    """How the distances within a modality are taken."""

    cost: str
    normalize: bool  # whether rows are scaled to unit length first
    n_neighbors: int  # of the geodesic; 0 for another cost

    def distances(self, points: Tensor, seed: int, device: torch.device, *, use_landmarks: bool) -> Cost:
        """Return the distances between points that `scaled_rows` has prepared."""
        if self.cost != "geodesic":
            return named_cost(self.cost, points, None, seed)
        points = points if device.type == "cpu" else (points - points[0]).to(device, torch.float32)
        return geodesic(
            points,
            n_neighbors=self.n_neighbors,
            weighted=False,
            n_landmarks=AUTO_LANDMARKS if use_landmarks else "auto",
            seed=seed,
        )


def scaled_rows(points: Tensor, normalize: bool) -> Tensor:
    """Return the rows at unit length if `normalize`, and else as they are."""
    return points * reciprocal(points.norm(dim=1, keepdim=True)) if normalize else points


class Matchings(NamedTuple):
    """The optima that a search found between the same clusters, best first."""

    plans: list[LowRankPlan]
    scores: Array  # each one's gain, as a share of the best gain
    runner_up: float  # the score of the first that is quite different from the best, or 0

    def weights(self) -> Array:
        """Return how plausible each is: 1 for the best and any near tie, and 0 from twice that gap in the score."""
        return np.clip(2 - (1 - self.scores) / (1 - NEAR_TIE), 0, 1)


def choose_matching(tasks: Iterable[Task], options: Options, bonuses: Sequence[float]) -> tuple[int, Task, Matchings]:
    """Search starts for several GW tasks, and pick the task with the best one.

    A start's gain is the share of the independent plan's objective that it saves. A task scores its best gain plus its
    bonus. Return the best task's index, the task with its best start, and its matchings.
    """
    candidates = []
    for index, task in enumerate(tasks):
        rng = np.random.default_rng(options.seed)
        problem = _scaled_problem(task, options)
        starts = search_starts(problem, rng)
        independent = problem.with_best_mass(problem.independent_value, [0, 0])[1]
        values = [
            problem.with_best_mass(float(problem.objective.value(p)), problem.divergences(p.sums()))[1]
            for _, p in starts
        ]
        order = np.argsort(values)
        plans = [starts[i][1] for i in order]
        gains = 1 - np.sort(values) / (independent or 1)
        scores = gains / gains[0] if gains[0] > 0 else np.eye(len(gains))[0]
        second_best = _first_different(problem, plans, rng)
        matchings = Matchings(plans, scores, float(scores[second_best]) if second_best else 0.0)
        candidates.append((gains[0] + bonuses[index], index, replace(task, start=plans[0]), matchings))
        candidates = [max(candidates, key=lambda candidate: candidate[0])]  # frees the other task's costs
    return candidates[0][1:]


def _scaled_problem(task: Task, options: Options) -> OTProblem:
    return ScaledProblem.of(task, replace(options, solver=Auto(), epsilon=0)).problem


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


class Shape(NamedTuple):
    """A modality in outline."""

    distances: Tensor  # the mean distance between the cells of each two clusters
    masses: Tensor  # of the clusters

    @classmethod
    def of(cls, distances: Cost, weights: Tensor, rng: np.random.Generator) -> "Shape":
        """Cluster cells by their distances. All `weights` are positive."""
        labels = cluster(embed(distances, rng).to(weights), weights, min(_N_SHAPE_CLUSTERS, len(weights)), rng)
        members = (labels[:, None] == labels.unique()) * weights[:, None]
        masses = members.sum(0)
        members = (members / masses).to(distances.like)
        return cls(distances.between(members, members).to(weights), masses / masses.sum())


def shape_correlation(first: Shape, second: Shape, options: Options) -> float:
    """Return the squared distance correlation (Szekely et al. 2007) of two shapes under their best matching.

    It is 1 if the distances on one side are a multiple of those on the other.
    """
    task = Task(None, (dense(first.distances), dense(second.distances)), first.masses, second.masses)
    found = search_starts(_scaled_problem(task, options), np.random.default_rng(options.seed))[0][1]
    plan = (found.members[0] @ found.latent @ found.members[1].T).to(first.distances)
    source, target = _standardized(first.distances, plan.sum(1)), _standardized(second.distances, plan.sum(0))
    return float((source @ plan @ target * plan).sum())


def _standardized(distances: Tensor, masses: Tensor) -> Tensor:
    """Centre the rows and the columns, and scale the whole to a variance of 1."""
    centred = distances - (distances @ masses)[:, None]
    centred = centred - masses @ centred
    return centred * reciprocal((masses @ centred.square() @ masses).sqrt())
