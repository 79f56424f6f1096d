"""What a treatment does to each control cell, and what it would do to new cells."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.devices import working_on
from lrot_sc._utils.lazy import dense_block
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._utils.validation import AmbiguousMatchWarning, check_integer, warn
from lrot_sc.base.link import CellGroup, MatrixChoice, at_places_of
from lrot_sc.base.method import device_of
from lrot_sc.base.new_cells import common_features, neighbor_weights, new_cells
from lrot_sc.io.depth import Measurements, kept_shares, thinned
from lrot_sc.io.expression import rows_of, warn_of_unmeasured
from lrot_sc.io.features import SolvedScale
from lrot_sc.io.fields import in_memory
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import Label
from lrot_sc.io.values import in_best_form
from lrot_sc.ot.shared_states.fit import without_batches
from lrot_sc.samples.matching import (
    Matching,
    StateMatching,
    TreatmentResults,
    averaging_matrix,
    balanced_masses,
    matching_of,
    treated_group,
)

Genes = str | Iterable[str] | None

# If a population's share falls more than this many times, its few treated cells may be misassigned ones from others.
_DEPLETED_FOLD = 4
# A new cell is unlike the controls if it differs from its neighbours this many times as much as they usually do. The
# second number, divided by the number of genes, is added to that, since an error over few genes is noisier.
_UNKNOWN_ERROR_RATIO, _FEW_GENES_ALLOWANCE = 2, 10
# `predict` warns if more than this share of the new cells is unlike the controls.
_MOST_UNKNOWN = 0.2


class _Conversions(NamedTuple):
    """The correction for cells that a treatment moves into a neighbouring state of the same population.

    Within each state, such a move looks like a change in abundance. The snapshots cannot tell the two apart, and a
    prediction must account for it either way. So each population's mean change is matched as a whole.
    """

    populations: Array  # of each control cell
    averaging: list[sp.csr_matrix]  # populations x cells, for both sides
    reliability: Array  # of each population's mean change, from 0 to 1, as a column

    @classmethod
    def of(cls, results: TreatmentResults, group: int, matching: StateMatching) -> Self:
        """Gather the cells by population."""
        count = matching.strata.populations.max() + 1
        populations = np.split(matching.populations(), [len(matching.states[0])])
        masses = balanced_masses(results, group, populations)
        averaging = [averaging_matrix(*side, count) for side in zip(populations, masses, strict=True)]
        before, after = (np.bincount(side, minlength=count) / len(side) for side in populations)
        reliability = np.minimum(_DEPLETED_FOLD * after / np.maximum(before, 1e-300), 1)[:, None] ** 2
        return cls(populations[0], averaging, reliability)

    def remainder(self, before: Array, after: Array, changes: Array) -> Array:
        """Return, for each control cell, the part of its population's mean change that `changes` leave out."""
        missing = self.averaging[1] @ after - self.averaging[0] @ (before + changes)
        return (self.reliability * missing)[self.populations]


