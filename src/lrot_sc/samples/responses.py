"""Tests what a treatment does to each cell type: its response, its abundance and its genes."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.validation import check_number, warn
from lrot_sc.base.design import (
    Contrast,
    Design,
    length_test,
    q_values,
    spline_basis,
    summing,
    t_test,
    weighted_q_values,
)
from lrot_sc.base.gene_tests import compare_genes, sums_of
from lrot_sc.base.link import CellGroup, MatrixChoice
from lrot_sc.io.depth import Measurements, depth_proxy
from lrot_sc.io.expression import warn_of_unmeasured
from lrot_sc.io.fields import read_labels
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import Label
from lrot_sc.samples.effects import Genes
from lrot_sc.samples.matching import Matching, TreatmentResults, matching_of, treated_group

# Without donors, each side's cells are split at random into this many units.
_N_PARTS = 30
# A treated cell's label fits its state if at least this share of the state's controls have it too.
_LEAST_LABEL_SHARE = 0.1
# The confusion between types is undone only along singular values above this share of the largest.
_CONFUSION_RCOND = 0.05


def design_of(
    results: TreatmentResults, group: int, seed: int, kept: Array | None = None, n_parts: int = _N_PARTS
) -> Design:
    """Return the design of one condition, or of its `kept` cells. Without enough donors, the units are random parts."""
    sizes = results.record.sizes[0], results.record.sizes[group]
    is_treated = np.repeat([False, True], sizes)
    is_used = np.ones(sum(sizes), bool) if kept is None else np.r_[np.ones(sizes[0], bool), kept]
    covariates = np.zeros((sum(sizes), 0))
    if results.has("covariates"):
        covariates = _both_sides(results, "covariates", group)
    if results.has("batches"):
        donors = _both_sides(results, "batches", group)[:, 0].astype(int)
        design = Design.of(np.where(is_used, donors, -1), is_treated, covariates, has_donors=True)
        if design.contrast(design.sizes()) is not None:
            return design
    # The cells' ids, not their rows, decide the units, so that the order of the rows does not matter.
    ids = results.store.slots[0].cells()[np.r_[results.rows(0), results.rows(group)], 1]
    parts = np.full(sum(sizes), -1)
    rng = np.random.default_rng(seed)
    for side in (0, 1):
        cells = np.flatnonzero(is_used & (is_treated == side))
        parts[cells[np.argsort(ids[cells])]] = side * n_parts + rng.permutation(len(cells)) % n_parts
    return Design.of(parts, is_treated, covariates, has_donors=False)


def _both_sides(results: TreatmentResults, name: str, group: int) -> Array:
    """Return a stored array for the control cells, followed by a condition's cells."""
    return np.concatenate([results.cell_array(name, 0), results.cell_array(name, group)])


def _table_attrs(results: TreatmentResults, group: int, design: Design) -> dict[Any, Any]:
    """Return the `attrs` of a table of tests, and warn of donors that could not be used."""
    contrast = design.contrast(design.sizes())
    if not design.has_donors and results.has("batches"):
        warn(f"There are too few donors to compare. {design.about['covers']}")
    elif design.has_donors and contrast is not None and (count := len(design.donors) - len(contrast.used)):
        warn(
            f"{count} of the donors occur on one side only, and are left out of the tests. Such unpaired donors are "
            "used only if the control and the treatment each have at least two."
        )
    return {"condition": results.groups.labels[group], **design.about}


def _compared_features(results: TreatmentResults, group: int) -> Array:
    """Return a condition's features, thinned to the depth of the others where that is possible."""
    return results.cell_array("thinned", group) if results.has("thinned") else results.features(group)


def with_depths(results: TreatmentResults, group: int, design: Design) -> Design:
    """Add the depth to the covariates, if the samples differ in it."""
    if not results.has("depths"):
        return design
    return design.with_covariates(_both_sides(results, "depths", group))


class _CellTypes(NamedTuple):
    """The control's cell types."""

    names: pd.Index
    members: Array  # control cells x types: their labels
    shares: Array  # cells of both sides x types
    most_likely: Array  # the most likely type of each cell of both sides


def _cell_types(results: TreatmentResults, group: int, matching: Matching, key: str | None) -> _CellTypes:
    """Return the cells' types. Without a key, all are of one.

    In a state where most treated cells have a fitting label, the cells keep their labels. Elsewhere, as where the
    treated cells were clustered apart or have no labels, both sides take their types from the matching.
    """
    n, m = matching.plan.shape
    if key is None:
        return _CellTypes(pd.Index(["all"]), np.ones((n, 1)), np.ones((n + m, 1)), np.zeros(n + m, int))
    labels = read_labels(results.adata, key, results.rows(0))
    members = pd.get_dummies(labels).to_numpy(np.float64)
    codes = labels.categories.get_indexer(results.adata.obs[key].iloc[results.rows(group)])
    first, second = matching.states
    n_states = max(first.max(), second.max()) + 1
    state_types = shares(summing(first, np.ones(n), n_states) @ members, 1)
    fits = (codes >= 0) & (state_types[second, codes] >= _LEAST_LABEL_SHARE)
    is_labelled = 2 * np.bincount(second, fits, n_states) >= np.bincount(second, minlength=n_states)
    is_labelled &= fits.any()
    codes = np.r_[labels.codes, codes]
    keeps = is_labelled[np.r_[first, second]] & (codes >= 0)
    return _CellTypes(
        pd.Index(labels.categories, name=key),
        members,
        np.where(keeps[:, None], np.eye(members.shape[1])[codes], np.concatenate(matching.types(members))),
        np.where(keeps, codes, matching.most_likely_types(members)),
    )


