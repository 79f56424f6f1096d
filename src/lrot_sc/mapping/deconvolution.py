"""Spots as mixtures of cell states, in counts: unbalanced transport as a regression (Chapel et al. 2021).

The expected counts of a spot are ``m = amounts @ (profiles * factors)``, with a factor for each gene. A count's
variance is taken as m plus what an average spot of that depth has: cells of other types leak into a spot, and a
gene that one type lacks must not rule it out. The amounts solve that quasi-likelihood's equations. None is negative.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, reciprocal
from lrot_sc._utils.devices import for_factoring
from lrot_sc._utils.kmeans import cluster
from lrot_sc._utils.lazy import dense_tensor
from lrot_sc._utils.memory import TILE_BYTES, blocks
from lrot_sc._utils.neighbors import others_near
from lrot_sc._utils.pca import axes_above_noise
from lrot_sc._utils.sizes import CELLS_A_STATE, PROBED_CELLS, VARIABLE_GENES
from lrot_sc._utils.threads import in_blocks
from lrot_sc.base.link import End
from lrot_sc.io.expression import rows_of
from lrot_sc.io.features import locate
from lrot_sc.io.results import Results
from lrot_sc.io.values import Reading, molecules
from lrot_sc.mapping.data import MappingArguments, own_features
from lrot_sc.mapping.shared_genes import visible_genes

# Each round takes one pass over the counts, and then these many multiplicative updates on the states alone. More
# updates mostly move mass between states that are nearly alike.
_ROUNDS = 3
_UPDATES = 40
# The prior's standard deviation for the log of a type's molecules per cell.
TYPE_SIZE_ERROR = 0.3


class CountModel(NamedTuple):
    """The states as one technology sees them."""

    profiles: Tensor  # states x genes, with the genes' factors in them
    typical: Tensor  # the genes' shares in an average spot
    start: Tensor  # the states' shares in it

    @classmethod
    def fit(cls, counts: Tensor, profiles: Tensor, sizes: Tensor) -> Self:
        """Find the genes' factors on a sample of spots. `sizes` are the reference's numbers of molecules in each state.

        A factor and the spots' mean composition can stand in for each other. So the composition is first the one that
        leaves the factors most even, as in RCTD (Cable et al. 2022). Differences between the spots then correct it.
        """
        total = counts.sum(0, keepdim=True) + 1e-6
        amounts = sizes[None] / sizes.sum() * total.sum()
        # The reference's counts are noisy too, and so is the factor of even the most frequent gene.
        least_variance = 1 + total.sum() / sizes.sum()
        for _ in range(200):
            expected = amounts @ profiles
            weights = 1 / (least_variance + 0.03 * expected)
            amounts = (amounts * ((weights * total / expected) @ profiles.T) / (weights @ profiles.T)).clamp(min=1e-12)
        first = total / (amounts @ profiles)
        typical = total[0] / total.sum()
        start = (amounts[0] / amounts.sum() + sizes / sizes.sum()) / 2

        factors = first
        for _ in range(12):
            model = cls(profiles * factors, typical, start)
            expected = model.amounts(counts, rounds=1) @ model.profiles
            weights = expected * reciprocal(model.variances(counts, expected))
            fitted = factors * ((weights * counts).sum(0) + 1e-6) / ((weights * expected).sum(0) + 1e-6)
            factors = fitted**0.85 * first**0.15
        return cls(profiles * factors, typical, start)

    def amounts(self, counts: Tensor, rounds: int = _ROUNDS) -> Tensor:
        """Return the molecules that each state gave to each spot, as the reference would have counted them."""
        depths = counts.sum(1, keepdim=True)
        shares = counts * reciprocal(depths)
        # The curvature at an average spot serves all of them, so that the updates need not touch the genes.
        weighted = self.profiles / (2 * self.typical)
        curvature = weighted @ self.profiles.T
        amounts = self.start.repeat(len(counts), 1)
        pull = shares @ weighted.T
        for done in range(rounds):
            if done:
                expected = amounts @ self.profiles
                errors = (shares - expected).div_(expected.add_(self.typical))
                pull = torch.addmm(amounts @ curvature, errors, self.profiles.T).clamp_(min=0)
            for _ in range(_UPDATES):
                # The floor keeps the arithmetic off denormal numbers, which are slow.
                amounts = amounts.div_(amounts @ curvature).mul_(pull).clamp_(min=1e-8)
        return torch.where(depths > 0, amounts * depths, 1e-8 * self.start)

    def variances(self, counts: Tensor, expected: Tensor) -> Tensor:
        """Return the counts' variances, up to a factor for each spot."""
        return expected + counts.sum(1, keepdim=True) * self.typical

    def on(self, genes: slice) -> Self:
        """Return the model of some genes."""
        share = self.typical[genes].sum()
        return type(self)(self.profiles[:, genes] / share, self.typical[genes] / share, self.start)


