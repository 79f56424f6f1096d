"""Runs the checks, and keeps, shows and announces their outcome."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from lrot_sc._core.warnings import FailedCheckWarning, warn
from lrot_sc.analysis._checks.base import Check


def as_rows(checks: Iterable[Check]) -> list[list[Any]]:
    """Return checks as a record keeps them. Only one that failed has advice."""
    return [
        [name, float(value), float(null), bool(passed), "" if passed else advice]
        for name, value, null, passed, advice in checks
    ]


def as_table(rows: list[list[Any]]) -> pd.DataFrame:
    """Return what `problem.check()` shows."""
    return pd.DataFrame(rows, columns=list(Check._fields)).astype({"value": float, "null": float, "passed": bool})


def warn_of_failures(rows: list[list[Any]]) -> None:
    """Raise one warning for all checks that failed."""
    failed = [check for check in map(Check._make, rows) if not check.passed]
    if failed:
        lines = "".join(f"\n- {check.check}. {check.advice}" for check in failed[:5])
        warn(f"The result failed {len(failed)} of its {len(rows)} checks. See `check()`.{lines}", FailedCheckWarning)
