"""The checks of an integration and of treatments."""

from collections.abc import Iterator

import numpy as np
import torch

from lrot_sc._utils.arrays import Array, to_host
from lrot_sc._utils.kmeans import fit_centres, nearest_centre
from lrot_sc._utils.sizes import MIN_CELLS
from lrot_sc.base.checks import (
    MOST_UNMATCHED,
    Check,
    SolvedProblem,
    above,
    at_most,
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

# The check of an integration's signal compares this many of the largest samples, each by this many cells.
_MOST_SAMPLES, _CELLS_PER_SAMPLE = 6, 300
# The check of a treatment's signal shares out this many cells among the conditions, or among the donors' samples.
_CELLS_OF_CONDITIONS, _CELLS_OF_DONORS = 4000, 10_000
# However many conditions or samples there are, each gets at least this many cells.
_LEAST_CELLS_PER_GROUP = 30
# Donors are also compared within this many clusters.
_N_CLUSTERS = 10
_SIGNIFICANCE = 0.05
# Two embeddings are the same if their concordance correlation is above this.
_LEAST_CONCORDANCE = 0.9


def integration_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    masses = case.results.details((0, 1))["masses"]
    if len(masses) == 1:
        return
    largest = np.argsort(-masses.sum(1), kind="stable")[:_MOST_SAMPLES]
    samples = case.data.samples
    points, groups = some_cells(case, np.where(np.isin(samples, largest), samples, -1), _CELLS_PER_SAMPLE)
    pairs = [
        (points[torch.from_numpy(groups == sample)], points[torch.from_numpy(groups != sample)][:_CELLS_PER_SAMPLE])
        for sample in largest
    ]
    advice = "The samples have no cell types in common that the features show. Check that they share their genes."
    yield from shared_structure(pairs, "samples", advice)

    exclusive = float((masses * exclusive_states(masses)).sum() / masses.sum())
    advice = (
        "Most cells are of populations that only one sample has, so their batch effect is not known. See `unmatched`."
    )
    question = "Are most cells of populations that several samples have? The value is the share that are not."
    yield at_most("coverage: shared populations", question, exclusive, MOST_UNMATCHED, advice)


def embedding_stability(case: SolvedProblem) -> Iterator[Check]:
    """Compare the embedding with that of another seed on a part of the cells."""
    model, data = solved_model(case.results)
    if len(data.codes) < MIN_CELLS:
        return
    # Every sample must keep a cell.
    part = data.restricted(np.union1d(most_of(len(data.codes)), np.unique(data.samples, return_index=True)[1]))
    again = SampleModel.from_arrays(run(reseeded(case), part, (0, 1), case.device).solved.details, case.device)
    first, second = (np.asarray(corrected(fitted, part.features, part.samples)) for fitted in (model, again))
    score = concordance(first, second, np.ones(len(first)))
    advice = "The batch correction depends on chance. Pool the small samples, or lower `n_states`."
    question = "Do another seed and a subsample give the same embedding? The value is their correlation."
    yield above("stability: embedding", question, score, _LEAST_CONCORDANCE, advice)


def treatment_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    data = case.data
    advice = "No condition stands out in the features. A few genes may still change: see `differential_genes`."
    if p_values := _p_values_between_donors(case):
        bonferroni = min(min(p_values) * len(p_values), 1)
        question = "Does any condition differ from the control, across donors? The value is an adjusted p-value."
        yield at_most("signal: conditions differ", question, bonferroni, _SIGNIFICANCE, advice)
    else:
        rows = some_rows(data.codes, max(_CELLS_OF_CONDITIONS // len(data.groups.labels), _LEAST_CELLS_PER_GROUP))
        yield from groups_differ(centred(case, data.compared_features[rows]), data.codes[rows], "conditions", advice)
    advice = "If the treatment did not kill them, check that the groups share their features."
    yield from coverage(case, advice)
    if data.batches is not None:
        used = data.codes >= 0
        samples = np.unique(np.c_[data.codes[used], data.batches[used, 0]], axis=0)
        counts = np.bincount(samples[:, 0].astype(int))
        advice = (
            f"{data.groups.labels[counts.argmin()]!r} has one donor, so its effect and that donor's cannot be told "
            "apart. Its tests treat cells as the replicates, and say nothing about other donors."
        )
        yield above("design: donors", "Does every condition have more than one donor?", counts.min(), 1, advice)


def _p_values_between_donors(case: SolvedProblem) -> list[float]:
    """Return two p-values for each condition, or none if one of them has too few donors.

    One is for the samples' means. The other is for their means within clusters, which do not depend on the donors'
    compositions.
    """
    data = case.data
    if data.batches is None:
        return []
    n_donors = int(data.batches.max()) + 1
    samples = np.where(data.codes >= 0, data.codes * n_donors + data.batches[:, 0].astype(int), -1)
    chosen = some_rows(samples, max(_CELLS_OF_DONORS // len(np.unique(samples)), _LEAST_CELLS_PER_GROUP))
    points, samples = centred(case, data.compared_features[chosen]), samples[chosen]
    covariates = np.column_stack(
        [
            np.zeros((len(chosen), 0)),
            *(values[chosen] for values in (data.covariates, data.depths) if values is not None),
        ]
    )
    centres = fit_centres(points, points.new_ones(len(points)), min(_N_CLUSTERS, len(points)), np.random.default_rng(0))
    versions: list[Array] = [to_host(points), to_host(points - centres[nearest_centre(points, centres)])]
    conditions, donors = np.divmod(samples, n_donors)
    p_values = []
    for condition in range(1, len(data.groups.labels)):
        rows = np.flatnonzero((conditions == 0) | (conditions == condition))
        design = Design.of(donors[rows], conditions[rows] > 0, covariates[rows], has_donors=True)
        weights = design.balanced(np.ones(len(rows)))
        if (contrast := design.contrast(design.sizes(weights))) is None:
            return []
        p_values += [
            float(length_test(contrast, design.means(weights, values[rows]), 1 - _SIGNIFICANCE).p_value)
            for values in versions
        ]
    return p_values
