"""Starting factors for the papers' low-rank solvers."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import reciprocal
from lrot_sc._core.devices import CPU
from lrot_sc.costs import Cost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._points import squared_distances
from lrot_sc.costs._sketch import embed, sketch
from lrot_sc.couplings import Coupling, LowRankCoupling
from lrot_sc.solvers._frame import Frame
from lrot_sc.solvers._kmeans import cluster, group_means
from lrot_sc.solvers._scaling import safe_log
from lrot_sc.solvers._transport import Transport

Logits = tuple[Tensor, Tensor]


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
    objective, weights = transport.objective, [(side / side.sum()).cpu().float() for side in transport.weights]

    def centres_of(points: Tensor, side: int) -> Tensor:
        return group_means(points, weights[side], cluster(points, weights[side], rank, rng), rank)

    if objective.linear is not None:
        factors = sketch(objective.linear, 48, rng)
        points = Frame.of([factors.left, factors.right], weights, factors.gain).points
        centres = [centres_of(points[0], 0)] * 2
    else:
        assert objective.quadratic is not None
        points = [embed(cost, rng) for cost in objective.quadratic]
        centres = [centres_of(z, side) for side, z in enumerate(points)]
        centres = [own[own.norm(dim=1).argsort()] for own in centres]
    first, second = (
        torch.cdist(z, own).square_().to(transport.weights[0]) for z, own in zip(points, centres, strict=True)
    )
    return first / (-0.1 * first.mean() - 1e-30), second / (-0.1 * second.mean() - 1e-30)


def coupling_logits(plan: Coupling, transport: Transport, rank: tuple[int, int]) -> Logits:
    """Return the factors of a given plan, blurred a little, because mirror descent cannot move a zero."""
    if not isinstance(plan, LowRankCoupling):
        raise TypeError("A start must be a low-rank coupling; solve with a low-rank solver and refine=False.")
    if plan.shape != transport.shape or plan._latent.shape != rank:
        raise ValueError(
            f"The start has shape {plan.shape} and {tuple(plan._latent.shape)} states, but the problem has shape "
            f"{transport.shape} and {rank} states. Pass the start's `rank`."
        )
    q, r = (factor.to(transport.weights[0]) for factor in (plan._q, plan._r))
    first, second = (safe_log((f + 1e-4 * f.mean(1, keepdim=True)) * reciprocal(f.sum())) for f in (q, r))
    return first, second


def lower_bound_cost(quadratic: tuple[Cost, Cost], weights: tuple[Tensor, Tensor]) -> FactoredCost:
    """Return the cost between eccentricities, whose transport bounds GW from below (Scetbon et al. 2022)."""
    first, second = (
        cost._squared_apply(side / side.sum()).clamp(min=0).sqrt()[:, None]
        for cost, side in zip(quadratic, weights, strict=True)
    )
    return squared_distances(first, second)
