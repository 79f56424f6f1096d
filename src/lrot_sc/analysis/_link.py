"""A plan with the cells at its two ends: what every analysis of a pair starts from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.couplings import Coupling
from lrot_sc.prepare._expression import columns_of, open_expression, rows_of, with_raw
from lrot_sc.prepare._fields import field
from lrot_sc.storage._annotations import annotation
from lrot_sc.storage._groups import Label
from lrot_sc.storage._results import Results
from lrot_sc.storage._transaction import check_key, commit

Parts = Sequence[tuple[Array, Any]]  # for some groups, their rows and a series or frame with a row for each


class Matrix(NamedTuple):
    """Which expression matrix is meant."""

    layer: str | None = None
    use_raw: bool | None = False


@dataclass(frozen=True)
class End:
    """Some rows of an AnnData."""

    adata: AnnData
    rows: Array
    place: str  # as in "at day 2"

    @classmethod
    def of(cls, results: Results[Any], group: int, rows: Array | None = None) -> End:
        """Return the cells of a group, or other `rows` under its name."""
        objects = results.store.objects
        label = results.groups.labels[group]
        place = f"at {results.groups.key} {label}" if len(objects) == 1 else f"in the {label}"
        return cls(objects[min(group, len(objects) - 1)], results.rows(group) if rows is None else rows, place)

    @property
    def names(self) -> pd.Index:
        """The cells' names."""
        return self.adata.obs_names[self.rows]

    def labels(self, key: str) -> pd.Categorical:
        """Return these cells' labels, of which there must be some."""
        labels = pd.Categorical(field(self.adata, "obs", key).iloc[self.rows])
        if labels.isna().all():
            raise ValueError(f"No cell {self.place} has a label in `obs[{key!r}]`.")
        return labels

    def genes(self, matrix: Matrix) -> End:
        """Return these cells in the AnnData that holds the matrix: this one, or its `.raw`."""
        return replace(self, adata=with_raw(self.adata, matrix.layer, matrix.use_raw))

    def expression(self, layer: str | None, columns: Array | slice = slice(None)) -> Any:
        """Return these cells' rows of `.X` or of a layer. Of a matrix on disk, only the `columns` come into memory."""
        used = np.zeros(self.adata.n_obs, dtype=bool)
        used[self.rows] = True
        matrix = open_expression(self.adata, layer, used)
        return rows_of(matrix if isinstance(columns, slice) else columns_of(matrix, columns), np.flatnonzero(used))


@dataclass(frozen=True)
class Link:
    """A plan's rows are the cells of `source`, and its columns those of `target`."""

    plan: Coupling
    source: End
    target: End

    @classmethod
    def along(cls, results: Results[Any], route: Sequence[int]) -> Link:
        """Return the link from the first group of a route to the last."""
        return cls(results.chain(route), End.of(results, route[0]), End.of(results, route[-1]))

    @classmethod
    def between(cls, results: Results[Any], source: Label, target: Label) -> Link:
        """Return the link between two groups, also against the direction of time."""
        if results.directed and results.groups.find(source) > results.groups.find(target):
            return cls.along(results, results.route(target, source)).reversed()
        return cls.along(results, results.route(source, target))

    @classmethod
    def of_two(cls, results: Results[Any], forward: bool = True) -> Link:
        """Return the link between two objects."""
        link = cls.along(results, (0, 1))
        return link if forward else link.reversed()

    def reversed(self) -> Link:
        """Return the link from the targets to the sources."""
        return Link(self.plan.T, self.target, self.source)


def joined(adata: AnnData, parts: Parts) -> tuple[Array, Any]:
    """Return the rows of several groups, and their values under the cells' names, in the AnnData's order."""
    rows = np.concatenate([own for own, _ in parts])
    order = np.argsort(rows)
    return rows[order], pd.concat([part for _, part in parts]).set_axis(adata.obs_names[rows]).iloc[order]


def per_cell(adata: AnnData, parts: Parts, key_added: str | None) -> pd.DataFrame:
    """Join groups' tables, and write each column to `obs` if asked."""
    rows, table = joined(adata, parts)
    if key_added is not None:
        check_key("key_added", key_added)
        commit([annotation(adata, f"{key_added}_{name}", rows, column) for name, column in table.items()])
    return table
