"""Corrects predicted fates by what barcoded cells' sisters really became."""

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array, shares
from lrot_sc.numerics.neighbors import nearest

# The numbers of barcoded neighbours that are tried.
_NEIGHBORS = (8, 16, 32, 64, 128)


def corrected_fates(fates: Array, points: Array, barcodes: sp.csr_matrix, outcomes: Array) -> Array:
    """Return the fates of one time's cells, given their `barcodes` and each clone's counts of end states.

    The fates are mixed with the mean outcome of the nearest barcoded cells. How many of those, and their share in the
    mixture, are the ones that best predict each clone from the others. A barcoded cell then also learns from its own
    clone, against which the prediction weighs as much as one sister.
    """
    own = barcodes @ outcomes
    known = np.flatnonzero(own.sum(1) > 0)
    if not len(known):
        return fates
    observed = shares(own[known], 1)
    clones = np.ravel(barcodes[known].argmax(1))
    weights = 1 / np.bincount(clones)[clones]
    neighbors = nearest(points[known], points, max(_NEIGHBORS))[1].numpy()

    def votes(rows: Array, count: int, say: Array) -> Array:
        near = neighbors[rows, :count]
        starts = np.arange(len(rows) + 1) * near.shape[1]
        sums = sp.csr_matrix((say[:, :count].ravel(), near.ravel(), starts), (len(rows), len(known))) @ observed
        return (sums + fates[rows]) / (say[:, :count].sum(1, keepdims=True) + 1)

    from_others = weights[neighbors[known]] * (clones[neighbors[known]] != clones[:, None])
    errors = observed - fates[known]
    choices = []
    for count in _NEIGHBORS:
        change = votes(known, count, from_others) - fates[known]
        share = np.clip(weights @ (change * errors).sum(1) / max(weights @ np.square(change).sum(1), 1e-30), 0, 1)
        choices.append((weights @ np.square(errors - share * change).sum(1), count, share))
    _, count, share = min(choices)

    predicted = (1 - share) * fates + share * votes(np.arange(len(fates)), count, weights[neighbors])
    return shares(own + predicted, 1)
