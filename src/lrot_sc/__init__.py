"""Fast low-rank optimal transport for single-cell and spatial data."""

from importlib.metadata import version

from lrot_sc import analysis, costs, couplings, datasets, methods, pl, solvers
from lrot_sc._core.settings import settings
from lrot_sc._core.warnings import (
    AmbiguousMatchWarning,
    ConvergenceWarning,
    FailedCheckWarning,
    UninformativePlanWarning,
)
from lrot_sc.couplings import Coupling
from lrot_sc.problems import (
    GraphPartitionProblem,
    IntegrationProblem,
    LineageProblem,
    MappingProblem,
    PerturbationProblem,
    SpatialAlignmentProblem,
    SpatioTemporalProblem,
    TemporalProblem,
    TranslationProblem,
)
from lrot_sc.solvers._solve import solve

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
