"""Fits the model of counts to a mapping's spots, section by section."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, reciprocal
from lrot_sc._core.lazy import dense_tensor
from lrot_sc._core.memory import TILE_BYTES, blocks
from lrot_sc._core.sizes import PROBED_CELLS
from lrot_sc._core.threads import in_blocks
from lrot_sc.analysis._link import End
from lrot_sc.analysis._mixtures.reference import Reference, read_reference
from lrot_sc.analysis._translation import own_features
from lrot_sc.numerics.neighbors import others_near
from lrot_sc.prepare._expression import rows_of
from lrot_sc.prepare._features import locate
from lrot_sc.prepare._kinds.mapping import MappingArguments
from lrot_sc.prepare._shared import visible_genes
from lrot_sc.prepare._values import Reading, molecules
from lrot_sc.solvers._soft.counts import CountModel, cell_sizes
from lrot_sc.storage._results import Results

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
