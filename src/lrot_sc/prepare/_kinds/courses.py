"""Time courses: pairs lead from an earlier time to a later one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_choice, check_number
from lrot_sc._core.warnings import warn
from lrot_sc.costs._named import COST_NAMES
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._batches import with_batches
from lrot_sc.prepare._characters import read_characters
from lrot_sc.prepare._coordinates import read_coordinates, warn_of_stacked_samples
from lrot_sc.prepare._data import Data, in_obsm
from lrot_sc.prepare._groups import read_times
from lrot_sc.prepare._kinds.groups import read_groups
from lrot_sc.prepare._kinds.sections import SpatialArguments
from lrot_sc.prepare._pairs import time_pairs
from lrot_sc.prepare._priors import penalties_by_code, read_clones, read_growth, read_penalties
from lrot_sc.prepare._trees import read_tree


@dataclass(frozen=True, kw_only=True, eq=False)
class CourseData(Data):
    """Cells at several times, and what is known of their descent."""

    arguments: CourseArguments

    growth: Array | None = in_obsm()  # the expected factor for one unit of time
    kinds: Array | None = in_obsm()  # the codes of the labels that have penalties
    clones: Array | None = in_obsm()  # each cell's barcodes, padded with -1
    barcodes: Array | None = in_obsm()  # each cell's state at each editable site
    nodes: Array | None = in_obsm()  # each cell's node in the tree


@dataclass(frozen=True, kw_only=True)
class CourseArguments(Arguments):
    """What all time courses share: the times, the pairs and the priors."""

    time_key: str
    policy: str = "sequential"
    subset: Sequence[Any] | None = None
    growth_key: str | None = None
    penalties: Any = None
    penalty_key: str | None = None
    clone_key: str | None = None
    clone_penalty: float = 1.0
    batch_key: str | None = None

    data_type: ClassVar[type[Data]] = CourseData

    def read(self, objects: Sequence[AnnData]) -> CourseData:
        (adata,) = objects
        groups, codes = read_times(adata, self.time_key)
        pairs = time_pairs(groups, self.policy, self.subset)
        subset = None if self.subset is None else [[groups.labels[group] for group in pair] for pair in pairs]
        data = read_groups(self, adata, groups, codes, pairs, self.batch_key)
        assert isinstance(data, CourseData)
        data = data.with_arguments(
            subset=subset, clone_penalty=check_number("clone_penalty", self.clone_penalty, above=0)
        )

        if self.growth_key is not None:
            data = replace(data, growth=_checked_growth(adata, self.growth_key, data))
        if self.penalties is not None or self.penalty_key is not None:
            kinds, penalties = read_penalties(adata, self.penalty_key, self.penalties)
            data = replace(data, kinds=kinds[:, None]).with_arguments(penalties=penalties)
        if self.clone_key is not None:
            data = replace(data, clones=read_clones(adata, self.clone_key))
        return data if self.batch_key is None else with_batches(data, adata, self.batch_key)

    def deciding(self) -> dict[str, Any]:
        values = super().deciding()
        if self.penalties is not None:
            values["penalties"] = penalties_by_code(self.penalties)
        if self.clone_key is not None:
            values["clone_penalty"] = self.clone_penalty
        return values


@dataclass(frozen=True, kw_only=True)
class TemporalArguments(CourseArguments):
    """Cells that are compared by their features alone."""

    cost: str = "sqeuclidean"

    problem: ClassVar[str] = "TemporalProblem"
    default_key: ClassVar[str] = "lrot_temporal"
    streams: ClassVar[bool] = True

    def read(self, objects: Sequence[AnnData]) -> CourseData:
        check_choice("cost", self.cost, COST_NAMES)
        return super().read(objects)

    def deciding(self) -> dict[str, Any]:
        return super().deciding() | {"cost": self.cost}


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
        return self.with_space(data, points)


@dataclass(frozen=True, kw_only=True)
class LineageArguments(CourseArguments):
    """Cells whose kinship was recorded, as a tree or as edits."""

    tree: Any = None
    barcodes_key: str | None = None
    # Problems that were stored without this field counted any two states of a site as one step apart.
    zero_is_uncut: bool = False

    problem: ClassVar[str] = "LineageProblem"
    default_key: ClassVar[str] = "lrot_lineage"

    def read(self, objects: Sequence[AnnData]) -> CourseData:
        (adata,) = objects
        if (self.tree is None) == (self.barcodes_key is None):
            raise ValueError("Give either `tree` or `barcodes_key`.")
        if self.barcodes_key is not None:
            barcodes = read_characters(adata, self.barcodes_key)
            data = replace(super().read(objects), barcodes=barcodes)
            for group in np.unique(data.pairs):
                if (barcodes[data.rows(group)] < 0).all():
                    warn(
                        f"No cell at {data.groups.labels[group]!r} has a barcode, so their kinship is guessed from "
                        "their features. That tells ancestors less surely than barcodes at both times."
                    )
            return data
        tree = read_tree(self.tree)
        data = super().read(objects).with_arguments(tree=vars(tree))
        used = np.isin(data.codes, data.pairs)
        nodes = np.zeros((adata.n_obs, 1), np.int32)
        nodes[used, 0] = tree.nodes_of(adata.obs_names[used])
        return replace(data, nodes=nodes)

    def deciding(self) -> dict[str, Any]:
        if self.tree is not None:
            return super().deciding() | {name: self.tree[name] for name in ("parents", "lengths")}
        return super().deciding() | ({"zero_is_uncut": True} if self.zero_is_uncut else {})


def _checked_growth(adata: AnnData, key: str, data: Data) -> Array:
    groups = data.groups
    if groups.times is None:
        raise ValueError(f"Growth needs the gaps between the times, but the labels of {groups.key!r} give none.")
    growth = read_growth(adata, key, np.isin(data.codes, [pair[0] for pair in data.pairs]))
    widest = max(np.ptp(np.log(growth[data.rows(pair[0])])) * groups.gap(pair) for pair in data.pairs)
    if widest > np.log(1e6):
        warn(
            f"By `obs[{key!r}]` some cells outgrow others a millionfold. It must be a factor for one unit of "
            f"{groups.key!r}."
        )
    return growth[:, None]
