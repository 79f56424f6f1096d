"""Reads tissue sections: their coordinates and features, and which of them to match."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.validation import check_flag, check_number
from lrot_sc.io.coordinates import read_coordinates, warn_of_stacked_samples
from lrot_sc.io.data import Arguments, Data, read_groups
from lrot_sc.io.groups import Label, read_sections, section_pairs
from lrot_sc.time.data import CourseArguments, CourseData

D = TypeVar("D", bound=Data)


@dataclass(frozen=True, kw_only=True)
class SpatialArguments(Arguments):
    """Where the coordinates are, and the options of the pose search and of the cost."""

    spatial_key: str | Sequence[str] = "spatial"
    allow_reflection: bool | None = False
    allow_scaling: bool | None = False
    reach: float = 0.3
    smoothing: float = 0.8

    def spatial_options(self) -> dict[str, Any]:
        """Return the checked options of the pose search and of the cost."""
        flags = {"allow_reflection": self.allow_reflection, "allow_scaling": self.allow_scaling}
        return {name: None if flag is None else check_flag(name, flag) for name, flag in flags.items()} | {
            "reach": check_number("reach", self.reach, above=0),
            "smoothing": check_number("smoothing", self.smoothing, at_least=0, at_most=1),
        }

    def cost_parameters(self) -> dict[str, Any]:
        return super().cost_parameters() | self.spatial_options()

    def with_coordinates(self, data: D, points: Array) -> D:
        """Return the data with the coordinates and the checked options."""
        spatial_key = self.spatial_key if isinstance(self.spatial_key, str) else list(self.spatial_key)
        # `align` needs the features as they were, so they are stored even if the AnnData has them.
        features = data.features.copy() if data.borrows_features else data.features
        data = replace(data, coordinates=points, features=features, borrows_features=False)
        return data.with_arguments(spatial_key=spatial_key, **self.spatial_options())


@dataclass(frozen=True, kw_only=True)
class SectionArguments(SpatialArguments):
    """Serial sections of one tissue."""

    batch_key: str
    policy: str = "sequential"
    reference: Label | None = None

    problem: ClassVar[str] = "SpatialAlignmentProblem"
    default_key: ClassVar[str] = "lrot_alignment"
    data_type: ClassVar[type[Data]] = Data
    directed: ClassVar[bool] = False

    def read(self, objects: Sequence[AnnData]) -> Data:
        (adata,) = objects
        groups, codes = read_sections(adata, self.batch_key)
        pairs = section_pairs(groups, self.policy, self.reference)
        reference = groups.labels[pairs[0][1]] if self.policy == "star" else None
        # The coordinates are checked before the PCA, which takes longer.
        points = read_coordinates(adata, self.spatial_key, codes >= 0)
        warn_of_stacked_samples(adata, points, codes, "Name the column that tells all sections apart in `batch_key`.")
        data = read_groups(self, adata, groups, codes, pairs).with_arguments(reference=reference)
        return self.with_coordinates(data, points)


@dataclass(frozen=True, kw_only=True)
class SpatioTemporalArguments(CourseArguments, SpatialArguments):
    """Sections of a tissue that grows."""

    problem: ClassVar[str] = "SpatioTemporalProblem"
    default_key: ClassVar[str] = "lrot_spatiotemporal"

    def read(self, objects: Sequence[AnnData]) -> CourseData:
        (adata,) = objects
        data = super().read(objects)
        points = read_coordinates(adata, self.spatial_key, np.isin(data.codes, data.pairs))
        advice = "Each time must be one section: choose one, or align them first."
        warn_of_stacked_samples(adata, points, data.codes, advice)
        return self.with_coordinates(data, points)
