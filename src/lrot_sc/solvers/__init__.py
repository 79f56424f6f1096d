"""The algorithms. Pass one of these classes' instances as ``solver=`` to set its options."""

from lrot_sc.solvers._auto.solver import Auto
from lrot_sc.solvers._frlc import FRLC
from lrot_sc.solvers._lot import LOT
from lrot_sc.solvers._mm import MM
from lrot_sc.solvers._path import RegularizationPath, regularization_path
from lrot_sc.solvers._sinkhorn import Sinkhorn
from lrot_sc.solvers._solver import Solver

__all__ = ["FRLC", "LOT", "MM", "Auto", "RegularizationPath", "Sinkhorn", "Solver", "regularization_path"]
