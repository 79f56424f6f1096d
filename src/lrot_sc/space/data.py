"""Reads tissue sections: their coordinates and features, and which of them to match."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.validation import check_flag, check_number
from lrot_sc.io.coordinates import read_coordinates, read_landmarks, warn_of_stacked_samples
from lrot_sc.io.data import Arguments, Data, in_obsm, read_groups
from lrot_sc.io.fields import field, refuse_cells
from lrot_sc.io.groups import Groups, Label, Pair, by_height, read_sections, section_pairs
from lrot_sc.space.pieces import find_pieces, numbered_by_size
from lrot_sc.space.section import Section
from lrot_sc.time.data import CourseArguments, CourseData


@dataclass(frozen=True, kw_only=True, eq=False)
class SectionData(Data):
    """Sections, with each cell's piece of its section if any has several."""

    pieces: Array | None = in_obsm()


@dataclass(frozen=True, kw_only=True, eq=False)
class StageData(CourseData, SectionData):
    """Sections at several times."""


D = TypeVar("D", bound=SectionData)


@dataclass(frozen=True, kw_only=True)
class SpatialArguments(Arguments):
    """Where the coordinates are, and the options of the pose search and of the cost."""

    spatial_key: str | Sequence[str] = "spatial"
    allow_reflection: bool | None = False
    allow_scaling: bool | None = False
    reach: float = 0.3
    smoothing: float = 0.8
    landmarks: Any = None
    piece_key: str | None = None
    keeps_heights: bool = False  # whether a third coordinate is the height of flat sections; `read` finds that out

    advice_on_stacked_samples: ClassVar[str]

    def spatial_options(self) -> dict[str, Any]:
        """Return the checked options of the pose search and of the cost."""
        flags = {"allow_reflection": self.allow_reflection, "allow_scaling": self.allow_scaling}
        return {name: None if flag is None else check_flag(name, flag) for name, flag in flags.items()} | {
            "reach": check_number("reach", self.reach, above=0),
            "smoothing": check_number("smoothing", self.smoothing, at_least=0, at_most=1),
        }

    def cost_parameters(self) -> dict[str, Any]:
        given = {
            name: getattr(self, name) for name in ("landmarks", "piece_key", "keeps_heights") if getattr(self, name)
        }
        return super().cost_parameters() | self.spatial_options() | given

    def without_heights(self, points: Array) -> Array:
        """Return the coordinates that are aligned."""
        return points[:, :2] if self.keeps_heights else points

    def landmarks_of(self, label: Label) -> Array | None:
        """Return a section's landmarks, once they are read."""
        points = dict(self.landmarks or []).get(label)
        return None if points is None else np.array(points, dtype=np.float64)

    def with_places(self, data: D, adata: AnnData, points: Array) -> D:
        """Return the data with the coordinates, the pieces, the landmarks and the checked options."""
        codes = np.where(np.isin(data.codes, data.pairs), data.codes, -1)
        keeps_heights = _heights(points, codes) is not None
        aligned = points[:, :2] if keeps_heights else points
        pieces = _read_pieces(adata, self.piece_key, aligned, codes)
        samples = codes if self.piece_key is None else np.where(codes < 0, -1, codes * (pieces.max() + 1) + pieces)
        warn_of_stacked_samples(adata, points, samples, self.advice_on_stacked_samples)
        # `align` needs the features as they were, so they are stored even if the AnnData has them.
        features = data.features.copy() if data.borrows_features else data.features
        data = replace(data, coordinates=points, features=features, borrows_features=False)
        data = replace(data, pieces=pieces[:, None] if pieces.any() else None).with_arguments(
            spatial_key=self.spatial_key if isinstance(self.spatial_key, str) else list(self.spatial_key),
            landmarks=read_landmarks(self.landmarks, data.groups, {aligned.shape[1], points.shape[1]}),
            keeps_heights=keeps_heights,
            **self.spatial_options(),
        )
        _check_landmarks(data, aligned)
        return data


