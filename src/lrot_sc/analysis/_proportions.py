"""The shares of cell types in the spots of a section."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, reciprocal, shares
from lrot_sc._core.devices import on_host
from lrot_sc._core.lazy import dense_tensor
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._core.warnings import warn
from lrot_sc.analysis._calibration import calibrated, can_calibrate
from lrot_sc.analysis._link import Link
from lrot_sc.analysis._transfer import transfer_values
from lrot_sc.numerics.kmeans import cluster
from lrot_sc.prepare._expression import rows_of
from lrot_sc.prepare._features import locate
from lrot_sc.prepare._kinds.mapping import MappingArguments
from lrot_sc.prepare._shared import visible_genes
from lrot_sc.prepare._values import Reading
from lrot_sc.solvers._soft.mixture import cells_in_spots, efficiencies
from lrot_sc.storage._annotations import annotation
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import commit

# A cell type is cut into states, since its mean alone fits few of its cells. Tuned on the data that the manual reports.
_CELLS_A_STATE = 25
_MOST_STATES = 12
_MOST_GENES = 2000
# The genes' efficiencies and the spots' dispersion are measured on this many spots.
_SAMPLE = 1000
# Spots of n random cells have 1/n of the dispersion of single cells. Neighbours are alike, so real ones have more.
_SINGLE = 0.5


class States(NamedTuple):
    """Small groups of cells of one type."""

    profiles: Tensor  # a cell's mean counts
    sizes: Tensor
    types: Tensor  # a row of zeros with a one for each state

    def type_shares(self, counts: Tensor) -> Array:
        """Return the types' shares of the cells in each spot."""
        cells = cells_in_spots(counts, self.profiles, self.sizes)
        return shares((cells @ self.types).double().numpy(), 1)


def proportions(
    results: Results[MappingArguments], key: str, mixed: bool | None, key_added: str | None
) -> pd.DataFrame:
    """Return each spot's shares of the labels. `mixed` says whether spots hold several cells; None finds out."""
    link = Link.of_two(results)
    labels = link.source.labels(key).remove_unused_categories()
    values = None
    if mixed is not False:
        with on_host():
            values = _unmixed(results, link, labels, force=bool(mixed))
    is_mixed = values is not None
    table = pd.DataFrame(
        values if is_mixed else _by_partners(results, link, labels), link.target.names, list(labels.categories)
    )
    table.attrs["mixed"] = is_mixed
    if key_added is not None:
        commit([annotation(link.target.adata, key_added, link.target.rows, table)])
    return table


def _by_partners(results: Results[MappingArguments], link: Link, labels: pd.Categorical) -> Array:
    indicators = pd.get_dummies(labels).to_numpy(np.float32)
    # A spot with no labelled partner gets the labels' overall shares.
    votes = shares(transfer_values(link.plan, indicators).astype(np.float64) + 1e-20 * indicators.mean(0), 1)
    return calibrated(results, labels, votes) if can_calibrate(results, labels) else votes


def _unmixed(results: Results[MappingArguments], link: Link, labels: pd.Categorical, force: bool) -> Array | None:
    """Return the shares that explain the spots' counts, or None if the spots are single cells or have no counts."""
    matrices = _counts(results.arguments, link)
    if matrices is None:
        problem = (
            "Mixtures of cells add up in counts, and the shared features are an embedding or have negative values."
        )
        if force:
            raise ValueError(f"{problem} Name counts in the `joint_attr` of `prepare`.")
        warn(f"{problem} Each spot is taken for one cell. Name counts in `joint_attr`, or pass mixed=False.")
        return None
    cells, spots = matrices
    rng = np.random.default_rng(0)
    states, genes = _states(cells, labels, results.cell_array("features", 0), rng)
    batches = results.cell_array("batches", 1)[:, 0] if results.has("batches") else np.zeros(spots.shape[0])
    spots = spots[:, genes]
    sections = [np.flatnonzero(batches == batch) for batch in np.unique(batches)]
    samples = [dense_tensor(spots[rng.permutation(rows)[:_SAMPLE]]) for rows in sections]
    single_cells = dense_tensor(cells[rng.permutation(cells.shape[0])[:_SAMPLE]][:, genes])
    if not force and np.median([_dispersion(sample) for sample in samples]) >= _SINGLE * _dispersion(single_cells):
        return None
    values = np.empty((spots.shape[0], len(labels.categories)))
    for rows, sample in zip(sections, samples, strict=True):
        caught = states._replace(profiles=states.profiles * efficiencies(sample, states.profiles, states.sizes))
        for part in blocks(len(rows), 12 * len(genes), block_bytes=LARGE_BLOCK_BYTES):
            values[rows[part]] = caught.type_shares(dense_tensor(spots[rows[part]]))
    return values


def _counts(arguments: MappingArguments, link: Link) -> list[Any] | None:
    """Return the shared genes of the cells and of the spots on a linear scale, if they can be had."""
    where = locate(link.source.adata, arguments.joint_attr)
    if where.attr == "obsm":
        return None
    ends = link.source, link.target
    both = [end.expression(where.layer) for end in ends]
    columns, _ = visible_genes([end.adata for end in ends], both, where.layer, arguments.held_out_genes)
    matrices = [rows_of(own.matrix, end.rows) for own, end in zip(both, ends, strict=True)]
    if any(matrix.min() < 0 for matrix in matrices):
        return None
    # Values of no known kind, such as intensities, are taken to add up as they are.
    readings = [Reading("counts") if own.reading.kind == "other" else own.reading for own in both]
    return [reading.amounts(matrix)[:, own] for reading, matrix, own in zip(readings, matrices, columns, strict=True)]


def _states(cells: Any, labels: pd.Categorical, features: Array, rng: np.random.Generator) -> tuple[States, Array]:
    """Return the states, and the genes that tell them apart best, which are the ones in their profiles."""
    members = []
    types = []
    for code in range(len(labels.categories)):
        rows = np.flatnonzero(labels.codes == code)
        points = dense_tensor(features[rows] - features[rows].mean(0))
        count = int(np.clip(len(rows) // _CELLS_A_STATE, 1, _MOST_STATES))
        found = cluster(points, points.new_ones(len(rows)), count, rng).numpy()
        members += [rows[found == state] for state in np.unique(found)]
        types += [code] * len(np.unique(found))
    sizes = torch.tensor([float(len(rows)) for rows in members])
    sums = dense_tensor(np.concatenate([np.asarray(cells[rows].sum(0)) for rows in members]))
    mean = sums.sum(0) / sizes.sum() + 1e-6
    # Half an average cell in each state keeps a gene that its few cells lack from ruling the state out.
    profiles = (sums + mean / 2) / (sizes[:, None] + 0.5)
    genes = (sizes @ (profiles - mean).square() / mean).argsort(descending=True)[:_MOST_GENES]
    return States(profiles[:, genes], sizes, torch.eye(len(labels.categories))[types]), genes.numpy()


def _dispersion(counts: Tensor) -> float:
    """Return how much the rows' compositions differ beyond the noise of counting. It does not depend on their depth."""
    overall = counts.sum(0) / counts.sum().clamp(min=1e-30)
    totals = counts.sum(1, keepdim=True)
    expected = totals * overall
    pearson = ((counts - expected).square() * reciprocal(expected)).sum()
    degrees_of_freedom = (totals.count_nonzero() - 1) * (overall.count_nonzero() - 1)
    return float((pearson - degrees_of_freedom) / totals.sum().clamp(min=1e-30))
