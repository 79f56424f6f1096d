"""Initial factors for LOT and FRLC, and the common embedding of both sides in which low-rank solvers cluster."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import reciprocal
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.kmeans import cluster, group_means
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.factored_costs import SKETCH_WIDTH, FactoredCost, embed, sketch, squared_distances
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.scaling import safe_log

Logits = tuple[Tensor, Tensor]

# A mirror step multiplies, so an entry that starts at 0 would stay there. This share of the mean entry is added to it.
SMOOTHING = 1e-4
# As a share of the mean squared distance. A cell then goes mostly to its nearest centre, and can still leave it.
_KMEANS_TEMPERATURE = 0.1


@dataclass(frozen=True)
class CommonCoordinates:
    """An embedding of the sources and the targets in one space, derived from a factored cost.

    Up to terms of one side alone, the cost between cells i and j is ``-<points[0][i], points[1][j]>``.

    The coordinates come from the singular vectors of the centred cost. So they do not depend on how the cost was
    factored, and a shift or a stretch between the two sides is gone. All of it is on the host.
    """

    points: list[Tensor]
    features: list[Tensor]
    weights: list[Tensor]
    spread: float  # the largest variance of a coordinate; 0 if the cost prefers no plan to another

    @classmethod
    def of(cls, features: list[Tensor], weights: list[Tensor], coefficient: float) -> CommonCoordinates:
        """Embed both sides, for the cost ``coefficient * features[0] @ features[1].T``."""
        features, weights = [side.cpu() for side in features], [side.cpu() for side in weights]
        (first, first_root), (second, second_root) = map(_whiten, features, weights)
        left, values, right = torch.linalg.svd(-coefficient * first_root.T @ second_root)
        used = max(1, int((values > 1e-6 * values[0]).sum()))
        axes = (left[:, :used], right.T[:, :used])
        points = [
            (white @ (axis * values[:used].sqrt())).float() for white, axis in zip((first, second), axes, strict=True)
        ]
        return cls(points, features, weights, float(values[0]))


def _whiten(features: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return coordinates of unit covariance, and ``root``, such that the centred features are ``z @ root.T``."""
    weights = weights.double() / weights.double().sum()
    centred = features.double() - features[weights.argmax()]
    centred -= weights @ centred
    unit = (weights @ centred.square()).sqrt()
    centred /= torch.where(unit > 0, unit, 1)
    variances, axes = torch.linalg.eigh(centred.T @ (centred * weights[:, None]))
    roots = torch.where(variances > 1e-10, variances, 0).sqrt()
    return centred @ (axes * torch.where(roots > 0, 1 / roots, 0)), unit[:, None] * axes * roots


def random_logits(like: Tensor, shape: tuple[int, int], rng: np.random.Generator) -> Tensor:
    """Return logits that are uniform in [0, 1]."""
    return torch.from_numpy(rng.random(shape, dtype=np.float32)).to(like)


def rank_two_logits(weights: Tensor, g: Tensor) -> Tensor:
    """Mix two outer products into a coupling of `weights` and `g`, as Scetbon et al. (2021) do in appendix E."""
    weights = weights / weights.sum()
    ramp, states = (torch.arange(1, len(v) + 1, device=CPU).to(v) * (v > 0) for v in (weights, g))
    ramp, states = ramp / ramp.sum(), states / states.sum()
    share = torch.minimum(weights[weights > 0].min(), g.min()) / 2
    rest = torch.outer(weights - share * ramp, g - share * states) / (1 - share)
    return safe_log(share * torch.outer(ramp, states) + rest)


def kmeans_logits(problem: OTProblem, rank: int, rng: np.random.Generator) -> Logits:
    """Assign each cell softly to its nearest k-means centre (Scetbon and Cuturi 2022).

    With a linear cost both sides share the sources' centres. Otherwise the sides are clustered separately, and their
    centres are paired in the order of their distances from the origin.
    """
    objective = problem.objective
    weights = [(side / side.sum()).cpu().float() for side in problem.weights]

    def centres_of(points: Tensor, side: int) -> Tensor:
        return group_means(points, weights[side], cluster(points, weights[side], rank, rng), rank)

    if objective.linear is not None:
        factors = sketch(objective.linear, SKETCH_WIDTH, rng)
        points = CommonCoordinates.of([factors.left, factors.right], weights, factors.coefficient).points
        centres = [centres_of(points[0], 0)] * 2
    else:
        assert objective.quadratic is not None
        points = [embed(cost, rng) for cost in objective.quadratic]
        centres = [centres_of(z, side) for side, z in enumerate(points)]
        centres = [means[means.norm(dim=1).argsort()] for means in centres]
    distances = (
        torch.cdist(z, means).square_().to(problem.weights[0]) for z, means in zip(points, centres, strict=True)
    )
    first, second = (squared / (-_KMEANS_TEMPERATURE * squared.mean() - 1e-30) for squared in distances)
    return first, second


def given_plan(start: object) -> LowRankPlan:
    """Return the factors of a user's start."""
    if not isinstance(start, Coupling) or not isinstance(start.operator, LowRankPlan):
        raise TypeError("A start must be a low-rank coupling; solve with a low-rank solver and refine=False.")
    return start.operator


def plan_logits(plan: LowRankPlan, problem: OTProblem, rank: tuple[int, int]) -> Logits:
    """Return the logarithms of a plan's factors, smoothed a little, because mirror descent cannot move a zero."""
    if plan.shape != problem.shape or plan.latent.shape != rank:
        raise ValueError(
            f"The start has shape {plan.shape} and {tuple(plan.latent.shape)} states, but the problem has shape "
            f"{problem.shape} and {rank} states. Pass the start's `rank`."
        )
    q, r = (factor.to(problem.weights[0]) for factor in (plan.q, plan.r))
    first, second = (safe_log((f + SMOOTHING * f.mean(1, keepdim=True)) * reciprocal(f.sum())) for f in (q, r))
    return first, second


def lower_bound_cost(quadratic: tuple[Cost, Cost], weights: tuple[Tensor, Tensor]) -> FactoredCost:
    """Return the cost between eccentricities, whose problem bounds GW from below (Scetbon et al. 2022)."""
    first, second = (
        cost.apply_squared(side / side.sum()).clamp(min=0).sqrt()[:, None]
        for cost, side in zip(quadratic, weights, strict=True)
    )
    return squared_distances(first, second)
