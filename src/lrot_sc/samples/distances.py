"""Distances between whole conditions, and their permutation tests.

A group of cells is described by its mean in the features, and by its mean Gaussian kernel with some landmarks, as far
as the features do not explain that. The squared distance between two such means, less their sampling variance, is an
unbiased maximum mean discrepancy (Gretton et al. 2012). For a small shift of all cells, it is that shift's length.
"""

from collections.abc import Iterable, Iterator
from itertools import combinations, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from scipy.special import comb

from lrot_sc._utils.arrays import Array, as_tensor, sampled_rows, shares, to_host
from lrot_sc._utils.devices import working_on
from lrot_sc._utils.kmeans import fit_centres
from lrot_sc._utils.validation import check_integer
from lrot_sc.base.design import Design, q_values
from lrot_sc.base.method import device_of
from lrot_sc.io.fields import read_labels
from lrot_sc.io.results import stored_data
from lrot_sc.ot.factored_costs import squared_distances
from lrot_sc.samples.data import ConditionData
from lrot_sc.samples.matching import TreatmentResults, averaging_matrix
from lrot_sc.samples.responses import design_of, with_depths

# The kernel is approximated on this many landmarks, which k-means finds among this many cells.
_N_LANDMARKS, _LANDMARK_CELLS = 64, 5000
# Smaller eigenvalues of the landmarks' kernel matrix are dropped, since their inverse would amplify rounding.
_LEAST_EIGENVALUE = 1e-4
# The offsets of conditions and of donors are fitted in turn, this many times.
_BACKFITTING_ROUNDS = 20
# Up to this many arrangements of the units are all listed, however few permutations are asked for.
_LISTED_ARRANGEMENTS = 2048


def distances(results: TreatmentResults, key: str | None, n_cells: int | None, seed: int) -> pd.DataFrame:
    """Return the distance between each two conditions, or other groups of cells."""
    rows, conditions, values = _kernel_features(results, seed)
    if key is None:
        names = pd.Index(results.groups.labels, name=results.groups.key)
        contrasts = _contrasts(conditions, _comparisons(results, conditions, n_cells, seed))
        found = _unbiased_distances(_without_donors(results, rows, conditions, values), conditions, contrasts)
    else:
        labels = read_labels(results.adata, key, rows)
        names = pd.Index(labels.categories, name=key)
        kept = _subsample(n_cells, labels.codes, seed)
        found = _unbiased_distances(
            values, labels.codes, averaging_matrix(labels.codes, kept.astype(float), len(names))
        )
    return pd.DataFrame(found, names, names)


def distance_test(results: TreatmentResults, n_cells: int | None, n_permutations: int, seed: int) -> pd.DataFrame:
    """Return each condition's distance to the control, and how often shuffled units give one as large."""
    n_shuffles = check_integer("n_permutations", n_permutations, at_least=1)
    rows, conditions, values = _kernel_features(results, seed)
    comparisons = _comparisons(results, conditions, n_cells, seed)
    contrasts = _contrasts(conditions, comparisons)
    lengths = _unbiased_distances(_without_donors(results, rows, conditions, values), conditions, contrasts)[0, 1:]
    rng = np.random.default_rng(seed)
    found = []
    for design, compared, weights in comparisons:
        contrast = design.contrast(design.sizes(weights))
        if design.has_donors and contrast is not None:
            permuted = "donors"
            means = design.means(weights, values[compared])[contrast.used]
            covariates = contrast.columns[:, :-1]
            means -= covariates @ (covariates.T @ means)
            units = means, np.ones(len(means)), design.is_second[contrast.used], contrast.blocks
        else:
            permuted, cells = "cells", compared[weights > 0]
            units = values[cells], weights[weights > 0], conditions[cells] > 0, np.zeros_like(cells)
        found.append((_permutation_p_value(*units, n_shuffles, rng), permuted))
    table = pd.DataFrame(found, pd.Index(results.groups.labels[1:], name=results.groups.key), ["p_value", "permuted"])
    table.insert(0, "distance", lengths)
    table.insert(2, "q_value", q_values(table["p_value"].to_numpy()))
    return table


