"""From prepared data to the states and steps of a course, and from its priors to a cost between the states."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc.costs._clones import clone_mismatch
from lrot_sc.costs._named import named_cost
from lrot_sc.couplings._plans.states import Members
from lrot_sc.methods._costs import cost_name
from lrot_sc.methods._priors import FORBIDDING, clones_of, grown_weights, penalty_table
from lrot_sc.prepare._batches import corrected_features
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._kinds.courses import CourseData
from lrot_sc.solvers._course.clones import fit_clones
from lrot_sc.solvers._course.fit import Step, fit_course, without_missed
from lrot_sc.solvers._course.states import find_states, state_count
from lrot_sc.storage._groups import Pair

# Clones divide the states of a pair into at most this many parts, the largest clones first.
_MOST_PARTS = 3000


def fitted_steps(data: Data, rank: int, seed: int, device: torch.device) -> dict[Pair, Step]:
    """Fit the course that the data's pairs make. A time gets at least `rank` states."""
    pairs = data.pairs
    groups = np.unique(pairs).tolist()
    weights = {pair: cell_weights(data, pair) for pair in pairs}
    states = {}
    for group in groups:
        rows = np.flatnonzero(sum(weights[pair][pair.index(group)] for pair in pairs if group in pair))
        count = max(state_count(data.sizes[group]), rank)
        states[group] = find_states(points_of(data, group), rows, count, np.random.default_rng([seed, group]), device)

    steps = {}
    for pair in pairs:
        sides = states[pair[0]], states[pair[1]]
        a, b = (
            Members(side.labels, torch.from_numpy(own).to(side.centres), len(side.centres)).totals()
            for side, own in zip(sides, weights[pair], strict=True)
        )
        steps[pair] = Step.between(*sides, a, b)
    if not isinstance(data, CourseData):
        # Each treatment is a course of its own.
        return {pair: fit_course([step], [1], 1)[0] for pair, step in steps.items()}

    for first, second in pairwise(pairwise(groups)):
        if first in steps and second in steps:
            steps[first], steps[second] = without_missed(steps[first], steps[second])
    times = data.groups.times or range(len(data.groups.labels))
    gaps = [times[target] - times[source] for source, target in pairs]
    return dict(zip(pairs, fit_course(list(steps.values()), gaps, times[groups[-1]] - times[groups[0]]), strict=True))


def cell_weights(data: Data, pair: Pair) -> list[Array]:
    """Return the weights of both sides' cells, with any prior on growth. Each side's add up to 1."""
    given = grown_weights(data, pair), data.weights(pair)[1]
    sizes = data.sizes[pair[0]], data.sizes[pair[1]]
    return [np.full(n, 1 / n) if own is None else np.ravel(own) for n, own in zip(sizes, given, strict=True)]


def points_of(data: Data, group: int, drift: Array | None = None) -> Any:
    """Return a time's features without batch effects, in a space where the squared distance is close to the cost."""
    if cost_name(data) != "cosine":
        origin = np.median(np.asarray(data.features[np.flatnonzero(np.isin(data.codes, data.pairs))[:9]]), 0)
        return corrected_features(data, group, origin, drift)
    features = corrected_features(data, group)

    def directions(block: Any) -> Array:
        # Between points of this length, the squared distance is one minus the cosine.
        points = torch.nn.functional.normalize(as_tensor(block, "features"), dim=1, eps=1e-30) / 2**0.5
        return (points.numpy() + (0 if drift is None else drift)).astype(np.float32)

    return features.map(directions, width=features.width) if isinstance(features, LazyMatrix) else directions(features)


