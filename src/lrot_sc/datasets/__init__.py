"""Simulated data with a known truth, and public data.

The loaders download their files once, into pooch's cache. They first look in the folder that the environment variable
``LROT_SC_DATA`` names.
"""

from lrot_sc.datasets._public import (
    breast_cancer,
    cellbench,
    dlpfc,
    emt,
    growth_genes,
    hematopoiesis,
    interferon,
    snare_seq,
)
from lrot_sc.datasets._simulated import simulate_lineage, simulate_sections, simulate_time_course
from lrot_sc.datasets._tree import simulate_tree

__all__ = [
    "breast_cancer",
    "cellbench",
    "dlpfc",
    "emt",
    "growth_genes",
    "hematopoiesis",
    "interferon",
    "simulate_lineage",
    "simulate_sections",
    "simulate_time_course",
    "simulate_tree",
    "snare_seq",
]
