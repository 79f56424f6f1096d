"""The checks of an integration and of treatments."""

from collections.abc import Iterator

import numpy as np
import torch

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.kmeans import fit_centres, nearest_centre
from lrot_sc._utils.sizes import LEAST_CELLS
from lrot_sc.base.checks import (
    Case,
    Check,
    centred,
    concordance,
    coverage,
    groups_differ,
    most_of,
    reseeded,
    shared_structure,
    some_cells,
    some_rows,
)
from lrot_sc.base.design import Design, length_test
from lrot_sc.base.method import run
from lrot_sc.ot.shared_states.model import SampleModel, corrected
from lrot_sc.samples.integration import exclusive_states, solved_model


def integration_checks(case: Case) -> Iterator[Check]:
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


def embedding_stability(case: Case) -> Iterator[Check]:
    """Compare the embedding with that of another seed on a part of the cells."""
    model, data = solved_model(case.results)
    if len(data.codes) < LEAST_CELLS:
        return
    # Every sample must keep a cell.
    part = data.restricted(np.union1d(most_of(len(data.codes)), np.unique(data.samples, return_index=True)[1]))
    again = SampleModel.from_arrays(run(reseeded(case), part, (0, 1), case.device).solved.details, case.device)
    first, second = (np.asarray(corrected(own, part.features, part.samples)) for own in (model, again))
    score = concordance(first, second, np.ones(len(first)))
    advice = "The samples' shifts depend on chance. Pool the small samples, or lower `n_states`."
    yield Check("stability: another seed and subsample give the same embedding", score, 0.9, score > 0.9, advice)


# The check of the signal compares cells within this many clusters.
_CLUSTERS = 10


def treatment_checks(case: Case) -> Iterator[Check]:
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
