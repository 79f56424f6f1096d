"""Problem classes: they read an AnnData, solve its pairs and store the plans in it."""

from lrot_sc.problems._alignment import SpatialAlignmentProblem
from lrot_sc.problems._graph import GraphPartitionProblem
from lrot_sc.problems._integration import IntegrationProblem
from lrot_sc.problems._lineage import LineageProblem
from lrot_sc.problems._mapping import MappingProblem
from lrot_sc.problems._perturbation import PerturbationProblem
from lrot_sc.problems._spatio_temporal import SpatioTemporalProblem
from lrot_sc.problems._temporal import TemporalProblem
from lrot_sc.problems._translation import TranslationProblem

__all__ = [
    "GraphPartitionProblem",
    "IntegrationProblem",
    "LineageProblem",
    "MappingProblem",
    "PerturbationProblem",
    "SpatialAlignmentProblem",
    "SpatioTemporalProblem",
    "TemporalProblem",
    "TranslationProblem",
]
