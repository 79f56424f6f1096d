"""What `prepare` returns, and every method starts from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar, Self

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc._core.cluster import Client
from lrot_sc._core.lazy import is_lazy
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._projection import Projection
from lrot_sc.storage._groups import Groups, Label, Pair


def in_obsm() -> Any:
    """Declare a field that holds a matrix with a row for each cell. It is stored with the plans, under its name."""
    return field(default=None, metadata={"place": "obsm"})


def in_uns() -> Any:
    """Declare a field that holds a small array. It is stored with the plans, under its name."""
    return field(default=None, metadata={"place": "uns"})


@dataclass(frozen=True, kw_only=True, eq=False)
class Data:
    """Cells in groups. With two objects, the rows of the sources come first, and then those of the targets."""

    arguments: Arguments  # with plain values, and no default left open
    groups: Groups
    codes: Array  # each cell's group, or -1
    pairs: list[Pair]

    features: Any = in_obsm()  # an array, or a `LazyMatrix`
    a: Array | None = in_obsm()  # each cell's weight as a source
    b: Array | None = in_obsm()  # and as a target
    batches: Array | None = in_obsm()
    coordinates: Array | None = in_obsm()
    batch_shifts: Array | None = in_uns()  # groups x batches x features
    values: Array | None = in_uns()  # what each object's expression was read as
    projection: Projection | None = None  # the way from the genes to the features
    borrows_features: bool = False  # whether they are the user's own embedding, which is not stored again

    # Whether the stored fields are all that a method needs. If not, a reloaded problem reads the AnnData again.
    is_stored_whole: ClassVar[bool] = True

    @classmethod
    def names_in(cls, place: str) -> list[str]:
        """Return the fields that are stored in "obsm", or in "uns"."""
        return [own.name for own in fields(cls) if own.metadata.get("place") == place]

    def arrays_in(self, place: str) -> dict[str, Any]:
        """Return those of `names_in` that are filled."""
        return {name: getattr(self, name) for name in self.names_in(place) if getattr(self, name) is not None}

    def with_arguments(self, **plain: Any) -> Self:
        """Return the same with plain values for some arguments."""
        return replace(self, arguments=replace(self.arguments, **plain))

    def deciding(self) -> dict[str, Any]:
        """Return the values that change the plans, other than through the cells' arrays."""
        return self.arguments.deciding()

    def restricted(self, rows: Array) -> Self:
        """Return the data of some cells, which may repeat."""
        per_cell = {name: values[rows] for name, values in self.arrays_in("obsm").items()}
        return replace(self, codes=self.codes[rows], **per_cell)

    def for_worker(self, groups: Sequence[int], client: Client | None) -> Self:
        """Return no more than a job on these groups needs, if it must travel."""
        if client is None or (used := np.isin(self.codes, groups)).all():
            return self
        return self.restricted(np.flatnonzero(used))

    @property
    def is_lazy(self) -> bool:
        """Whether the features are read in blocks."""
        return is_lazy(self.features)

    @property
    def sizes(self) -> list[int]:
        """The groups' numbers of cells."""
        return np.bincount(self.codes + 1, minlength=len(self.groups.labels) + 1)[1:].tolist()

    def rows(self, group: int) -> Array:
        """Return the rows of one group."""
        return np.flatnonzero(self.codes == group)

    def sides(self, values: Any, pair: Pair) -> tuple[Any, Any]:
        """Return the sources' and the targets' rows of a per-cell field."""
        return values[self.rows(pair[0])], values[self.rows(pair[1])]

    def labels(self, pair: Pair) -> tuple[Label, Label]:
        """Return a pair as the user names it."""
        return self.groups.labels[pair[0]], self.groups.labels[pair[1]]

    def weights(self, pair: Pair) -> tuple[Array | None, Array | None]:
        """Return the pair's weights, each a column with a sum of 1; None for equal ones."""
        return self._weights(pair[0], 0), self._weights(pair[1], 1)

    def _weights(self, group: int, side: int) -> Array | None:
        # A group has weights only for the sides that it is on in the solved pairs.
        if all(pair[side] != group for pair in self.pairs):
            side = 1 - side
        weights = (self.a, self.b)[side]
        if weights is None:
            return None
        own = weights[self.rows(group)]
        return own / own.sum()


def readings(kinds: Sequence[str | None]) -> Array | None:
    """Return what each object's expression was read as. Nothing was read for an embedding."""
    return np.array([kind or "embedding" for kind in kinds], object) if any(kinds) else None
