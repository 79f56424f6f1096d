"""How far apart whole conditions are.

A group of cells is described by its mean in the features, and by its mean closeness to each of some states, as far as
the features do not explain that. The squared distance between two such means, less their sampling variance, is an
unbiased maximum mean discrepancy (Gretton et al. 2012). For a small shift of all cells, it is that shift's length.
"""

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch

from lrot_sc._core.arrays import Array, as_tensor, to_host
from lrot_sc._core.checks import check_integer
from lrot_sc._core.devices import working_on
from lrot_sc._core.random import sampled_rows
from lrot_sc.analysis._treatments.design import Design
from lrot_sc.analysis._treatments.matching import Treated, averaging_of
from lrot_sc.analysis._treatments.tests import q_values
from lrot_sc.costs._points import squared_distances
from lrot_sc.methods._rerun import device_of
from lrot_sc.numerics.kmeans import fit_centres
from lrot_sc.prepare._annotations import read_labels
from lrot_sc.prepare._stored import stored_data

_STATES = 64


def distances(results: Treated, key: str | None, n_cells: int | None, seed: int) -> pd.DataFrame:
    """Return the distance between each two conditions, or other groups of cells."""
    rows, conditions, values = _described_cells(results, seed)
    if key is None:
        names, groups = pd.Index(results.groups.labels, name=results.groups.key), conditions
        values = _without_donors(results, rows, conditions, values)
    else:
        labels = read_labels(results.adata, key, rows)
        names, groups = pd.Index(labels.categories, name=key), labels.codes
    kept = _at_most(n_cells, groups, seed)
    return pd.DataFrame(_distances(values[kept], groups[kept]), names, names)


def distance_test(results: Treated, n_cells: int | None, n_permutations: int, seed: int) -> pd.DataFrame:
    """Return each condition's distance to the control, and how often shuffled units give one as large."""
    count = check_integer("n_permutations", n_permutations, at_least=1)
    rows, conditions, values = _described_cells(results, seed)
    kept = _at_most(n_cells, conditions, seed)
    lengths = _distances(_without_donors(results, rows, conditions, values)[kept], conditions[kept])[0, 1:]
    rng = np.random.default_rng(seed)
    found = []
    for group in range(1, len(results.groups.labels)):
        own = np.r_[np.flatnonzero(conditions == 0), np.flatnonzero(conditions == group)]
        design = Design.of(results, group, seed)
        if design.unit == "donors":
            sizes, means = design.means(kept[own].astype(float), values[own])
            units = means[sizes > 0], design.is_treated[sizes > 0], design.donors[sizes > 0]
        else:
            own = own[kept[own]]
            units = values[own], conditions[own] > 0, own
        found.append((_permutation_p(*units, count, rng), design.unit))
    table = pd.DataFrame(found, pd.Index(results.groups.labels[1:], name=results.groups.key), ["pvalue", "permuted"])
    table.insert(0, "distance", lengths)
    table.insert(2, "q_value", q_values(table["pvalue"].to_numpy()))
    return table


def _described_cells(results: Treated, seed: int) -> tuple[Array, Array, Array]:
    """Return the rows that have a condition, their conditions, and their features with the states' columns added."""
    data = stored_data(results, range(len(results.groups.labels)))
    rows = np.flatnonzero(data.codes >= 0)
    features = np.asarray(data.features[rows])
    device = device_of(results)
    with working_on(device):
        points = as_tensor(features - features.mean(0, dtype=np.float64), "features").to(device, torch.float32)
        by_id = np.argsort(results.store.slots[0].cells()[rows, 1])
        sample = torch.from_numpy(by_id[sampled_rows(len(rows), 5000)]).to(device)
        ones = points.new_ones(len(sample))
        centres = fit_centres(points[sample], ones, min(_STATES, len(sample)), np.random.default_rng(seed))
        width = float(points[sample].var(0, correction=0).sum()) or 1.0
        closeness = squared_distances(points, centres).dense().div_(-2 * width).exp_()
        # Nystroem's features of the Gaussian kernel, scaled so that near cells keep their distance.
        scales, axes = np.linalg.eigh(np.exp(to_host(squared_distances(centres, centres).dense()) / (-2 * width)))
        whitening = axes[:, scales > 1e-4] * np.sqrt(width / scales[scales > 1e-4])
        curved = closeness @ torch.from_numpy(whitening).to(points)
        linear = np.c_[to_host(points[sample]), np.ones(len(sample))]
        explained = torch.from_numpy(np.linalg.lstsq(linear, to_host(curved[sample]), rcond=None)[0]).to(points)
        values = torch.cat([points, curved - points @ explained[:-1] - explained[-1]], dim=1)
    return rows, data.codes[rows], values.cpu().numpy()


def _without_donors(results: Treated, rows: Array, conditions: Array, values: Array) -> Array:
    """Take out each donor's mean, as far as its condition does not explain it."""
    if not results.has("batches"):
        return values
    donors = np.asarray(results.store.slots[0].array("batches"))[rows, 0].astype(int)
    by_condition, by_donor = _averaging(conditions), _averaging(donors)
    mixing = [
        (averaging @ (other > 0).T).toarray()
        for averaging, other in ((by_condition, by_donor), (by_donor, by_condition))
    ]
    of_conditions, of_donors = by_condition @ values, by_donor @ values
    offsets = np.zeros_like(of_donors)
    for _ in range(20):
        offsets = of_donors - mixing[1] @ (of_conditions - mixing[0] @ offsets)
    return values - offsets[donors].astype(values.dtype)


def _averaging(groups: Array) -> sp.csr_matrix:
    return averaging_of(groups, np.ones(len(groups)), int(groups.max()) + 1)


def _at_most(n_cells: int | None, groups: Array, seed: int) -> Array:
    """Flag at most `n_cells` random cells of each group."""
    if n_cells is None:
        return np.ones(len(groups), bool)
    order = np.random.default_rng(seed).permutation(len(groups))
    places = pd.Series(groups[order]).groupby(groups[order]).cumcount().to_numpy()[np.argsort(order)]
    return places < check_integer("n_cells", n_cells, at_least=2)


def _distances(values: Array, groups: Array) -> Array:
    averaging = _averaging(groups)
    means = averaging @ values
    noise = averaging @ np.square(values - means[groups]).sum(1) / np.maximum(np.bincount(groups) - 1, 1)
    own = np.square(means).sum(1) - noise
    squares = np.add.outer(own, own) - 2 * means @ means.T
    np.fill_diagonal(squares, 0)
    return np.sqrt(squares.clip(min=0))


def _permutation_p(values: Array, is_treated: Array, donors: Array, count: int, rng: np.random.Generator) -> float:
    """Let a paired donor's two samples swap their sides, and the other donors swap with each other."""
    _, donors, sizes = np.unique(donors, return_inverse=True, return_counts=True)
    is_paired = sizes[donors] == 2
    if len(np.unique(is_treated[~is_paired])) < 2 and is_paired.any():
        values, is_treated, donors, is_paired = (own[is_paired] for own in (values, is_treated, donors, is_paired))
    statistics = []
    sides = is_treated
    for _ in range(count + 1):
        weights = np.where(sides, 1 / sides.sum(), -1 / (~sides).sum()).astype(values.dtype)
        statistics.append(np.square(weights @ values).sum())
        sides = is_treated ^ (rng.random(len(sizes)) < 0.5)[donors]
        sides[~is_paired] = rng.permutation(is_treated[~is_paired])
    return float(np.mean(np.array(statistics) >= statistics[0] * (1 - 1e-5)))
