"""Puts plans into AnnData objects, and takes them out."""

from __future__ import annotations

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from typing import Any, NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.lazy import LazyPlan
from lrot_sc.couplings._plans.low_rank import LatentPlan
from lrot_sc.couplings._plans.states import StatePlan
from lrot_sc.solvers._solve import Solved
from lrot_sc.storage._checksums import is_as_stored, plan_checksum
from lrot_sc.storage._groups import Pair
from lrot_sc.storage._record import PairRecord, Record
from lrot_sc.storage._slot import ChangedError, Slot
from lrot_sc.storage._transaction import Change, check_key, commit, commit_lock

# The checksum of a lazy plan covers this many cells a side. All of them would cost a pass over the data.
_CHECKED_LAZY_CELLS = 4096

# A lock for each AnnData and key that is being written. They are kept here because a problem must stay picklable.
_writers: WeakValueDictionary[tuple[int, str], Any] = WeakValueDictionary()


class Store(ABC):
    """One problem's place in its AnnData objects. Per-cell inputs are numbered through all of them."""

    def __init__(self, objects: Sequence[AnnData], key: str) -> None:
        self.objects = tuple(objects)
        self.key = check_key("key", key)
        self._snapshots: list[Slot] | None = None
        self._intact: tuple[list[Any], set[Pair]] = [], set()

    @property
    def slots(self) -> list[Slot]:
        """One for each AnnData."""
        with commit_lock:
            return self._snapshots or self._present_slots()

    @contextmanager
    def writing(self) -> Iterator[None]:
        """Make other threads wait with what they write under this key. A solve stores its pairs one by one."""
        # All threads take the locks in one order, so that no two wait for each other.
        places = sorted((id(adata), self.key) for adata in self.objects)
        with commit_lock:
            locks = [_writers.setdefault(place, threading.RLock()) for place in places]
        with ExitStack() as held:
            for lock in locks:
                held.enter_context(lock)
            yield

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
        kept.keep([slot.snapshot(record) for slot in self.slots])
        return kept

    def keep(self, snapshots: list[Slot]) -> None:
        """Read from these slots from now on."""
        self._snapshots = snapshots

    def plan(self, record: Record, pair: Pair, rows: Sequence[Array]) -> Plan:
        """Return a stored plan in the present order of the cells, or raise if it is not the one that was solved."""
        plan = self._read_plan(record.solved[pair], rows)
        intact = self.checked_pairs(record)
        if pair not in intact:
            ids = [self.slot(group).cells()[own, 1] for group, own in zip(pair, rows, strict=True) if len(own)]
            if not is_as_stored(plan, ids, record.solved[pair]):
                raise ChangedError(
                    f"The stored plan {record.groups.pair_name(pair)} has changed since it was solved. That happens "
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
        with self.writing():
            commit([*restoring, *changes, *(slot.recording(record) for slot in slots)])

    def add_plans(self, record: Record, new: Mapping[Pair, NewPlan], cells: SolvedCells) -> Record:
        """Store some pairs' plans, and with the first ones the per-cell inputs. Pairs no longer wanted are dropped."""
        with commit_lock:
            slots = self.slots_to_write()
        changes = []
        all_ids = cells.ids.copy()  # counted from 0 in each AnnData
        start = 0
        for slot in slots:
            own = slice(start, start + slot.adata.n_obs)
            all_ids[own] -= start
            if not record.solved:
                arrays = cells.arrays if len(slots) == 1 else {name: part[own] for name, part in cells.arrays.items()}
                changes += slot.opening(cells.codes[own], all_ids[own], arrays)
            start = own.stop

        kept = {pair: old for pair, old in record.solved.items() if pair not in new and pair in record.pairs}
        placed = {}
        for pair, own_plan in new.items():
            rows = [np.flatnonzero(cells.codes == group) for group in pair]
            placed[pair] = PlacedPlan(own_plan.solved.plan, rows, [all_ids[own] for own in rows if len(own)])
            kept[pair] = _described(own_plan, placed[pair].ids)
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
    return PairRecord(
        form="states" if isinstance(plan, StatePlan) else "low_rank" if latent else "sparse",
        rank=plan.rank,
        first_column=0,
        options=new.asked,
        method=new.filled,
        relaxed_targets=plan.descent.weights is not None,
        diagnostics=new.solved.diagnostics,
        arrays=latent | new.solved.details,
        checksum=plan_checksum(plan, ids, checked_cells),
        checked_cells=checked_cells,
    )


class SolvedCells(NamedTuple):
    """The per-cell inputs of a problem that are stored with its first plan."""

    codes: Array
    ids: Array
    arrays: Mapping[str, Any]
