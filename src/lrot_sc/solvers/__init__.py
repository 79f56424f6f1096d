"""The algorithms. Pass one of these classes' instances as ``solver=`` to set its options."""

from lrot_sc.solvers._auto.solver import Auto
from lrot_sc.solvers._papers.frlc import FRLC
from lrot_sc.solvers._papers.lot import LOT
from lrot_sc.solvers._papers.mm import MM
from lrot_sc.solvers._papers.path import RegularizationPath, regularization_path
from lrot_sc.solvers._papers.sinkhorn import Sinkhorn
from lrot_sc.solvers._shared.solver import Solver

__all__ = ["FRLC", "LOT", "MM", "Auto", "RegularizationPath", "Sinkhorn", "Solver", "regularization_path"]
