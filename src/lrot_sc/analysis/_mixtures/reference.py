"""The reference's cells as states of one type each."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import dense_tensor
from lrot_sc._core.sizes import CELLS_A_STATE, VARIABLE_GENES
from lrot_sc.numerics.kmeans import cluster
from lrot_sc.numerics.pca import axes_above_noise

# A type's mean fits few of its cells, so it is cut into states. The time grows with the square of their number, which
# this bounds as far as the types allow.
_MOST_STATES = 200


class Reference(NamedTuple):
    """On the device, except for `genes`."""

    profiles: Tensor  # the genes' shares in each state, for all shared genes
    molecules: Tensor  # that each state's profile rests on
    types: Tensor  # states x types, with a 1 in each row
    cell_sizes: Tensor  # the mean molecules in a cell of each type
    genes: Array  # that tell the states apart best


def read_reference(
    counts: Any, labels: Array, weights: Array, features: Array, is_seen: Array, device: torch.device
) -> Reference:
    """Return the states. `labels` has a code for each cell, and -1 for one that is left out."""
    rng = np.random.default_rng(0)
    n_types = int(labels.max()) + 1
    states = np.full(len(labels), -1)
    types: list[int] = []
    for code in np.unique(labels[labels >= 0]):
        rows = np.flatnonzero(labels == code)
        points = dense_tensor(features[rows] - features[rows].mean(0)).to(device)
        count = max(min(len(rows) // CELLS_A_STATE, _MOST_STATES // n_types, 12), 1)
        # States that only cut noise would fit noise.
        count = count if axes_above_noise(points).shape[1] else 1
        found = cluster(points, points.new_ones(len(rows)), count, rng).unique(return_inverse=True)[1].cpu().numpy()
        states[rows] = len(types) + found
        types += [code] * (found.max() + 1)

    rows = np.flatnonzero(labels >= 0)
    members = sp.csr_matrix((weights[rows] / weights[rows].mean(), (states[rows], rows)), (len(types), len(labels)))
    sums, n_cells = dense_tensor(members @ counts).to(device), dense_tensor(members.sum(1))[:, 0].to(device)
    indicators = torch.eye(n_types, device=device)[types]
    mean = sums.sum(0) / n_cells.sum() + 1e-9
    # A twentieth of an average cell in each state keeps a gene that its few cells lack from ruling the state out.
    sums = sums + mean / 20
    molecules = sums.sum(1)
    profiles = sums / molecules[:, None]

    spread = (n_cells @ (profiles - mean / mean.sum()).square() / mean).cpu().numpy()
    is_usable = is_seen & (np.ravel(counts[rows].sum(0)) > 0)
    genes = np.flatnonzero(is_usable if is_usable.any() else ~is_usable)
    genes = genes[np.argsort(-spread[genes], kind="stable")[:VARIABLE_GENES]]
    sizes = (molecules @ indicators + 1e-9) / (n_cells @ indicators + 1e-9)
    return Reference(profiles, molecules, indicators, sizes, genes)
