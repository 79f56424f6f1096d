"""The checks of treatments."""

from collections.abc import Iterator

import numpy as np

from lrot_sc._core.arrays import Array, to_host
from lrot_sc.analysis._checks.base import Case, Check
from lrot_sc.analysis._checks.common import centred, coverage, groups_differ, some_rows
from lrot_sc.analysis._statistics.design import Design
from lrot_sc.analysis._statistics.tests import length_test
from lrot_sc.numerics.kmeans import fit_centres, nearest_centre

# The check of the signal compares cells within this many clusters.
_CLUSTERS = 10


def quick(case: Case) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    data = case.data
    advice = "No condition stands out in the features. A few genes may still change: see `differential_genes`."
    if p_values := _between_donors(case):
        least = min(min(p_values) * len(p_values), 1)
        yield Check(
            "signal: a condition differs more than its donors do, at this p-value", least, 0.05, least < 0.05, advice
        )
    else:
        rows = some_rows(data.codes, max(4000 // len(data.groups.labels), 30))
        yield from groups_differ(centred(case, data.compared_features[rows]), data.codes[rows], "conditions", advice)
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


def _between_donors(case: Case) -> list[float]:
    """Return two p-values for each condition, or none if one of them has too few donors.

    One is for the samples' means. The other is for their means within clusters, which the donors' compositions do not
    blur.
    """
    data = case.data
    if data.batches is None:
        return []
    n_donors = int(data.batches.max()) + 1
    samples = np.where(data.codes >= 0, data.codes * n_donors + data.batches[:, 0].astype(int), -1)
    chosen = some_rows(samples, max(10_000 // len(np.unique(samples)), 30))
    points, samples = centred(case, data.compared_features[chosen]), samples[chosen]
    covariates = np.column_stack(
        [np.zeros((len(chosen), 0)), *(own[chosen] for own in (data.covariates, data.depths) if own is not None)]
    )
    centres = fit_centres(points, points.new_ones(len(points)), min(_CLUSTERS, len(points)), np.random.default_rng(0))
    both: list[Array] = [to_host(points), to_host(points - centres[nearest_centre(points, centres)])]
    conditions, donors = np.divmod(samples, n_donors)
    p_values = []
    for condition in range(1, len(data.groups.labels)):
        rows = np.flatnonzero((conditions == 0) | (conditions == condition))
        design = Design.of(donors[rows], conditions[rows] > 0, covariates[rows], has_donors=True)
        weights = design.balanced(np.ones(len(rows)))
        if (contrast := design.contrast(design.sizes(weights))) is None:
            return []
        p_values += [float(length_test(contrast, design.means(weights, own[rows]), 0.95).p_value) for own in both]
    return p_values
