"""The arguments of `solve` that mean the same for every solver and every problem, checked in one place."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
import torch

from lrot_sc._core.checks import check_choice, check_flag, check_integer, check_number
from lrot_sc._core.devices import resolve_device
from lrot_sc.couplings import Coupling
from lrot_sc.solvers._auto.solver import Auto
from lrot_sc.solvers._frlc import FRLC
from lrot_sc.solvers._lot import LOT
from lrot_sc.solvers._mm import MM
from lrot_sc.solvers._sinkhorn import Sinkhorn
from lrot_sc.solvers._solver import Solver

Rank: TypeAlias = Literal["auto"] | int | tuple[int, int]
Scale: TypeAlias = Literal["mean", "max"] | float | None

SOLVERS: dict[str, type[Solver]] = {solver._name: solver for solver in (Auto, LOT, FRLC, Sinkhorn, MM)}
_AUTO_RANK = 100
_AUTO_RANK_TO_REFINE = 30  # a refined plan hardly depends on it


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
    extra: dict[str, Any] = field(default_factory=dict)  # arguments of one problem class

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
        if isinstance(rank, tuple | list) and len(rank) == 2:
            rank = check_integer("rank", rank[0], at_least=1), check_integer("rank", rank[1], at_least=1)
        elif isinstance(rank, str):
            check_choice("rank", rank, ["auto"])
        else:
            rank = check_integer("rank", rank, at_least=1)
        if isinstance(scale_cost, str | None):
            check_choice("scale_cost", scale_cost, ["mean", "max", None])
        else:
            scale_cost = check_number("scale_cost", scale_cost, above=0)
        if not isinstance(solver, Solver):
            check_choice("solver", solver, SOLVERS)
            solver = SOLVERS[solver]()  # type: ignore[call-arg]
        return cls(
            rank=rank,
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
    def penalties(self) -> tuple[float, float]:
        """The weights of the marginals' KL penalties; infinite for a marginal that is held."""
        first, second = (tau / (1 - tau) if tau < 1 else math.inf for tau in (self.tau_a, self.tau_b))
        return first, second

    def describe(self) -> dict[str, Any]:
        """Return what decides the plan, in the form that JSON gives back."""
        values = {**vars(self), "solver": {"name": self.solver._name, **vars(self.solver)}}
        del values["device"]
        return json.loads(json.dumps(values, default=_describe))

    @classmethod
    def restored(cls, description: dict[str, Any]) -> Options:
        """Invert `describe`. A plan that was given as a start is not kept, so the solver's default start is used."""
        values = {name: value for name, value in description.items() if name != "extra"}
        solver = {name: value for name, value in values["solver"].items() if name != "init" or isinstance(value, str)}
        values["solver"] = SOLVERS[solver.pop("name")](**solver)
        return cls.checked(**values)

    def ranks(self, sizes: tuple[int, int]) -> tuple[int, int]:
        """Return the numbers of latent states, lowered to what sides of these sizes can fill."""
        if isinstance(self.rank, tuple):
            return min(self.rank[0], sizes[0]), min(self.rank[1], sizes[1])
        rank = min((_AUTO_RANK_TO_REFINE if self.refine else _AUTO_RANK) if self.rank == "auto" else self.rank, *sizes)
        return rank, rank


def _describe(value: Any) -> Any:
    """Return a numpy number as a Python one, and a given start as a number that tells it from other plans."""
    if isinstance(value, Coupling):
        return float(np.cos(np.arange(value.shape[0])) @ value.pull(np.sin(np.arange(value.shape[1]))))
    return value.item()
