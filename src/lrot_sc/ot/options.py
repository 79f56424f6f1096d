"""The arguments of `solve`: their checks, and the scaling of a problem's costs and weights."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import torch
from torch import Tensor

from lrot_sc._utils.arrays import ArrayLike
from lrot_sc._utils.devices import resolve_device, widest_float
from lrot_sc._utils.memory import budget, device_budget
from lrot_sc._utils.validation import check_choice, check_flag, check_integer, check_number
from lrot_sc.ot.auto.solver import Auto, can_linearise, solve_auto
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import FactoredCost, LazyCost
from lrot_sc.ot.factored_costs import total as total_cost
from lrot_sc.ot.frlc import FRLC, solve_frlc
from lrot_sc.ot.lot import LOT, solve_lot
from lrot_sc.ot.mm import MM, solve_mm
from lrot_sc.ot.objective import (
    Objective,
    OTProblem,
    Scale,
    Start,
    cost_unit,
    normalise_weights,
    read_weights,
    require_cost,
)
from lrot_sc.ot.sinkhorn import Sinkhorn, solve_sinkhorn
from lrot_sc.ot.solver import Solution, Solver

Rank: TypeAlias = Literal["auto"] | int | tuple[int, int]

# Chosen on the held-out times and the clones that the manual reports: higher ranks scored no better.
AUTO_RANK = 100
# A refined plan hardly depends on the rank of its start.
_AUTO_RANK_TO_REFINE = 30


@dataclass(frozen=True)
class Algorithm:
    """A solver's name, options and function. `run` takes the options, the problem, the two ranks and a generator."""

    name: str
    options: type[Solver]
    run: Callable[..., Solution]
    dtype: torch.dtype | None = None  # None computes in the cost's type


ALGORITHMS = {
    algorithm.name: algorithm
    for algorithm in (
        Algorithm("auto", Auto, solve_auto, torch.float32),
        Algorithm("lot", LOT, solve_lot),
        Algorithm("frlc", FRLC, solve_frlc),
        Algorithm("sinkhorn", Sinkhorn, solve_sinkhorn),
        Algorithm("mm", MM, solve_mm),
    )
}


def algorithm_of(solver: Solver) -> Algorithm:
    """Return the algorithm that takes these options."""
    for algorithm in ALGORITHMS.values():
        if isinstance(solver, algorithm.options):
            return algorithm
    raise TypeError(f"`solver` must be one of {', '.join(map(repr, ALGORITHMS))}, or its options, not {solver!r}.")


@dataclass(frozen=True)
class Options:
    """The checked options of :func:`lrot_sc.solve`, which documents them."""

    rank: Rank
    alpha: float | None
    tau_a: float
    tau_b: float
    epsilon: float
    scale_cost: Scale
    solver: Solver
    refine: bool
    device: torch.device
    seed: int

    @classmethod
    def checked(
        cls,
        *,
        rank: Rank = "auto",
        alpha: float | None = None,
        tau_a: float = 1.0,
        tau_b: float = 1.0,
        epsilon: float = 0.0,
        scale_cost: Scale = "mean",
        solver: str | Solver = "auto",
        refine: bool = False,
        device: str | torch.device = "auto",
        seed: int = 0,
    ) -> Options:
        """Check the user's values and bring them to one form."""
        if isinstance(scale_cost, str | None):
            check_choice("scale_cost", scale_cost, ["mean", "max", None])
        else:
            scale_cost = check_number("scale_cost", scale_cost, above=0)
        if not isinstance(solver, Solver):
            check_choice("solver", solver, ALGORITHMS)
            solver = ALGORITHMS[solver].options()  # type: ignore[call-arg]
        return cls(
            rank=checked_rank(rank),
            alpha=None if alpha is None else check_number("alpha", alpha, at_least=0, at_most=1),
            tau_a=check_number("tau_a", tau_a, above=0, at_most=1),
            tau_b=check_number("tau_b", tau_b, above=0, at_most=1),
            epsilon=check_number("epsilon", epsilon, at_least=0),
            scale_cost=scale_cost,
            solver=solver,
            refine=check_flag("refine", refine),
            device=resolve_device(device),
            seed=check_integer("seed", seed, at_least=0),
        )

    @property
    def algorithm(self) -> Algorithm:
        """The algorithm that `solver` holds the options of."""
        return algorithm_of(self.solver)

    @property
    def penalties(self) -> tuple[float, float]:
        """The weights of the marginals' KL penalties; infinite for a marginal that is held."""
        first, second = (tau / (1 - tau) if tau < 1 else math.inf for tau in (self.tau_a, self.tau_b))
        return first, second

    def ranks(self, sizes: tuple[int, int]) -> tuple[int, int]:
        """Return the numbers of latent states, which cannot exceed the sizes of the two sides."""
        if isinstance(self.rank, tuple):
            return min(self.rank[0], sizes[0]), min(self.rank[1], sizes[1])
        automatic = _AUTO_RANK_TO_REFINE if self.refine else AUTO_RANK
        rank = min(automatic if self.rank == "auto" else self.rank, *sizes)
        return rank, rank


