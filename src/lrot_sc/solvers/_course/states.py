"""States: small groups of like cells, which stand for them in a plan."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._core.sizes import CELLS_A_STATE
from lrot_sc.couplings._plans.states import Members
from lrot_sc.numerics.kmeans import fit_centres, group_means, nearest_centre


@dataclass(frozen=True)
class States:
    """One time's cells in states, on the device."""

    members: Members
    centres: Tensor
    kinds: Tensor  # the label that all cells of a state share
    cells: Tensor  # a few cells of each state, so that rare populations are among them
    states_of_cells: Tensor

    @property
    def weights(self) -> Tensor:
        """Each state's share of the weight."""
        return self.members.totals()


def state_count(n_cells: int) -> int:
    """Return enough states for a population of about the square root of the cells to get several."""
    return min(n_cells, max(256, min(round(8 * n_cells**0.5), 2000)))


def find_states(
    features: Any, weights: Array, kinds: Array, count: int, rng: np.random.Generator, device: torch.device
) -> States:
    """Cut cells into about `count` states by k-means. Cells of two `kinds` never share one."""
    candidates = np.flatnonzero(weights > 0)
    rows = np.sort(rng.permutation(candidates)[: CELLS_A_STATE * count])
    # Every kind needs a state, however rare it is.
    rows = np.union1d(rows, np.unique(kinds, return_index=True)[1])
    sample = as_tensor(np.asarray(features[rows]), "features").to(device, torch.float32)
    ones = sample.new_ones(len(sample))
    if len(sample) <= count:
        labels = torch.arange(len(sample), device=device)
    else:
        labels = nearest_centre(sample, fit_centres(sample, ones, count, rng, steps=2))
    n_kinds = int(kinds.max()) + 1
    keys, labels = (labels * n_kinds + torch.from_numpy(kinds[rows]).to(labels)).unique(return_inverse=True)
    centres = group_means(sample, ones, labels, len(keys))

    states = assign(features, kinds, centres, keys % n_kinds)
    members = Members(states, torch.from_numpy(weights / weights.sum()).to(centres), len(keys))
    # Half of them stand for the state where single cells are needed.
    picks = _some_of_each(labels, CELLS_A_STATE // 2, rng)
    return States(members, centres, keys % n_kinds, sample[picks], labels[picks])


def assign(features: Any, kinds: Array, centres: Tensor, kinds_of_states: Tensor) -> Tensor:
    """Return each cell's nearest state of its own kind. The cells pass through the device in blocks."""
    if isinstance(features, LazyMatrix):
        parts = features.each(partial(_assigned, centres.cpu(), kinds_of_states.cpu()), kinds)
    else:
        runs = blocks(len(features), 8 * features.shape[1], block_bytes=LARGE_BLOCK_BYTES, device=centres.device)
        parts = [_assigned(centres, kinds_of_states, features[rows], kinds[rows]) for rows in runs]
    return torch.cat(parts).to(centres.device)


def _assigned(centres: Tensor, kinds_of_states: Tensor, block: Any, kinds: Array) -> Tensor:
    points = as_tensor(block, "features").to(centres)
    if not kinds_of_states.any():
        return nearest_centre(points, centres)
    states = kinds_of_states.new_empty(len(points))
    for kind in np.unique(kinds):
        rows = torch.from_numpy(np.flatnonzero(kinds == kind)).to(states)
        own = (kinds_of_states == int(kind)).nonzero()[:, 0]
        states[rows] = own[nearest_centre(points[rows], centres[own])]
    return states


def _some_of_each(labels: Tensor, most: int, rng: np.random.Generator) -> Tensor:
    """Return the rows of at most `most` random points of each label."""
    shuffled = torch.from_numpy(rng.permutation(len(labels))).to(labels)
    order = shuffled[labels[shuffled].argsort(stable=True)]
    sizes = labels.bincount()
    places = torch.arange(len(labels), device=labels.device) - (sizes.cumsum(0) - sizes)[labels[order]]
    return order[places < most]