def _kernel_features(results: TreatmentResults, seed: int) -> tuple[Array, Array, Array]:
    """Return the rows that have a condition, their conditions, and their features followed by the kernel's."""
    data = stored_data(results, range(len(results.groups.labels)))
    assert isinstance(data, ConditionData)
    rows = np.flatnonzero(data.codes >= 0)
    features = np.asarray(data.compared_features[rows])
    device = device_of(results)
    with working_on(device):
        points = as_tensor(features - features.mean(0, dtype=np.float64), "features").to(device, torch.float32)
        by_id = np.argsort(results.store.slots[0].cells()[rows, 1])
        sample = torch.from_numpy(by_id[sampled_rows(len(rows), _LANDMARK_CELLS)]).to(device)
        ones = points.new_ones(len(sample))
        landmarks = fit_centres(points[sample], ones, min(_N_LANDMARKS, len(sample)), np.random.default_rng(seed))
        width = float(points[sample].var(0, correction=0).sum()) or 1.0
        kernel = squared_distances(points, landmarks).dense().div_(-2 * width).exp_()
        # Nystroem's features of the Gaussian kernel, scaled so that near cells keep their distance.
        eigenvalues, axes = np.linalg.eigh(
            np.exp(to_host(squared_distances(landmarks, landmarks).dense()) / (-2 * width))
        )
        is_kept = eigenvalues > _LEAST_EIGENVALUE
        whitening = axes[:, is_kept] * np.sqrt(width / eigenvalues[is_kept])
        nystroem = kernel @ torch.from_numpy(whitening).to(points)
        linear = np.c_[to_host(points[sample]), np.ones(len(sample))]
        explained = torch.from_numpy(np.linalg.lstsq(linear, to_host(nystroem[sample]), rcond=None)[0]).to(points)
        values = torch.cat([points, nystroem - points @ explained[:-1] - explained[-1]], dim=1)
    return rows, data.codes[rows], values.cpu().numpy()


def _without_donors(results: TreatmentResults, rows: Array, conditions: Array, values: Array) -> Array:
    """Subtract each donor's offset, in an additive model of conditions and donors."""
    if not results.has("batches"):
        return values
    donors = np.asarray(results.store.slots[0].array("batches"))[rows, 0].astype(int)
    by_condition, by_donor = _averaging(conditions), _averaging(donors)
    mixing = [
        (averaging @ (other > 0).T).toarray()
        for averaging, other in ((by_condition, by_donor), (by_donor, by_condition))
    ]
    condition_means, donor_means = by_condition @ values, by_donor @ values
    offsets = np.zeros_like(donor_means)
    for _ in range(_BACKFITTING_ROUNDS):
        offsets = donor_means - mixing[1] @ (condition_means - mixing[0] @ offsets)
    return values - offsets[donors].astype(values.dtype)


def _averaging(groups: Array) -> sp.csr_matrix:
    return averaging_matrix(groups, np.ones(len(groups)), int(groups.max()) + 1)


def _subsample(n_cells: int | None, groups: Array, seed: int) -> Array:
    """Flag at most `n_cells` random cells of each group."""
    if n_cells is None:
        return np.ones(len(groups), bool)
    order = np.random.default_rng(seed).permutation(len(groups))
    positions = pd.Series(groups[order]).groupby(groups[order]).cumcount().to_numpy()[np.argsort(order)]
    return positions < check_integer("n_cells", n_cells, at_least=2)


class _Comparison(NamedTuple):
    """The control and one treated condition."""

    design: Design
    cells: Array  # the control's, and then the condition's
    weights: Array  # of these cells, which balance the covariates


