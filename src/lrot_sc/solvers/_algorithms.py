"""The algorithms by name."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from lrot_sc.solvers._auto.solver import Auto, solve_auto
from lrot_sc.solvers._papers.frlc import FRLC, solve_frlc
from lrot_sc.solvers._papers.lot import LOT, solve_lot
from lrot_sc.solvers._papers.mm import MM, solve_mm
from lrot_sc.solvers._papers.sinkhorn import Sinkhorn, solve_sinkhorn
from lrot_sc.solvers._shared.solver import Solution, Solver


@dataclass(frozen=True)
class Algorithm:
    """`run` takes the options, the scaled problem, the two ranks and a random generator."""

    name: str
    options: type[Solver]
    run: Callable[..., Solution]
    dtype: torch.dtype | None = None  # None computes in the cost's own type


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