def _residuals(matching: Matching, before: Array, after: Array, covariates: Array) -> Array:
    """Return the values of both sides, less those of each cell's matched controls.

    The design's weights adjust for the covariates, so the part of the controls that those explain is not subtracted.
    """
    adjusted = before.copy()
    populations = matching.populations()[: len(before)]
    for population in np.unique(populations) if covariates.size else ():
        rows = np.flatnonzero(populations == population)
        basis = spline_basis(covariates[rows])
        basis -= basis.mean(0)
        adjusted[rows] -= basis @ np.linalg.lstsq(basis, before[rows], rcond=1e-6)[0]
    first, second = matching.expected(adjusted)
    return np.r_[before - first, after - second]


def responses(results: TreatmentResults, condition: Label, key: str, level: float, seed: int) -> pd.DataFrame:
    """Return each control cell type's size of response and change in abundance, with intervals and q-values."""
    return _response_tables(results, treated_group(results, condition), key, level, seed, [None])[0]


def dose_responses(
    results: TreatmentResults, condition: Label, key: str | None, level: float, seed: int
) -> pd.DataFrame:
    """Return the `responses` of each dose, in rising order."""
    group = treated_group(results, condition)
    if not results.has("doses"):
        raise ValueError("There are no doses. Name their column in the `dose_key` of `prepare`, and solve again.")
    doses = results.cell_array("doses", group)[:, 0]
    tables = _response_tables(results, group, key, level, seed, [doses == dose for dose in np.unique(doses)])
    table = pd.concat([of_dose.rename_axis("group") for of_dose in tables], keys=np.unique(doses), names=["dose"])
    table = table.reset_index()
    for name in ("response", "log2_abundance"):
        table[f"{name}_q_value"] = q_values(table[f"{name}_p_value"].to_numpy())
    table.attrs = next((of_dose for of_dose in tables if of_dose.attrs["resampled"] == "cells"), tables[0]).attrs
    table.attrs["reference"] = [of_dose.attrs["reference"] for of_dose in tables]
    return table


def _response_tables(
    results: TreatmentResults, group: int, key: str | None, level: float, seed: int, subsets: list[Array | None]
) -> list[pd.DataFrame]:
    """Return a table of responses and abundances for each subset of the treated cells. None means all."""
    level = check_number("level", level, above=0, at_most=1)
    matching = matching_of(results, group)
    types = _cell_types(results, group, matching, key)
    before, after = _compared_features(results, 0), _compared_features(results, group)
    origin = before.mean(0, dtype=np.float64)
    designs = [design_of(results, group, seed, kept) for kept in subsets]
    covariates = with_depths(results, group, designs[0]).covariates
    residuals = _residuals(matching, before - origin, after - origin, covariates)
    # Types that share states are mistaken for each other. The controls show how often, so that can be undone.
    confusion = shares(types.members.T @ types.shares[: len(before)], 1)
    unmixed = types.shares @ np.linalg.pinv(confusion, rcond=_CONFUSION_RCOND)
    is_balanced = _holds_marginals(results, group)

    tables = []
    for design in designs:
        abundances, is_reference = _abundances(design, design.balanced(np.ones(len(unmixed))), unmixed, level)
        design = with_depths(results, group, design)
        found = {
            "response": np.transpose(
                [_response(design, design.balanced(weights), residuals, level) for weights in types.shares.T]
            ),
            "log2_abundance": np.full_like(abundances, np.nan) if is_balanced else abundances,
        }
        table = pd.DataFrame({"n_cells": types.members.sum(0).astype(int)}, types.names)
        for name, (value, low, high, _) in found.items():
            table[[name, f"{name}_low", f"{name}_high"]] = np.transpose([value, low, high])
        for name, (*_, p_values) in found.items():
            table[[f"{name}_p_value", f"{name}_q_value"]] = np.transpose([p_values, q_values(p_values)])
        table.attrs = _table_attrs(results, group, design) | {"reference": types.names[is_reference].tolist()}
        tables.append(table)
    return tables


def _response(design: Design, weights: Array, residuals: Array, level: float) -> Any:
    """Return the length of one type's mean change, with its interval and p-value."""
    contrast = design.contrast(design.sizes(weights))
    return np.full(4, np.nan) if contrast is None else length_test(contrast, design.means(weights, residuals), level)


