"""Simulated data with a known truth, and public data.

The loaders download their files once, into pooch's cache. They first look in the folder that the environment variable
``LROT_SC_DATA`` names.
"""

from lrot_sc.datasets._lineage import simulate_lineage
from lrot_sc.datasets._public import breast_cancer, dlpfc, emt, growth_genes, hematopoiesis, snare_seq
from lrot_sc.datasets._sections import simulate_sections
from lrot_sc.datasets._studies import cellbench, interferon
from lrot_sc.datasets._time_course import simulate_time_course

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
    "snare_seq",
]