def _comparisons(results: TreatmentResults, conditions: Array, n_cells: int | None, seed: int) -> list[_Comparison]:
    """Return one for each treated condition."""
    kept = _subsample(n_cells, conditions, seed).astype(float)
    found = []
    for group in range(1, len(results.groups.labels)):
        compared = np.r_[np.flatnonzero(conditions == 0), np.flatnonzero(conditions == group)]
        design, weights = design_of(results, group, seed), kept[compared]
        if results.has("covariates") or results.has("depths"):
            weights = with_depths(results, group, design).balanced(weights)
        found.append(_Comparison(design, compared, weights))
    return found


def _contrasts(conditions: Array, comparisons: list[_Comparison]) -> sp.csr_matrix:
    """Return the matrix that takes each condition's mean less the control's. The control's own row is 0."""
    rows = [sp.csr_matrix((1, len(conditions)))]
    for _, cells, weights in comparisons:
        is_treated = conditions[cells] > 0
        signed = shares(weights * is_treated, 0) - shares(weights * ~is_treated, 0)
        rows.append(sp.csr_matrix((signed, cells, [0, len(cells)]), (1, len(conditions))))
    return sp.vstack(rows, format="csr")


def _unbiased_distances(values: Array, groups: Array, contrasts: sp.csr_matrix) -> Array:
    """Return the distances between the rows of ``contrasts @ values``, less what the cells' scatter adds to them."""
    sizes = np.bincount(groups)[groups]
    scatters = np.square(values - (_averaging(groups) @ values)[groups]).sum(1) * sizes / np.maximum(sizes - 1, 1)
    means = contrasts @ values
    products = means @ means.T - (contrasts.multiply(scatters) @ contrasts.T).toarray()
    squares = np.add.outer(products.diagonal(), products.diagonal()) - products - products.T
    return np.sqrt(squares.clip(min=0))


def _permutation_p_value(
    values: Array, sizes: Array, is_treated: Array, pairs: Array, n_shuffles: int, rng: np.random.Generator
) -> float:
    """Return the share of the arrangements whose sides lie as far apart. `pairs` is 0 for an unpaired unit."""
    statistics = []
    for sides in _arrangements(is_treated, pairs, n_shuffles, rng):
        weights = shares(sizes * sides, 0) - shares(sizes * ~sides, 0)
        statistics.append(np.square(weights.astype(values.dtype) @ values).sum())
    return float(np.mean(np.array(statistics) >= statistics[0] * (1 - 1e-5)))


def _arrangements(is_treated: Array, pairs: Array, n_shuffles: int, rng: np.random.Generator) -> Iterator[Array]:
    """Yield the true assignment of units to sides, and then all others or `n_shuffles` random ones.

    A paired donor's two samples swap their sides, and the unpaired units swap with each other.
    """
    is_paired = pairs > 0
    pairs = np.unique(pairs[is_paired], return_inverse=True)[1]
    n_pairs = len(pairs) // 2
    # With the treated ones first, the first combination is the true one.
    unpaired = np.r_[np.flatnonzero(~is_paired & is_treated), np.flatnonzero(~is_paired & ~is_treated)]
    n_treated = int(is_treated[unpaired].sum())
    choices: Iterable[tuple[Any, Any]]
    if 2.0**n_pairs * comb(len(unpaired), n_treated) <= max(2 * (n_shuffles + 1), _LISTED_ARRANGEMENTS):
        choices = product(product([False, True], repeat=n_pairs), combinations(unpaired, n_treated))
    else:
        yield is_treated
        choices = ((rng.random(n_pairs) < 0.5, rng.permutation(unpaired)[:n_treated]) for _ in range(n_shuffles))
    for swaps, treated in choices:
        sides = np.zeros_like(is_treated)
        sides[is_paired] = is_treated[is_paired] ^ np.array(swaps, bool)[pairs]
        sides[np.array(treated, int)] = True
        yield sides
