"""Two sections in unit-free coordinates, ready to be drawn as rasters."""

from typing import NamedTuple

import torch
from torch import Tensor

from lrot_sc.geometry._pose.raster import Raster
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Transform, homogeneous
from lrot_sc.numerics.pca import principal_axes


class Detail(NamedTuple):
    """How finely sections are drawn. Pixels are in radii of a section."""

    channels: int  # each costs a Fourier transform for every rotation
    search_pixel: float
    finest_pixel: float


# In the plane, and in space, which has many more pixels and rotations.
_DETAIL = {2: Detail(12, 1 / 9, 1 / 80), 3: Detail(5, 1 / 4.5, 1 / 16)}


class Canvas:
    """Each section is put in the principal axes of its anchor, and divided by its unit. Flat ones become 2-D."""

    def __init__(self, sections: tuple[Section, Section], anchors: tuple[Section, Section], units: list[float]) -> None:
        d = self.dimensions = 2 if all(section.is_flat for section in sections) else sections[0].points.shape[1]
        detail = _DETAIL[d]
        self.frames = [
            homogeneous(s.axes.T / unit, -s.axes.T @ s.centre / unit) for s, unit in zip(anchors, units, strict=True)
        ]
        self.points = [
            Transform(frame)(s.points[s.core])[:, :d] for frame, s in zip(self.frames, sections, strict=True)
        ]
        self._values = _channels(sections, detail.channels)
        self._places = [torch.from_numpy(points).to(self._values[0]) for points in self.points]
        self._spacing = max(section.spacing / unit for section, unit in zip(sections, units, strict=True))
        self.size = max(section.radius / unit for section, unit in zip(sections, units, strict=True))
        self.coarsest = detail.search_pixel * max(1 / self.size, self.size / 3)
        self.finest = max(detail.finest_pixel * self.size, 0.5 * self._spacing)

    def blur(self, pixel: float) -> float:
        """Return the least blur that leaves neither the pixels nor single cells to be seen."""
        return max(0.9 * pixel, 0.8 * self._spacing)

    def rasters(self, pixel: float) -> tuple[Raster, Raster]:
        """Draw both sections."""
        source, target = (
            Raster.of(z, v, float(pixel), float(self.blur(pixel)))
            for z, v in zip(self._places, self._values, strict=True)
        )
        return source, target


def _channels(sections: tuple[Section, Section], count: int) -> list[Tensor]:
    """Project the features on the directions that vary most from place to place, and scale them to that variation."""
    rows = [torch.from_numpy(section.core).to(section.features.device) for section in sections]
    smooth = [section.smooth[own] for section, own in zip(sections, rows, strict=True)]
    # Each section counts alike, however many cells it has.
    pooled = torch.cat([(z - z.mean(0)) * (sum(map(len, rows)) / (2 * len(z))) ** 0.5 for z in smooth])
    _, axes, variances = principal_axes(pooled, count)
    # The features are at most 1, so that what varies by less is rounding.
    kept = max(int((variances > (1e-6 * variances[0]).clamp(min=1e-11)).sum()), 1)
    whitening = axes[:, :kept] * torch.where(variances[:kept] > 1e-11, variances[:kept].rsqrt(), 0)
    features = (section.features[own] for section, own in zip(sections, rows, strict=True))
    return [(z - z.mean(0)) @ whitening for z in features]
