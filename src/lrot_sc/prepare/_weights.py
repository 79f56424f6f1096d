"""Reads the cells' weights."""

from collections.abc import Iterable

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.prepare._fields import field, numbers, refuse_cells, require_finite
from lrot_sc.storage._groups import Groups


def read_weights(adata: AnnData, key: str, groups: Groups, codes: Array, needed: Iterable[int]) -> Array:
    """Return an `obs` column as weights. Only the `needed` groups are checked; other cells get 0."""
    place = f"`adata.obs[{key!r}]`"
    needed = sorted(set(needed))
    weights = numbers(field(adata, "obs", key), place)
    used = np.isin(codes, needed)
    require_finite(weights, adata, used, place)
    weights = np.where(used, weights, 0)
    refuse_cells(weights < 0, adata, f"{place} is negative")
    totals = np.bincount(codes[used], weights[used], minlength=len(groups.labels))
    for group in needed:
        if totals[group] == 0:
            raise ValueError(f"{place} is zero for every cell of {groups.labels[group]!r}.")
    return weights
