"""Takes the user's units out of a problem, and puts them back into its result."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lrot_sc._core.arrays import ArrayLike
from lrot_sc._core.devices import widest_float
from lrot_sc._core.memory import budget, device_budget
from lrot_sc.costs import Cost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._lazy import LazyCost
from lrot_sc.costs._sum import total as total_cost
from lrot_sc.solvers._auto.linearised import can_linearise
from lrot_sc.solvers._auto.solver import Auto
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._shared.objective import Objective
from lrot_sc.solvers._shared.transport import Start, Transport
from lrot_sc.solvers._shared.units import cost_unit, normalise_weights, read_weights, require_cost


@dataclass(frozen=True)
class Task:
    """A problem in the user's units, unchecked."""

    cost: Cost | None
    quadratic: tuple[Cost, Cost] | None = None
    a: ArrayLike | None = None
    b: ArrayLike | None = None
    one_unit: bool = False  # whether the quadratic costs are in the same unit, and must be scaled alike
    start: Start = None
    prior: Cost | None = None  # added to the linear cost; in mean costs, whatever `scale_cost` is


@dataclass(frozen=True)
class ScaledProblem:
    """A `Transport`, with what its costs and weights were divided by."""

    transport: Transport
    units: tuple[float, float, float]  # of the linear cost, and of the two quadratic ones
    total: float
    cost_error: float

    @classmethod
    def of(cls, task: Task, options: Options) -> ScaledProblem:
        """Check and scale a problem, and move it to its device."""
        cost = task.cost
        quadratic = task.quadratic
        a = task.a
        b = task.b
        shape = _shape(cost, quadratic)
        alpha = _alpha(options.alpha, cost, quadratic)
        a, b, total = normalise_weights(
            read_weights(a, shape[0], "a"), read_weights(b, shape[1], "b"), options.penalties
        )
        given = [cost if alpha < 1 else None, *(quadratic if quadratic and alpha > 0 else (None, None))]
        streamed = _is_streamed(given, task, options)
        given = [part if part is None or streamed else part.loaded() for part in given]
        used = [part for part in given if part is not None]
        wide = any(part.like.dtype == torch.float64 for part in used)
        device = torch.device("cpu") if streamed else options.device
        dtype = options.algorithm.dtype or (widest_float(device) if wide else torch.float32)
        units = [1.0] * 3
        scaled = given.copy()
        for slot, (part, weights) in enumerate(zip(given, [(a, b), (a, a), (b, b)], strict=True)):
            if part is not None:
                units[slot] = units[1] if task.one_unit and slot == 2 else cost_unit(part, *weights, options.scale_cost)
                scaled[slot] = part.scaled(1 / units[slot]).to(device, dtype)
        if task.prior is not None:
            if scaled[0] is None:
                raise ValueError("Penalties and clones are part of the linear term, which alpha=1 leaves out.")
            size = 1.0 if options.scale_cost == "mean" else _mean_size(given, units, a, b)
            scaled[0] = total_cost([scaled[0], task.prior.scaled(size).to(device, dtype)])
        a, b = a.to(device, dtype), b.to(device, dtype)
        held = (a if options.tau_a == 1 else None, b if options.tau_b == 1 else None)
        linear, first, second = scaled
        objective = Objective(linear, None if first is None or second is None else (first, second), alpha, held)
        stream_to = options.device if streamed else None
        transport = Transport(objective, (a, b), options.penalties, options.epsilon, task.start, stream_to)
        total = 1.0 if math.isclose(total, 1, rel_tol=1e-12) else total
        return cls(transport, (units[0], units[1], units[2]), total, max(part.error for part in used))

    def users_cost(self, terms: Tensor) -> float:
        """Return the transport cost in the user's units, given the scaled objective's terms."""
        (_, linear, first, second, cross) = terms.tolist()
        (unit, first_unit, second_unit) = self.units
        energy = first * first_unit**2 + second * second_unit**2 - 2 * cross * first_unit * second_unit
        alpha = self.transport.objective.alpha
        return (1 - alpha) * linear * unit * self.total + alpha * energy * self.total**2


def _mean_size(costs: list[Cost | None], units: list[float], a: Tensor, b: Tensor) -> float:
    """Return the mean of the scaled linear cost, or the like for the quadratic term if that would drown a prior."""
    linear, first, second = (
        0.0 if cost is None else cost_unit(cost, *weights, "mean") / unit
        for cost, unit, weights in zip(costs, units, [(a, b), (a, a), (b, b)], strict=True)
    )
    return max(linear, first**2, second**2)


def _is_streamed(costs: list[Cost | None], task: Task, options: Options) -> bool:
    """Whether the cells pass through the device in blocks. Only the default solver can do that."""
    cost, first, second = costs
    plain = task.prior is None and not options.refine and not isinstance(options.rank, tuple)
    if not (plain and isinstance(options.solver, Auto)):
        return False
    if first is not None and second is not None:
        # FGW is better on cells in memory, so it stays lazy only if they do not fit.
        lazy = [part for part in costs if isinstance(part, LazyCost)]
        rank = options.ranks((first.shape[0], second.shape[0]))[0]
        needed = sum(4 * sum(part.shape) * (part.left.width + rank) for part in lazy)
        return bool(lazy) and needed > budget() and can_linearise(cost, (first, second))
    if not isinstance(cost, FactoredCost | LazyCost):
        return False
    if isinstance(cost, LazyCost):
        return True
    needed = 4 * sum(cost.shape) * (cost.left.shape[1] + 2 * options.ranks(cost.shape)[0])
    return options.device.type != "cpu" and cost.left.is_cpu and needed > device_budget(options.device)


def _shape(cost: Cost | None, quadratic: tuple[Cost, Cost] | None) -> tuple[int, int]:
    if quadratic is not None and (not isinstance(quadratic, tuple | list) or len(quadratic) != 2):
        raise TypeError("`quadratic` must be two costs: one among the sources and one among the targets.")
    for part in [*([] if cost is None else [cost]), *(quadratic or [])]:
        require_cost(part)
    if quadratic is None:
        if cost is None:
            raise TypeError("Give a `cost`, `quadratic` costs, or both.")
        return cost.shape
    shapes = [part.shape for part in quadratic]
    if any(rows != columns for rows, columns in shapes):
        raise ValueError(f"The `quadratic` costs must be square, but have shapes {shapes[0]} and {shapes[1]}.")
    shape = shapes[0][0], shapes[1][0]
    if cost is not None and cost.shape != shape:
        raise ValueError(f"`cost` has shape {cost.shape}, but the `quadratic` costs are for {shape}.")
    return shape


def _alpha(alpha: float | None, cost: Cost | None, quadratic: tuple[Cost, Cost] | None) -> float:
    if cost is not None and quadratic is not None:
        return 0.5 if alpha is None else alpha
    only = float(cost is None)
    if alpha not in (None, only):
        raise ValueError(f"alpha={alpha} needs {'a linear cost' if cost is None else '`quadratic` costs'} too.")
    return only
