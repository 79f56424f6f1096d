"""The algorithms. Pass one of these classes' instances as ``solver=`` to set its options."""

from lrot_sc.solvers._auto.solver import Auto
from lrot_sc.solvers._solve import solve
from lrot_sc.solvers._solver import Solver

__all__ = ["Auto", "Solver", "solve"]
