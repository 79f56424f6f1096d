"""Plots of what a problem stored. Each takes ``ax=`` and returns the axes it drew on."""

from lrot_sc.pl._convergence import convergence
from lrot_sc.pl._sections import alignment, confidence, matches, stack
from lrot_sc.pl._transition import cell_transition

__all__ = ["alignment", "cell_transition", "confidence", "convergence", "matches", "stack"]
