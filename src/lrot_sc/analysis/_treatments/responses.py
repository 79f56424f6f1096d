"""How strongly each cell type responds, and how its abundance changes."""

from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.checks import check_number
from lrot_sc._core.warnings import warn
from lrot_sc.analysis._treatments.design import Design
from lrot_sc.analysis._treatments.matching import Matching, Treated, matching_of, treated_group
from lrot_sc.analysis._treatments.tests import Estimate, length_test, q_values, t_test
from lrot_sc.prepare._annotations import read_labels
from lrot_sc.storage._groups import Label


def types_of(results: Treated, matching: Matching, key: str | None) -> tuple[pd.Index, Array, Array]:
    """Return the control's types, each control cell's, and the shares of the cells of both sides in them.

    Without a key, all cells are of one type.
    """
    n, m = matching.plan.shape
    if key is None:
        return pd.Index(["all"]), np.ones((n, 1)), np.ones((n + m, 1))
    labels = read_labels(results.adata, key, results.rows(0))
    members = pd.get_dummies(labels).to_numpy(np.float64)
    return pd.Index(labels.categories, name=key), members, np.concatenate(matching.types(members))


def residuals_of(matching: Matching, before: Array, after: Array) -> Array:
    """Return the values of both sides, less those of the controls that are like each cell."""
    first, second = matching.expected(before)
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
    return table


def about(results: Treated, group: int, design: Design) -> dict[Any, Any]:
    """Return what a table of tests says of itself."""
    if design.unit == "cells" and results.has("batches"):
        warn(f"There are too few donors to compare. {design.covers}")
    contrast = design.contrast(np.ravel(design.members.sum(1)))
    if design.unit == "donors" and contrast is not None and (count := int(np.sum(contrast.weights == 0))):
        warn(
            f"{count} of the donors occur on one side only, and are left out of the tests. They count once each side "
            "has two such donors."
        )
    return {"condition": results.groups.labels[group], "resampled": design.unit, "covers": design.covers}


def _tables(
    results: Treated, group: int, key: str | None, level: float, seed: int, subsets: list[Array | None]
) -> list[pd.DataFrame]:
    level = check_number("level", level, above=0, at_most=1)
    matching = matching_of(results, group)
    names, members, types = types_of(results, matching, key)
    before, after = results.features(0), results.features(group)
    origin = before.mean(0, dtype=np.float64)
    residuals = residuals_of(matching, before - origin, after - origin)
    # Types that share states are mistaken for each other. The controls show how often, so that can be undone.
    counted = types @ np.linalg.pinv(shares(members.T @ types[: len(members)], 1), rcond=0.05)
    is_held = _holds_marginals(results, group)

    tables = []
    for kept in subsets:
        design = Design.of(results, group, seed, kept)
        found = {
            "response": np.transpose([_response(design, own, residuals, level) for own in types.T]),
            "log2_abundance": np.full((4, len(names)), np.nan) if is_held else _abundance(design, counted, level),
        }
        table = pd.DataFrame({"n_cells": members.sum(0).astype(int)}, names)
        for name, (value, low, high, _) in found.items():
            table[[name, f"{name}_low", f"{name}_high"]] = np.transpose([value, low, high])
        for name, (*_, p_values) in found.items():
            table[[f"{name}_p_value", f"{name}_q_value"]] = np.transpose([p_values, q_values(p_values)])
        table.attrs = about(results, group, design)
        tables.append(table)
    return tables


def _response(design: Design, weights: Array, residuals: Array, level: float) -> Any:
    sizes, means = design.means(weights, residuals)
    contrast = design.contrast(sizes)
    return np.full(4, np.nan) if contrast is None else length_test(contrast, means, level)


def _abundance(design: Design, types: Array, level: float) -> Any:
    """Return the log2 ratio of the two sides' mean shares. Its variance is by the delta method."""
    sizes, own_shares = design.means(np.ones(len(types)), types)
    contrast = design.contrast(sizes)
    if contrast is None:
        return np.full((4, types.shape[1]), np.nan)
    means, counts = [], []
    for side in (~design.is_treated, design.is_treated):
        weights = np.abs(contrast.weights) * side
        n_cells = 1 / (np.square(weights) @ (1 / sizes))
        # Half a cell keeps the ratio finite for a type that vanishes.
        counts.append(n_cells * (weights @ own_shares).clip(0, 1) + 0.5)
        means.append(counts[-1] / (n_cells + 0.5))
    relative = own_shares / np.where(design.is_treated[:, None], means[1], means[0])
    of_counting = sum((1 - mean) / count for mean, count in zip(means, counts, strict=True))
    variances = np.maximum(np.square(contrast.residuals @ relative).sum(0), of_counting)
    return Estimate(*t_test(np.log2(means[1] / means[0]), variances / np.log(2) ** 2, contrast.freedom, level))


def _holds_marginals(results: Treated, group: int) -> bool:
    """Whether every control cell had to send its whole weight, so that no type could become rarer."""
    options = results.stored((0, group)).options
    if "chosen" in options or 1 not in (options.get("tau_a"), options.get("tau")):
        return False
    warn("The plan holds the controls' marginal, so it cannot show a change in abundance. Solve without a tau of 1.")
    return True
