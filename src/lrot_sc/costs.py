"""Costs between sources and targets, as operators."""

from lrot_sc.ot.cost import Cost, dense
from lrot_sc.ot.factored_costs import cosine, factored, sqeuclidean
from lrot_sc.ot.graph_costs import graph, heat_kernel
from lrot_sc.ot.metric_costs import euclidean, geodesic, metric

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
