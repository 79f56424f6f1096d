"""The checks of treatments."""

from collections.abc import Iterator

import numpy as np

from lrot_sc.analysis._checks.base import Case, Check
from lrot_sc.analysis._checks.common import coverage, groups_differ, some_cells


def quick(case: Case) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    data = case.data
    points, groups = some_cells(case, data.codes, max(4000 // len(data.groups.labels), 30))
    advice = "No condition stands out in the features. A few genes may still change: see `differential_genes`."
    yield from groups_differ(points, groups, "conditions", advice)
    yield from coverage(case, 0.5, "If the treatment did not kill them, check that the groups share their features.")
    if data.batches is not None:
        used = data.codes >= 0
        samples = np.unique(np.c_[data.codes[used], data.batches[used, 0]], axis=0)
        counts = np.bincount(samples[:, 0].astype(int))
        advice = (
            f"{data.groups.labels[counts.argmin()]!r} has one donor, so its effect and that donor's cannot be told "
            "apart. Its tests cover only the drawing of cells."
        )
        yield Check("design: every condition has this many donors", counts.min(), 1, counts.min() > 1, advice)
