"""Control cells onto each treated condition."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

from anndata import AnnData

from lrot_sc.models._base import Details, Model, Request
from lrot_sc.models._batches import with_batches
from lrot_sc.models._inputs import Inputs, read_groups
from lrot_sc.models._temporal import TemporalModel
from lrot_sc.prepare._comparable import Difference
from lrot_sc.prepare._groups import read_conditions
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import Solved
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Label, Pair

# What a match between two donors costs, in mean costs. No cell is that far from the nearest of its own donor.
_OTHER_DONOR = 10.0


@dataclass(frozen=True, kw_only=True)
class PerturbationModel(Model):
    """A pair is matched as two times are: without the shift that all cells share, and with free proportions."""

    condition_key: str
    control: Label
    batch_key: str | None = None

    problem: ClassVar[str] = "PerturbationProblem"
    default_key: ClassVar[str] = "lrot_perturbation"
    difference: ClassVar[Difference] = "wanted"

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        (adata,) = objects
        groups, codes = read_conditions(adata, self.condition_key, self.control)
        pairs = [(0, condition) for condition in range(1, len(groups.labels))]
        inputs = read_groups(self, adata, groups, codes, pairs, self.batch_key).extended(
            {}, {}, control=groups.labels[0]
        )
        if self.batch_key is None:
            return inputs
        inputs = with_batches(inputs, adata, self.batch_key)
        # A donor keeps its cells together as a clone does.
        return inputs.extended({"clones": inputs.cell_arrays["batches"]}, {})

    def options(self, request: Request, inputs: Inputs) -> Options:
        return self._matching.options(request, inputs)

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        return self._matching.task(inputs, pair, options)

    def solve_pair(self, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        return self._matching.solve_pair(inputs, pair, options)

    def describe(self, details: Details) -> dict[str, Any]:
        return self._matching.describe(details)

    @property
    def _matching(self) -> TemporalModel:
        return TemporalModel(time_key=self.condition_key, clone_penalty=_OTHER_DONOR)
