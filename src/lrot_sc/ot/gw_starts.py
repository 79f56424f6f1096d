"""Searches a start for Gromov-Wasserstein, on a few clusters a side."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import reciprocal
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.kmeans import cluster
from lrot_sc.ot.factored_costs import embed
from lrot_sc.ot.low_rank_plans import LowRankPlan
from lrot_sc.ot.objective import Transport
from lrot_sc.ot.scaling import Kernel, Marginal, floored_exp_, safe_log, scale


@dataclass(frozen=True)
class CommonCoordinates:
    """Up to terms of one side alone, the cost between sample cells i and j is ``-<points[0][i], points[1][j]>``.

    The coordinates come from the singular vectors of the centred cost. So they do not depend on how the cost was
    factored, and a shift or a stretch between the two sides is gone. All of it is on the host.
    """

    points: list[Tensor]
    features: list[Tensor]
    weights: list[Tensor]
    spread: float  # the largest variance of a coordinate; 0 if the cost prefers no plan to another

    @classmethod
    def of(cls, features: list[Tensor], weights: list[Tensor], coefficient: float) -> CommonCoordinates:
        """Find the frame of two samples."""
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


# These were tuned on SNARE-seq and on simulated mixtures, both of which the manual reports.
# Dense GW on this many clusters a side is quick enough for dozens of starts.
_CLUSTERS = 80
# Every pattern of signs of the leading principal axes is a start: 16 in all.
_FLIPPED_AXES = 4
# Random rotations find the optimum where the leading axes have like variances.
_RANDOM_STARTS = 30
# How many starts go on, and at which temperatures, in units of the gradient's spread.
_ROUNDS = ((None, np.geomspace(0.3, 0.1, 12)), (12, np.geomspace(0.1, 0.03, 20)))


@dataclass(frozen=True)
class ClusterProblem:
    """The problem between clusters. Its methods take a batch of plans of mass 1."""

    transport: Transport
    weights: list[Tensor]
    structures: list[Tensor]
    linear: Tensor

    def on_host(self) -> ClusterProblem:
        """Return a copy for the small factorisations that not every device has."""
        weights, structures = ([part.cpu() for part in own] for own in (self.weights, self.structures))
        return ClusterProblem(self.transport, weights, structures, self.linear.cpu())

    def gradient(self, plans: Tensor) -> Tensor:
        """Return half the derivative of the quadratic term, weighted; its inner product with a plan is the term."""
        (first, second) = self.structures
        sent = plans.sum(2)
        received = plans.sum(1)
        own = [p @ (matrix.square() + matrix.square().T) / 2 for p, matrix in ((sent, first), (received, second))]
        cross = first @ plans @ second.T + first.T @ plans @ second
        return self.transport.objective.alpha * (own[0][:, :, None] + own[1][:, None] - cross)

    def scores(self, plans: Tensor) -> tuple[Tensor, Tensor]:
        """Return each plan's best mass, and its objective at that mass."""
        values = ((self.gradient(plans) + self.linear) * plans).sum((1, 2)).tolist()
        marginals = plans.sum(2), plans.sum(1)
        divergences = [
            (p * (safe_log(p) - safe_log(w))).sum(1).tolist() for p, w in zip(marginals, self.weights, strict=True)
        ]
        results = [
            self.transport.with_best_mass(value, pair) for value, *pair in zip(values, *divergences, strict=True)
        ]
        return plans.new_tensor(results).T.unbind()  # type: ignore[return-value]

    def assign(self, costs: Tensor, relative_temperature: float, duals: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return entropic plans, and their duals. Without duals to start from, the plans are balanced."""
        a, b = self.weights
        centred = costs - (costs @ b)[:, :, None]
        centred -= (a @ centred)[:, None]
        temperatures = (
            relative_temperature
            * ((centred.square() @ b) @ a).sqrt().clamp(min=1e-6 * float(costs.abs().max()) + 1e-30)[:, None]
        )
        if duals is None or not np.isfinite(self.transport.penalties).any():
            costs = centred
            marginals = [Marginal.of(a), Marginal.of(b)]
        else:
            # One strength must serve the batch.
            temperatures = temperatures.median().expand_as(temperatures)
            strengths = (penalty / float(temperatures[0]) for penalty in self.transport.penalties)
            marginals = [Marginal.of(w, strength) for w, strength in zip(self.weights, strengths, strict=True)]
        log_v = costs.new_zeros(len(costs), len(b)) if duals is None else duals / temperatures
        kernel = Kernel(safe_log(a)[:, None] + safe_log(b) - costs / temperatures[:, :, None], log_v)
        log_u, log_v, _ = scale(kernel, marginals[0], marginals[1], log_v, tolerance=1e-2, max_iter=20)
        logits = kernel.scaled(log_u, log_v)
        plans = floored_exp_(logits.sub_(logits.amax((1, 2), keepdim=True)).clamp_(min=-30))
        return plans / plans.sum((1, 2), keepdim=True), log_v * temperatures


def search_starts(transport: Transport, rng: np.random.Generator) -> list[tuple[float, LowRankPlan]]:
    """Return the distinct optima found between the clusters, as plans of mass 1 with their objectives, best first."""
    objective = transport.objective
    assert objective.quadratic is not None
    factors = [_clusters(transport, side, rng) for side in (0, 1)]
    members = [factor * reciprocal(factor.sum(0)) for factor in factors]
    linear = (
        torch.zeros((), dtype=torch.float32, device=factors[0].device)
        if objective.linear is None
        else objective.linear.between(*members).float()
    )
    coarse = ClusterProblem(
        transport,
        [factor.sum(0).float() for factor in factors],
        [cost.between(own, own).float() for cost, own in zip(objective.quadratic, members, strict=True)],
        (1 - objective.alpha) * linear,
    )
    plans, duals = coarse.assign(_first_costs(coarse.on_host(), rng).to(linear), 0.3, None)
    for survivors, relative_temperatures in _ROUNDS:
        best = _distinct(plans, coarse.scores(plans)[1], 0.5)[:survivors] if survivors else slice(None)
        plans, duals = plans[best], duals[best]
        for relative_temperature in relative_temperatures:
            costs = (2 * coarse.gradient(plans) + coarse.linear) * coarse.scores(plans)[0][:, None, None]
            moved, duals = coarse.assign(costs, relative_temperature, duals)
            plans = torch.lerp(plans, moved, 0.7)  # full steps can swing between two plans
    scores = coarse.scores(plans)[1]
    return [
        (float(scores[index]), LowRankPlan(factors[0], factors[1], plans[index].to(factors[0])))
        for index in _distinct(plans, scores, 1.0)
    ]


def _distinct(plans: Tensor, scores: Tensor, distance: float) -> list[int]:
    """Return the plans, best first, that are further than an L1 `distance` from all better ones."""
    apart = (torch.cdist(plans.flatten(1), plans.flatten(1), p=1) > distance).cpu().numpy()
    found: list[int] = []
    for index in scores.argsort().tolist():
        if apart[index, found].all():
            found.append(index)
    return found


def _clusters(transport: Transport, side: int, rng: np.random.Generator) -> Tensor:
    """Return cells x clusters: each cell's share of the weight, in its cluster's column."""
    objective = transport.objective
    weights = transport.weights[side] / transport.weights[side].sum()
    assert objective.quadratic is not None
    points = embed(objective.quadratic[side], rng) * objective.alpha**0.5
    if objective.linear is not None:
        features = embed(objective.linear.T if side else objective.linear, rng)
        points = torch.cat([points, features * (1 - objective.alpha) ** 0.5], dim=1)
    labels = cluster(points.to(weights.device), weights.float(), min(_CLUSTERS, len(points)), rng)
    factor = weights.new_zeros(len(weights), _CLUSTERS).scatter_(1, labels[:, None], weights[:, None])
    return factor[:, factor.sum(0) > 0]


def _first_costs(coarse: ClusterProblem, rng: np.random.Generator) -> Tensor:
    """Return a batch of costs between the clusters, each a guess at which belong together."""
    ours, theirs = map(_quantiles, coarse.structures, coarse.weights)
    costs = [torch.cdist(ours, theirs).square(), (ours.mean(1)[:, None] - theirs.mean(1)).square()]
    if coarse.linear.ndim:
        costs.append(coarse.linear)
    first, second = map(_principal_axes, coarse.structures, coarse.weights)
    width = min(first.shape[1], second.shape[1])
    first = first[:, :width]
    second = second[:, :width]
    flipped = min(width, _FLIPPED_AXES)
    # The principal axes agree up to their signs, unless their variances are close: then any rotation may be right.
    turns = [
        torch.diag(first.new_tensor([*signs] + [0.0] * (width - flipped)))
        for signs in product((1.0, -1.0), repeat=flipped)
    ]
    for start in range(_RANDOM_STARTS):
        size = min(width, (2, 3, 8)[start % 3])
        turn = np.zeros((width, width), dtype=np.float32)
        axes, triangle = np.linalg.qr(rng.standard_normal((size, size)))
        turn[:size, :size] = axes * np.sign(np.diag(triangle))
        turns.append(torch.from_numpy(turn))
    return torch.stack(costs + [-first @ turn @ second.T for turn in turns])


def _quantiles(matrix: Tensor, weights: Tensor) -> Tensor:
    """Describe each cluster by the distribution of its costs to the others."""
    values, order = matrix.sort(dim=1)
    levels = torch.linspace(0.02, 0.98, 25, dtype=matrix.dtype, device=CPU).expand(len(matrix), -1).contiguous()
    return values.gather(1, torch.searchsorted(weights[order].cumsum(1), levels).clamp_(max=len(matrix) - 1))


def _principal_axes(matrix: Tensor, weights: Tensor) -> Tensor:
    """Return the clusters' classical scaling coordinates."""
    centred = (matrix + matrix.T) / 2
    centred = centred - (centred @ weights)[:, None]
    centred = centred - weights @ centred
    roots = weights.sqrt()[:, None]
    values, vectors = torch.linalg.eigh(roots * centred * roots.T)
    order = values.abs().argsort(descending=True)[:8]
    return vectors[:, order] / roots * values[order].abs().sqrt()
