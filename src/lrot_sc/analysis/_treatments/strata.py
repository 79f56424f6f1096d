"""Which differences between states are real.

k-means also cuts a cloud of noise into states. Comparing cells within those adds noise to every test, and hides it from
the standard error. So a state's mean counts only through its population, and its place along the axes on which that
varies by more than noise.
"""

from typing import NamedTuple, Self

import numpy as np
import pandas as pd
import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import on_host
from lrot_sc.numerics.pca import axes_above_noise
from lrot_sc.numerics.populations import find_populations


class Strata(NamedTuple):
    """Found on the control cells. Each field has a row for each state."""

    populations: Array
    basis: Array  # a column for each population, and then the places on the axes
    smoothing: Array  # states x states: takes the states' means to the part of them that is real

    @classmethod
    def of(cls, features: Array, states: Array, donors: Array, n_states: int) -> Self:
        """Find them from each control cell's features, state and donor."""
        points = features - features.mean(0, dtype=np.float64)
        points -= _own_means(points - _own_means(points, states), donors)
        with on_host():
            labels = find_populations(torch.from_numpy(points).float(), np.random.default_rng(0)).numpy()
        counts = np.zeros((n_states, labels.max() + 1))
        np.add.at(counts, (states, labels), 1)
        populations = counts.argmax(1)

        within = points - _own_means(points, populations[states])
        real_axes = axes_above_noise(torch.from_numpy(within)).numpy()
        places = np.zeros((n_states, real_axes.shape[1]))
        places[states] = _own_means(within, states) @ real_axes
        basis = np.c_[np.eye(counts.shape[1])[populations], places / (np.abs(places).max(initial=0) or 1)]
        roots = np.sqrt(counts.sum(1))
        return cls(populations, basis, basis @ np.linalg.pinv(basis * roots[:, None], rcond=1e-8) * roots)


def _own_means(values: Array, groups: Array) -> Array:
    """Return each row's group's mean."""
    return pd.DataFrame(values).groupby(groups).transform("mean").to_numpy()
