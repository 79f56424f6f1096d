"""What a treatment does to each cell, and to each cell type."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.lazy import dense_block
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc.analysis._link import End, Link, Matrix
from lrot_sc.analysis._new_cells import common_features, new_cells, through_neighbors
from lrot_sc.analysis._transfer import at_places_of, transfer_values
from lrot_sc.couplings import Coupling
from lrot_sc.prepare._annotations import read_labels
from lrot_sc.prepare._expression import warn_of_unmeasured
from lrot_sc.prepare._fields import in_memory
from lrot_sc.prepare._genes import find_genes
from lrot_sc.prepare._kinds.conditions import ConditionArguments
from lrot_sc.prepare._projection import SolvedScale
from lrot_sc.storage._groups import Label
from lrot_sc.storage._results import Results

Treated = Results[ConditionArguments]
Genes = str | Iterable[str] | None

# Enough resamples for the ends of a 95% interval.
_RESAMPLES = 1000
# With fewer donors than this, resampling them says little, and cells are resampled instead.
_LEAST_DONORS = 3
# Sinkhorn steps towards equal weights. Many more would force mass between cell types whose abundance has changed.
_EVENING_STEPS = 3
# A cell with less than this share of the usual mass has no partner, and gets no full say.
_NO_PARTNER = 1e-3


@dataclass(frozen=True)
class Comparison:
    """A plan from the control to one condition, and both sides' genes on one log scale."""

    link: Link
    before: Any
    after: Any
    genes: pd.DataFrame
    is_measured: Array  # whether both conditions measured each gene
    scale: SolvedScale

    @classmethod
    def of(cls, results: Treated, condition: Label, genes: Genes, matrix: Matrix) -> Self:
        """Read the expression. Counts are scaled to the median total of all solved cells."""
        link = Link.along(results, (0, _treated_group(results, condition)))
        everyone = End.of(results, 0, np.flatnonzero(results.codes() >= 0)).genes(matrix)
        adata = everyone.adata
        expression = everyone.expression(matrix.layer)
        scale = expression.log_scale(everyone.rows)
        columns = slice(None) if genes is None else find_genes(adata, genes, "genes", matrix.layer)[1]
        before, after = (expression.logged(end.rows, scale)[:, columns] for end in (link.source, link.target))
        is_lacking = expression.lacking(np.r_[link.source.rows, link.target.rows])
        warn_of_unmeasured(adata, is_lacking[None])
        solved_scale = SolvedScale.of(adata, expression, scale)
        return cls(link, before, after, in_memory(adata.var).iloc[columns], ~is_lacking[columns], solved_scale)

    def changes(self, plan: Coupling) -> Iterator[tuple[slice, Array]]:
        """Yield, for blocks of genes, the mean change of the partners of each of the plan's sources."""
        before, after = (sp.csc_matrix(z) if sp.issparse(z) else z for z in (self.before, self.after))
        control_weights, treated_weights = _even_weights(self.link.plan)
        for part in blocks(len(self.genes), 32 * sum(self.link.plan.shape), block_bytes=LARGE_BLOCK_BYTES):
            # Measured from a single control cell, a change would mostly be that cell's own noise.
            change = dense_block(after[:, part]) - _means(self.link.plan, dense_block(before[:, part]), control_weights)
            yield part, np.where(self.is_measured[part], _means(plan.T, change, treated_weights), np.nan)


def _treated_group(results: Treated, condition: Label) -> int:
    group = results.groups.find(condition)
    if not group:
        raise ValueError(f"{condition!r} is the control. Name one of {results.groups.labels[1:]}.")
    return group


def _even_weights(plan: Coupling) -> tuple[Array, Array]:
    """Return weights for both sides that give like cells a like say.

    An unbalanced plan favours the cells of a type that respond least, which would make every effect look small.
    """
    control = np.ones(plan.shape[0])
    for _ in range(_EVENING_STEPS):
        received = plan.push(control)
        treated = 1 / (received + _NO_PARTNER * received.mean())
        sent = plan.pull(treated)
        control = 1 / (sent + _NO_PARTNER * sent.mean())
    return control / control.mean(), treated / treated.mean()


