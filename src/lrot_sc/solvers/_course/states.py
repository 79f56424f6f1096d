"""The latent states of one time: small groups of like cells, which stand for them in the plans."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor, reciprocal
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc._core.memory import LARGE_BLOCK_BYTES, blocks
from lrot_sc._core.sizes import CELLS_A_STATE
from lrot_sc.costs._points import squared_distances
from lrot_sc.numerics.kmeans import fit_centres, nearest_centre
from lrot_sc.numerics.neighbors import nearest
from lrot_sc.numerics.populations import find_populations

# The cells around a centre that show its noise. A time with no more cells than this shows none.
_NEIGHBORS = 5


@dataclass(frozen=True)
class States:
    """Each cell's state, and where the states lie. Distances are squared."""

    labels: Tensor
    centres: Tensor
    denoised: Tensor  # the mean of the cells around each centre that differ from it by no more than noise
    noise: Tensor  # the distance from each centre to its neighbours
    uncertainty: Tensor  # what is left of that in the denoised centre
    scatter: float  # the typical distance of a cell from its centre
    populations: Tensor  # states that no gap divides have one number
    influence: Tensor  # on means and variances: 1, or less for a state that lies far from all others

    def mean(self, masses: Tensor) -> Tensor:
        """Return the mean of the cells, given the states' masses."""
        return (masses * self.influence) @ self.centres / (masses @ self.influence)

    def variance(self, masses: Tensor) -> float:
        """Return the cells' mean squared distance from their mean."""
        return _variance(self.centres, masses[None] * self.influence) + self.scatter

    def signal(self, masses: Tensor) -> float:
        """Return the same without the noise. With a row of masses for each group, it is that within the groups."""
        return _variance(self.denoised, torch.atleast_2d(masses) * self.influence)


def _variance(points: Tensor, masses: Tensor) -> float:
    means = masses @ points * reciprocal(masses.sum(1))[:, None]
    return float((masses * squared_distances(means, points).dense()).sum() / masses.sum())


def state_count(n_cells: int) -> int:
    """Return enough states for a population of about the square root of the cells to get several."""
    return min(n_cells, max(256, min(round(8 * n_cells**0.5), 2000)))


def find_states(features: Any, rows: Array, count: int, rng: np.random.Generator, device: torch.device) -> States:
    """Place at most `count` states by k-means on a sample of `rows`, and give every cell the nearest."""
    rows = np.sort(rng.permutation(rows)[: CELLS_A_STATE * count])
    sample = as_tensor(np.asarray(features[rows]), "features").to(device, torch.float32)
    ones = sample.new_ones(len(sample))
    centres = sample if len(sample) <= count else fit_centres(sample, ones, count, rng, steps=2)
    used, labels = nearest_centre(sample, centres).unique(return_inverse=True)
    centres = centres[used]
    scatter = float((sample - centres[labels]).square().sum(1).median())

    # Far out is beyond three times the radius that holds nine cells in ten.
    squares = (centres - sample.median(0).values).square().sum(1)
    far_out = 9 * (squares[labels].quantile(0.9) + scatter)
    influence = torch.where(squares > far_out, far_out / squares, 1).clamp(min=1e-20)

    # A small cell type may be a single state. Its noise then shows in its cells, and not in the next state.
    distances = squared_distances(centres, centres).dense()
    is_same = torch.eye(len(centres), dtype=torch.bool, device=device)
    to_states = distances.masked_fill(is_same, torch.inf).amin(1)
    to_cells = nearest(sample, centres, _NEIGHBORS)[0][:, -1].square()
    noise = to_states.minimum(to_cells).minimum(far_out).clamp(min=0) * (len(sample) > _NEIGHBORS)
    are_alike = is_same | (distances <= 2 * noise.sqrt().outer(noise.sqrt()))
    around = are_alike * labels.bincount().to(centres)
    denoised = around @ centres / around.sum(1, keepdim=True)
    uncertainty, populations = noise / are_alike.sum(1), find_populations(centres, rng)
    labels = _nearest_states(features, centres)
    return States(labels, centres, denoised, noise, uncertainty, scatter, populations, influence)


def _nearest_states(features: Any, centres: Tensor) -> Tensor:
    """Pass the cells through the device in blocks."""
    if isinstance(features, LazyMatrix):
        parts = features.each(partial(_nearest_in_block, centres.cpu()))
    else:
        runs = blocks(len(features), 8 * features.shape[1], block_bytes=LARGE_BLOCK_BYTES, device=centres.device)
        parts = [_nearest_in_block(centres, features[rows]) for rows in runs]
    return torch.cat(parts).to(centres.device)


def _nearest_in_block(centres: Tensor, block: Any) -> Tensor:
    return nearest_centre(as_tensor(block, "features").to(centres), centres)
