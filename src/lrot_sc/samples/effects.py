"""What a treatment does to each cell, and would do to new ones.

Cells that a treatment moves into a neighbouring state.

Within each state, that looks like a change in abundance. Where no gap divides the states, the snapshots cannot tell it
from one, and a prediction must account for it either way.
"""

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
from lrot_sc.base.link import End, Matrix, at_places_of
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
    ByStates,
    Matching,
    Treated,
    averaging_of,
    balanced_masses,
    matching_of,
    treated_group,
)


class Conversions(NamedTuple):
    """The populations of the controls, and of the treated cells that stand for them."""

    populations: Array  # of each control cell
    averaging: list[sp.csr_matrix]  # populations x cells, for both sides
    trust: Array  # of each population, as a column

    @classmethod
    def of(cls, results: Treated, group: int, matching: ByStates) -> Self:
        """Gather the cells by population."""
        count = matching.strata.populations.max() + 1
        populations = np.split(matching.populations(), [len(matching.states[0])])
        masses = balanced_masses(results, group, populations)
        averaging = [averaging_of(*side, count) for side in zip(populations, masses, strict=True)]
        # The few treated cells of a population that fell below a quarter may be strays from others.
        before, after = (np.bincount(own, minlength=count) / len(own) for own in populations)
        return cls(populations[0], averaging, np.minimum(4 * after / np.maximum(before, 1e-300), 1)[:, None] ** 2)

    def remainder(self, before: Array, after: Array, changes: Array) -> Array:
        """Return, for each control cell, the part of its population's mean change that `changes` leave out."""
        missing = self.averaging[1] @ after - self.averaging[0] @ (before + changes)
        return (self.trust * missing)[self.populations]


Genes = str | Iterable[str] | None


@dataclass(frozen=True)
class Comparison:
    """The genes of the control and of one condition, on one log scale and at one depth."""

    before: Any
    after: Any
    genes: pd.DataFrame
    is_measured: Array  # whether both conditions measured each gene
    scale: SolvedScale

    @classmethod
    def of(cls, results: Treated, group: int, matching: Matching, genes: Genes, matrix: Matrix) -> Self:
        """Read the expression. Counts are scaled to the median total of all solved cells."""
        everyone = End.of(results, 0, np.flatnonzero(results.codes() >= 0)).genes(matrix)
        adata = everyone.adata
        expression = everyone.expression(matrix.layer)
        scale = expression.log_scale(everyone.rows)
        columns = slice(None) if genes is None else find_genes(adata, genes, "genes", matrix.layer)[1]
        rows = results.rows(0), results.rows(group)
        is_lacking = expression.lacking(np.concatenate(rows))
        warn_of_unmeasured(adata, is_lacking[None])
        if expression.reading.has_amounts:
            depths = np.concatenate([Measurements.of(expression, own).depths for own in rows])
            sides = np.repeat([0, 1], list(map(len, rows)))
            kept = kept_shares(depths, sides, matching.populations())
            rng = np.random.default_rng(0)
            logs = [
                in_best_form(thinned(scale, rows_of(expression.matrix, own), kept[sides == side], rng, columns))
                for side, own in enumerate(rows)
            ]
        else:
            logs = [expression.logged(own, scale)[:, columns] for own in rows]
        genes, solved_scale = in_memory(adata.var).iloc[columns], SolvedScale.of(adata, expression, scale)
        return cls(logs[0], logs[1], genes, ~is_lacking[columns], solved_scale)

    def blocks(self) -> Iterator[tuple[slice, Array, Array]]:
        """Yield runs of genes, with both sides' dense values."""
        before, after = (sp.csc_matrix(z) if sp.issparse(z) else z for z in (self.before, self.after))
        for part in blocks(len(self.genes), 64 * (before.shape[0] + after.shape[0]), block_bytes=LARGE_BLOCK_BYTES):
            yield part, dense_block(before[:, part]), dense_block(after[:, part])


def effects(results: Treated, condition: Label, genes: Genes, matrix: Matrix) -> AnnData:
    """Return each control cell's change in each gene."""
    group = treated_group(results, condition)
    matching = matching_of(results, group)
    compared = Comparison.of(results, group, matching, genes, matrix)
    values = np.empty(compared.before.shape, np.float32)
    for part, before, after in compared.blocks():
        values[:, part] = matching.changes(before, after)[0]
    values[:, ~compared.is_measured] = np.nan
    return at_places_of(End.of(results, 0), values, compared.genes)


def predict(
    results: Treated, new: AnnData, condition: Label, genes: Genes, matrix: Matrix, n_neighbors: int
) -> AnnData:
    """Return the expression of new control cells after the treatment."""
    cells = new_cells(results, new)
    group = treated_group(results, condition)
    matching = matching_of(results, group)
    compared = Comparison.of(results, group, matching, genes, matrix)
    own = cells.genes(matrix)
    expression = own.expression(matrix.layer)
    values = expression.logged(own.rows, compared.scale.for_cells(own.adata, expression, matrix.layer))
    if not own.adata.var_names.equals(compared.genes.index):
        found, columns = find_genes(own.adata, compared.genes.index, "genes to predict", matrix.layer)
        if len(found) < len(compared.genes):
            missing = compared.genes.index.difference(found)
            raise ValueError(f"The new cells lack {len(missing)} genes, such as {list(missing[:3])}. Name the `genes`.")
        values = values[:, columns]
    count = check_integer("n_neighbors", n_neighbors, at_least=1)
    joint_new, joint_controls = _without_donors(results, cells)
    alike = neighbor_weights(joint_new, joint_controls, count)
    among_controls = neighbor_weights(joint_controls, joint_controls, count + 1, skip=1)
    conversions = Conversions.of(results, group, matching) if isinstance(matching, ByStates) else None

    predicted = np.array(dense_block(values), dtype=np.float32)
    errors, usual_errors = np.zeros(len(predicted)), np.zeros(len(joint_controls))
    for part, before, after in compared.blocks():
        errors += np.square(predicted[:, part] - alike @ before).sum(1)
        usual_errors += np.square(before - among_controls @ before).sum(1)
        changes, rates = matching.changes(before, after)
        if conversions is not None:
            changes = changes + conversions.remainder(before, after, changes)
        predicted[:, part] += alike @ (changes - rates * before) + (alike @ rates) * predicted[:, part]
    predicted[:, ~compared.is_measured] = np.nan

    # The genes decide, since the features may have no axis for what sets a new type apart. A few genes are noisier.
    is_unknown = errors > (2 + 10 / len(compared.genes)) * (alike @ usual_errors + usual_errors.mean()) / 2
    if is_unknown.mean() > 0.2:
        warn(
            f"{is_unknown.mean():.0%} of the new cells are unlike every control cell, so their response was never "
            "seen. They get that of the nearest controls. Leave them out, or solve with controls of their type.",
            AmbiguousMatchWarning,
        )
    return at_places_of(cells, predicted, compared.genes)


def _without_donors(results: Treated, cells: End) -> tuple[Array, Array]:
    """Return the new cells and the controls without their donors' shifts. The new cells count as one more donor."""
    new, controls = common_features(results, cells, 0)
    donors = results.cell_array("batches", 0)[:, 0] if results.has("batches") else np.zeros(len(controls))
    device = device_of(results)
    with working_on(device):
        joint = without_batches(np.r_[controls, new], np.r_[donors, np.full(len(new), -1)], device)
    return joint[len(controls) :], joint[: len(controls)]
