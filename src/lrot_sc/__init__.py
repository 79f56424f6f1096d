"""Fast low-rank optimal transport for single-cell and spatial data."""

from importlib.metadata import version

from lrot_sc import analysis, costs, couplings, datasets, methods, pl, solvers
from lrot_sc._utils.settings import settings
from lrot_sc._utils.validation import (
    AmbiguousMatchWarning,
    ConvergenceWarning,
    FailedCheckWarning,
    UninformativePlanWarning,
)
from lrot_sc.base.transport_problem import TransportProblem
from lrot_sc.mapping.problem import MappingProblem, TranslationProblem
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.solve import solve
from lrot_sc.partition.problem import GraphPartitionProblem
from lrot_sc.samples.integration_problem import IntegrationProblem
from lrot_sc.samples.treatment_problem import PerturbationProblem
from lrot_sc.space.problem import SpatialAlignmentProblem, SpatioTemporalProblem
from lrot_sc.time.problem import LineageProblem, TemporalProblem

__version__ = version("lrot-sc")

__all__ = [
    "AmbiguousMatchWarning",
    "ConvergenceWarning",
    "Coupling",
    "FailedCheckWarning",
    "GraphPartitionProblem",
    "IntegrationProblem",
    "LineageProblem",
    "MappingProblem",
    "PerturbationProblem",
    "SpatialAlignmentProblem",
    "SpatioTemporalProblem",
    "TemporalProblem",
    "TranslationProblem",
    "TransportProblem",
    "UninformativePlanWarning",
    "analysis",
    "costs",
    "couplings",
    "datasets",
    "methods",
    "pl",
    "settings",
    "solve",
    "solvers",
]
