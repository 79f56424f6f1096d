"""Which cells have no partner, and how well the others are matched."""

from typing import Any

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc.analysis._foreign import is_foreign
from lrot_sc.analysis._link import End
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.storage._annotations import annotation
from lrot_sc.storage._groups import Label
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import commit


def unmatched_cells(results: Results[Any], key_added: str | None) -> pd.DataFrame:
    """Flag the cells of one AnnData that send nothing in some pair, and those that receive nothing."""
    adata = results.adata
    flags = np.zeros((adata.n_obs, 2), dtype=bool)
    for pair in results.pairs:
        for side, marginal in enumerate(results.plan(pair).marginals):
            flags[results.rows(pair[side]), side] |= is_unmatched(marginal, results.weights(pair[side], side))
    if key_added is not None:
        rows = np.flatnonzero(np.isin(results.codes(), results.pairs))
        commit([annotation(adata, key_added, rows, flags[rows].any(1))])
    return pd.DataFrame(flags, adata.obs_names, ["source", "target"])


def unmatched_side(results: Results[Any], side: int, key_added: str | None) -> pd.Series:
    """Flag the unmatched cells of one of two objects."""
    flags = is_unmatched(results.plan((0, 1)).marginals[side], results.weights(side, side))
    if side and "n_partners" in results.details((0, 1)):
        # A mixture gives every target its weight, also one that is like no source.
        flags = flags | is_foreign(*(results.cell_array("matched", own) for own in (0, 1)))
    end = End.of(results, side)
    if key_added is not None:
        commit([annotation(end.adata, key_added, end.rows, flags)])
    return pd.Series(flags, end.names, name="unmatched")


def confidence(results: Results[Any], source: Label | None, target: Label | None, key_added: str | None) -> pd.Series:
    """Return how well two groups' cells are matched in each other, or every cell's best over the solved pairs."""
    if (source is None) != (target is None):
        raise ValueError("Give both `source` and `target`, or neither.")
    routes = list(map(list, results.pairs)) if source is None or target is None else [results.route(source, target)]
    best = np.full(results.adata.n_obs, np.nan)
    for route in routes:
        ends = (route[0], route[1]), (route[-1], route[-2])
        for (group, neighbor), marginal in zip(ends, results.chain(route).marginals, strict=True):
            # The weights are those of the side that the group was solved on, whichever way the route runs.
            side = 0 if (group, neighbor) in results.pairs else 1
            rows = results.rows(group)
            best[rows] = np.fmax(best[rows], match_confidence(marginal, results.weights(group, side)))
    rows = np.flatnonzero(~np.isnan(best))
    if key_added is not None:
        commit([annotation(results.adata, key_added, rows, best[rows])])
    return pd.Series(best[rows], results.adata.obs_names[rows], name="confidence")


def match_confidence(marginal: Array, weights: Array) -> Array:
    """Return each cell's mass over its weight, as a share of that of a well-matched cell, at most 1."""
    ratios = marginal / np.where(weights > 0, weights, np.inf)
    order = np.argsort(ratios)
    # A well-matched cell is the median one by mass, so that unmatched cells do not lower the standard.
    middle = np.searchsorted(np.cumsum(marginal[order]), marginal.sum() / 2).clip(max=len(order) - 1)
    typical = ratios[order[middle]]
    return np.minimum(ratios / (typical or 1), 1)
