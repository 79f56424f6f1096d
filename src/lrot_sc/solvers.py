"""The algorithms. Pass one of these classes' instances as ``solver=`` to set its options."""

from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.frlc import FRLC
from lrot_sc.ot.lot import LOT
from lrot_sc.ot.mm import MM
from lrot_sc.ot.path import RegularizationPath, regularization_path
from lrot_sc.ot.sinkhorn import Sinkhorn
from lrot_sc.ot.solver import Solver

__all__ = ["FRLC", "LOT", "MM", "Auto", "RegularizationPath", "Sinkhorn", "Solver", "regularization_path"]
