"""GW and FGW on many cells: solve on a sample, and then solve the linear problem of the gradient there on all cells.

With factored costs, the gradient depends on the plan only through a few sums over its cells. A sample gives those well.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.memory import blocks, tall_empty
from lrot_sc._core.products import contract
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import PROBED_CELLS, SAMPLE_SIZE
from lrot_sc.costs import Cost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._lazy import LazyCost
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.numerics.sampling import draw
from lrot_sc.solvers._auto.states import CELLS_A_BARYCENTRE
from lrot_sc.solvers._shared.objective import is_symmetric
from lrot_sc.solvers._shared.transport import Transport

# Up to this many times the sample, following the gradient on all the cells takes little longer.
_LEAST_SAVING = 10


def can_linearise(linear: Cost | None, quadratic: Sequence[Cost]) -> bool:
    """Whether all costs have thin factors, and the quadratic ones are symmetric."""
    if not all(isinstance(cost, FactoredCost | LazyCost | None) for cost in (linear, *quadratic)):
        return False
    probes = (torch.from_numpy(sampled_rows(cost.shape[0], PROBED_CELLS)).to(cost.like.device) for cost in quadratic)
    return all(is_symmetric(cost.take(rows, rows)) for cost, rows in zip(quadratic, probes, strict=True))


def sample_problem(transport: Transport, rank: int, rng: np.random.Generator) -> Transport | None:
    """Return a quadratic problem on a sample of the cells, or None if it is better solved on all of them."""
    size = max(SAMPLE_SIZE, CELLS_A_BARYCENTRE * rank)
    objective = transport.objective
    assert objective.quadratic is not None
    is_large = transport.stream_to is not None or max(transport.shape) > _LEAST_SAVING * size
    if not (is_large and can_linearise(objective.linear, objective.quadratic)):
        return None
    cells, weights = [], []
    for own, total in zip(transport.weights, transport.totals, strict=True):
        rows, shares = draw(own, size, rng) if len(own) > size else (own.nonzero()[:, 0], own[own > 0] / total)
        cells.append(rows)
        weights.append(shares * total)
    return transport.on_cells(cells, weights)


@dataclass(frozen=True)
class _Map:
    """Takes one side's rows of the costs to its rows of the gradient."""

    linear_weight: float
    linear_scale: float  # of the linear cost's features
    coefficient: float  # of the quadratic cost
    origin: Tensor  # the sample's mean row of the quadratic cost's left factor
    features: Tensor  # from such a row, centred, to features of the gradient
    slope: Tensor
    form: Tensor  # gives what depends on this side's marginal alone

    def __call__(self, linear: Tensor, linear_offset: Tensor, own: Tensor, own_offset: Tensor) -> tuple[Tensor, Tensor]:
        row = torch.cat([self.coefficient * own, own_offset[:, None], torch.ones_like(own_offset)[:, None]], dim=1)
        centred = row - self.origin
        offset = (row @ self.form).mul_(row).sum(1) + centred @ self.slope + self.linear_weight * linear_offset
        return torch.cat([self.linear_scale * linear, centred @ self.features], dim=1), offset


def gradient_on_all_cells(transport: Transport, sample: Transport, plan: LowRankPlan, mass: float) -> Cost:
    """Return the cost that the shape of the sample's plan, of mass 1, feels when the plan has its best `mass`."""
    assert sample.objective.quadratic is not None
    assert transport.objective.quadratic is not None
    alpha = sample.objective.alpha
    linear = sample.objective.linear
    structures: Any = sample.objective.quadratic
    lefts, rights = zip(*(cost.plain_factors() for cost in structures), strict=True)
    origins = [left.mean(0) for left in lefts]
    cross = -4 * alpha * mass * contract(rights[0], plan.pull(rights[1]))
    linear_weight = (1 - alpha) * mass
    constant = float(origins[0] @ cross @ origins[1]) + (linear_weight * float(plan.inner(linear)) if linear else 0)

    # The factors' last column is constant, so centring leaves nothing of it.
    features = cross[:, :-1], torch.eye(cross.shape[1], device=cross.device).to(cross)[:, :-1]
    slopes = cross @ origins[1], origins[0] @ cross
    scales = linear_weight * getattr(linear, "coefficient", 0.0), 1.0
    sides = []
    for side, marginal in enumerate(plan.sums()):
        form = 2 * alpha * mass * contract(rights[side], rights[side] * marginal[:, None])
        form[-1, -1] += constant / 2
        own = structures[side].coefficient, origins[side], features[side], slopes[side], form
        sides.append(_Map(linear_weight, scales[side], *own))

    whole = transport.objective.linear
    costs = [(whole and (whole.T if side else whole), transport.objective.quadratic[side]) for side in (0, 1)]
    if transport.stream_to is not None:
        return LazyCost(_lazy_side(sides[0], *costs[0]), _lazy_side(sides[1], *costs[1]), 1.0, 1.0)
    (left, row_offset), (right, column_offset) = (_side(own, *pair) for own, pair in zip(sides, costs, strict=True))
    return FactoredCost(left, right, row_offset, column_offset)


def _side(to_gradient: _Map, linear: Any, structure: Any) -> tuple[Tensor, Tensor]:
    if linear is None:
        linear = replace(structure, left=structure.left[:, :0])
    parts = linear.left, linear.row_offset, structure.left, structure.row_offset
    n, width = len(linear.left), linear.left.shape[1] + to_gradient.features.shape[1]
    features, offset = tall_empty((n, width), linear.left), linear.left.new_empty(n)
    for rows in blocks(n, 16 * width, device=offset.device):
        features[rows], offset[rows] = to_gradient(*(part[rows] for part in parts))
    return features, offset


def _lazy_side(to_gradient: _Map, linear: Cost | None, structure: Cost) -> LazyMatrix:
    """Return the side's columns of a `LazyCost`. One of the costs may be in memory."""
    (first, first_unit), (second, second_unit) = _columns(linear or structure), _columns(structure)
    if isinstance(first, LazyMatrix):
        joined = first.beside(second)
        places = slice(first.shape[1]), slice(first.shape[1], None)
    else:
        joined = LazyMatrix.of(second).beside(first)
        places = slice(second.shape[1], None), slice(second.shape[1])
    n_linear = 0 if linear is None else first.shape[1] - 2
    block = partial(_lazy_block, to_gradient, places, (first_unit, second_unit), n_linear)
    return joined.map(block, width=n_linear + to_gradient.features.shape[1] + 2)


def _columns(cost: Cost) -> tuple[LazyMatrix | Array, float]:
    """Return the sources' features, offset and a 1, and the offset's unit."""
    if isinstance(cost, LazyCost):
        return cost.left, cost.unit
    assert isinstance(cost, FactoredCost)
    offset = cost.row_offset[:, None]
    return torch.cat([cost.left, offset, torch.ones_like(offset)], dim=1).numpy(), 1.0


def _lazy_block(
    to_gradient: _Map, places: tuple[slice, slice], units: tuple[float, float], n_linear: int, block: Array
) -> Array:
    linear, own = (torch.from_numpy(block[:, place]) for place in places)
    features, offset = to_gradient(linear[:, :n_linear], linear[:, -2] * units[0], own[:, :-2], own[:, -2] * units[1])
    return torch.cat([features, offset[:, None], own[:, -1:]], dim=1).numpy()
