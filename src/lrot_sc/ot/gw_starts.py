"""Initial plans for Gromov-Wasserstein (GW) problems.

GW has many local optima. So each side is reduced to a few clusters, entropic GW between the clusters is run from many
starts in one batch, and the best distinct results are returned.
"""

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
from lrot_sc.ot.objective import OTProblem
from lrot_sc.ot.scaling import ROUGH_ERROR, Kernel, Marginal, floored_exp_, safe_log, scale

# These were tuned on SNARE-seq and on simulated mixtures, both of which the manual reports.
# Dense GW on this many clusters a side is quick enough for dozens of starts.
_N_CLUSTERS = 80
# The principal axes that are computed for each side.
_N_AXES = 8
# Every pattern of signs of the leading principal axes is a start: 16 in all.
_FLIPPED_AXES = 4
# Random rotations find the optimum where the leading axes have similar variances.
_RANDOM_STARTS = 30
# The rotations act on this many leading axes, in turn.
_ROTATED_AXES = (2, 3, _N_AXES)
# Temperatures are in units of the gradient's standard deviation.
_INITIAL_TEMPERATURE = 0.3
# For each round, how many starts take part (None for all), and the temperatures of its steps.
_ROUNDS = ((None, np.geomspace(_INITIAL_TEMPERATURE, 0.1, 12)), (12, np.geomspace(0.1, 0.03, 20)))
# Full steps can oscillate between two plans.
_STEP_SIZE = 0.7
# The L1 distances, of at most 2, above which two plans count as different: between the rounds, and in the result.
_DISTINCT_ITERATES = 0.5
_DISTINCT_OPTIMA = 1.0
# A projection may be rough, because the next step starts from its duals.
_SINKHORN_ITERATIONS = 20
# Smaller entries of a plan would give denormal floats in later products, which are many times slower.
_LOWEST_LOGIT = -30.0


@dataclass(frozen=True)
class _ClusterProblem:
    """The problem between clusters. Its methods take a batch of plans of mass 1."""

    problem: OTProblem
    weights: list[Tensor]
    structures: list[Tensor]
    linear: Tensor

    def on_host(self) -> _ClusterProblem:
        """Return a copy for the small factorisations that not every device has."""
        weights, structures = ([part.cpu() for part in pair] for pair in (self.weights, self.structures))
        return _ClusterProblem(self.problem, weights, structures, self.linear.cpu())

    def gradient(self, plans: Tensor) -> Tensor:
        """Return half the derivative of the quadratic term, weighted; its inner product with a plan is the term."""
        (first, second) = self.structures
        sent = plans.sum(2)
        received = plans.sum(1)
        squares = [p @ (matrix.square() + matrix.square().T) / 2 for p, matrix in ((sent, first), (received, second))]
        cross = first @ plans @ second.T + first.T @ plans @ second
        return self.problem.objective.alpha * (squares[0][:, :, None] + squares[1][:, None] - cross)

    def scores(self, plans: Tensor) -> tuple[Tensor, Tensor]:
        """Return each plan's best mass, and its objective at that mass."""
        values = ((self.gradient(plans) + self.linear) * plans).sum((1, 2)).tolist()
        marginals = plans.sum(2), plans.sum(1)
        divergences = [
            (p * (safe_log(p) - safe_log(w))).sum(1).tolist() for p, w in zip(marginals, self.weights, strict=True)
        ]
        results = [self.problem.with_best_mass(value, pair) for value, *pair in zip(values, *divergences, strict=True)]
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
        if duals is None or not np.isfinite(self.problem.penalties).any():
            costs = centred
            marginals = [Marginal.of(a), Marginal.of(b)]
        else:
            # A marginal has one strength for the whole batch, so the plans must share a temperature.
            temperatures = temperatures.median().expand_as(temperatures)
            strengths = (penalty / float(temperatures[0]) for penalty in self.problem.penalties)
            marginals = [Marginal.of(w, strength) for w, strength in zip(self.weights, strengths, strict=True)]
        log_v = costs.new_zeros(len(costs), len(b)) if duals is None else duals / temperatures
        kernel = Kernel(safe_log(a)[:, None] + safe_log(b) - costs / temperatures[:, :, None], log_v)
        log_u, log_v, _ = scale(
            kernel, marginals[0], marginals[1], log_v, tolerance=ROUGH_ERROR, max_iter=_SINKHORN_ITERATIONS
        )
        logits = kernel.scaled(log_u, log_v)
        plans = floored_exp_(logits.sub_(logits.amax((1, 2), keepdim=True)).clamp_(min=_LOWEST_LOGIT))
        return plans / plans.sum((1, 2), keepdim=True), log_v * temperatures


