"""The entries of one AnnData that belong to one key."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import LazyMatrix, is_lazy, loaded
from lrot_sc.storage._record import Record, decode, encode
from lrot_sc.storage._transaction import Change


class ChangedError(ValueError):
    """The AnnData no longer holds what was solved. The message names what changed."""


class Slot:
    """Reads the AnnData as it is now, or, if it was given `entries`, as it once was."""

    def __init__(self, adata: AnnData, key: str, entries: Mapping[tuple[str, str], Any] | None = None) -> None:
        self.adata = adata
        self.key = key
        self._entries = entries
        self._decoded: tuple[Any, Record] | None = None

    def name(self, part: str) -> str:
        """Return the key of one of our per-cell arrays."""
        return f"{self.key}_{part}"

    def places(self, record: Record) -> list[tuple[str, str]]:
        """Return every field and key that a record's problem may fill."""
        in_obsm = [("obsm", self.name(part)) for part in ("cells", "factors", *record.cell_arrays)]
        return [*in_obsm, ("obsp", self.name("plans")), ("uns", self.key)]

    def get(self, attr: str, key: str) -> Any:
        """Return ``adata.<attr>[key]``, or None."""
        return getattr(self.adata, attr).get(key) if self._entries is None else self._entries.get((attr, key))

    def record(self) -> Record | None:
        """Return what is stored under the key, if anything. It is decoded again only if it was replaced."""
        entry = self.get("uns", self.key)
        if entry is None:
            return None
        if self._decoded is None or self._decoded[0] is not entry:
            self._decoded = entry, decode(entry, self.key)
        return self._decoded[1]

    def array(self, part: str, attr: str = "obsm", *, lazy: bool = False) -> Any:
        """Return one of our per-cell arrays. A Dask array is computed, unless it may stay `lazy`."""
        value = self.get(attr, self.name(part))
        if value is None:
            raise ChangedError(
                f"`adata.{attr}[{self.name(part)!r}]`, a part of the stored problem, is gone. Solve it again."
            )
        return value if lazy and is_lazy(value) else loaded(value)

    def cells(self) -> Array:
        """Return each cell's group and id; -1 for both where an outer join added the cell."""
        cells = np.asarray(self.array("cells"))
        return cells if cells.dtype.kind == "i" else np.nan_to_num(cells.astype(np.float64), nan=-1).astype(np.int32)

    def has_all_cells(self) -> bool:
        """Whether the cells are those that were solved, in any order, or the first of them."""
        stored = self.get("obsm", self.name("cells"))
        if stored is None or stored.shape[1:] != (2,):
            return False
        return np.array_equal(np.sort(self.cells()[:, 1]), np.arange(self.adata.n_obs, dtype=np.int32))

    def ids(self) -> Array:
        """Return a number for each cell that follows it through reordering: the stored one, if all cells are there."""
        return self.cells()[:, 1] if self.has_all_cells() else np.arange(self.adata.n_obs, dtype=np.int32)

    def rows(self, record: Record, group: int) -> Array:
        """Return the rows of a group, or raise if they are not the cells that were solved."""
        cells = self.cells()
        rows = np.flatnonzero(cells[:, 0] == group)
        seen = np.zeros(int(cells[:, 1].max(initial=0)) + 1, dtype=bool)
        seen[cells[rows, 1]] = True
        distinct = np.count_nonzero(seen)
        if not len(rows) == distinct == record.sizes[group]:
            raise ChangedError(
                f"`adata` was subset or extended after solving: {record.groups.labels[group]!r} had "
                f"{record.sizes[group]:,} cells, and now has {len(rows):,} ({distinct:,} distinct). Use the whole "
                "AnnData, or prepare and solve this one."
            )
        return rows

    def check_writable(self, record: Record) -> None:
        """Raise if a record's results cannot be stored, or would overwrite the user's own data."""
        if self.adata.is_view and self.adata.isbacked:
            raise ValueError("Results cannot be stored in a view of a backed file. Use `adata.to_memory()`.")
        stored = self.record()
        if stored is None and (self.name("cells") in self.adata.obsm and self.array("cells").shape[1:] == (2,)):
            return  # joining objects drops `uns`, and leaves the rest of an earlier solve
        ours = [] if stored is None else self.places(stored)
        for attr, key in self.places(record):
            if (attr, key) not in ours and self.get(attr, key) is not None:
                raise ValueError(f"The results would overwrite `adata.{attr}[{key!r}]`. Choose another `key=`.")

    def opening(self, codes: Array, ids: Array, arrays: Mapping[str, Any]) -> list[Change]:
        """Return the changes that replace whatever is stored by the per-cell part of a new, unsolved problem."""
        old = self.record()
        values: dict[str, Any] = dict.fromkeys(old.cell_arrays if old else [])
        values["cells"] = np.column_stack([codes, ids]).astype(np.int32, copy=False)
        values |= {part: value.to_dask() if isinstance(value, LazyMatrix) else value for part, value in arrays.items()}
        return [Change(self.adata, "obsm", self.name(part), value) for part, value in values.items()]

    def recording(self, record: Record) -> Change:
        """Return the change that stores a record."""
        return Change(self.adata, "uns", self.key, encode(record))

    def snapshot(self, record: Record) -> Slot:
        """Return a slot that keeps the present entries, whatever is stored under the key later. Nothing is copied."""
        return Slot(self.adata, self.key, {place: self.get(*place) for place in self.places(record)})

    def restoring(self) -> list[Change]:
        """Return the changes that put a snapshot's entries back."""
        return [Change(self.adata, *place, value) for place, value in (self._entries or {}).items()]
