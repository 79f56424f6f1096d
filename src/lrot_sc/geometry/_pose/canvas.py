"""Two sections in unit-free coordinates, ready to be drawn as rasters."""

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc.geometry._pose.raster import Raster
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Transform, homogeneous

# By dimension. Each channel costs a Fourier transform for every rotation.
_CHANNELS = {2: 12, 3: 5}
_FINEST_PIXEL = {2: 1 / 80, 3: 1 / 16}  # in radii of a section
_MOST_CELLS = 200_000  # more would not sharpen the finest raster


class Canvas:
    """Each section is put in the principal axes of its anchor, and divided by its unit. Flat ones become 2-D."""

    def __init__(self, sections: tuple[Section, Section], anchors: tuple[Section, Section], units: list[float]) -> None:
        d = self.dimensions = 2 if all(section.is_flat for section in sections) else sections[0].points.shape[1]
        self.frames = [
            homogeneous(s.axes.T / unit, -s.axes.T @ s.centre / unit) for s, unit in zip(anchors, units, strict=True)
        ]
        rows = [section.core[:: len(section.core) // _MOST_CELLS + 1] for section in sections]
        self.points = [
            Transform(frame)(s.points[own])[:, :d] for frame, s, own in zip(self.frames, sections, rows, strict=True)
        ]
        self._values = _channels(sections, rows, _CHANNELS[d])
        self._spacing = max(
            s.spacing * (len(s.core) / len(own)) ** (1 / d) / unit
            for s, own, unit in zip(sections, rows, units, strict=True)
        )
        self.size = max(section.radius / unit for section, unit in zip(sections, units, strict=True))
        self.finest = max(_FINEST_PIXEL[d] * self.size, 0.5 * self._spacing)

    def blur(self, pixel: float) -> float:
        """Return the least blur that leaves neither the pixels nor single cells to be seen."""
        return max(0.9 * pixel, 0.8 * self._spacing)

    def rasters(self, pixel: float) -> tuple[Raster, Raster]:
        """Draw both sections."""
        source, target = (
            Raster.of(z, v, pixel, self.blur(pixel)) for z, v in zip(self.points, self._values, strict=True)
        )
        return source, target


def _channels(sections: tuple[Section, Section], rows: list[Array], count: int) -> list[Array]:
    """Project the features on the directions that vary most from place to place, and scale them to that variation."""
    smooth = [section.smooth[own] - section.smooth[own].mean(0) for section, own in zip(sections, rows, strict=True)]
    variances, axes = np.linalg.eigh(sum(z.T.astype(np.float64) @ z / len(z) for z in smooth) / 2)
    noise = 1e-10 * max(float(np.square(section.features[:1000]).mean()) for section in sections)
    kept = np.flatnonzero(variances > max(1e-6 * variances[-1], noise))[-count:]
    if not len(kept):
        return [np.zeros((len(own), 1)) for own in rows]
    features = (section.features[own] for section, own in zip(sections, rows, strict=True))
    return [(z - z.mean(0)) @ (axes[:, kept] / np.sqrt(variances[kept])) for z in features]
