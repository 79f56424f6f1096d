"""The checks of an integration."""

from collections.abc import Iterator

import numpy as np
import torch

from lrot_sc.analysis._checks.base import Case, Check
from lrot_sc.analysis._checks.common import shared_structure, some_cells
from lrot_sc.analysis._samples import exclusive_states


def quick(case: Case) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    masses = case.results.details((0, 1))["masses"]
    if len(masses) == 1:
        return
    largest = np.argsort(-masses.sum(1), kind="stable")[:6]
    samples = case.data.samples
    points, groups = some_cells(case, np.where(np.isin(samples, largest), samples, -1), 300)
    pairs = [
        (points[torch.from_numpy(groups == own)], points[torch.from_numpy(groups != own)][:300]) for own in largest
    ]
    advice = "The samples have no cell types in common that the features show. Check that they share their genes."
    yield from shared_structure(pairs, "samples", advice)

    alone = float((masses * exclusive_states(masses)).sum() / masses.sum())
    advice = "Most cells are of populations that only their own sample has, so its shift is a guess. See `unmatched()`."
    yield Check("coverage: few cells are in states of one sample alone", alone, 0.5, alone <= 0.5, advice)