def cost_between_states(data: Data, step: Step) -> tuple[Tensor, float]:
    """Return the cost in units of its mean, and that mean."""
    cost = step.cost()
    if cost_name(data) in ("sqeuclidean", "cosine"):
        return cost, step.unit
    x, y = step.sources.denoised + step.drift, step.targets.centres
    named = named_cost(cost_name(data), x.cpu(), y.cpu(), 0).dense().to(cost)
    a, b = (own / own.sum() for own in step.weights)
    unit = float(a @ named @ b) or 1.0
    # How far the nearest partner lies beyond noise is known for the squared distance only.
    return (named - named.amin(1, keepdim=True)) / unit + cost.amin(1, keepdim=True), unit


class Parts(NamedTuple):
    """One time's states, divided so that the cells of a part share their penalties and their clone."""

    labels: Tensor  # of each cell
    states: Tensor  # of each part
    kinds: Tensor  # of each part: its penalised label or its donor, which a lower rank must keep apart


def divided(data: Data, pair: Pair, step: Step, cost: Tensor) -> tuple[Step, list[Parts], Tensor]:
    """Return the step as any clones inform it, both times' parts, and the cost between those with all priors."""
    sides, is_course = (step.sources, step.targets), isinstance(data, CourseData)
    table = np.zeros((1, 1), np.float32)
    kinds = [np.zeros(len(side.labels), np.int64) for side in sides]
    if isinstance(data, CourseData) and data.kinds is not None:
        table, kinds = penalty_table(data, FORBIDDING), list(data.sides(data.kinds[:, 0].astype(np.int64), pair))
    if (clones := clones_of(data, pair)) is not None:
        counts = [
            _counts(side.labels, len(side.centres), own) for side, own in zip(sides, clones.barcodes, strict=True)
        ]
        if is_course:
            step, cost = fit_clones(step, cost, *counts)
        largest = _largest_shared(*counts)
        barcodes = [own[:, largest] for own in clones.barcodes]
        kinds = [kind + len(table) * _rarest(own) for kind, own in zip(kinds, barcodes, strict=True)]

    parts = []
    for side, own in zip(sides, kinds, strict=True):
        count = len(side.centres)
        keys, labels = (torch.from_numpy(own).to(side.labels) * count + side.labels).unique(return_inverse=True)
        parts.append(Parts(labels, keys % count, keys // count % len(table) if is_course else keys // count))
    sources, targets = parts
    penalties = torch.from_numpy(table).to(cost)[sources.kinds % len(table)][:, targets.kinds % len(table)]
    cost = cost[sources.states][:, targets.states] + penalties
    if clones is not None:
        first, second = (_counts(part.labels, len(part.states), own) for part, own in zip(parts, barcodes, strict=True))
        cost += clones.penalty * clone_mismatch(first, second).to(cost.device, cost.dtype).dense()
        # A barcoded cell is as likely to come from the few cells of its clone as from all others together.
        sisters = torch.from_numpy((first @ second.T > 0).toarray()).to(cost)
        shares = sources.labels.bincount().to(cost) @ sisters / len(sources.labels)
        cost -= step.epsilon * (sisters / shares.clamp(min=1e-30)).log1p()
    return step, parts, cost


def _counts(labels: Tensor, count: int, barcodes: sp.csr_matrix) -> sp.csr_matrix:
    """Return the number of cells that have each label and each barcode."""
    return sp.csr_matrix(Members(labels, torch.ones(len(labels)), count).to_scipy().T @ barcodes)


def _largest_shared(first: sp.csr_matrix, second: sp.csr_matrix) -> Array:
    """Return the clones that both times have, by falling size, as far as their parts are few enough."""
    order = np.argsort(-np.ravel(first.sum(0) + second.sum(0)), kind="stable")
    order = order[(first.getnnz(0) * second.getnnz(0))[order] > 0]
    return order[np.cumsum((first.getnnz(0) + second.getnnz(0))[order]) <= _MOST_PARTS]


def _rarest(barcodes: sp.csr_matrix) -> Array:
    """Return each cell's last column that holds a barcode, counted from 1, or 0."""
    last, (rows, columns) = np.zeros(barcodes.shape[0], np.int64), barcodes.nonzero()
    np.maximum.at(last, rows, columns + 1)
    return last
