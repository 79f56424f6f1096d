"""Two modalities."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc import costs
from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_choice, check_integer
from lrot_sc.costs import Cost
from lrot_sc.costs._named import COST_NAMES, named_cost
from lrot_sc.models._base import Details, Doubt, Model, Request
from lrot_sc.models._inputs import Inputs
from lrot_sc.models._paired import own_features, paired_inputs
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._shared import read_shared_features
from lrot_sc.solvers._choose import choose_matching
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

# The neighbourhoods to try, as shares of the cells. Tuned on SNARE-seq, which the manual reports.
_NEIGHBOR_SHARES = (0.02, 0.05, 0.1)
# A different matching that improves on the independent plan by this share of the best's could as well be true.
_NEAR_TIE = 0.97


@dataclass(frozen=True, kw_only=True)
class TranslationModel(Model):
    """GW between the modalities' own features, fused with a cost on shared ones if there are any."""

    source_attr: FeatureSpec = None
    target_attr: FeatureSpec = None
    cost: str = "geodesic"
    n_neighbors: Any = None

    problem: ClassVar[str] = "TranslationProblem"
    default_key: ClassVar[str] = "lrot_translation"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        check_choice("cost", self.cost, COST_NAMES)
        counts = self._neighbor_counts(min(adata.n_obs for adata in objects))
        source, target = (
            read_features(adata, spec, np.ones(adata.n_obs, dtype=bool), self.n_comps)
            for adata, spec in zip(objects, (self.source_attr, self.target_attr), strict=True)
        )
        model = replace(
            self,
            source_attr=source.location.as_argument(),
            target_attr=target.location.as_argument(),
            n_neighbors=counts,
            n_comps=int(self.n_comps),
        )
        shared = None
        if self.joint_attr is not None:
            shared, location, held = read_shared_features(objects, self.joint_attr, self.n_comps, self.held_out_genes)
            model = replace(model, joint_attr=location.as_argument(), held_out_genes=held)
        elif self.held_out_genes is not None:
            raise ValueError("`held_out_genes` are left out of the shared features; name those in `joint_attr`.")
        inputs = paired_inputs(model, objects, ["source", "target"], [source.values, target.values], shared)
        return inputs.extended({}, {"cost": self.cost, "n_neighbors": counts})

    def options(self, request: Request, inputs: Inputs) -> Options:
        return request.with_defaults(alpha=0.5 if inputs.has("features") else 1.0, tau_a=1.0, tau_b=1.0, refine=False)

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        shared = costs.sqeuclidean(*(inputs.of("features", side) for side in pair)) if inputs.has("features") else None
        if shared is None and options.alpha != 1:
            raise ValueError("A linear term needs shared features: pass `joint_attr` to `prepare`, or keep alpha=1.")
        task = Task(shared, None, *inputs.weights(pair))
        if not options.alpha:
            return task, {}
        counts = self.n_neighbors if self.cost == "geodesic" else [0]
        x, y = (own_features(inputs, side) for side in pair)
        candidates = (
            replace(task, quadratic=(self._inner_cost(x, count, options), self._inner_cost(y, count, options)))
            for count in counts
        )
        index, task, runner_up = choose_matching(candidates, options)
        return task, {"n_neighbors": np.array([counts[index]]), "runner_up_score": np.array([runner_up])}

    def describe(self, details: Details) -> dict[str, Any]:
        if "n_neighbors" not in details:
            return {}
        return {"n_neighbors": int(details["n_neighbors"][0]) or None, "runner_up": details["runner_up_score"][0]}

    def doubts(self, details: Details) -> list[Doubt]:
        score = details["runner_up_score"][0] if "runner_up_score" in details else 0
        if score < _NEAR_TIE:
            return []
        text = (
            f"has a quite different matching that gains {score:.0%} as much as the best. The geometry alone may "
            "not tell some clusters apart: check with markers, or give shared features in `joint_attr`."
        )
        return [Doubt(text)]

    def _neighbor_counts(self, n_cells: int) -> list[int]:
        given = self.n_neighbors
        if given is None:
            given = [int(np.clip(share * min(n_cells, 1000), 5, 100)) for share in _NEIGHBOR_SHARES]
        given = given if isinstance(given, Iterable) else [given]
        counts = sorted({check_integer("n_neighbors", count, at_least=1) for count in given})
        if not counts:
            raise ValueError("`n_neighbors` is empty.")
        return counts

    def _inner_cost(self, points: Array, n_neighbors: int, options: Options) -> Cost:
        if self.cost == "geodesic":
            return costs.geodesic(points, n_neighbors=n_neighbors, weighted=False, seed=options.seed)
        return named_cost(self.cost, points, None, options.seed)
