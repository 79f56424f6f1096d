"""Costs between sources and targets, as operators."""

from lrot_sc.costs._base import Cost
from lrot_sc.costs._dense import dense
from lrot_sc.costs._factored import factored
from lrot_sc.costs._points import cosine, sqeuclidean

__all__ = ["Cost", "cosine", "dense", "factored", "sqeuclidean"]
