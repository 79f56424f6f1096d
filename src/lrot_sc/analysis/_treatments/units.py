"""What the tests of a treatment compare: its units, its cell types and its features."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.warnings import warn
from lrot_sc.analysis._statistics.design import Design, summing
from lrot_sc.analysis._treatments.matching import Matching, Treated
from lrot_sc.prepare._annotations import read_labels

# Without donors, each side's cells are dealt into this many units.
_PARTS = 30
# A treated cell's label fits its state if at least this share of the state's controls have it too.
_LEAST_SHARE = 0.1


def design_of(results: Treated, group: int, seed: int, kept: Array | None = None, n_parts: int = _PARTS) -> Design:
    """Return the design of one condition, or of its `kept` cells. Without enough donors, cells are dealt into parts."""
    sizes = results.record.sizes[0], results.record.sizes[group]
    is_treated = np.repeat([False, True], sizes)
    is_used = np.ones(sum(sizes), bool) if kept is None else np.r_[np.ones(sizes[0], bool), kept]
    covariates = np.zeros((sum(sizes), 0))
    if results.has("covariates"):
        covariates = np.concatenate([results.cell_array("covariates", own) for own in (0, group)])
    if results.has("batches"):
        donors = np.concatenate([results.cell_array("batches", own)[:, 0] for own in (0, group)]).astype(int)
        design = Design.of(np.where(is_used, donors, -1), is_treated, covariates, has_donors=True)
        if design.contrast(design.sizes()) is not None:
            return design
    # The cells' ids, not their rows, decide the units, so that the order of the rows does not matter.
    ids = np.concatenate([results.store.slots[0].cells()[results.rows(own), 1] for own in (0, group)])
    parts = np.full(sum(sizes), -1)
    rng = np.random.default_rng(seed)
    for side in (0, 1):
        own = np.flatnonzero(is_used & (is_treated == side))
        parts[own[np.argsort(ids[own])]] = side * n_parts + rng.permutation(len(own)) % n_parts
    return Design.of(parts, is_treated, covariates, has_donors=False)


def about(results: Treated, group: int, design: Design) -> dict[Any, Any]:
    """Return what a table of tests says of itself, and warn of donors that could not be used."""
    contrast = design.contrast(design.sizes())
    if not design.has_donors and results.has("batches"):
        warn(f"There are too few donors to compare. {design.about['covers']}")
    elif design.has_donors and contrast is not None and (count := len(design.donors) - len(contrast.used)):
        warn(
            f"{count} of the donors occur on one side only, and are left out of the tests. They count once each side "
            "has two such donors."
        )
    return {"condition": results.groups.labels[group], **design.about}


def compared_features(results: Treated, group: int) -> Array:
    """Return a condition's features, thinned to the depth of the others where that is possible."""
    return results.cell_array("thinned", group) if results.has("thinned") else results.features(group)


def with_depths(results: Treated, group: int, design: Design) -> Design:
    """Add the depth to the covariates, if the samples differ in it."""
    if not results.has("depths"):
        return design
    return design.with_covariates(np.concatenate([results.cell_array("depths", own) for own in (0, group)]))


class Types(NamedTuple):
    """The control's cell types."""

    names: pd.Index
    members: Array  # control cells x types: their labels
    shares: Array  # cells of both sides x types
    likeliest: Array  # of the cells of both sides


def types_of(results: Treated, group: int, matching: Matching, key: str | None) -> Types:
    """Return the cells' types. Without a key, all are of one.

    In a state where most treated cells have a fitting label, the cells keep their labels. Elsewhere, as where the
    treated cells were clustered apart or have no labels, both sides take their types from the matching.
    """
    n, m = matching.plan.shape
    if key is None:
        return Types(pd.Index(["all"]), np.ones((n, 1)), np.ones((n + m, 1)), np.zeros(n + m, int))
    labels = read_labels(results.adata, key, results.rows(0))
    members = pd.get_dummies(labels).to_numpy(np.float64)
    codes = labels.categories.get_indexer(results.adata.obs[key].iloc[results.rows(group)])
    first, second = matching.states
    n_states = max(first.max(), second.max()) + 1
    of_states = shares(summing(first, np.ones(n), n_states) @ members, 1)
    fits = (codes >= 0) & (of_states[second, codes] >= _LEAST_SHARE)
    is_labelled = 2 * np.bincount(second, fits, n_states) >= np.bincount(second, minlength=n_states)
    is_labelled &= fits.any()
    codes = np.r_[labels.codes, codes]
    keeps = is_labelled[np.r_[first, second]] & (codes >= 0)
    return Types(
        pd.Index(labels.categories, name=key),
        members,
        np.where(keeps[:, None], np.eye(members.shape[1])[codes], np.concatenate(matching.types(members))),
        np.where(keeps, codes, matching.likeliest_types(members)),
    )
