"""Control cells and treated cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from anndata import AnnData

from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._batches import with_batches
from lrot_sc.prepare._comparable import Difference
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._groups import read_conditions
from lrot_sc.prepare._kinds.groups import read_groups
from lrot_sc.storage._groups import Label


@dataclass(frozen=True, kw_only=True, eq=False)
class ConditionData(Data):
    """The first group is the control, and the batches are donors."""


@dataclass(frozen=True, kw_only=True)
class ConditionArguments(Arguments):
    """Pairs lead from the control to each treated condition."""

    condition_key: str
    control: Label
    batch_key: str | None = None

    problem: ClassVar[str] = "PerturbationProblem"
    default_key: ClassVar[str] = "lrot_perturbation"
    data_type: ClassVar[type[Data]] = ConditionData
    difference: ClassVar[Difference] = "wanted"

    def read(self, objects: Sequence[AnnData]) -> Data:
        (adata,) = objects
        groups, codes = read_conditions(adata, self.condition_key, self.control)
        pairs = [(0, condition) for condition in range(1, len(groups.labels))]
        data = read_groups(self, adata, groups, codes, pairs, self.batch_key).with_arguments(control=groups.labels[0])
        return data if self.batch_key is None else with_batches(data, adata, self.batch_key)