@dataclass(frozen=True)
class _ComparedGenes:
    """The genes of the control and of one condition, on one log scale and at one depth."""

    before: Any
    after: Any
    genes: pd.DataFrame
    is_measured: Array  # whether both conditions measured each gene
    scale: SolvedScale

    @classmethod
    def of(cls, results: TreatmentResults, group: int, matching: Matching, genes: Genes, matrix: MatrixChoice) -> Self:
        """Read the expression. Counts are scaled to the median total of all solved cells."""
        all_cells = CellGroup.of(results, 0, np.flatnonzero(results.codes() >= 0)).genes(matrix)
        adata = all_cells.adata
        expression = all_cells.expression(matrix.layer)
        scale = expression.log_scale(all_cells.rows)
        columns = slice(None) if genes is None else find_genes(adata, genes, "genes", matrix.layer)[1]
        rows = results.rows(0), results.rows(group)
        is_lacking = expression.lacking(np.concatenate(rows))
        warn_of_unmeasured(adata, is_lacking[None])
        if expression.reading.has_amounts:
            depths = np.concatenate([Measurements.of(expression, side_rows).depths for side_rows in rows])
            sides = np.repeat([0, 1], list(map(len, rows)))
            kept = kept_shares(depths, sides, matching.populations())
            rng = np.random.default_rng(0)
            logs = [
                in_best_form(thinned(scale, rows_of(expression.matrix, side_rows), kept[sides == side], rng, columns))
                for side, side_rows in enumerate(rows)
            ]
        else:
            logs = [expression.logged(side_rows, scale)[:, columns] for side_rows in rows]
        genes, solved_scale = in_memory(adata.var).iloc[columns], SolvedScale.of(adata, expression, scale)
        return cls(logs[0], logs[1], genes, ~is_lacking[columns], solved_scale)

    def blocks(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield blocks of genes, with both sides' dense values."""
        before, after = (sp.csc_matrix(z) if sp.issparse(z) else z for z in (self.before, self.after))
        for part in blocks(len(self.genes), 64 * (before.shape[0] + after.shape[0]), block_bytes=LARGE_BLOCK_BYTES):
            yield part, dense_block(before[:, part]), dense_block(after[:, part])


def effects(results: TreatmentResults, condition: Label, genes: Genes, matrix: MatrixChoice) -> AnnData:
    """Return each control cell's change in each gene."""
    group = treated_group(results, condition)
    matching = matching_of(results, group)
    compared = _ComparedGenes.of(results, group, matching, genes, matrix)
    values = np.empty(compared.before.shape, np.float32)
    for part, before, after in compared.blocks():
        values[:, part] = matching.changes(before, after)[0]
    values[:, ~compared.is_measured] = np.nan
    return at_places_of(CellGroup.of(results, 0), values, compared.genes)


def predict(
    results: TreatmentResults, new: AnnData, condition: Label, genes: Genes, matrix: MatrixChoice, n_neighbors: int
) -> AnnData:
    """Return the expression of new control cells after the treatment."""
    cells = new_cells(results, new)
    group = treated_group(results, condition)
    matching = matching_of(results, group)
    compared = _ComparedGenes.of(results, group, matching, genes, matrix)
    untreated = cells.genes(matrix)
    expression = untreated.expression(matrix.layer)
    values = expression.logged(untreated.rows, compared.scale.for_cells(untreated.adata, expression, matrix.layer))
    if not untreated.adata.var_names.equals(compared.genes.index):
        found, columns = find_genes(untreated.adata, compared.genes.index, "genes to predict", matrix.layer)
        if len(found) < len(compared.genes):
            missing = compared.genes.index.difference(found)
            raise ValueError(f"The new cells lack {len(missing)} genes, such as {list(missing[:3])}. Name the `genes`.")
        values = values[:, columns]
    count = check_integer("n_neighbors", n_neighbors, at_least=1)
    joint_new, joint_controls = _without_donors(results, cells)
    neighbors = neighbor_weights(joint_new, joint_controls, count)
    control_neighbors = neighbor_weights(joint_controls, joint_controls, count + 1, skip=1)
    conversions = _Conversions.of(results, group, matching) if isinstance(matching, StateMatching) else None

    predicted = np.array(dense_block(values), dtype=np.float32)
    errors, usual_errors = np.zeros(len(predicted)), np.zeros(len(joint_controls))
    for part, before, after in compared.blocks():
        errors += np.square(predicted[:, part] - neighbors @ before).sum(1)
        usual_errors += np.square(before - control_neighbors @ before).sum(1)
        changes, rates = matching.changes(before, after)
        if conversions is not None:
            changes = changes + conversions.remainder(before, after, changes)
        predicted[:, part] += neighbors @ (changes - rates * before) + (neighbors @ rates) * predicted[:, part]
    predicted[:, ~compared.is_measured] = np.nan

    # The genes decide, since the features may have no axis for what sets a new type apart.
    ratio = _UNKNOWN_ERROR_RATIO + _FEW_GENES_ALLOWANCE / len(compared.genes)
    is_unknown = errors > ratio * (neighbors @ usual_errors + usual_errors.mean()) / 2
    if is_unknown.mean() > _MOST_UNKNOWN:
        warn(
            f"{is_unknown.mean():.0%} of the new cells are unlike every control cell, so their response was never "
            "seen. They get that of the nearest controls. Leave them out, or solve with controls of their type.",
            AmbiguousMatchWarning,
        )
    return at_places_of(cells, predicted, compared.genes)


def _without_donors(results: TreatmentResults, cells: CellGroup) -> tuple[Array, Array]:
    """Return the new cells and the controls without their donors' shifts. The new cells count as one more donor."""
    new, controls = common_features(results, cells, 0)
    donors = results.cell_array("batches", 0)[:, 0] if results.has("batches") else np.zeros(len(controls))
    device = device_of(results)
    with working_on(device):
        joint = without_batches(np.r_[controls, new], np.r_[donors, np.full(len(new), -1)], device)
    return joint[len(controls) :], joint[: len(controls)]
