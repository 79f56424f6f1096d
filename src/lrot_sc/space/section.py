"""One tissue section as points with features."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, sampled_rows, to_host
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.neighbors import nearest
from lrot_sc._utils.pca import principal_axes
from lrot_sc._utils.sizes import FITTED_CELLS
from lrot_sc.space.transform import apply_each, nearest_rows

# Enough cells to average most of the counts' noise away, and few enough to stay within a layer of the cortex.
_N_NEIGHBORS = 24
# A length below this share of another is neglected: the thickness of a flat section, or the jitter of a lattice.
_NEGLIGIBLE = 0.1
# A map is fitted on so many features, the usual number of principal components.
_MAX_FEATURES = 50


@dataclass(frozen=True)
class Section:
    """The cells' coordinates, in float64 on the host, and their features on the device that does the work."""

    points: Array
    features: Tensor
    landmarks: Array | None = None  # row i is the same place in every section; NaN if this one lacks it

    @classmethod
    def pair(
        cls,
        points: Sequence[Array],
        features: Sequence[Array],
        device: torch.device = CPU,
        landmarks: Sequence[Array | None] = (None, None),
    ) -> tuple[Section, Section]:
        """Return two sections, with their features shifted and scaled alike so that float32 holds them."""
        centred = [as_tensor(values - features[1][0], "features") for values in features]
        unit = max(float(values.abs().max()) for values in centred) or 1.0
        first, second = map(cls, points, [(z / unit).to(device, torch.float32) for z in centred], landmarks)
        return first, second

    @classmethod
    def without_features(cls, points: Array) -> Section:
        """Return a section of which only the shape is known."""
        return cls(points, torch.zeros(len(points), 1, dtype=torch.float32, device=CPU))

    def moved(self, matrices: Array, pieces: Array) -> Section:
        """Return the section with each piece moved by its own pose, a homogeneous matrix."""
        landmarks = self.landmarks
        if landmarks is not None:
            landmarks = apply_each(matrices, pieces[self.landmark_cells], landmarks)
        moved = Section(apply_each(matrices, pieces, self.points), self.features, landmarks)
        if (matrices == matrices[0]).all():
            # One pose keeps each cell's neighbours, so they need not be found again.
            vars(moved).update({name: vars(self)[name] for name in ("_neighbors", "smooth") if name in vars(self)})
        return moved

    def part(self, is_kept: Array) -> Section:
        """Return some of the cells, with the landmarks that lie nearest to them."""
        if is_kept.all():
            return self
        rows = torch.from_numpy(np.flatnonzero(is_kept)).to(self.features.device)
        if self.landmarks is None:
            return Section(self.points[is_kept], self.features[rows])
        landmarks = np.where(is_kept[self.landmark_cells, None], self.landmarks, np.nan)
        return Section(self.points[is_kept], self.features[rows], landmarks)

    @property
    def landmark_cells(self) -> Array:
        """The cell that is nearest to each landmark."""
        assert self.landmarks is not None
        return nearest_rows(self.points, np.nan_to_num(self.landmarks))

    def pooled(self, count: int) -> Section:
        """Return at most `count` spots, each the mean of the cells around it."""
        if len(self.points) <= count:
            return self
        if count not in self._pooled:
            points = self.local(self.points[self.inliers])
            features = self.features[torch.from_numpy(self.inliers).to(points.device)]
            centres = points[torch.from_numpy(sampled_rows(len(points), count)).to(points.device)]
            # Two of Lloyd's steps make the spots about equal in size.
            for values in (points, torch.cat([points, features], dim=1)):
                spots = nearest(centres, points, 1)[1][:, 0]
                sizes = spots.bincount(minlength=len(centres))[:, None]
                sums = values.new_zeros(len(centres), values.shape[1]).index_add_(0, spots, values)
                centres = (sums / sizes)[sizes[:, 0] > 0]
            d = points.shape[1]
            places = self.centre + self.radius * to_host(centres[:, :d])
            self._pooled[count] = Section(places, centres[:, d:], self.landmarks)
        return self._pooled[count]

    @cached_property
    def _pooled(self) -> dict[int, Section]:
        return {}

    @cached_property
    def inliers(self) -> Array:
        """The rows without stray cells far outside the tissue, which would stretch every grid."""
        distances = np.linalg.norm(self.points - np.median(self.points, 0), axis=1)
        return np.flatnonzero(distances <= 3 * np.quantile(distances, 0.9))

    @cached_property
    def centre(self) -> Array:
        """The mean position."""
        return self.points[self.inliers].mean(0)

    @cached_property
    def _covariance(self) -> Array:
        centred = self.points[self.inliers] - self.centre
        return centred.T @ centred / len(centred)

    @property
    def radius(self) -> float:
        """The root mean square distance from the centre; 1 if all cells are in one place."""
        return float(np.sqrt(self._covariance.trace())) or 1.0

    @property
    def is_flat(self) -> bool:
        """Whether the cells lie close to a plane."""
        variances = np.linalg.eigvalsh(self._covariance)
        return len(variances) == 2 or bool(variances[0] <= _NEGLIGIBLE**2 * variances[1])

    @property
    def is_horizontal(self) -> bool:
        """Whether the third coordinate hardly varies."""
        return bool(self._covariance[2, 2] <= _NEGLIGIBLE**2 * self._covariance.trace())

    @cached_property
    def axes(self) -> Array:
        """The principal axes, as a rotation matrix. Each points to the longer tail, so they rotate with the cells."""
        axes = np.linalg.eigh(self._covariance).eigenvectors[:, ::-1]
        along = (self.points[self.inliers] - self.centre) @ axes
        axes = axes * np.where((along * along * along).sum(0) < 0, -1, 1)
        if len(axes) == 3 and self.is_horizontal and axes[2, 2] < 0:
            axes[:, 2] *= -1
        axes[:, 1] *= np.sign(np.linalg.det(axes))
        return axes

    def local(self, points: Array) -> Tensor:
        """Return points on the device, measured from this section's centre in its radii."""
        return torch.from_numpy((points - self.centre) / self.radius).to(self.features)

    @cached_property
    def _neighbors(self) -> tuple[Tensor, Tensor]:
        """Each cell's distances, in radii, to itself and its nearest cells, and their rows."""
        points = self.local(self.points)
        return nearest(points, points, _N_NEIGHBORS)

    @cached_property
    def spacing(self) -> float:
        """The side of the square, or cube, that one cell has to itself."""
        distances = self._neighbors[0]
        k = distances.shape[1]
        # A disc, or ball, of this radius holds k cells.
        ball = self.radius * float(distances[:, -1].median())
        return ball * ((np.pi / k) ** 0.5 if self.is_flat else (4 / 3 * np.pi / k) ** (1 / 3)) or self.radius / 10

    @cached_property
    def pitch(self) -> float | None:
        """The distance between neighbouring spots if they lie on a lattice, and else None."""
        if len(self.points) < _N_NEIGHBORS:
            return None
        low, middle, high = np.quantile(to_host(self._neighbors[0][:, 1:3].mean(1)), [0.25, 0.5, 0.75])
        return self.radius * float(middle) if high - low < _NEGLIGIBLE * middle else None

    @cached_property
    def smooth(self) -> Tensor:
        """Each cell's features, averaged over its neighbourhood."""
        distances, columns = self._neighbors
        result = torch.empty_like(self.features)
        for rows in blocks(len(result), 4 * _N_NEIGHBORS * result.shape[1], device=result.device):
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


def with_few_features(source: Section, target: Section) -> tuple[Section, Section]:
    """Return two sections with no more than the leading principal components of their features."""
    if source.features.shape[1] <= _MAX_FEATURES:
        return source, target
    centred = [section.features - section.features.mean(0) for section in (source, target)]
    axes = principal_axes(torch.cat(centred), _MAX_FEATURES)[1]
    return replace(source, features=centred[0] @ axes), replace(target, features=centred[1] @ axes)


def at_one_resolution(source: Section, target: Section, scale: float, count: int) -> tuple[Section, Section]:
    """Pool both sections into spots of about one size, `count` in the smaller one. `scale` magnifies the source."""
    areas = np.array([scale * source.radius, target.radius]) ** 2
    # Powers of two, so that the same spots serve at similar scales.
    counts = count * 2 ** np.log2(areas / areas.min()).round()
    first, second = counts.clip(max=FITTED_CELLS).astype(int).tolist()
    return source.pooled(first), target.pooled(second)
