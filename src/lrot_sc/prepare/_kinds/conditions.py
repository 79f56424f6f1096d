"""Control cells and treated cells."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.warnings import warn
from lrot_sc.prepare._annotations import read_batches
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._comparable import Difference
from lrot_sc.prepare._covariates import covariate_names, read_covariates
from lrot_sc.prepare._data import Data, in_obsm
from lrot_sc.prepare._equal_depth import at_equal_depth, holds_amounts
from lrot_sc.prepare._fields import field, refuse_cells
from lrot_sc.prepare._groups import read_conditions
from lrot_sc.prepare._kinds.groups import read_groups
from lrot_sc.prepare._kinds.samples import combinations
from lrot_sc.storage._groups import Label


@dataclass(frozen=True, kw_only=True, eq=False)
class ConditionData(Data):
    """The first group is the control, and the batches are donors."""

    doses: Array | None = in_obsm()  # 0 for the controls
    covariates: Array | None = in_obsm()
    thinned: Array | None = in_obsm()  # the features at equal depth
    depths: Array | None = in_obsm()  # a covariate that follows the depth, if the samples' differ

    @property
    def compared_features(self) -> Array:
        """The features in which the samples are compared."""
        return self.features if self.thinned is None else self.thinned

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
    covariates: str | Iterable[str] | None = None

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
        names = covariate_names(self.covariates)
        rows = np.flatnonzero(codes >= 0)
        covariates = read_covariates(adata, names, rows)
        _refuse_confounded(covariates, codes[rows], groups.labels)
        # Only the genes can be brought to equal depth, and no integration has taken the treatment out of them.
        features = "X" if self.joint_attr is None and holds_amounts(adata, rows, self.values) else self.joint_attr
        data = read_groups(replace(self, joint_attr=features), adata, groups, codes, pairs, self.batch_key)
        assert isinstance(data, ConditionData)
        data = data.with_arguments(control=controls if is_several else controls[0], covariates=names or None)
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

        of_all_cells: dict[str, Any] = {}
        for name, values in (at_equal_depth(adata, data, rows, data.design()[1]) | {"covariates": covariates}).items():
            if values.size:
                of_all_cells[name] = np.zeros((adata.n_obs, values.shape[1]), values.dtype)
                of_all_cells[name][rows] = values
        return replace(data, **of_all_cells)


def _refuse_confounded(covariates: Array, codes: Array, labels: list[Label]) -> None:
    for condition in range(1, len(labels) if covariates.size else 0):
        own = np.isin(codes, [0, condition])
        model = np.c_[np.ones(own.sum()), covariates[own]]
        if np.allclose(model @ np.linalg.lstsq(model, codes[own])[0], codes[own], atol=1e-4):
            raise ValueError(
                f"The `covariates` alone tell {labels[condition]!r} from the control, so their effect and the "
                "treatment's cannot be told apart."
            )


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
