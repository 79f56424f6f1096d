"""Time courses: pairs lead from an earlier time to a later one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from anndata import AnnData

from lrot_sc._core.checks import check_choice
from lrot_sc.costs._named import COST_NAMES, named_cost
from lrot_sc.models._base import Details, Doubt, Model, Request
from lrot_sc.models._inputs import Inputs, read_groups
from lrot_sc.models._priors import add_priors, forbidden_share, read_priors
from lrot_sc.prepare._groups import read_times
from lrot_sc.prepare._pairs import time_pairs
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import Solved, find_plan
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

# Up to this many cells a time, refinement takes about a second a pair.
_REFINED_CELLS = 5000
# Less forbidden mass than this share is the solver's blur.
_TOLERATED_FORBIDDEN = 1e-3


@dataclass(frozen=True, kw_only=True)
class TimeCourseModel(Model):
    """What all time courses share: the times, the pairs and the priors."""

    time_key: str
    policy: str = "sequential"
    subset: Sequence[Any] | None = None
    growth_key: str | None = None
    penalties: Any = None
    penalty_key: str | None = None
    clone_key: str | None = None
    clone_penalty: float = 1.0

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        (adata,) = objects
        groups, codes = read_times(adata, self.time_key)
        pairs = time_pairs(groups, self.policy, self.subset)
        subset = None if self.subset is None else [[groups.labels[group] for group in pair] for pair in pairs]
        inputs = read_groups(self, adata, groups, codes, pairs).extended({}, {}, subset=subset)
        return read_priors(self, inputs, adata)

    def solve_pair(self, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        task, details = self.task(inputs, pair, options)
        solved = find_plan(add_priors(self, task, inputs, pair), options)
        return solved.with_details(details | forbidden_share(self, solved.coupling, inputs, pair))

    def doubts(self, details: Details) -> list[Doubt]:
        share = details["forbidden"][0] if "forbidden" in details else 0
        if share <= _TOLERATED_FORBIDDEN:
            return []
        text = (
            f"sends {share:.1%} of its mass through forbidden transitions, because the marginals leave it no other "
            "way. Lower `tau_a` or `tau_b`."
        )
        return [Doubt(text, UserWarning)]


@dataclass(frozen=True, kw_only=True)
class TemporalModel(TimeCourseModel):
    """Cells are compared by their features alone."""

    cost: str = "sqeuclidean"

    problem: ClassVar[str] = "TemporalProblem"
    default_key: ClassVar[str] = "lrot_temporal"
    streams: ClassVar[bool] = True

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        check_choice("cost", self.cost, COST_NAMES)
        return super().read(objects).extended({}, {"cost": self.cost})

    def options(self, request: Request, inputs: Inputs) -> Options:
        # A low-rank plan cannot follow more clones than it has states.
        refining_pays = max(inputs.sizes) <= _REFINED_CELLS or inputs.has("clones")
        # A prior on growth is rough, so the plan may correct it.
        tau_a = 0.9 if inputs.has("growth") else 1.0
        return request.with_defaults(
            alpha=0.0, tau_a=tau_a, tau_b=1.0, refine=request.leaves_the_form_open and refining_pays
        )

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        alpha = options.alpha or 0
        x, y = (inputs.of("features", group) for group in pair)
        cost = named_cost(self.cost, x, y, options.seed) if alpha < 1 else None
        quadratic = None
        if alpha > 0:
            quadratic = named_cost(self.cost, x, None, options.seed), named_cost(self.cost, y, None, options.seed)
        return Task(cost, quadratic, *inputs.weights(pair)), {}
