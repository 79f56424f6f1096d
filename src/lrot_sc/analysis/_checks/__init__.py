"""Is there anything here? Each check sets a statistic beside what it would be with the link broken.

One file for each kind of problem. Its `quick` checks run in every `solve`, on a sample. Its `thorough` ones solve
again, and run when the user asks.
"""

from collections.abc import Iterator

from lrot_sc.analysis._checks import courses, domains, mixtures, modalities, samples, sections, solver, treatments
from lrot_sc.analysis._checks.base import Case, Check

_MODULES = {
    "TemporalProblem": [courses],
    "LineageProblem": [courses],
    "SpatioTemporalProblem": [sections],
    "SpatialAlignmentProblem": [sections],
    "MappingProblem": [mixtures],
    "TranslationProblem": [mixtures, modalities],
    "GraphPartitionProblem": [domains],
    "IntegrationProblem": [samples],
    "PerturbationProblem": [treatments],
}


def quick_checks(case: Case) -> Iterator[Check]:
    """Yield the checks that cost a small part of a solve."""
    for module in (*_MODULES[case.results.record.problem], solver):
        yield from module.quick(case)


def thorough_checks(case: Case) -> Iterator[Check]:
    """Yield the others."""
    for module in _MODULES[case.results.record.problem]:
        yield from module.thorough(case)
