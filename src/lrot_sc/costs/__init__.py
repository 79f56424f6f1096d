"""Costs between sources and targets, as operators."""

from lrot_sc.costs._base import Cost
from lrot_sc.costs._dense import dense
from lrot_sc.costs._factored import factored
from lrot_sc.costs._geodesic import geodesic
from lrot_sc.costs._graph import graph, heat_kernel
from lrot_sc.costs._metric import euclidean, metric
from lrot_sc.costs._points import cosine, sqeuclidean

__all__ = [
    "Cost",
    "cosine",
    "dense",
    "euclidean",
    "factored",
    "geodesic",
    "graph",
    "heat_kernel",
    "metric",
    "sqeuclidean",
]
