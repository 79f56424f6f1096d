"""Starting factors for the papers' low-rank solvers."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import reciprocal
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.kmeans import cluster, group_means
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.factored_costs import SKETCH_WIDTH, FactoredCost, embed, sketch, squared_distances
from lrot_sc.ot.gw_starts import CommonCoordinates
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import Transport
from lrot_sc.ot.scaling import safe_log

Logits = tuple[Tensor, Tensor]
# A mirror step multiplies, so an entry that starts at 0 would stay there. It gets this share of a usual one.
TRACE = 1e-4


def random_logits(like: Tensor, shape: tuple[int, int], rng: np.random.Generator) -> Tensor:
    """Return logits that are uniform in [0, 1]."""
    return torch.from_numpy(rng.random(shape, dtype=np.float32)).to(like)


def rank_two_logits(transport: Transport, rank: int) -> Logits:
    """Mix two outer products, as Scetbon et al. (2021) do."""
    g = transport.weights[0].new_full((rank,), 1 / rank)

    def factor(weights: Tensor) -> Tensor:
        weights = weights / weights.sum()
        ramp, states = (torch.arange(1, len(v) + 1, device=CPU).to(v) * (v > 0) for v in (weights, g))
        ramp, states = ramp / ramp.sum(), states / states.sum()
        share = torch.minimum(weights[weights > 0].min(), g[0]) / 2
        rest = torch.outer(weights - share * ramp, g - share * states) / (1 - share)
        return safe_log(share * torch.outer(ramp, states) + rest)

    return factor(transport.weights[0]), factor(transport.weights[1])


def kmeans_logits(transport: Transport, rank: int, rng: np.random.Generator) -> Logits:
    """Give each cell softly to its nearest k-means centre (Scetbon and Cuturi 2022).

    With a linear cost both sides share the sources' centres. Without one, each has its own, paired by eccentricity.
    """
    objective = transport.objective
    weights = [(side / side.sum()).cpu().float() for side in transport.weights]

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
        centres = [own[own.norm(dim=1).argsort()] for own in centres]
    first, second = (
        torch.cdist(z, own).square_().to(transport.weights[0]) for z, own in zip(points, centres, strict=True)
    )
    # At a tenth of the mean squared distance, a cell goes mostly to its nearest centre, and can still leave it.
    return first / (-0.1 * first.mean() - 1e-30), second / (-0.1 * second.mean() - 1e-30)


def given_plan(start: object) -> LowRankPlan:
    """Return the factors of a user's start."""
    if not isinstance(start, Coupling) or not isinstance(start.operator, LowRankPlan):
        raise TypeError("A start must be a low-rank coupling; solve with a low-rank solver and refine=False.")
    return start.operator


def plan_logits(plan: LowRankPlan, transport: Transport, rank: tuple[int, int]) -> Logits:
    """Return the factors of a plan, blurred a little, because mirror descent cannot move a zero."""
    if plan.shape != transport.shape or plan.latent.shape != rank:
        raise ValueError(
            f"The start has shape {plan.shape} and {tuple(plan.latent.shape)} states, but the problem has shape "
            f"{transport.shape} and {rank} states. Pass the start's `rank`."
        )
    q, r = (factor.to(transport.weights[0]) for factor in (plan.q, plan.r))
    first, second = (safe_log((f + TRACE * f.mean(1, keepdim=True)) * reciprocal(f.sum())) for f in (q, r))
    return first, second


def lower_bound_cost(quadratic: tuple[Cost, Cost], weights: tuple[Tensor, Tensor]) -> FactoredCost:
    """Return the cost between eccentricities, whose transport bounds GW from below (Scetbon et al. 2022)."""
    first, second = (
        cost.apply_squared(side / side.sum()).clamp(min=0).sqrt()[:, None]
        for cost, side in zip(quadratic, weights, strict=True)
    )
    return squared_distances(first, second)