def _abundances(design: Design, weights: Array, types: Array, level: float) -> tuple[Array, Array]:
    """Return the rows of an `Estimate` of each type's log2 change, and flag the types that it is measured against.

    When one type dies, the shares of all others rise. So, as in ANCOM and scCODA, most types are taken to stay as they
    are, and the reference is the types whose change cannot be told from the median.
    """
    sizes = design.sizes(weights)
    contrast = design.contrast(sizes)
    if contrast is None:
        return np.full((4, types.shape[1]), np.nan), np.zeros(types.shape[1], bool)
    unit_shares = design.means(weights, types)
    changes, variances = _log_ratios(design, contrast, sizes, unit_shares, np.ones(types.shape[1], bool))
    # With an even number of types, the 0 picks the middle one that changed less.
    distances = np.abs(changes - np.median(np.r_[changes, 0]))
    is_reference = distances <= special.stdtrit(contrast.freedom, 0.975) * np.sqrt(variances)
    is_reference[distances.argmin()] = True
    changes, variances = _log_ratios(design, contrast, sizes, unit_shares, is_reference)
    return np.array(t_test(changes / np.log(2), variances / np.log(2) ** 2, contrast.freedom, level)), is_reference


def _log_ratios(
    design: Design, contrast: Contrast, sizes: Array, unit_shares: Array, is_reference: Array
) -> tuple[Array, Array]:
    """Return the log ratio of each type's mean shares, less that of the reference, and its variance (delta method)."""
    unit_shares = np.c_[unit_shares, unit_shares[:, is_reference].sum(1)]
    signs = np.where(design.is_second, 1, -1)
    sides = [shares(np.maximum(signs * contrast.weights, 0) * (signs == sign), 0) for sign in (-1, 1)]
    means, counting_variances = [], np.zeros(len(is_reference))
    for weights in sides:
        n_cells = 1 / (np.square(weights) @ (1 / np.maximum(sizes, 0.5)))
        # Half a cell keeps the ratio finite for a type that vanishes.
        counts = n_cells * (weights @ unit_shares).clip(0, 1) + 0.5
        means.append(counts / (n_cells + 0.5))
        counting_variances += 1 / counts[:-1] + np.where(is_reference, -1, 1) / counts[-1]
    relative = unit_shares / np.where(design.is_second[:, None], means[1], means[0])
    # What the samples' covariates explain of the difference between the sides.
    explained = (sides[1] - sides[0] - contrast.weights) @ relative
    changes = np.log(means[1] / means[0]) - explained
    between_units = np.square(contrast.residuals @ (relative[:, :-1] - relative[:, -1:])).sum(0)
    return changes[:-1] - changes[-1], np.maximum(between_units, counting_variances)


def _holds_marginals(results: TreatmentResults, group: int) -> bool:
    """Whether every control cell had to send its whole weight, so that no type could become rarer."""
    options = results.stored((0, group)).options
    if 1 not in (options.get("tau_a"), options.get("tau")):
        return False
    warn(
        "With `tau` or `tau_a` at 1, no control cell may lose mass, so the plan cannot show a change in abundance. "
        "Solve with a lower value."
    )
    return True


def differential_genes(
    results: TreatmentResults, condition: Label, key: str | None, genes: Genes, matrix: MatrixChoice, level: float
) -> pd.DataFrame:
    """Return each gene's change in each group. All genes are tested, whichever are asked for."""
    level = check_number("level", level, above=0, at_most=1)
    group = treated_group(results, condition)
    end = CellGroup.of(results, 0).genes(matrix)
    expression = end.expression(matrix.layer)
    shown = slice(None) if genes is None else find_genes(end.adata, genes, "genes", matrix.layer)[1]
    matching = matching_of(results, group)
    types = _cell_types(results, group, matching, key)

    # The matrix is read in the order of its rows, and all that describes the cells is put into that order.
    rows = np.r_[results.rows(0), results.rows(group)]
    order = np.argsort(rows)
    cells = Measurements.of(expression, rows[order])
    is_lacking = expression.lacking(rows)
    warn_of_unmeasured(end.adata, is_lacking[None])
    design = design_of(results, group, 0, n_parts=1)
    design = replace(design, units=design.units[order], covariates=design.covariates[order])
    if not cells.are_counts:
        design = design.with_covariates(depth_proxy(cells.detected(), end.adata.n_vars))
    matched_on, populations = matching.covariates()[order], matching.populations()[order]
    codes = types.most_likely[order]

    estimates = []
    for code in range(len(types.names)):
        weights = design.balanced((codes == code).astype(float), matched_on, cells.depths)
        sums = sums_of(cells, design, weights, populations)
        sums.observed[:, is_lacking] = 0
        estimates.append(compare_genes(sums, design, design.sizes(weights), cells.are_counts, level))
    found = np.stack(estimates, axis=1)[:, :, shown]
    columns = np.r_[found, weighted_q_values(found[-1])[None]].reshape(5, -1)
    order = np.lexsort(columns[-2:])
    groups, positions = np.divmod(order, found.shape[2])
    table = pd.DataFrame({"gene": end.adata.var_names[shown][positions], "group": types.names[groups]})
    table[["effect", "low", "high", "p_value", "q_value"]] = columns[:, order].T
    table.attrs = _table_attrs(results, group, design)
    return table
