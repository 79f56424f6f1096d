"""The checks of sections."""

from collections.abc import Iterator

from lrot_sc.analysis._checks.base import Case, Check


def quick(case: Case) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    yield from ()


def thorough(case: Case) -> Iterator[Check]:
    """Yield the checks that solve again."""
    yield from ()
