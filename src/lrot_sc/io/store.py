"""Puts results into an AnnData, wholly or not at all, and takes them out."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, MutableMapping, Sequence
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.lazy import LazyMatrix, is_lazy, loaded
from lrot_sc.io.groups import Pair
from lrot_sc.io.record import PairRecord, Record, decode, encode, is_as_stored, plan_checksum
from lrot_sc.ot.low_rank_plans import LatentPlan, LazyPlan, StatePlan
from lrot_sc.ot.plans import Plan
from lrot_sc.ot.solve import Solved

# The checksum of a lazy plan covers this many cells a side. All of them would cost a pass over the data.
_CHECKED_LAZY_CELLS = 4096


class Change(NamedTuple):
    """Set ``adata.<attr>[key]`` to `value`, or remove it if that is None."""

    adata: AnnData
    attr: str
    key: str
    value: Any


def check_key(name: str, key: object) -> str:
    """Return `key` if both .h5ad and .zarr can keep it."""
    if not isinstance(key, str) or key.strip(".") == "" or "/" in key or "\\" in key or key.startswith("_"):
        raise ValueError(f"`{name}` must be a string that has no slash and does not start with '_', not {key!r}.")
    return key


def commit(changes: Sequence[Change]) -> None:
    """Make all the changes. If one fails or is interrupted, undo those made."""
    undo = [change._replace(value=getattr(change.adata, change.attr).get(change.key)) for change in changes]
    done = 0
    try:
        for change in changes:
            done += 1
            _apply(change)
    except BaseException:
        for change in reversed(undo[:done]):
            _apply(change)
        raise


def _apply(change: Change) -> None:
    mapping = getattr(change.adata, change.attr)
    if change.value is not None:
        mapping[change.key] = change.value
    elif change.key in mapping:
        # An `obs` that was read lazily wraps an xarray dataset.
        columns = mapping if isinstance(mapping, MutableMapping | pd.DataFrame) else mapping.ds
        del columns[change.key]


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
            name = repr(record.groups.labels[group]) if record.has_pairs else "it"
            raise ChangedError(
                f"`adata` was subset or extended after solving: {name} had {record.sizes[group]:,} cells, and now has "
                f"{len(rows):,} ({distinct:,} distinct). Use the whole AnnData, or prepare and solve this one."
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


class Store(ABC):
    """One problem's place in its AnnData objects. Per-cell inputs are numbered through all of them."""

    def __init__(self, objects: Sequence[AnnData], key: str) -> None:
        self.objects = tuple(objects)
        self.key = check_key("key", key)
        self.snapshots: list[Slot] | None = None
        self._intact: tuple[list[Any], set[Pair]] = [], set()

    @property
    def slots(self) -> list[Slot]:
        """One for each AnnData."""
        return self.snapshots or self._present_slots()

    def slots_to_write(self) -> list[Slot]:
        """Return the slots that a new solve goes to."""
        return self._present_slots()

    def slot(self, group: int) -> Slot:
        """Return the slot of the AnnData that holds a group."""
        slots = self.slots
        return slots[min(group, len(slots) - 1)]

    def record(self) -> Record | None:
        """Return what is stored, if anything."""
        return self.slots[0].record()

    def names(self) -> pd.Index:
        """Return the names of all cells."""
        first, *others = (adata.obs_names for adata in self.objects)
        return first.append(others) if others else first

    def ids(self) -> Array:
        """Return a number for each cell that follows it through reordering."""
        first, *others = (slot.ids() for slot in self.slots)
        return np.concatenate([first, *(len(first) + ids for ids in others)]) if others else first

    def snapshot(self, record: Record) -> Self:
        """Return a store that keeps the present results, even if another problem's replace them."""
        self.checked_pairs(record)  # so that the copy shares the pairs that pass their check
        kept = copy(self)
        kept.snapshots = [slot.snapshot(record) for slot in self.slots]
        return kept

    def plan(self, record: Record, pair: Pair, rows: Sequence[Array]) -> Plan:
        """Return a stored plan in the present order of the cells, or raise if it is not the one that was solved."""
        plan = self._read_plan(record.solved[pair], rows)
        intact = self.checked_pairs(record)
        if pair not in intact:
            ids = [
                self.slot(group).cells()[side_rows, 1]
                for group, side_rows in zip(pair, rows, strict=True)
                if len(side_rows)
            ]
            if not is_as_stored(plan, ids, record.solved[pair]):
                raise ChangedError(
                    f"The stored {record.plan_name(pair)} has changed since it was solved. That happens "
                    "when solved objects are split and joined again, or mixed with others. Solve it again."
                )
            intact.add(pair)
        return plan

    def checked_pairs(self, record: Record) -> set[Pair]:
        """Return the pairs that have passed their check since any of our entries was last replaced."""
        entries = [slot.get(*place) for slot in self.slots for place in slot.places(record)]
        before = self._intact[0]
        if len(entries) != len(before) or any(new is not old for new, old in zip(entries, before, strict=True)):
            self._intact = entries, set()
        return self._intact[1]

    def save(self, record: Record, changes: Sequence[Change] = ()) -> None:
        """Store the record with other changes. A snapshot first takes its place in the AnnData back."""
        slots = self.slots
        restoring = [change for slot in slots for change in slot.restoring()]
        commit([*restoring, *changes, *(slot.recording(record) for slot in slots)])

    def add_plans(self, record: Record, new: Mapping[Pair, NewPlan], cells: SolvedCells) -> Record:
        """Store some pairs' plans, and with the first ones the per-cell inputs. Pairs no longer wanted are dropped."""
        slots = self.slots_to_write()
        changes = []
        all_ids = cells.ids.copy()  # counted from 0 in each AnnData
        start = 0
        for slot in slots:
            cells_of_slot = slice(start, start + slot.adata.n_obs)
            all_ids[cells_of_slot] -= start
            if not record.solved:
                arrays = (
                    cells.arrays
                    if len(slots) == 1
                    else {name: part[cells_of_slot] for name, part in cells.arrays.items()}
                )
                changes += slot.opening(cells.codes[cells_of_slot], all_ids[cells_of_slot], arrays)
            start = cells_of_slot.stop

        kept = {pair: old for pair, old in record.solved.items() if pair not in new and pair in record.pairs}
        placed = {}
        for pair, new_plan in new.items():
            rows = [np.flatnonzero(cells.codes == group) for group in pair]
            placed[pair] = PlacedPlan(
                new_plan.solved.plan, rows, [all_ids[side_rows] for side_rows in rows if len(side_rows)]
            )
            kept[pair] = _described(new_plan, placed[pair].ids)
        record, writing = self._writing_plans(slots, replace(record, solved=kept, results={}, checks=None), placed)
        commit([*changes, *writing, *(slot.recording(record) for slot in slots)])
        self.checked_pairs(record).update(record.solved)
        return record

    @abstractmethod
    def _present_slots(self) -> list[Slot]: ...

    @abstractmethod
    def _read_plan(self, stored: PairRecord, rows: Sequence[Array]) -> Plan: ...

    @abstractmethod
    def _writing_plans(
        self, slots: list[Slot], record: Record, new: Mapping[Pair, PlacedPlan]
    ) -> tuple[Record, list[Change]]:
        """Return the changes that store the per-cell part of the record's last pairs, and the record with where."""


