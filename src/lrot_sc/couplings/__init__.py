"""Transport plans, behind one interface."""

from lrot_sc.couplings._chain import chain
from lrot_sc.couplings._coupling import Coupling
from lrot_sc.couplings._diagnostics import Diagnostics
from lrot_sc.couplings._low_rank import LazyCoupling, LowRankCoupling

__all__ = ["Coupling", "Diagnostics", "LazyCoupling", "LowRankCoupling", "chain"]
