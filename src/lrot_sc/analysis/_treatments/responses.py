"""How strongly each cell type responds, and how its abundance changes."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.checks import check_number
from lrot_sc._core.warnings import warn
from lrot_sc.analysis._statistics.design import Contrast, Design
from lrot_sc.analysis._statistics.tests import length_test, q_values, t_test
from lrot_sc.analysis._treatments.matching import Matching, Treated, matching_of, treated_group
from lrot_sc.analysis._treatments.units import about, compared_features, design_of, types_of, with_depths
from lrot_sc.prepare._covariates import spline_basis
from lrot_sc.storage._groups import Label


def _residuals(matching: Matching, before: Array, after: Array, covariates: Array) -> Array:
    """Return the values of both sides, less those of the controls that are like each cell.

    The states know nothing of the covariates, and the weights allow for those. So their part is not subtracted here.
    """
    free = before.copy()
    populations = matching.populations()[: len(before)]
    for population in np.unique(populations) if covariates.size else ():
        rows = np.flatnonzero(populations == population)
        basis = spline_basis(covariates[rows])
        basis -= basis.mean(0)
        free[rows] -= basis @ np.linalg.lstsq(basis, before[rows], rcond=1e-6)[0]
    first, second = matching.expected(free)
    return np.r_[before - first, after - second]


def responses(results: Treated, condition: Label, key: str, level: float, seed: int) -> pd.DataFrame:
    """Return each control cell type's size of response and change in abundance, with intervals and q-values."""
    return _tables(results, treated_group(results, condition), key, level, seed, [None])[0]


def dose_responses(results: Treated, condition: Label, key: str | None, level: float, seed: int) -> pd.DataFrame:
    """Return the `responses` of each dose, in rising order."""
    group = treated_group(results, condition)
    if not results.has("doses"):
        raise ValueError("There are no doses. Name their column in the `dose_key` of `prepare`, and solve again.")
    doses = results.cell_array("doses", group)[:, 0]
    tables = _tables(results, group, key, level, seed, [doses == dose for dose in np.unique(doses)])
    table = pd.concat([own.rename_axis("group") for own in tables], keys=np.unique(doses), names=["dose"])
    table = table.reset_index()
    for name in ("response", "log2_abundance"):
        table[f"{name}_q_value"] = q_values(table[f"{name}_p_value"].to_numpy())
    table.attrs = next((own for own in tables if own.attrs["resampled"] == "cells"), tables[0]).attrs
    table.attrs["reference"] = [own.attrs["reference"] for own in tables]
    return table


def _tables(
    results: Treated, group: int, key: str | None, level: float, seed: int, subsets: list[Array | None]
) -> list[pd.DataFrame]:
    level = check_number("level", level, above=0, at_most=1)
    matching = matching_of(results, group)
    types = types_of(results, group, matching, key)
    before, after = compared_features(results, 0), compared_features(results, group)
    origin = before.mean(0, dtype=np.float64)
    covariates = with_depths(results, group, design_of(results, group, seed)).covariates
    residuals = _residuals(matching, before - origin, after - origin, covariates)
    # Types that share states are mistaken for each other. The controls show how often, so that can be undone.
    confusion = shares(types.members.T @ types.shares[: len(before)], 1)
    counted = types.shares @ np.linalg.pinv(confusion, rcond=0.05)
    is_held = _holds_marginals(results, group)

    tables = []
    for kept in subsets:
        design = design_of(results, group, seed, kept)
        abundances, is_reference = _abundances(design, design.balanced(np.ones(len(counted))), counted, level)
        design = with_depths(results, group, design)
        found = {
            "response": np.transpose(
                [_response(design, design.balanced(own), residuals, level) for own in types.shares.T]
            ),
            "log2_abundance": np.full_like(abundances, np.nan) if is_held else abundances,
        }
        table = pd.DataFrame({"n_cells": types.members.sum(0).astype(int)}, types.names)
        for name, (value, low, high, _) in found.items():
            table[[name, f"{name}_low", f"{name}_high"]] = np.transpose([value, low, high])
        for name, (*_, p_values) in found.items():
            table[[f"{name}_p_value", f"{name}_q_value"]] = np.transpose([p_values, q_values(p_values)])
        table.attrs = about(results, group, design) | {"reference": types.names[is_reference].tolist()}
        tables.append(table)
    return tables


def _response(design: Design, weights: Array, residuals: Array, level: float) -> Any:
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
    own_shares = design.means(weights, types)
    changes, variances = _log_ratios(design, contrast, sizes, own_shares, np.ones(types.shape[1], bool))
    # With an even number of types, the 0 picks the middle one that changed less.
    distances = np.abs(changes - np.median(np.r_[changes, 0]))
    is_reference = distances <= special.stdtrit(contrast.freedom, 0.975) * np.sqrt(variances)
    is_reference[distances.argmin()] = True
    changes, variances = _log_ratios(design, contrast, sizes, own_shares, is_reference)
    return np.array(t_test(changes / np.log(2), variances / np.log(2) ** 2, contrast.freedom, level)), is_reference


def _log_ratios(
    design: Design, contrast: Contrast, sizes: Array, own_shares: Array, is_reference: Array
) -> tuple[Array, Array]:
    """Return the log ratio of each type's mean shares, less that of the reference, and its variance (delta method)."""
    own_shares = np.c_[own_shares, own_shares[:, is_reference].sum(1)]
    signs = np.where(design.is_second, 1, -1)
    sides = [shares(np.maximum(signs * contrast.weights, 0) * (signs == sign), 0) for sign in (-1, 1)]
    means, of_counting = [], np.zeros(len(is_reference))
    for weights in sides:
        n_cells = 1 / (np.square(weights) @ (1 / np.maximum(sizes, 0.5)))
        # Half a cell keeps the ratio finite for a type that vanishes.
        counts = n_cells * (weights @ own_shares).clip(0, 1) + 0.5
        means.append(counts / (n_cells + 0.5))
        of_counting += 1 / counts[:-1] + np.where(is_reference, -1, 1) / counts[-1]
    relative = own_shares / np.where(design.is_second[:, None], means[1], means[0])
    # What the samples' covariates explain of the difference between the sides.
    explained = (sides[1] - sides[0] - contrast.weights) @ relative
    changes = np.log(means[1] / means[0]) - explained
    between_units = np.square(contrast.residuals @ (relative[:, :-1] - relative[:, -1:])).sum(0)
    return changes[:-1] - changes[-1], np.maximum(between_units, of_counting)


def _holds_marginals(results: Treated, group: int) -> bool:
    """Whether every control cell had to send its whole weight, so that no type could become rarer."""
    options = results.stored((0, group)).options
    if "chosen" in options or 1 not in (options.get("tau_a"), options.get("tau")):
        return False
    warn("The plan holds the controls' marginal, so it cannot show a change in abundance. Solve without a tau of 1.")
    return True
