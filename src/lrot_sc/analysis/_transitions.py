"""Mass between groups of cells."""

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks
from lrot_sc.couplings import Coupling


def group_flows(plan: Coupling, sources: pd.Categorical, targets: pd.Categorical) -> pd.DataFrame:
    """Return the mass from each source label to each target label."""
    n_sources, n_targets = len(sources.categories), len(targets.categories)
    flows = np.empty((n_sources, n_targets))
    for columns in blocks(n_targets, 8 * sum(plan.shape), block_bytes=2**29):
        indicator = (targets.codes[:, None] == np.arange(n_targets)[columns]).astype(np.float32)
        for column, sent in zip(range(n_targets)[columns], plan.pull(indicator).T, strict=True):
            flows[:, column] = np.bincount(sources.codes, sent, n_sources)
    return pd.DataFrame(flows, sources.categories, targets.categories)


def shares(values: Array, axis: int) -> Array:
    """Scale to a sum of 1 along an axis. What has no mass stays 0."""
    totals = values.sum(axis, keepdims=True, dtype=np.float64)
    return values / np.where(totals > 0, totals, 1)
