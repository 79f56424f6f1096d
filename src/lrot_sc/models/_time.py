"""Time courses: pairs lead from an earlier time to a later one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from anndata import AnnData

from lrot_sc.models._base import Details, Doubt, Model
from lrot_sc.models._batches import with_batches
from lrot_sc.models._inputs import Inputs, read_groups
from lrot_sc.models._priors import add_priors, forbidden_share, read_priors
from lrot_sc.prepare._groups import read_times
from lrot_sc.prepare._pairs import time_pairs
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import Solved, find_plan
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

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
    batch_key: str | None = None

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        (adata,) = objects
        groups, codes = read_times(adata, self.time_key)
        pairs = time_pairs(groups, self.policy, self.subset)
        subset = None if self.subset is None else [[groups.labels[group] for group in pair] for pair in pairs]
        inputs = read_groups(self, adata, groups, codes, pairs, self.batch_key).extended({}, {}, subset=subset)
        inputs = read_priors(self, inputs, adata)
        return inputs if self.batch_key is None else with_batches(inputs, adata, self.batch_key)

    def solve_pair(self, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        task, details = self.task(inputs, pair, options)
        return self._solve_task(add_priors(self, task, inputs, pair), inputs, pair, options).with_details(details)

    def _solve_task(self, task: Task, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        solved = find_plan(task, options)
        return solved.with_details(forbidden_share(self, solved.coupling, inputs, pair))

    def doubts(self, details: Details) -> list[Doubt]:
        share = details["forbidden"][0] if "forbidden" in details else 0
        if share <= _TOLERATED_FORBIDDEN:
            return []
        text = (
            f"sends {share:.1%} of its mass through forbidden transitions, because the marginals leave it no other "
            "way. Lower `tau_a` or `tau_b`."
        )
        return [Doubt(text, UserWarning)]
