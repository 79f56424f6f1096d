"""Dissociated cells and a section."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc.prepare._annotations import read_batches
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._coordinates import read_coordinates, warn_of_stacked_samples
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._kinds.two_objects import PairedData, paired_data, with_shared
from lrot_sc.prepare._shared import read_shared
from lrot_sc.prepare._values import checked_kinds, stated_for
from lrot_sc.storage._aligned import holds_aligned_sections


@dataclass(frozen=True, kw_only=True)
class MappingArguments(Arguments):
    """The section's own features are its coordinates."""

    spatial_key: str | Sequence[str] | None = "spatial"
    source_attr: FeatureSpec = None
    batch_key: str | None = None

    problem: ClassVar[str] = "MappingProblem"
    default_key: ClassVar[str] = "lrot_mapping"
    data_type: ClassVar[type[Data]] = PairedData

    def read(self, objects: Sequence[AnnData]) -> PairedData:
        cells, section = objects
        batches = read_batches(section, self.batch_key)
        points = np.zeros((section.n_obs, 0), np.float32)
        if self.spatial_key is not None:
            points = read_coordinates(section, self.spatial_key, np.ones(section.n_obs, dtype=bool))
            if not holds_aligned_sections(section, str(self.spatial_key)):
                warn_of_stacked_samples(section, points, batches, "Name the column of the samples in `batch_key`.")
        stated = checked_kinds(self.values, 2)
        shared = read_shared(objects, self.joint_attr, self.held_out_genes, stated, batches)
        joint = shared.joint_features(self.n_comps)
        own = joint[: cells.n_obs]
        source_attr = None
        if self.source_attr is not None:
            features = read_features(
                cells, self.source_attr, read_batches(cells, None), self.n_comps, stated=stated_for(stated, 0)
            )
            own = features.values
            source_attr = features.location.as_argument()
        arguments = replace(
            self,
            spatial_key=self.spatial_key if isinstance(self.spatial_key, str | None) else list(self.spatial_key),
            joint_attr=shared.location.as_argument(),
            source_attr=source_attr,
            n_comps=int(self.n_comps),
            held_out_genes=shared.held_out,
            values=stated,
        )
        return with_shared(paired_data(arguments, objects, ["cells", "section"], [own, points], joint), shared, batches)
