"""Dissociated cells onto a section."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc import costs
from lrot_sc.models._base import Details, Doubt, Model, Request
from lrot_sc.models._inputs import Inputs
from lrot_sc.models._paired import own_features, paired_inputs, shared_inputs
from lrot_sc.models._soft import describe_soft, doubts_of_soft, soft_if_open, solve_softly
from lrot_sc.prepare._annotations import read_batches
from lrot_sc.prepare._coordinates import read_coordinates, warn_of_stacked_samples
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._shared import read_shared
from lrot_sc.prepare._values import checked_kinds, stated_for
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import Solved
from lrot_sc.solvers._task import Task
from lrot_sc.storage._aligned import holds_aligned_sections
from lrot_sc.storage._groups import Pair


@dataclass(frozen=True, kw_only=True)
class MappingModel(Model):
    """A soft plan on the shared genes; or, if an option is named, FGW between distances in expression and in space."""

    spatial_key: str | Sequence[str] = "spatial"
    source_attr: FeatureSpec = None
    batch_key: str | None = None

    problem: ClassVar[str] = "MappingProblem"
    default_key: ClassVar[str] = "lrot_mapping"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        cells, section = objects
        points = read_coordinates(section, self.spatial_key, np.ones(section.n_obs, dtype=bool))
        batches = read_batches(section, self.batch_key)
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
        model = replace(
            self,
            spatial_key=self.spatial_key if isinstance(self.spatial_key, str) else list(self.spatial_key),
            joint_attr=shared.location.as_argument(),
            source_attr=source_attr,
            n_comps=int(self.n_comps),
            held_out_genes=shared.held_out,
            values=stated,
        )
        return shared_inputs(paired_inputs(model, objects, ["cells", "section"], [own, points], joint), shared, batches)

    def options(self, request: Request, inputs: Inputs) -> Options:
        options = soft_if_open(request.with_defaults(alpha=0.1, tau_a=0.5, tau_b=1.0, refine=False), request, inputs)
        if inputs.has("batches") and options.alpha and not options.chosen:
            raise ValueError("Distances between sections mean nothing. With `batch_key`, name no option, or alpha=0.")
        return options

    def solve_pair(self, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        return solve_softly(inputs, options) if options.chosen else super().solve_pair(inputs, pair, options)

    def describe(self, details: Details) -> dict[str, Any]:
        return describe_soft(details)

    def doubts(self, details: Details) -> list[Doubt]:
        return doubts_of_soft(details)

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        first, second = (costs.sqeuclidean(own_features(inputs, side)) for side in pair)
        shared = costs.sqeuclidean(*(inputs.of("features", side) for side in pair))
        return Task(shared, (first, second), *inputs.weights(pair), start="linear"), {}
