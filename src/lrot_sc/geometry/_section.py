"""One tissue section, and what is measured on it alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree

from lrot_sc._core.arrays import Array
from lrot_sc._core.limits import usable_cores
from lrot_sc._core.memory import blocks
from lrot_sc._core.random import sampled_rows

# Enough cells to average most of the counts' noise away, and few enough to stay within a layer of the cortex.
_NEIGHBORS = 24
# On a lattice, half of the spots are this close to the usual distance from their nearest neighbour.
_LATTICE_SPREAD = 0.1


@dataclass(frozen=True)
class Section:
    """The cells' coordinates, in float64, and their features."""

    points: Array
    features: Array

    @classmethod
    def pair(cls, points: Sequence[Array], features: Sequence[Array]) -> tuple[Section, Section]:
        """Return two sections, their features measured from one cell's. Far from 0, float32 averages lose digits."""
        first, second = (cls(own, values - features[1][0]) for own, values in zip(points, features, strict=True))
        return first, second

    def with_points(self, points: Array) -> Section:
        """Return the section moved rigidly to `points`. Its neighbourhoods need not be averaged again."""
        moved = Section(points, self.features)
        vars(moved)["smooth"] = self.smooth
        return moved

    @cached_property
    def core(self) -> Array:
        """The rows without stray cells far outside the tissue, which would stretch every grid."""
        distances = np.linalg.norm(self.points - np.median(self.points, 0), axis=1)
        return np.flatnonzero(distances <= 3 * np.quantile(distances, 0.9))

    @cached_property
    def centre(self) -> Array:
        """The mean position."""
        return self.points[self.core].mean(0)

    @cached_property
    def _covariance(self) -> Array:
        centred = self.points[self.core] - self.centre
        return centred.T @ centred / len(centred)

    @property
    def radius(self) -> float:
        """The root mean square distance from the centre; 1 if all cells are in one place."""
        return float(np.sqrt(self._covariance.trace())) or 1.0

    @property
    def is_flat(self) -> bool:
        """Whether the cells lie close to a plane."""
        variances = np.linalg.eigvalsh(self._covariance)
        return len(variances) == 2 or bool(variances[0] <= 0.1**2 * variances[1])

    @property
    def is_level(self) -> bool:
        """Whether the third coordinate hardly varies."""
        return bool(self._covariance[2, 2] <= 0.1**2 * self._covariance.trace())

    @cached_property
    def axes(self) -> Array:
        """The principal axes in columns, a rotation. Each points to the longer tail, so they turn with the section."""
        axes = np.linalg.eigh(self._covariance).eigenvectors[:, ::-1]
        axes = axes * np.where((((self.points[self.core] - self.centre) @ axes) ** 3).sum(0) < 0, -1, 1)
        if len(axes) == 3 and self.is_level and axes[2, 2] < 0:
            axes[:, 2] *= -1
        axes[:, 1] *= np.sign(np.linalg.det(axes))
        return axes

    @cached_property
    def spacing(self) -> float:
        """The side of the square, or cube, that one cell has to itself."""
        k = min(_NEIGHBORS, len(self.points))
        reach = float(np.median(self.tree.query(self.points[:: len(self.points) // 2000 + 1], [k])[0]))
        return reach * ((np.pi / k) ** 0.5 if self.is_flat else (4.19 / k) ** (1 / 3)) or self.radius / 10

    @cached_property
    def pitch(self) -> float | None:
        """The distance between neighbouring spots if they lie on a lattice, and else None."""
        if len(self.points) < _NEIGHBORS:
            return None
        gaps = self.tree.query(self.points[sampled_rows(len(self.points), 2000)], [2, 3])[0].mean(1)
        low, middle, high = np.quantile(gaps, [0.25, 0.5, 0.75])
        return float(middle) if high - low < _LATTICE_SPREAD * middle else None

    @cached_property
    def tree(self) -> KDTree:
        """For neighbour queries."""
        return KDTree(self.points)

    @cached_property
    def smooth(self) -> Array:
        """Each cell's features, averaged over its neighbourhood."""
        n = len(self.points)
        k = min(_NEIGHBORS, len(self.points))
        result = np.empty(self.features.shape, self.features.dtype)
        for rows in blocks(n, 48 * k):
            distances, columns = self.tree.query(self.points[rows], list(range(1, k + 1)), workers=usable_cores())
            # The weights fall to 0 at the last neighbour, so it does not matter which of several tied ones that is.
            weights = 1 - np.square(distances / np.maximum(distances[:, -1:], 1e-300)) + 1e-9
            weights = (weights / weights.sum(1, keepdims=True)).astype(result.dtype)
            averaging = sp.csr_matrix(
                (weights.ravel(), columns.ravel(), np.arange(len(weights) + 1) * k), (len(weights), n)
            )
            result[rows] = averaging @ self.features
        return result

    def covers(self, points: Array) -> tuple[Array, Array]:
        """Return which points lie on this section's tissue, and their nearest cells."""
        distances, nearest = self.tree.query(points, workers=usable_cores())
        k = min(7, len(self.points))
        local = self.tree.query(self.points[nearest], [k], workers=usable_cores())[0][:, 0]
        return distances <= np.maximum(0.9 * local, 1e-9 * self.radius), nearest
