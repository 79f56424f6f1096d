"""The arguments of `solve` that mean the same for every solver and every problem, checked in one place."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import torch

from lrot_sc._core.checks import check_choice, check_flag, check_integer, check_number
from lrot_sc._core.devices import resolve_device
from lrot_sc.solvers._algorithms import ALGORITHMS, Algorithm, algorithm_of
from lrot_sc.solvers._shared.solver import Solver
from lrot_sc.solvers._shared.units import Scale

Rank: TypeAlias = Literal["auto"] | int | tuple[int, int]

# Chosen on the held-out times and the clones that the manual reports: higher ranks scored no better.
AUTO_RANK = 100
# A refined plan hardly depends on the rank of its start.
_AUTO_RANK_TO_REFINE = 30


@dataclass(frozen=True)
class Options:
    """See `lrot_sc.solve`."""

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
        """Return the numbers of latent states, lowered to what sides of these sizes can fill."""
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
