"""Problem classes: they read an AnnData, solve its pairs and store the plans in it."""

from lrot_sc.problems._temporal import TemporalProblem

__all__ = ["TemporalProblem"]
