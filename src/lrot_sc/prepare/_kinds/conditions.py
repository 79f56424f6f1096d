"""Control cells and treated cells."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.warnings import warn
from lrot_sc.prepare._annotations import read_batches
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._comparable import Difference
from lrot_sc.prepare._data import Data, in_obsm
from lrot_sc.prepare._fields import field, refuse_cells
from lrot_sc.prepare._groups import read_conditions
from lrot_sc.prepare._kinds.groups import read_groups
from lrot_sc.prepare._kinds.samples import combinations
from lrot_sc.storage._groups import Label


@dataclass(frozen=True, kw_only=True, eq=False)
class ConditionData(Data):
    """The first group is the control, and the batches are donors."""

    doses: Array | None = in_obsm()  # 0 for the controls

    def design(self) -> tuple[Array, Array, Array]:
        """Return the rows that have a condition, their samples, and each sample's condition, dose and donor."""
        rows = np.flatnonzero(self.codes >= 0)
        columns = [self.codes[rows]]
        if self.doses is not None:
            doses = np.unique(self.doses[rows, 0], return_inverse=True)[1]
            columns.append(combinations([columns[0], doses])[0])
        if self.batches is not None:
            columns.append(self.batches[rows, 0].astype(int))
        return rows, *combinations(columns)


@dataclass(frozen=True, kw_only=True)
class ConditionArguments(Arguments):
    """Pairs lead from the control to each treated condition."""

    condition_key: str
    control: Label | Sequence[Label]
    batch_key: str | None = None
    dose_key: str | None = None

    problem: ClassVar[str] = "PerturbationProblem"
    default_key: ClassVar[str] = "lrot_perturbation"
    data_type: ClassVar[type[Data]] = ConditionData
    difference: ClassVar[Difference] = "wanted"

    def read(self, objects: Sequence[AnnData]) -> Data:
        (adata,) = objects
        is_several = isinstance(self.control, list | tuple | np.ndarray)
        named = np.ravel(np.array(self.control, object)).tolist()
        groups, codes, controls = read_conditions(adata, self.condition_key, named)
        pairs = [(0, condition) for condition in range(1, len(groups.labels))]
        data = read_groups(self, adata, groups, codes, pairs, self.batch_key)
        assert isinstance(data, ConditionData)
        data = data.with_arguments(control=controls if is_several else controls[0])
        if self.dose_key is not None:
            data = replace(data, doses=_read_doses(adata, self.dose_key, codes))
        if self.batch_key is not None:
            donors = read_batches(adata, self.batch_key)
            if not np.isin(donors[codes > 0], donors[codes == 0]).any():
                warn(
                    f"No donor of `obs[{self.batch_key!r}]` has both control and treated cells. The tests compare "
                    "donors with each other, but `effects` and `predict` hold their differences too."
                )
            data = replace(data, batches=donors[:, None])
        return data


def _read_doses(adata: AnnData, key: str, codes: Array) -> Array:
    place = f"`adata.obs[{key!r}]`"
    treated = np.flatnonzero(codes > 0)
    doses = np.zeros(adata.n_obs)
    try:
        doses[treated] = field(adata, "obs", key).iloc[treated].to_numpy(np.float64, na_value=np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{place} must hold each treated cell's dose as a number, all in one unit.") from None
    refuse_cells(~(np.isfinite(doses) & (doses >= 0)), adata, f"{place} must hold doses of 0 or more, but has none")
    return doses[:, None]
