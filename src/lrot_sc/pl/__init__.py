"""Plots of what a problem stored. Each takes ``ax``, ``title``, ``figsize`` and ``save``, and returns its axes."""

from lrot_sc.pl._cells import growth, latent_map, pull, push
from lrot_sc.pl._courses import state_tree, velocity
from lrot_sc.pl._curves import convergence, gene_trends, regularization_path, tuning
from lrot_sc.pl._partitions import cluster_graph, evidence, merge_tree
from lrot_sc.pl._samples import composition, distance_map, distances, dose_responses, integration, responses, volcano
from lrot_sc.pl._sections import alignment, confidence, matches, proportions, stack
from lrot_sc.pl._transitions import cell_transition, sankey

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
    "state_tree",
    "tuning",
    "velocity",
    "volcano",
]
