"""Labels by the votes of neighbours in a joint embedding."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.devices import on_host
from lrot_sc._core.memory import blocks
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import N_NEIGHBORS
from lrot_sc.numerics.calibration import fit_calibration
from lrot_sc.numerics.neighbors import nearest


def labels_by_neighbors(
    known: Array, labels: pd.Categorical, samples: Array, new: Array
) -> tuple[pd.Categorical, Array]:
    """Return the new cells' labels, and the chance that each is right.

    The votes are calibrated on known cells that are labelled from the other samples, as the new ones are.
    """
    with on_host():
        origin = known.mean(0)
        points, queries = (as_tensor(cells - origin, "embedding").float() for cells in (known, new))
        codes = torch.from_numpy(labels.codes.astype(np.int64))
        count = len(labels.categories)
        frequencies = codes.bincount(minlength=count) / len(codes)
        calibrate = fit_calibration(*_held_out_votes(points, codes, samples, count), frequencies)
        voters = nearest(points, queries, N_NEIGHBORS)[1]
        best = [calibrate(_votes(codes[voters[rows]], count)).max(1) for rows in blocks(len(new), 16 * count)]
    confidence, found = (torch.cat(parts).numpy() for parts in zip(*best, strict=True))
    return pd.Categorical.from_codes(found, dtype=labels.dtype), confidence


def _held_out_votes(points: Tensor, codes: Tensor, samples: Array, count: int) -> tuple[Tensor, Tensor]:
    """Return the votes for some known cells from the other folds, and their true labels."""
    ranks = np.unique(samples, return_inverse=True)[1]
    folds = torch.from_numpy((ranks if ranks.any() else np.arange(len(ranks))) % 5)
    tested = torch.from_numpy(sampled_rows(len(codes), 3000))
    votes, truth = [points.new_zeros(0, count)], [codes[:0]]
    for fold in folds.unique() if len(codes) > 1 else ():
        others, own = (folds != fold).nonzero()[:, 0], tested[folds[tested] == fold]
        # A label that no other sample has cannot be voted for. That is `unknown`, not a fault of the votes.
        own = own[torch.isin(codes[own], codes[others])]
        votes.append(_votes(codes[others][nearest(points[others], points[own], N_NEIGHBORS)[1]], count))
        truth.append(codes[own])
    return torch.cat(votes), torch.cat(truth)


def _votes(labels: Tensor, count: int) -> Tensor:
    """Count each row's labels. The nearest voter weighs four times as much as the last."""
    weights = torch.linspace(1, 0.25, labels.shape[1]).expand(labels.shape)
    return torch.zeros(len(labels), count).scatter_add_(1, labels, weights)