def cell_sizes(amounts: Tensor, sizes: Tensor) -> Tensor:
    """Return the molecules in one cell of each type, given spots x types and the reference's `sizes`.

    Those differ between technologies, so the prior is halfway from them to equal sizes. The spots correct it: under the
    right sizes, their numbers of cells vary least. Spots are alike in ways that this ignores, so at most 50 count.
    """
    amounts = amounts[amounts.sum(1) > 1e-6]
    prior = sizes.sqrt()
    if len(amounts) < 20:
        return prior
    logs = torch.zeros_like(prior)
    for _ in range(10):
        cells = amounts / prior * logs.exp()
        numbers = cells.sum(1).log()
        errors, spread = numbers - numbers.median(), numbers.std().clamp(min=0.05)
        errors = errors.clamp(-2 * spread, 2 * spread)
        slopes = cells / cells.sum(1, keepdim=True)
        slopes = slopes - slopes.mean(0)
        weight = min(1, 50 / len(amounts)) / spread**2 * TYPE_SIZE_ERROR**2
        curvature = weight * slopes.T @ slopes + torch.ones_like(logs).diag()
        gradient = weight * errors @ slopes + logs
        logs = logs - torch.linalg.solve(for_factoring(curvature), for_factoring(gradient)).to(logs)
    return prior / logs.exp()


# A type's mean fits few of its cells, so it is cut into states. The time grows with the square of their number, which
# this bounds as far as the types allow.
_MOST_STATES = 200


class Reference(NamedTuple):
    """On the device, except for `genes`."""

    profiles: Tensor  # the genes' shares in each state, for all shared genes
    molecules: Tensor  # that each state's profile rests on
    types: Tensor  # states x types, with a 1 in each row
    cell_sizes: Tensor  # the mean molecules in a cell of each type
    genes: Array  # that tell the states apart best


