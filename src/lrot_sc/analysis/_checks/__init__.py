"""Is there anything here? Each check sets a statistic beside what it would be with the link broken.

One file for each kind of problem. Its `quick` checks run in every `solve`, on a sample. Those of `stability` solve
again, and run when the user asks.
"""

from collections.abc import Callable, Iterator

from lrot_sc.analysis._checks import courses, domains, mixtures, samples, sections, solver, stability, treatments
from lrot_sc.analysis._checks.base import Case, Check

Checks = Callable[[Case], Iterator[Check]]

# For each class, the quick checks and the thorough ones.
_CHECKS: dict[str, tuple[Checks, Checks]] = {
    "TemporalProblem": (courses.quick, stability.of_plans),
    "LineageProblem": (courses.quick, stability.of_plans),
    "SpatioTemporalProblem": (sections.quick, stability.of_plans),
    "SpatialAlignmentProblem": (sections.quick, stability.of_plans),
    "MappingProblem": (mixtures.quick, stability.of_plans),
    "TranslationProblem": (mixtures.quick, stability.of_plans),
    "GraphPartitionProblem": (domains.quick, stability.of_partition),
    "IntegrationProblem": (samples.quick, stability.of_embedding),
    "PerturbationProblem": (treatments.quick, stability.of_plans),
}


def quick_checks(case: Case) -> Iterator[Check]:
    """Yield the checks that cost a small part of a solve."""
    yield from _CHECKS[case.results.record.problem][0](case)
    yield from solver.quick(case)


def thorough_checks(case: Case) -> Iterator[Check]:
    """Yield the checks that solve again."""
    return _CHECKS[case.results.record.problem][1](case)