def checked_rank(rank: Rank) -> Rank:
    """Return "auto", a positive integer or a tuple of two."""
    if isinstance(rank, tuple | list) and len(rank) == 2:
        return check_integer("rank", rank[0], at_least=1), check_integer("rank", rank[1], at_least=1)
    if isinstance(rank, str):
        check_choice("rank", rank, ["auto"])
        return rank
    return check_integer("rank", rank, at_least=1)


@dataclass(frozen=True)
class Task:
    """A problem in the user's units, unchecked."""

    cost: Cost | None
    quadratic: tuple[Cost, Cost] | None = None
    a: ArrayLike | None = None
    b: ArrayLike | None = None
    same_units: bool = False  # whether the quadratic costs are in the same unit, and must be scaled alike
    start: Start = None
    prior: Cost | None = None  # added to the linear cost; in mean costs, whatever `scale_cost` is


@dataclass(frozen=True)
class ScaledProblem:
    """An `OTProblem`, with what its costs and weights were divided by."""

    problem: OTProblem
    units: tuple[float, float, float]  # of the linear cost, and of the two quadratic ones
    total: float
    cost_error: float

    @classmethod
    def of(cls, task: Task, options: Options) -> ScaledProblem:
        """Check and scale a problem, and move it to its device."""
        cost, quadratic = task.cost, task.quadratic
        shape = _checked_shape(cost, quadratic)
        alpha = _checked_alpha(options.alpha, cost, quadratic)
        a, b, total = normalise_weights(
            read_weights(task.a, shape[0], "a"), read_weights(task.b, shape[1], "b"), options.penalties
        )
        given = [cost if alpha < 1 else None, *(quadratic if quadratic and alpha > 0 else (None, None))]
        streamed = _is_streamed(given, task, options)
        given = [part if part is None or streamed else part.loaded() for part in given]
        used = [part for part in given if part is not None]
        has_float64 = any(part.like.dtype == torch.float64 for part in used)
        device = torch.device("cpu") if streamed else options.device
        dtype = options.algorithm.dtype or (widest_float(device) if has_float64 else torch.float32)
        units = [1.0] * 3
        scaled = given.copy()
        for slot, (part, weights) in enumerate(zip(given, [(a, b), (a, a), (b, b)], strict=True)):
            if part is not None:
                units[slot] = (
                    units[1] if task.same_units and slot == 2 else cost_unit(part, *weights, options.scale_cost)
                )
                scaled[slot] = part.scaled(1 / units[slot]).to(device, dtype)
        if task.prior is not None:
            if scaled[0] is None:
                raise ValueError("Penalties and clones are part of the linear term, which alpha=1 leaves out.")
            size = 1.0 if options.scale_cost == "mean" else _prior_unit(given, units, a, b)
            scaled[0] = total_cost([scaled[0], task.prior.scaled(size).to(device, dtype)])
        a, b = a.to(device, dtype), b.to(device, dtype)
        held = (a if options.tau_a == 1 else None, b if options.tau_b == 1 else None)
        linear, first, second = scaled
        objective = Objective(linear, None if first is None or second is None else (first, second), alpha, held)
        stream_to = options.device if streamed else None
        problem = OTProblem(objective, (a, b), options.penalties, options.epsilon, task.start, stream_to)
        total = 1.0 if math.isclose(total, 1, rel_tol=1e-12) else total
        return cls(problem, (units[0], units[1], units[2]), total, max(part.error for part in used))

    def unscaled_cost(self, terms: Tensor) -> float:
        """Return the transport cost in the user's units, given the scaled objective's terms."""
        (_, linear, first, second, cross) = terms.tolist()
        (unit, first_unit, second_unit) = self.units
        energy = first * first_unit**2 + second * second_unit**2 - 2 * cross * first_unit * second_unit
        alpha = self.problem.objective.alpha
        return (1 - alpha) * linear * unit * self.total + alpha * energy * self.total**2


def _prior_unit(costs: list[Cost | None], units: list[float], a: Tensor, b: Tensor) -> float:
    """Return the unit of a prior: the scaled linear cost's mean, or a quadratic cost's squared mean if that is more."""
    linear, first, second = (
        0.0 if cost is None else cost_unit(cost, *weights, "mean") / unit
        for cost, unit, weights in zip(costs, units, [(a, b), (a, a), (b, b)], strict=True)
    )
    return max(linear, first**2, second**2)


def _is_streamed(costs: list[Cost | None], task: Task, options: Options) -> bool:
    """Whether the cells pass through the device in blocks. Only the default solver can do that."""
    cost, first, second = costs
    needs_cells_in_memory = task.prior is not None or options.refine or isinstance(options.rank, tuple)
    if needs_cells_in_memory or not isinstance(options.solver, Auto):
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


def _checked_shape(cost: Cost | None, quadratic: tuple[Cost, Cost] | None) -> tuple[int, int]:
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


def _checked_alpha(alpha: float | None, cost: Cost | None, quadratic: tuple[Cost, Cost] | None) -> float:
    if cost is not None and quadratic is not None:
        return 0.5 if alpha is None else alpha
    implied = float(cost is None)
    if alpha not in (None, implied):
        raise ValueError(f"alpha={alpha} needs {'a linear cost' if cost is None else '`quadratic` costs'} too.")
    return implied
