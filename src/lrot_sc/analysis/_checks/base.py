"""What a check is given, and what it returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

from lrot_sc.methods import Method
from lrot_sc.storage._results import Results


class Check(NamedTuple):
    """One row of `problem.check()`."""

    check: str  # as in "signal: held-out genes are predicted (2 -> 4)"
    value: float
    null: float  # the value with the link broken, or the limit that the value is held against
    passed: bool
    advice: str  # what a failure means and what to try; it is shown only if the check fails


@dataclass(frozen=True)
class Case:
    """A solved problem."""

    results: Results[Any]
    data: Any  # the `Data` that were solved
    method: Method  # filled in
    device: torch.device
