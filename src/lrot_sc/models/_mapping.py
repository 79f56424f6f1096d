"""Dissociated cells onto a section."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc import costs
from lrot_sc.models._base import Details, Model, Request
from lrot_sc.models._inputs import Inputs
from lrot_sc.models._paired import own_features, paired_inputs
from lrot_sc.prepare._coordinates import read_coordinates
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._shared import read_shared_features
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair


@dataclass(frozen=True, kw_only=True)
class MappingModel(Model):
    """FGW on the shared genes, between distances in expression and in space."""

    spatial_key: str | Sequence[str] = "spatial"
    source_attr: FeatureSpec = None

    problem: ClassVar[str] = "MappingProblem"
    default_key: ClassVar[str] = "lrot_mapping"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        cells, section = objects
        points = read_coordinates(section, self.spatial_key, np.ones(section.n_obs, dtype=bool))
        shared, location, held_out = read_shared_features(objects, self.joint_attr, self.n_comps, self.held_out_genes)
        own = shared[: cells.n_obs]
        source_attr = None
        if self.source_attr is not None:
            features = read_features(cells, self.source_attr, np.ones(cells.n_obs, dtype=bool), self.n_comps)
            own = features.values
            source_attr = features.location.as_argument()
        model = replace(
            self,
            spatial_key=self.spatial_key if isinstance(self.spatial_key, str) else list(self.spatial_key),
            joint_attr=location.as_argument(),
            source_attr=source_attr,
            n_comps=int(self.n_comps),
            held_out_genes=held_out,
        )
        return paired_inputs(model, objects, ["cells", "section"], [own, points], shared)

    def options(self, request: Request, inputs: Inputs) -> Options:
        return request.with_defaults(alpha=0.1, tau_a=0.5, tau_b=1.0, refine=False)

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        first, second = (costs.sqeuclidean(own_features(inputs, side)) for side in pair)
        shared = costs.sqeuclidean(*(inputs.of("features", side) for side in pair))
        return Task(shared, (first, second), *inputs.weights(pair), start="linear"), {}
