"""Plots of what a problem stored. Each takes ``ax=`` and returns the axes it drew on."""

from lrot_sc.pl._convergence import convergence
from lrot_sc.pl._transition import cell_transition

__all__ = ["cell_transition", "convergence"]
