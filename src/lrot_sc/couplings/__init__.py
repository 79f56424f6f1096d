"""Transport plans, behind one interface."""

from lrot_sc.couplings._base import Coupling
from lrot_sc.couplings._chain import chain
from lrot_sc.couplings._diagnostics import Diagnostics
from lrot_sc.couplings._lazy import LazyCoupling
from lrot_sc.couplings._low_rank import LowRankCoupling

__all__ = ["Coupling", "Diagnostics", "LazyCoupling", "LowRankCoupling", "chain"]
