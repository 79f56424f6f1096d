"""One tissue section, and what is measured on it alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor, to_host
from lrot_sc._core.devices import CPU
from lrot_sc._core.memory import blocks
from lrot_sc.numerics.neighbors import nearest

# Enough cells to average most of the counts' noise away, and few enough to stay within a layer of the cortex.
_NEIGHBORS = 24
# A length below this share of another is neglected: the thickness of a flat section, or the jitter of a lattice.
_SLIGHT = 0.1


@dataclass(frozen=True)
class Section:
    """The cells' coordinates, in float64 on the host, and their features on the device that does the work."""

    points: Array
    features: Tensor

    @classmethod
    def pair(
        cls, points: Sequence[Array], features: Sequence[Array], device: torch.device = CPU
    ) -> tuple[Section, Section]:
        """Return two sections, their features in one unit and from one origin, so that float32 holds them."""
        centred = [as_tensor(values - features[1][0], "features") for values in features]
        unit = max(float(values.abs().max()) for values in centred) or 1.0
        first, second = (cls(own, (z / unit).to(device, torch.float32)) for own, z in zip(points, centred, strict=True))
        return first, second

    @classmethod
    def bare(cls, points: Array) -> Section:
        """Return a section of which only the shape is known."""
        return cls(points, torch.zeros(len(points), 1, dtype=torch.float32, device=CPU))

    def mirrored(self) -> Section:
        """Return the mirror image. Its neighbourhoods need not be found again."""
        return self._with(points=self.points * np.r_[-1.0, np.ones(self.points.shape[1] - 1)], smooth=self.smooth)

    def shuffled(self, rng: np.random.Generator) -> Section:
        """Return the section with its cells dealt out to its places at random."""
        order = torch.from_numpy(rng.permutation(len(self.points))).to(self.features.device)
        return self._with(features=self.features[order])

    def _with(self, **changes: Array | Tensor) -> Section:
        changed = replace(self)
        vars(changed).update(changes, _neighbors=self._neighbors)
        return changed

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
        return len(variances) == 2 or bool(variances[0] <= _SLIGHT**2 * variances[1])

    @property
    def is_level(self) -> bool:
        """Whether the third coordinate hardly varies."""
        return bool(self._covariance[2, 2] <= _SLIGHT**2 * self._covariance.trace())

    @cached_property
    def axes(self) -> Array:
        """The principal axes in columns, a rotation. Each points to the longer tail, so they turn with the section."""
        axes = np.linalg.eigh(self._covariance).eigenvectors[:, ::-1]
        along = (self.points[self.core] - self.centre) @ axes
        axes = axes * np.where((along * along * along).sum(0) < 0, -1, 1)
        if len(axes) == 3 and self.is_level and axes[2, 2] < 0:
            axes[:, 2] *= -1
        axes[:, 1] *= np.sign(np.linalg.det(axes))
        return axes

    def local(self, points: Array) -> Tensor:
        """Return points on the device, measured from this section's centre in its radii."""
        return torch.from_numpy((points - self.centre) / self.radius).to(self.features)

    @cached_property
    def _neighbors(self) -> tuple[Tensor, Tensor]:
        """Each cell's distances, in radii, to itself and its nearest cells, and their rows."""
        places = self.local(self.points)
        return nearest(places, places, _NEIGHBORS)

    @cached_property
    def spacing(self) -> float:
        """The side of the square, or cube, that one cell has to itself."""
        distances = self._neighbors[0]
        k = distances.shape[1]
        reach = self.radius * float(distances[:, -1].median())
        return reach * ((np.pi / k) ** 0.5 if self.is_flat else (4 / 3 * np.pi / k) ** (1 / 3)) or self.radius / 10

    @cached_property
    def pitch(self) -> float | None:
        """The distance between neighbouring spots if they lie on a lattice, and else None."""
        if len(self.points) < _NEIGHBORS:
            return None
        low, middle, high = np.quantile(to_host(self._neighbors[0][:, 1:3].mean(1)), [0.25, 0.5, 0.75])
        return self.radius * float(middle) if high - low < _SLIGHT * middle else None

    @cached_property
    def smooth(self) -> Tensor:
        """Each cell's features, averaged over its neighbourhood."""
        distances, columns = self._neighbors
        result = torch.empty_like(self.features)
        for rows in blocks(len(result), 4 * _NEIGHBORS * result.shape[1], device=result.device):
            # The weights fall to 0 at the last neighbour, so it does not matter which of several tied ones that is.
            weights = 1 - (distances[rows] / distances[rows, -1:].clamp(min=1e-30)).square() + 1e-9
            weights /= weights.sum(1, keepdim=True)
            neighbors = self.features.index_select(0, columns[rows].ravel()).unflatten(0, weights.shape)
            result[rows] = (weights[:, None] @ neighbors)[:, 0]
        return result

    def covers(self, points: Array) -> tuple[Tensor, Tensor]:
        """Return which points lie on this section's tissue, and their nearest cells."""
        distances, cells = (found[:, 0] for found in nearest(self.local(self.points), self.local(points), 1))
        # The first ring of six neighbours gives the local spacing.
        ring = self._neighbors[0][:, :7][cells, -1]
        return distances <= (0.9 * ring).clamp(min=1e-6), cells
