"""Problem classes: they read an AnnData, solve its pairs and store the plans in it."""

from lrot_sc.problems._alignment import SpatialAlignmentProblem
from lrot_sc.problems._spatio_temporal import SpatioTemporalProblem
from lrot_sc.problems._temporal import TemporalProblem

__all__ = ["SpatialAlignmentProblem", "SpatioTemporalProblem", "TemporalProblem"]
