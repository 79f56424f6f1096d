"""Plots of what a problem stored. Each takes ``ax=`` and returns the axes it drew on."""

from lrot_sc.pl._cells import growth, pull, push
from lrot_sc.pl._cluster_graph import cluster_graph
from lrot_sc.pl._convergence import convergence
from lrot_sc.pl._curves import gene_trends, regularization_path, tuning
from lrot_sc.pl._latent import latent_map
from lrot_sc.pl._merge_tree import evidence, merge_tree
from lrot_sc.pl._proportions import proportions
from lrot_sc.pl._samples import composition, distance_map, integration
from lrot_sc.pl._sankey import sankey
from lrot_sc.pl._sections import alignment, confidence, matches, stack
from lrot_sc.pl._transition import cell_transition
from lrot_sc.pl._treatments import distances, dose_responses, responses, volcano

__all__ = [
    "alignment",
    "cell_transition",
    "cluster_graph",
    "composition",
    "confidence",
    "convergence",
    "distance_map",
    "distances",
    "dose_responses",
    "evidence",
    "gene_trends",
    "growth",
    "integration",
    "latent_map",
    "matches",
    "merge_tree",
    "proportions",
    "pull",
    "push",
    "regularization_path",
    "responses",
    "sankey",
    "stack",
    "tuning",
    "volcano",
]
