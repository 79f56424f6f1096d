"""Checks costs and weights, and measures their units."""

import math
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from lrot_sc._core.arrays import ArrayLike, as_matrix
from lrot_sc._core.devices import CPU
from lrot_sc._core.sizes import SAMPLE_SIZE
from lrot_sc.costs import Cost
from lrot_sc.costs._base import dense_columns
from lrot_sc.costs._dense import DenseCost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._lazy import LazyCost

Scale: TypeAlias = Literal["mean", "max"] | float | None


def require_cost(cost: object) -> Cost:
    """Return `cost` if it is one."""
    if not isinstance(cost, Cost):
        raise TypeError(f"A cost must come from `lrot_sc.costs`, not be a {type(cost).__name__}; see `costs.dense`.")
    return cost


def read_weights(weights: ArrayLike | None, size: int, name: str) -> Tensor:
    """Return checked weights in float64, on the host; by default uniform with sum 1."""
    if weights is None:
        return torch.full((size,), 1 / size, dtype=torch.float64, device=CPU)
    matrix = as_matrix(weights, name)
    if matrix.shape != (size, 1):
        raise ValueError(
            f"`{name}` must be a vector of {size} weights, but has shape {tuple(matrix.squeeze(1).shape)}."
        )
    vector = matrix[:, 0].cpu().double()
    if vector.min() < 0:
        raise ValueError(f"`{name}` has a negative weight, first in row {int((vector < 0).nonzero()[0])}.")
    if vector.max() == 0:
        raise ValueError(f"`{name}` has no positive weight.")
    return vector


def normalise_weights(a: Tensor, b: Tensor, penalties: tuple[float, float]) -> tuple[Tensor, Tensor, float]:
    """Divide both by one total, and return that too. A marginal that is held then adds up to 1."""
    totals = float(a.sum()), float(b.sum())
    held = [total for total, penalty in zip(totals, penalties, strict=True) if math.isinf(penalty)]
    if len(held) == 2:
        if not math.isclose(*totals, rel_tol=1e-5):
            raise ValueError(
                f"Balanced transport needs equal totals, but `a` sums to {totals[0]:.6g} and `b` to {totals[1]:.6g}. "
                "Normalise them, or relax a marginal with `tau_a` or `tau_b` below 1."
            )
        return a / totals[0], b / totals[1], totals[0]
    total = held[0] if held else math.sqrt(totals[0]) * math.sqrt(totals[1])
    return a / total, b / total, total


def cost_unit(cost: Cost, a: Tensor, b: Tensor, scale: Scale) -> float:
    """Return what to divide the cost by."""
    if not isinstance(scale, str):
        return scale or 1.0
    a, b = ((weights / weights.sum()).to(cost.like) for weights in (a, b))
    unit = _mean_magnitude(cost, a, b) if scale == "mean" else _largest_magnitude(cost)
    if not math.isfinite(unit):
        raise ValueError(f"The cost overflows {cost.like.dtype}. Give the features smaller units, or as float64.")
    return unit or 1.0


def mean_cost(cost: Cost, a: Tensor, b: Tensor) -> float:
    """Return the cost of the independent plan between two probability vectors."""
    return float(cost.between(a[:, None], b[:, None]))


def some_entries(cost: Cost) -> Tensor:
    """Return entries that show the size of a cost. They are always the same ones."""
    n, m = cost.shape
    device = cost.like.device
    if not isinstance(cost, FactoredCost | DenseCost | LazyCost):
        # Any other cost pays a whole product for each column.
        return dense_columns(cost, torch.zeros(1, dtype=torch.long, device=device)).ravel()
    if n * m <= SAMPLE_SIZE:
        return cost.dense().ravel()
    # Steps of the golden ratio spread the columns evenly, and in no step with the rows.
    steps = torch.arange(SAMPLE_SIZE, dtype=torch.float64, device=CPU)
    rows = steps * (n / SAMPLE_SIZE)
    columns = steps * ((5**0.5 - 1) / 2) % 1 * m
    return cost.gather(rows.long().to(device), columns.long().to(device))


def _mean_magnitude(cost: Cost, a: Tensor, b: Tensor) -> float:
    """Return the cost of the independent plan. If entries are negative, that may be near 0: use their size instead."""
    entries = some_entries(cost)
    is_positive = entries.min() >= -1e-3 * entries.max()  # rounding can leave a distance a little below 0
    return mean_cost(cost, a, b) if is_positive else float(entries.abs().mean())


def _largest_magnitude(cost: Cost) -> float:
    """Climb from some columns to their largest rows and back. That is linear in time, but may miss the maximum."""
    largest = 0.0
    like = cost.like
    picks = torch.linspace(0, cost.shape[1] - 1, min(32, cost.shape[1]), device=like.device).long()
    for operator in (cost, cost.T) * 3:
        values, picks = dense_columns(operator, picks).abs_().max(0)
        largest = max(largest, float(values.max()))
    return largest