def _means(plan: Coupling, values: Array, weights: Array) -> Array:
    """Return each target's mean of the values at its partners, which count by their weights too."""
    totals = transfer_values(plan, weights[:, None])
    return transfer_values(plan, values * weights[:, None]) / np.where(totals > 0, totals, 1)


def effects(results: Treated, condition: Label, genes: Genes, matrix: Matrix) -> AnnData:
    """Return each control cell's change in each gene."""
    compared = Comparison.of(results, condition, genes, matrix)
    values = np.empty(compared.before.shape, np.float32)
    for part, change in compared.changes(compared.link.plan):
        values[:, part] = change
    return at_places_of(compared.link.source, values, compared.genes)


def predict(
    results: Treated, new: AnnData, condition: Label, genes: Genes, matrix: Matrix, n_neighbors: int
) -> AnnData:
    """Return the expression of new control cells after the treatment."""
    cells = new_cells(results, new)
    compared = Comparison.of(results, condition, genes, matrix)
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
    plan = through_neighbors(*common_features(results, cells, 0), compared.link.plan, count)
    predicted = np.array(dense_block(values), dtype=np.float32)
    for part, change in compared.changes(plan):
        predicted[:, part] += change
    return at_places_of(cells, predicted, compared.genes)


def responses(results: Treated, condition: Label, key: str, level: float, seed: int) -> pd.DataFrame:
    """Return each control cell type's size of response and change in abundance, with intervals."""
    level = check_number("level", level, above=0, at_most=1)
    group = _treated_group(results, condition)
    plan = results.plan((0, group))
    labels = read_labels(results.adata, key, results.rows(0))
    before, after = results.features(0), results.features(group)
    origin = before.mean(0)
    changes = after - origin - _means(plan, before - origin, _even_weights(plan)[0])
    # Each control cell is of one type, and each treated cell is shared among the types of its partners.
    members = pd.get_dummies(labels).to_numpy(np.float32)
    heirs = transfer_values(plan, members)

    def statistics(control_weights: Array, treated_weights: Array) -> Array:
        weighted = heirs * treated_weights[:, None]
        sizes = control_weights @ members, weighted.sum(0)
        response = np.linalg.norm(weighted.T @ changes, axis=1) / np.where(sizes[1] > 0, sizes[1], np.nan)
        # Half a cell keeps the ratio finite for a type that vanishes.
        shares = [(size + 0.5) / max(size.sum(), 1) for size in sizes]
        return np.array([response, np.log2(shares[1] / shares[0])])

    weights, unit = _resampled_weights(results, group, np.random.default_rng(seed))
    estimates = statistics(np.ones(len(before)), np.ones(len(after)))
    lows, highs = np.nanquantile([statistics(*pair) for pair in weights], [(1 - level) / 2, (1 + level) / 2], axis=0)
    table = pd.DataFrame({"n_cells": members.sum(0).astype(int)}, pd.Index(labels.categories, name=key))
    for name, *columns in zip(("response", "log2_abundance"), estimates, lows, highs, strict=True):
        table[[name, f"{name}_low", f"{name}_high"]] = np.transpose(columns)
    table.attrs = {"condition": results.groups.labels[group], "resampled": unit}
    return table


def _resampled_weights(results: Treated, group: int, rng: np.random.Generator) -> tuple[Iterator[list[Array]], str]:
    """Return the Bayesian bootstrap's weights for the cells of both sides, and whether it draws donors or cells."""
    sizes = [results.record.sizes[own] for own in (0, group)]
    if results.has("batches"):
        donors = [results.cell_array("batches", own)[:, 0].astype(int) for own in (0, group)]
        if len(np.intersect1d(donors[0], donors[1])) >= _LEAST_DONORS:
            draws = rng.exponential(size=(_RESAMPLES, max(own.max() for own in donors) + 1))
            return ([draw[own] for own in donors] for draw in draws), "donors"
    return ([rng.exponential(size=size) for size in sizes] for _ in range(_RESAMPLES)), "cells"