@dataclass(frozen=True, kw_only=True)
class SectionArguments(SpatialArguments):
    """Serial sections of one tissue."""

    batch_key: str
    policy: str = "sequential"
    reference: Label | None = None

    problem: ClassVar[str] = "SpatialAlignmentProblem"
    default_key: ClassVar[str] = "lrot_alignment"
    data_type: ClassVar[type[Data]] = SectionData
    directed: ClassVar[bool] = False
    advice_on_stacked_samples: ClassVar[str] = "Name the column that tells all sections apart in `batch_key`."

    def read(self, objects: Sequence[AnnData]) -> Data:
        (adata,) = objects
        groups, codes = read_sections(adata, self.batch_key)
        # The coordinates are checked before the PCA, which takes longer.
        points = read_coordinates(adata, self.spatial_key, codes >= 0)
        if (heights := _heights(points, codes)) is not None and are_stacked(heights, points[:, 2], codes):
            groups, codes = by_height(groups, codes, heights)
        pairs = section_pairs(groups, self.policy, self.reference)
        reference = groups.labels[pairs[0][1]] if self.policy == "star" else None
        data = self._with_features(adata, groups, codes, pairs).with_arguments(reference=reference)
        assert isinstance(data, SectionData)
        return self.with_places(data, adata, points)

    def _with_features(self, adata: AnnData, groups: Groups, codes: Array, pairs: list[Pair]) -> Data:
        """Read the features. Landmarks can do without any."""
        if self.landmarks is None or self.joint_attr is not None or adata.n_vars or "X_pca" in adata.obsm:
            return read_groups(self, adata, groups, codes, pairs)
        blank = AnnData(obs=adata.obs, obsm={"X_pca": np.zeros((adata.n_obs, 1), np.float32)})
        return read_groups(self, blank, groups, codes, pairs).with_arguments(joint_attr=None)


@dataclass(frozen=True, kw_only=True)
class SpatioTemporalArguments(CourseArguments, SpatialArguments):
    """Sections of a tissue that grows."""

    problem: ClassVar[str] = "SpatioTemporalProblem"
    default_key: ClassVar[str] = "lrot_spatiotemporal"
    data_type: ClassVar[type[Data]] = StageData
    advice_on_stacked_samples: ClassVar[str] = "Name the column of the specimens in `piece_key`."

    def read(self, objects: Sequence[AnnData]) -> StageData:
        (adata,) = objects
        data = super().read(objects)
        assert isinstance(data, StageData)
        return self.with_places(data, adata, read_coordinates(adata, self.spatial_key, np.isin(data.codes, data.pairs)))


def _heights(points: Array, codes: Array) -> Array | None:
    """Return each section's mean height, if there is a third coordinate and all sections lie flat."""
    sections = [points[codes == group] for group in np.unique(codes[codes >= 0])]
    if points.shape[1] == 2 or not all(Section.without_features(cells).is_horizontal for cells in sections):
        return None
    return np.array([cells[:, 2].mean() for cells in sections])


def are_stacked(heights: Array, z: Array, codes: Array) -> bool:
    """Whether the sections' mean `heights` lie further apart than the cells' heights `z` vary within them."""
    return bool(np.diff(np.sort(heights)).min() > np.std((z - heights[codes])[codes >= 0]))


def _read_pieces(adata: AnnData, key: str | None, points: Array, codes: Array) -> Array:
    """Return each cell's piece of its section: as a column of `obs` names them, or else as gaps divide them."""
    named = None if key is None else pd.factorize(field(adata, "obs", key))[0]
    if named is not None:
        refuse_cells((named < 0) & (codes >= 0), adata, f"`adata.obs[{key!r}]` is missing")
    pieces = np.zeros(len(codes), np.int32)
    for group in np.unique(codes[codes >= 0]):
        rows = codes == group
        pieces[rows] = find_pieces(points[rows]) if named is None else numbered_by_size(named[rows], points[rows])
    return pieces


def _check_landmarks(data: SectionData, points: Array) -> None:
    """Raise if the landmarks cannot be places in these sections, or fix the pose of no pair."""
    arguments = data.arguments
    assert isinstance(arguments, SpatialArguments)
    if arguments.landmarks is None:
        return
    landmarks = [arguments.landmarks_of(label) for label in data.groups.labels]
    for group in np.unique(data.pairs):
        cells, marks = points[data.rows(group)], landmarks[group]
        if marks is not None and (np.abs(marks - cells.mean(0)) > 2 * np.ptp(cells, axis=0).max()).any():
            raise ValueError(
                f"Some `landmarks` of {data.groups.labels[group]!r} lie far from its cells. Give them in the units of "
                "the coordinates, not in an image's pixels."
            )
    d = points.shape[1]
    most_shared = 0
    for pair in data.pairs:
        first, second = (landmarks[group] for group in pair)
        if first is not None and second is not None:
            is_shared = np.isfinite(first + second).all(1)
            if any(len(np.unique(marks[is_shared], axis=0)) < min(d, is_shared.sum()) for marks in (first, second)):
                raise ValueError(f"The `landmarks` of {data.groups.pair_name(pair)} repeat one place.")
            most_shared = max(most_shared, is_shared.sum())
    if most_shared < d:
        raise ValueError(f"No two sections that are matched share {d} `landmarks`, which a pose needs.")