def read_reference(
    counts: Any, labels: Array, weights: Array, features: Array, is_seen: Array, device: torch.device
) -> Reference:
    """Return the states. `labels` has a code for each cell, and -1 for one that is left out."""
    rng = np.random.default_rng(0)
    n_types = int(labels.max()) + 1
    states = np.full(len(labels), -1)
    types: list[int] = []
    for code in np.unique(labels[labels >= 0]):
        rows = np.flatnonzero(labels == code)
        points = dense_tensor(features[rows] - features[rows].mean(0)).to(device)
        count = max(min(len(rows) // CELLS_A_STATE, _MOST_STATES // n_types, 12), 1)
        # States that only cut noise would fit noise.
        count = count if axes_above_noise(points).shape[1] else 1
        found = cluster(points, points.new_ones(len(rows)), count, rng).unique(return_inverse=True)[1].cpu().numpy()
        states[rows] = len(types) + found
        types += [code] * (found.max() + 1)

    rows = np.flatnonzero(labels >= 0)
    members = sp.csr_matrix((weights[rows] / weights[rows].mean(), (states[rows], rows)), (len(types), len(labels)))
    sums, n_cells = dense_tensor(members @ counts).to(device), dense_tensor(members.sum(1))[:, 0].to(device)
    indicators = torch.eye(n_types, device=device)[types]
    mean = sums.sum(0) / n_cells.sum() + 1e-9
    # A twentieth of an average cell in each state keeps a gene that its few cells lack from ruling the state out.
    sums = sums + mean / 20
    molecules = sums.sum(1)
    profiles = sums / molecules[:, None]

    spread = (n_cells @ (profiles - mean / mean.sum()).square() / mean).cpu().numpy()
    is_usable = is_seen & (np.ravel(counts[rows].sum(0)) > 0)
    genes = np.flatnonzero(is_usable if is_usable.any() else ~is_usable)
    genes = genes[np.argsort(-spread[genes], kind="stable")[:VARIABLE_GENES]]
    sizes = (molecules @ indicators + 1e-9) / (n_cells @ indicators + 1e-9)
    return Reference(profiles, molecules, indicators, sizes, genes)


Mapped = Results[MappingArguments]

NO_COUNTS = "Mixtures of cells add up in counts, and the shared features are an embedding or have negative values."


class Counts(NamedTuple):
    """Both objects on a linear scale."""

    cells: Any  # the shared genes
    spots: Any  # all genes
    shared: Array  # their columns among the spots'
    has_depth: bool  # whether a spot's total says how much was in it


class Section(NamedTuple):
    """One section's rows among the spots, its model, and each spot's molecules from each state."""

    rows: Array
    model: CountModel
    amounts: Tensor
    smoothing: float


@dataclass(frozen=True)
class Unmixed:
    """Every spot as a mixture of the reference's states."""

    counts: Counts
    reference: Reference
    sections: list[Section]

    def each_block(self, section: Section, step: Callable[[slice, Tensor], Tensor]) -> Tensor:
        """Join the results for runs of a section's spots, given with their counts of the genes in the model."""
        return _each_block(self.counts, self.reference, section.rows, step)

    def sizes(self, section: Section) -> Tensor:
        """Return the molecules in one cell of each type."""
        amounts = section.amounts @ self.reference.types
        return cell_sizes(amounts[:: len(amounts) // 5000 + 1] * self.counts.has_depth, self.reference.cell_sizes)


def read_counts(results: Mapped) -> Counts | None:
    """Return the counts, if they can be had. Normalised values give back their molecules where they prove them."""
    ends = End.of(results, 0), End.of(results, 1)
    where = locate(ends[0].adata, results.arguments.joint_attr)
    if where.attr == "obsm":
        return None
    both = [end.expression(where.layer) for end in ends]
    columns, _ = visible_genes([end.adata for end in ends], both, where.layer, results.arguments.held_out_genes)
    matrices = [rows_of(own.matrix, end.rows) for own, end in zip(both, ends, strict=True)]
    if any(matrix.min() < 0 for matrix in matrices):
        return None
    # Values of no known kind, such as intensities, are taken to add up as they are.
    readings = [Reading("counts") if own.reading.kind == "other" else own.reading for own in both]
    cells, spots = map(molecules, readings, matrices)
    return Counts(cells[:, columns[0]], spots, columns[1], bool(np.ptp(spots.sum(1)) > 0.01 * spots.sum(1).mean()))


def unmix(results: Mapped, counts: Counts, labels: pd.Categorical, device: torch.device) -> Unmixed:
    """Return the spots as mixtures. Cells without a label or a weight are left out."""
    weights = results.weights(0, 0)
    codes = np.where(weights > 0, labels.codes, -1)
    if codes.max() < 0:
        raise ValueError("No cell with a label has any weight.")
    is_seen = np.ravel(counts.spots.sum(0))[counts.shared] > 0
    reference = read_reference(counts.cells, codes, weights, results.cell_array("features", 0), is_seen, device)
    profiles = reference.profiles[:, reference.genes]
    batches = results.cell_array("batches", 1)[:, 0] if results.has("batches") else np.zeros(counts.spots.shape[0])
    places = own_features(results, 1)
    rng = np.random.default_rng(0)

    sections = []
    for batch in np.unique(batches):
        rows = np.flatnonzero(batches == batch)
        sample = _dense(counts, reference, np.sort(rng.permutation(rows)[:PROBED_CELLS]))
        model = CountModel.fit(sample, profiles, reference.molecules)
        amounts = _each_block(counts, reference, rows, partial(_amounts, model))
        smoothing = 0.0
        if places.shape[1] and len(reference.genes) > 1:
            neighbors = others_near(places[rows], 6)
            tested = torch.from_numpy(rng.permutation(len(rows))[: PROBED_CELLS // 4])
            around = rows[torch.cat([tested[:, None], neighbors[tested]], dim=1).flatten().numpy()]
            smoothing = _best_smoothing(model, _dense(counts, reference, around).unflatten(0, (len(tested), -1)))
            if smoothing:
                around_each = torch.nn.functional.embedding_bag(neighbors.to(device), amounts, mode="sum")
                amounts = _smoothed(amounts, around_each, smoothing)
        sections.append(Section(rows, model, amounts, smoothing))
    return Unmixed(counts, reference, sections)


def _best_smoothing(model: CountModel, counts: Tensor) -> float:
    """Return the neighbours' share under which half of the genes predict the others best.

    `counts` has, for some spots, a row for the spot and one for each of its neighbours.
    """
    seen, hidden = model.on(slice(0, None, 2)), model.on(slice(1, None, 2))
    amounts = seen.amounts(counts[..., ::2].flatten(0, 1)).unflatten(0, counts.shape[:2])
    truth = counts[:, 0, 1::2]
    errors = {}
    for share in (0.0, 0.1, 0.2, 0.4, 0.6, 0.8):
        expected = _smoothed(amounts[:, 0], amounts[:, 1:].sum(1), share) @ hidden.profiles
        expected = expected * truth.sum(1, keepdim=True) * reciprocal(expected.sum(1, keepdim=True))
        errors[share] = ((truth - expected).square() * reciprocal(hidden.variances(truth, truth * 0))).sum(1)
    best = min(errors, key=lambda share: float(errors[share].sum()))
    gains = errors[0.0] - errors[best]
    # All genes are half as noisy as these, and need half the help.
    return best / 2 if gains.sum() > 3 * gains.square().sum().sqrt() else 0.0


def _smoothed(own: Tensor, around: Tensor, share: float) -> Tensor:
    return own.lerp(around * own.sum(1, keepdim=True) * reciprocal(around.sum(1, keepdim=True)), share)


def _amounts(model: CountModel, part: slice, counts: Tensor) -> Tensor:
    return model.amounts(counts)


def _each_block(counts: Counts, reference: Reference, rows: Array, step: Callable[[slice, Tensor], Tensor]) -> Tensor:
    device = reference.profiles.device
    parts = blocks(len(rows), 4 * len(reference.genes), block_bytes=4 * TILE_BYTES, device=device)
    return torch.cat(in_blocks(lambda part: step(part, _dense(counts, reference, rows[part])), parts, device))


def _dense(counts: Counts, reference: Reference, rows: Array) -> Tensor:
    return dense_tensor(counts.spots[rows][:, counts.shared[reference.genes]]).to(reference.profiles.device)
