"""A plan with the cells at its two ends: what every analysis of a pair starts from."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.couplings import Coupling
from lrot_sc.prepare._annotations import samples_of
from lrot_sc.prepare._expression import Expression, open_expression, with_raw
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
    samples: Callable[[], Array] | None = (
        None  # numbers the samples of all cells; by default these rows are the only one
    )
    stated: Callable[[str | None], str | None] = lambda layer: None  # what the user said that a layer holds

    @classmethod
    def of(cls, results: Results[Any], group: int, rows: Array | None = None) -> End:
        """Return the cells of a group, or other `rows` under its name."""
        objects = results.store.objects
        label = results.groups.labels[group]
        place = f"at {results.groups.key} {label}" if len(objects) == 1 else f"in the {label}"
        side = min(group, len(objects) - 1)
        rows = results.rows(group) if rows is None else rows
        return cls(
            objects[side], rows, place, partial(_samples, results, side), partial(results.arguments.stated_kind, side)
        )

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
        adata = with_raw(self.adata, matrix.layer, matrix.use_raw)
        return self if adata is self.adata else End(adata, self.rows, self.place, self.samples)

    def expression(self, layer: str | None) -> Expression:
        """Return `.X` or a layer. It is read for all solved cells, so that every group gets the same reading."""
        if self.samples is None:
            samples = np.full(self.adata.n_obs, -1)
            samples[self.rows] = 0
        else:
            samples = self.samples()
        return open_expression(self.adata, layer, samples, self.stated(layer))


def _samples(results: Results[Any], side: int) -> Array:
    slot = results.store.slots[side]
    codes = slot.cells()[:, 0]
    batches = np.nan_to_num(np.asarray(slot.array("batches"))[:, 0]) if results.has("batches") else np.zeros(len(codes))
    return samples_of(np.where(np.isin(codes, results.pairs), codes, -1), batches)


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
