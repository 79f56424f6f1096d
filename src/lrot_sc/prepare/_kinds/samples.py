"""Cells of many samples, which differ by their batches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer
from lrot_sc.prepare._annotations import read_labels
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._comparable import read_comparable_features
from lrot_sc.prepare._data import Data, readings
from lrot_sc.prepare._values import checked_kinds
from lrot_sc.storage._groups import Groups, Label, plain_label


@dataclass(frozen=True, kw_only=True, eq=False)
class SampleData(Data):
    """The one pair leads from all the cells to a group of states, which has no cells. `batches` numbers the samples."""

    arguments: SampleArguments

    @property
    def samples(self) -> Array:
        """Each cell's sample."""
        assert self.batches is not None
        return self.batches[:, 0].astype(np.int32, copy=False)


@dataclass(frozen=True, kw_only=True)
class SampleArguments(Arguments):
    """A sample is a combination of one level of each covariate."""

    batch_key: str | Sequence[str]
    samples: Sequence[Sequence[Label]] = ()  # each one's levels; `read` finds them

    problem: ClassVar[str] = "IntegrationProblem"
    default_key: ClassVar[str] = "lrot_integration"
    data_type: ClassVar[type[Data]] = SampleData
    directed: ClassVar[bool] = False
    streams: ClassVar[bool] = True

    @property
    def keys(self) -> list[str]:
        """The covariates' columns."""
        return as_keys(self.batch_key)

    def read(self, objects: Sequence[AnnData]) -> SampleData:
        (adata,) = objects
        samples, names = read_samples(adata, self.keys)
        groups = Groups(", ".join(self.keys), [" / ".join(map(str, name)) for name in names])
        n_comps = check_integer("n_comps", self.n_comps, at_least=1)
        options: dict[str, Any] = {"n_comps": n_comps, "stated": checked_kinds(self.values, 1), "lazy": True}
        features = read_comparable_features(adata, self.joint_attr, groups, samples, samples, "nuisance", **options)
        joint_attr = features.location.as_argument()
        return SampleData(
            arguments=replace(self, batch_key=self.keys, samples=names, joint_attr=joint_attr, n_comps=n_comps),
            groups=Groups(groups.key, ["cells", "states"]),
            codes=np.zeros(adata.n_obs, np.int32),
            pairs=[(0, 1)],
            features=features.values,
            batches=samples[:, None],
            values=readings([features.kind]),
            projection=features.projection,
            borrows_features=features.projection is None,
        )

    def deciding(self) -> dict[str, Any]:
        return {"levels": levels_of(self.samples).tolist()}


def as_keys(batch_key: str | Sequence[str]) -> list[str]:
    """Return one column's name or several as a list."""
    keys = [batch_key] if isinstance(batch_key, str) else batch_key
    if not isinstance(keys, Sequence) or not keys or not all(isinstance(key, str) for key in keys):
        raise TypeError(f"`batch_key` must name one column of `adata.obs` or several, not {batch_key!r}.")
    return list(dict.fromkeys(keys))


def read_samples(adata: AnnData, keys: Sequence[str]) -> tuple[Array, list[list[Label]]]:
    """Return each cell's sample, and each sample's label in each column."""
    columns = [read_labels(adata, key, np.arange(adata.n_obs)) for key in keys]
    samples, levels = combinations([column.codes for column in columns])
    return samples, [
        [plain_label(own.categories[code]) for own, code in zip(columns, row, strict=True)] for row in levels
    ]


def combinations(columns: Sequence[Array]) -> tuple[Array, Array]:
    """Return a number for each cell's combination of codes, and the combinations in their order."""
    samples = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        samples = pd.factorize(samples * (int(codes.max()) + 1) + codes, sort=True)[0]
    examples = np.empty(samples.max() + 1, np.int64)
    examples[samples] = np.arange(len(samples))
    return samples.astype(np.int32), np.column_stack([codes[examples] for codes in columns]).astype(np.int64)


def levels_of(names: Sequence[Sequence[Label]]) -> Array:
    """Return each sample's level of each covariate, as a number."""
    return np.column_stack([pd.factorize(np.array(column, object))[0] for column in zip(*names, strict=True)])
