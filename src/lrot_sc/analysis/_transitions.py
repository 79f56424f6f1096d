"""Mass between groups of cells."""

import numpy as np
import pandas as pd

from lrot_sc._core.arrays import Array
from lrot_sc.couplings import Coupling


def group_flows(plan: Coupling, sources: pd.Categorical, targets: pd.Categorical) -> pd.DataFrame:
    """Return the mass from each source label to each target label."""
    flows = plan._between_labels((sources.codes, targets.codes), (len(sources.categories), len(targets.categories)))
    return pd.DataFrame(flows, sources.categories, targets.categories)


def shares(values: Array, axis: int) -> Array:
    """Scale to a sum of 1 along an axis. What has no mass stays 0."""
    totals = values.sum(axis, keepdims=True, dtype=np.float64)
    return values / np.where(totals > 0, totals, 1)
