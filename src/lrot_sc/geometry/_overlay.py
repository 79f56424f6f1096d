"""Two sections that a pose has laid on each other, and the costs between their cells."""

import numpy as np
import torch

from lrot_sc.costs import Cost
from lrot_sc.costs._factored import FactoredCost
from lrot_sc.costs._points import squared_distances
from lrot_sc.costs._sum import total
from lrot_sc.geometry._section import Section
from lrot_sc.geometry._transform import Transform


class Overlay:
    """Knows which cells of each section lie on the other's tissue."""

    def __init__(self, source: Section, target: Section, pose: Transform) -> None:
        self._sections = source, target
        moved = pose(source.points)
        on_target, self._partners = target.covers(moved)
        self._inside = on_target, source.covers(pose.inverse()(target.points))[0]
        unit = float(np.hypot(pose.scale * source.radius / target.radius, 1))
        self._places = target.local(moved) / unit, target.local(target.points) / unit

    @property
    def overlaps(self) -> list[float]:
        """The share of each section's cells that lie on the other."""
        return [float(inside.float().mean()) for inside in self._inside]

    def distances(self) -> tuple[Cost, Cost]:
        """Return the squared distances within each section, in one unit."""
        first, second = (squared_distances(places, places) for places in self._places)
        return first, second

    def cost(self, *, reach: float, smoothing: float, outside_penalty: float | None) -> Cost:
        """Return the squared distance in place plus, times `reach` squared, that in expression.

        Serial sections have an `outside_penalty`. They show one tissue: a difference in mean expression is a batch
        effect, and what lies outside the other section has no partner.
        """
        x, y = (section.features.lerp(section.smooth, smoothing) for section in self._sections)
        if outside_penalty is not None:
            # Measured between cells at the same place, so that tissue which only one section has is not taken for it.
            inside = self._inside[0].to(x)
            x += inside @ (y[self._partners] - x) / inside.sum().clamp(min=1)
        spread = float((x.var(0, correction=0).sum() + y.var(0, correction=0).sum()).sqrt()) or 1.0
        joined = (torch.cat([z * (reach / spread), own], dim=1) for z, own in zip((x, y), self._places, strict=True))
        cost = squared_distances(*joined)
        if outside_penalty is None:
            return cost
        # Without this, the cells beyond the overlap would crowd in at its edge and push the others along.
        return total([cost, FactoredCost.from_offsets(*(outside_penalty * (~own).to(x) for own in self._inside))])
