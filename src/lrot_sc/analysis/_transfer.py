"""Carries labels and values across a plan, as averages over each target's partners."""

from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from lrot_sc._core.arrays import Array
from lrot_sc._core.memory import blocks
from lrot_sc.couplings import Coupling


def transfer_values(plan: Coupling, values: Any) -> Array:
    """Return, in float32, each target's mean of a dense or sparse matrix on the sources; 0 if it has no partner."""
    received = plan.push(np.ones(plan.shape[0], np.float32))
    received = np.where(received > 0, received, 1)[:, None]
    values = sp.csc_matrix(values) if sp.issparse(values) else values
    result = np.empty((plan.shape[1], values.shape[1]), np.float32)
    for columns in blocks(values.shape[1], 12 * sum(plan.shape), block_bytes=2**27):
        block = values[:, columns].astype(np.float32)
        result[:, columns] = plan.push(block.toarray(order="C") if sp.issparse(block) else block) / received
    return result


def transfer_labels(plan: Coupling, labels: pd.Categorical) -> tuple[pd.Categorical, Array]:
    """Return each target's likeliest label and that label's share of its mass. Unlabelled sources have no vote."""
    best, votes, total = np.full(plan.shape[1], -1), np.zeros(plan.shape[1]), np.zeros(plan.shape[1])
    codes = np.arange(len(labels.categories))
    for part in blocks(len(codes), 12 * sum(plan.shape), block_bytes=2**28):
        received = plan.push((labels.codes[:, None] == codes[part]).astype(np.float32))
        best = np.where(received.max(1) > votes, received.argmax(1) + part.start, best)
        votes, total = np.maximum(votes, received.max(1)), total + received.sum(1, dtype=np.float64)
    return pd.Categorical.from_codes(best, dtype=labels.dtype), votes / np.where(total > 0, total, 1)


def match_confidence(marginal: Array, weights: Array) -> Array:
    """Return each cell's mass over its weight, as a share of that of a well-matched cell, at most 1."""
    ratios = marginal / np.where(weights > 0, weights, np.inf)
    order = np.argsort(ratios)
    typical = ratios[order][np.searchsorted(np.cumsum(marginal[order]), marginal.sum() / 2).clip(max=len(order) - 1)]
    return np.minimum(ratios / (typical or 1), 1)