def search_starts(problem: OTProblem, rng: np.random.Generator) -> list[tuple[float, LowRankPlan]]:
    """Return the distinct optima found between the clusters, as plans of mass 1 with their objectives, best first."""
    objective = problem.objective
    assert objective.quadratic is not None
    factors = [_clusters(problem, side, rng) for side in (0, 1)]
    members = [factor * reciprocal(factor.sum(0)) for factor in factors]
    linear = (
        torch.zeros((), dtype=torch.float32, device=factors[0].device)
        if objective.linear is None
        else objective.linear.between(*members).float()
    )
    coarse = _ClusterProblem(
        problem,
        [factor.sum(0).float() for factor in factors],
        [cost.between(side, side).float() for cost, side in zip(objective.quadratic, members, strict=True)],
        (1 - objective.alpha) * linear,
    )
    plans, duals = coarse.assign(_initial_costs(coarse.on_host(), rng).to(linear), _INITIAL_TEMPERATURE, None)
    for n_kept, relative_temperatures in _ROUNDS:
        best = _distinct(plans, coarse.scores(plans)[1], _DISTINCT_ITERATES)[:n_kept] if n_kept else slice(None)
        plans, duals = plans[best], duals[best]
        for relative_temperature in relative_temperatures:
            costs = (2 * coarse.gradient(plans) + coarse.linear) * coarse.scores(plans)[0][:, None, None]
            moved, duals = coarse.assign(costs, relative_temperature, duals)
            plans = torch.lerp(plans, moved, _STEP_SIZE)
    scores = coarse.scores(plans)[1]
    return [
        (float(scores[index]), LowRankPlan(factors[0], factors[1], plans[index].to(factors[0])))
        for index in _distinct(plans, scores, _DISTINCT_OPTIMA)
    ]


def _distinct(plans: Tensor, scores: Tensor, distance: float) -> list[int]:
    """Return the indices of the plans, best first, that are further than an L1 `distance` from all better ones."""
    apart = (torch.cdist(plans.flatten(1), plans.flatten(1), p=1) > distance).cpu().numpy()
    found: list[int] = []
    for index in scores.argsort().tolist():
        if apart[index, found].all():
            found.append(index)
    return found


def _clusters(problem: OTProblem, side: int, rng: np.random.Generator) -> Tensor:
    """Return cells x clusters: each cell's share of the weight, in its cluster's column."""
    objective = problem.objective
    weights = problem.weights[side] / problem.weights[side].sum()
    assert objective.quadratic is not None
    points = embed(objective.quadratic[side], rng) * objective.alpha**0.5
    if objective.linear is not None:
        features = embed(objective.linear.T if side else objective.linear, rng)
        points = torch.cat([points, features * (1 - objective.alpha) ** 0.5], dim=1)
    labels = cluster(points.to(weights.device), weights.float(), min(_N_CLUSTERS, len(points)), rng)
    factor = weights.new_zeros(len(weights), _N_CLUSTERS).scatter_(1, labels[:, None], weights[:, None])
    return factor[:, factor.sum(0) > 0]


def _initial_costs(coarse: _ClusterProblem, rng: np.random.Generator) -> Tensor:
    """Return a batch of costs between the clusters, each a guess at which belong together."""
    sources, targets = map(_quantiles, coarse.structures, coarse.weights)
    costs = [torch.cdist(sources, targets).square(), (sources.mean(1)[:, None] - targets.mean(1)).square()]
    if coarse.linear.ndim:
        costs.append(coarse.linear)
    first, second = map(_principal_axes, coarse.structures, coarse.weights)
    width = min(first.shape[1], second.shape[1])
    first = first[:, :width]
    second = second[:, :width]
    flipped = min(width, _FLIPPED_AXES)
    # The principal axes agree up to their signs, unless their variances are close: then any rotation may be right.
    rotations = [
        torch.diag(first.new_tensor([*signs] + [0.0] * (width - flipped)))
        for signs in product((1.0, -1.0), repeat=flipped)
    ]
    for start in range(_RANDOM_STARTS):
        size = min(width, _ROTATED_AXES[start % len(_ROTATED_AXES)])
        rotation = np.zeros((width, width), dtype=np.float32)
        axes, triangle = np.linalg.qr(rng.standard_normal((size, size)))
        rotation[:size, :size] = axes * np.sign(np.diag(triangle))
        rotations.append(torch.from_numpy(rotation))
    return torch.stack(costs + [-first @ rotation @ second.T for rotation in rotations])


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
    order = values.abs().argsort(descending=True)[:_N_AXES]
    return vectors[:, order] / roots * values[order].abs().sqrt()