class NewPlan(NamedTuple):
    """A pair's plan, the method that was asked for, and the same filled in."""

    solved: Solved
    asked: dict[str, Any]
    filled: dict[str, Any]


class PlacedPlan(NamedTuple):
    """A plan, with the rows and the ids of its cells."""

    plan: Plan
    rows: Sequence[Array]
    ids: Sequence[Array]


def _described(new: NewPlan, ids: Sequence[Array]) -> PairRecord:
    plan = new.solved.plan
    checked_cells = _CHECKED_LAZY_CELLS if isinstance(plan, LazyPlan) else None
    latent = {"latent": plan.latent.numpy().astype(np.float32)} if isinstance(plan, LatentPlan) else {}
    checksum = plan_checksum(plan, ids, checked_cells)
    if not np.isfinite(checksum).all():
        raise FloatingPointError("The solver ran into NaN, so its plan is not stored. Try less extreme arguments.")
    return PairRecord(
        form="states" if isinstance(plan, StatePlan) else "low_rank" if latent else "sparse",
        rank=plan.rank,
        first_column=0,
        options=new.asked,
        method=new.filled,
        relaxed_targets=plan.descent.weights is not None,
        diagnostics=new.solved.diagnostics,
        arrays=latent | new.solved.details,
        checksum=checksum,
        checked_cells=checked_cells,
    )


class SolvedCells(NamedTuple):
    """The per-cell inputs of a problem that are stored with its first plan."""

    codes: Array
    ids: Array
    arrays: Mapping[str, Any]
