"""Transport plans, behind one interface."""

from lrot_sc.ot.coupling import Coupling, Diagnostics, LazyCoupling, LowRankCoupling, chain

__all__ = ["Coupling", "Diagnostics", "LazyCoupling", "LowRankCoupling", "chain"]
