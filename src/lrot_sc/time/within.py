"""Donors, lines or genotypes whose cells descend only from their own."""

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array, crosstab, shares
from lrot_sc._utils.validation import warn
from lrot_sc.io.data import Data
from lrot_sc.io.fields import field, refuse_cells

# Each label divides the states, so more labels than this would leave each of them too few.
_MOST_LABELS = 200


def read_within(adata: AnnData, key: str, data: Data) -> tuple[Array, Array, Array]:
    """Return, as columns, each cell's label as a number from 1, and its weights as a source and as a target.

    A first time without any label, such as an untreated start, gets the number 0: it is the ancestor of all. How many
    cells were taken from a donor says nothing of its growth, so the weights give it the same share at every time.
    """
    place = f"`adata.obs[{key!r}]`"
    is_used = np.isin(data.codes, data.pairs)
    labels = pd.Categorical(field(adata, "obs", key).where(is_used)).remove_unused_categories()
    if not 0 < len(labels.categories) <= _MOST_LABELS:
        raise ValueError(
            f"{place} has {len(labels.categories):,} labels, and `within` takes 1 to {_MOST_LABELS}. For clones, use "
            "`clone_key`."
        )
    codes = labels.codes.astype(np.int32) + 1
    shape = len(data.sizes), len(labels.categories) + 1
    counts = crosstab(data.codes[is_used], codes[is_used], shape)
    is_labelled = np.maximum.accumulate(counts[:, 1:].any(1))
    refuse_cells(is_used & is_labelled[data.codes] & (codes == 0), adata, f"{place}, given as `within`, is missing")

    # For each side and time, the share that each label gets.
    wanted = np.zeros((2, *counts.shape))
    overall = np.r_[1, shares(counts[:, 1:], 1).sum(0)]
    for source, target in data.pairs:
        has_both = (counts[source] > 0) & (counts[target] > 0)
        if not is_labelled[source]:
            wanted[0, source, 0], wanted[1, target] = 1, overall
            continue
        if not has_both.any():
            raise ValueError(
                f"No label of {place} has cells at both times of {data.groups.pair_name((source, target))}. If each "
                "sample was taken at one time only, name it in `batch_key` instead."
            )
        if alone := list(labels.categories[(counts[source] + counts[target] > 0)[1:] & ~has_both[1:]]):
            warn(
                f"The labels {alone} of {place} have cells at only one time of "
                f"{data.groups.pair_name((source, target))}, and are left out of that pair."
            )
        wanted[0, source, has_both] = wanted[1, target, has_both] = overall[has_both]

    def weights(given: Array | None, by_label: Array) -> Array:
        cells = np.where(is_used, 1.0 if given is None else given[:, 0], 0)
        totals = crosstab(data.codes, codes, shape, cells)
        return (cells * (by_label / np.where(totals > 0, totals, np.inf))[data.codes, codes])[:, None]

    return codes[:, None], weights(data.a, wanted[0]), weights(data.b, wanted[1])
