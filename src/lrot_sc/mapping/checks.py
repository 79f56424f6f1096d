"""The checks of a problem between two objects."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from lrot_sc._utils.arrays import as_tensor, sampled_rows
from lrot_sc._utils.devices import CPU, on_host
from lrot_sc._utils.sizes import MIN_CELLS, PAIRED_CELLS, PROBED_CELLS
from lrot_sc.base.checks import Check, SolvedProblem, above, at_most, plan_stability
from lrot_sc.base.labels import is_novel
from lrot_sc.io.store import ChangedError
from lrot_sc.mapping.data import MappingArguments
from lrot_sc.mapping.deconvolution import ReferenceCells, Spots, gain_over_constant
from lrot_sc.mapping.geometry import NEAR_TIE, Geometry, Shape, scaled_rows, shape_correlation
from lrot_sc.mapping.matching import correlations
from lrot_sc.mapping.methods import GromovWasserstein, Mixture
from lrot_sc.mapping.proportions import read_counts
from lrot_sc.ot.options import Options

# The held-out genes' mean correlation must be this many standard errors above 0.
_SIGNIFICANCE = 3
# Unrelated tissues share some co-expression, through genes that all cells use. In six such pairs its correlation was at
# most 0.09, and in ten pairs of one tissue at least 0.22.
_UNRELATED_CORRELATION = 0.13
# A reference fails its purpose if more than this share of the targets is like none of its cells.
_MAX_UNKNOWN = 0.25
# Each modality is replaced by a cloud this many times. Each time costs one search for a matching.
_N_CLOUDS = 4
# The shares are checked on at most this many spots, and on no fewer than the second number.
_MAX_SPOTS, _MIN_SPOTS = 400, 10
# Normalising the counts, and undoing that, changes a cell's total by less than this share.
_ROUNDING = 1e-3


def mapping_checks(case: SolvedProblem) -> Iterator[Check]:
    """Yield the checks that every solve runs."""
    data, method = case.data, case.method
    has_enough_cells = min(data.sizes) >= MIN_CELLS
    if isinstance(method, GromovWasserstein) and method.alpha == 1 and has_enough_cells:
        with on_host():  # The problems are so small that a GPU would only wait.
            check = _shapes_agree(case, method)
        yield check
    if isinstance(method, GromovWasserstein) and method.alpha:
        score = float(case.results.stored((0, 1)).arrays["runner_up_score"][0])
        question = "Does one matching fit clearly best? The value is the next one's fit, as a share of the best one's."
        advice = "The shapes alone do not tell some clusters apart. Check with markers, or give shared features."
        yield at_most("signal: one best matching", question, score, NEAR_TIE, advice)
    if data.held is not None and has_enough_cells:
        yield from _shared_features_agree(case)
    if isinstance(data.arguments, MappingArguments):
        yield from _shares_beat_a_constant(case)


def _shapes_agree(case: SolvedProblem, method: GromovWasserstein) -> Check:
    """Hold the fit of the two shapes against the best fit of either with a cloud in place of the other.

    Any two shapes can be matched along their longest axes. So a cloud is Gaussian, with the mean and covariance of the
    modality that it replaces (the null of SigClust, Liu et al. 2008): it has those axes, but no clusters or branches.

    Passing does not show that the modalities are related. The matching sees only the distances within each, and two
    unrelated data sets with clusters of like sizes have like distances.
    """
    data, details = case.data, case.results.stored((0, 1)).arrays
    geometry = Geometry(method.cost, bool(details["normalized"][0]), int(details["n_neighbors"][0]))
    options = Options.checked(alpha=1.0, tau_a=method.tau_a, tau_b=method.tau_b, device=CPU)
    rng = np.random.default_rng(0)

    def shape_of(points: Tensor, weights: Tensor) -> Shape:
        return Shape.of(geometry.distances(points, 0, CPU, use_landmarks=True), weights, rng)

    real, clouds = [], []
    for side, given in enumerate(data.weights((0, 1))):
        masses = np.ones(data.sizes[side]) if given is None else given[:, 0]
        rows = np.flatnonzero(masses)
        rows = rows[sampled_rows(len(rows), PROBED_CELLS)]
        weights = torch.from_numpy(masses[rows] / masses[rows].sum()).float()
        points = scaled_rows(as_tensor(data.own_features(side)[rows], "features"), geometry.normalize).double()
        mean = weights.double() @ points
        root = torch.linalg.qr((points - mean) * weights.sqrt()[:, None]).R  # of the covariance
        draws = torch.from_numpy(rng.standard_normal((_N_CLOUDS, len(rows), len(root)))) @ root + mean
        real.append(shape_of(points, weights))
        clouds.append([shape_of(draw, torch.ones_like(weights)) for draw in draws])
    pairs = [(cloud, real[1]) for cloud in clouds[0]] + [(real[0], cloud) for cloud in clouds[1]]
    by_chance = max(shape_correlation(*pair, options) for pair in pairs)
    question = (
        "Do the modalities match better than either matches random cells without clusters? Unrelated data with "
        "similar clusters pass too. The value is the correlation of the distances between matched cells."
    )
    advice = "The modalities may be unrelated. Check that they hold the same cell types, or give shared features."
    return above("signal: shared shape", question, shape_correlation(real[0], real[1], options), by_chance, advice)


def _shared_features_agree(case: SolvedProblem) -> Iterator[Check]:
    data = case.data
    if isinstance(case.method, Mixture):
        score = float(case.results.stored((0, 1)).arrays["held_out_score"][0])
        chance = _SIGNIFICANCE / np.sqrt(min(data.sizes[1], PROBED_CELLS) * data.held.shape[1])
        question = "Does the matching predict genes that it did not use? The value is their mean correlation."
        advice = (
            "Unless the target holds only one kind of cell, check that both objects are of one tissue, and that their "
            "genes are named alike."
        )
        yield above("signal: held-out genes", question, score, chance, advice)

    samples = [data.rows(side)[sampled_rows(data.sizes[side], PAIRED_CELLS)] for side in (0, 1)]
    if data.arguments.joint_attr["attr"] != "obsm":
        # On each side, how the held-out genes vary along the principal components of the others.
        loadings = []
        for rows in samples:
            genes, components = (torch.from_numpy(values[rows]).to(case.device) for values in (data.held, data.trial))
            covariances = normalize(genes - genes.mean(0), dim=0).T @ (components - components.mean(0))
            loadings.append(covariances.reshape(-1, 1))
        agreement = float(correlations(*loadings)[0])
        question = (
            "Are the same genes expressed together in both objects, more than in unrelated tissues? The value is the "
            "correlation of the two patterns."
        )
        advice = "The two objects differ in which genes are expressed together. They may be of different tissues."
        yield above("signal: co-expression", question, agreement, _UNRELATED_CORRELATION, advice)

    # Half of each sample is enough to estimate a share.
    unknown = float(is_novel(*(data.matched[rows[::2]] for rows in samples)).mean())
    question = "Do most cells or spots resemble some cell of the reference? The value is the share that do not."
    advice = "The reference seems to lack some cell types. See `unknown` in `transfer_labels`, and find a fuller one."
    yield at_most("coverage: unknown cells", question, unknown, _MAX_UNKNOWN, advice)


def _shares_beat_a_constant(case: SolvedProblem) -> Iterator[Check]:
    """Deconvolve a sample of the largest section. No labels are known yet, so the reference's clusters stand in."""
    data = case.data
    given = data.weights((0, 1))[0]
    weights = np.ones(data.sizes[0]) if given is None else given[:, 0]
    sections = np.zeros(data.sizes[1], int) if data.batches is None else data.batches[data.rows(1), 0]
    cells, spots = np.flatnonzero(weights), np.flatnonzero(sections == np.bincount(sections).argmax())
    cells, spots = cells[sampled_rows(len(cells), PAIRED_CELLS)], spots[sampled_rows(len(spots), _MAX_SPOTS)]
    if len(spots) < _MIN_SPOTS or (counts := read_counts(case.results, (cells, spots))) is None:
        return
    # All cells count as one type, which the model cuts into states. A small reference may be one profile for each type.
    types = np.arange(len(cells)) if len(cells) < MIN_CELLS else np.zeros(len(cells), int)
    gain = gain_over_constant(
        ReferenceCells(counts[0], types, weights[cells], data.matched[data.rows(0)[cells]]),
        Spots(counts[1], counts[2], sections[spots], np.zeros((len(spots), 0))),
        case.device,
    )
    question = (
        "Do each spot's own shares predict held-out genes better than the same shares for all spots? The value is the "
        "part of the error that they remove."
    )
    advice = (
        "`proportions` is no better than the same shares in every spot. Unless the spots are all alike, use a "
        "reference of a closer technology, or with more shared genes. Transferred labels may still be right."
    )
    yield above("signal: shares of cell types", question, gain, 0.0, advice)


def mapping_stability(case: SolvedProblem) -> Iterator[Check]:
    """Solve again on a sample. A reloaded mapping reads its input anew, which must be what was solved."""
    if case.results.has("totals"):
        solved = np.concatenate([case.results.cell_array("totals", side) for side in (0, 1)])
        if np.abs(case.data.totals - solved).max() > _ROUNDING * np.abs(solved).max():
            raise ChangedError(
                "The shared features have changed since solving. Put them back, or prepare and solve again."
            )
    yield from plan_stability(case)
