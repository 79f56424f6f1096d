"""Two modalities."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc import costs
from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_choice, check_flag, check_integer
from lrot_sc.costs import Cost
from lrot_sc.costs._named import COST_NAMES, named_cost
from lrot_sc.models._base import Details, Doubt, Model, Request
from lrot_sc.models._inputs import Inputs, kinds_to_store
from lrot_sc.models._paired import own_features, paired_inputs, shared_inputs
from lrot_sc.models._soft import describe_soft, doubts_of_soft, soft_if_open, solve_softly
from lrot_sc.prepare._annotations import read_batches
from lrot_sc.prepare._features import FeatureSpec, read_features
from lrot_sc.prepare._shared import read_shared
from lrot_sc.prepare._values import checked_kinds, stated_for
from lrot_sc.solvers._choose import choose_matching
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import Solved
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

# The neighbourhoods to try, as shares of the cells. Tuned on SNARE-seq, which the manual reports.
_NEIGHBOR_SHARES = (0.02, 0.05, 0.1)
# A different matching that improves on the independent plan by this share of the best's could as well be true.
_NEAR_TIE = 0.97
# The default rank of GW is the root of the number of cells, within these bounds.
_RANKS = (10, 100)
# Rows of unit length are tried if the lengths vary by this share of their mean, as sequencing depth makes them.
_UNEVEN = 0.2
# In fewer dimensions, a row's length is too large a part of what there is to know.
_LEAST_WIDTH = 8
# Depth gives both modalities a long axis that GW can match, rightly or not. So unit rows get this head start in
# the share of the energy that a matching removes. Tuned on SNARE-seq.
_UNIT_BONUS = 0.03


@dataclass(frozen=True, kw_only=True)
class TranslationModel(Model):
    """GW between the modalities' own features, fused with a cost on shared ones if there are any."""

    source_attr: FeatureSpec = None
    target_attr: FeatureSpec = None
    cost: str = "geodesic"
    n_neighbors: Any = None
    normalize: bool | None = False

    problem: ClassVar[str] = "TranslationProblem"
    default_key: ClassVar[str] = "lrot_translation"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        check_choice("cost", self.cost, COST_NAMES)
        normalize = None if self.normalize is None else check_flag("normalize", self.normalize)
        counts = self._neighbor_counts(min(adata.n_obs for adata in objects))
        stated = checked_kinds(self.values, 2)
        samples = [read_batches(adata, None) for adata in objects]
        source, target = (
            read_features(objects[side], spec, samples[side], self.n_comps, stated=stated_for(stated, side))
            for side, spec in enumerate((self.source_attr, self.target_attr))
        )
        model = replace(
            self,
            source_attr=source.location.as_argument(),
            target_attr=target.location.as_argument(),
            n_neighbors=counts,
            normalize=normalize,
            n_comps=int(self.n_comps),
            values=stated,
        )
        shared = None
        if self.joint_attr is not None:
            shared = read_shared(objects, self.joint_attr, self.held_out_genes, stated, samples[1])
            model = replace(model, joint_attr=shared.location.as_argument(), held_out_genes=shared.held_out)
        elif self.held_out_genes is not None:
            raise ValueError("`held_out_genes` are left out of the shared features; name those in `joint_attr`.")
        joint = None if shared is None else shared.joint_features(self.n_comps)
        inputs = paired_inputs(model, objects, ["source", "target"], [source.values, target.values], joint)
        inputs = replace(inputs, arrays=inputs.arrays | kinds_to_store([source.kind, target.kind]))
        if shared is not None:
            inputs = shared_inputs(inputs, shared, samples[1])
        normalizing = {} if normalize is False else {"normalize": normalize}
        return inputs.extended({}, {"cost": self.cost, "n_neighbors": counts} | normalizing)

    def options(self, request: Request, inputs: Inputs) -> Options:
        alpha = 0.5 if inputs.has("features") else 1.0
        options = request.with_defaults(alpha=alpha, tau_a=1.0, tau_b=1.0, refine=False)
        if not inputs.has("features") and request.leaves_the_form_open and not options.refine:
            # Shapes alone place a cell only roughly, so states of few cells would fit noise.
            return replace(options, rank=int(np.clip(min(inputs.sizes) ** 0.5, *_RANKS)))
        return soft_if_open(options, request, inputs)

    def solve_pair(self, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        return solve_softly(inputs, options) if options.chosen else super().solve_pair(inputs, pair, options)

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        shared = costs.sqeuclidean(*(inputs.of("features", side) for side in pair)) if inputs.has("features") else None
        if shared is None and options.alpha != 1:
            raise ValueError("A linear term needs shared features: pass `joint_attr` to `prepare`, or keep alpha=1.")
        task = Task(shared, None, *inputs.weights(pair))
        if not options.alpha:
            return task, {}
        counts = self.n_neighbors if self.cost == "geodesic" else [0]
        x, y = (own_features(inputs, side) for side in pair)
        forms = [(is_unit, count) for is_unit in self._normalizations(x, y) for count in counts]
        candidates = (
            replace(task, quadratic=(self._inner_cost(x, *form, options), self._inner_cost(y, *form, options)))
            for form in forms
        )
        index, task, runner_up = choose_matching(candidates, options, [_UNIT_BONUS * is_unit for is_unit, _ in forms])
        is_unit, count = forms[index]
        details = {"n_neighbors": count, "normalized": is_unit, "runner_up_score": runner_up}
        return task, {name: np.array([value]) for name, value in details.items()}

    def describe(self, details: Details) -> dict[str, Any]:
        if "n_neighbors" not in details:
            return describe_soft(details)
        return {
            "n_neighbors": int(details["n_neighbors"][0]) or None,
            "normalized": "normalized" in details and bool(details["normalized"][0]),
            "runner_up": details["runner_up_score"][0],
        }

    def doubts(self, details: Details) -> list[Doubt]:
        score = details["runner_up_score"][0] if "runner_up_score" in details else 0
        if score < _NEAR_TIE:
            return doubts_of_soft(details)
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

    def _normalizations(self, x: Array, y: Array) -> list[bool]:
        """Return the ways to try: with rows of unit length, without, or both."""
        if self.normalize is not None:
            return [self.normalize]
        lengths = [np.linalg.norm(points, axis=1) for points in (x, y)]
        is_uneven = any(own.std() > _UNEVEN * own.mean() for own in lengths)
        is_wide = min(x.shape[1], y.shape[1]) >= _LEAST_WIDTH
        return [True, False] if is_uneven and is_wide and self.cost == "geodesic" else [False]

    def _inner_cost(self, points: Array, is_unit: bool, n_neighbors: int, options: Options) -> Cost:
        if is_unit:
            lengths = np.linalg.norm(points, axis=1, keepdims=True)
            points = points / np.where(lengths > 0, lengths, 1)
        if self.cost == "geodesic":
            return costs.geodesic(points, n_neighbors=n_neighbors, weighted=False, seed=options.seed)
        return named_cost(self.cost, points, None, options.seed)
