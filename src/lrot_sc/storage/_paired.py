"""Problems between two AnnData objects. Each keeps its own cells' part, and a copy of the record."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import count, product

import numpy as np
import scipy.sparse as sp
import torch
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.low_rank import LowRankPlan
from lrot_sc.couplings._plans.sparse import SparsePlan
from lrot_sc.storage._factors import sparse_plan, sparsify
from lrot_sc.storage._groups import Pair
from lrot_sc.storage._record import PairRecord, Record
from lrot_sc.storage._slot import Slot
from lrot_sc.storage._store import PlacedPlan, Store
from lrot_sc.storage._transaction import Change

# The two names differ, so one AnnData can be both sides.
_SIDES = ("source", "target")


class PairedStore(Store):
    """An object has a slot for each partner that it was solved with: `KEY_source`, `KEY_source2` and so on."""

    def __init__(self, source: AnnData, target: AnnData, key: str) -> None:
        super().__init__([source, target], key)
        self._known: dict[tuple[int, str], Slot] = {}

    def slots_to_write(self) -> list[Slot]:
        """Return the slots for a new solve. One on a part of a solved object leaves the whole one's results alone."""
        shared = self._shared_slots()
        if shared is None:
            return [self._free_slot(side) for side in (0, 1)]
        whole = [self._is_whole(side, slot) for side, slot in enumerate(shared)]
        # A slot that has lost cells is of no use to its object, so it is written over.
        return [slot if all(whole) or not whole[side] else self._free_slot(side) for side, slot in enumerate(shared)]

    def _present_slots(self) -> list[Slot]:
        return self._shared_slots() or [self._free_slot(side) for side in (0, 1)]

    def _shared_slots(self) -> list[Slot] | None:
        """Return the slots in which both objects hold the same solve; of several, those that have all their cells."""
        found = []
        for first, second in product(self._filled_slots(0), self._filled_slots(1)):
            ours, theirs = first.record(), second.record()
            if ours and theirs and ours.continues(theirs) and theirs.continues(ours):
                found.append([first, second])
        whole = [slots for slots in found if len(found) > 1 and all(map(self._is_whole, (0, 1), slots))]
        return next(iter(whole + found), None)

    def _filled_slots(self, side: int) -> Iterator[Slot]:
        pattern = re.compile(rf"{re.escape(self.key)}_{_SIDES[side]}\d*")
        return (self._slot(side, key) for key in self.objects[side].uns if pattern.fullmatch(str(key)))

    def _free_slot(self, side: int) -> Slot:
        keys = (f"{self.key}_{_SIDES[side]}{number if number > 1 else ''}" for number in count(1))
        return next(self._slot(side, key) for key in keys if key not in self.objects[side].uns)

    def _slot(self, side: int, key: str) -> Slot:
        return self._known.setdefault((side, key), Slot(self.objects[side], key))

    @staticmethod
    def _is_whole(side: int, slot: Slot) -> bool:
        record = slot.record()
        return record is not None and record.sizes[side] == slot.adata.n_obs and slot.has_all_cells()

    def _read_plan(self, stored: PairRecord, rows: Sequence[Array]) -> Plan:
        first, second = (
            sp.csr_matrix(slot.array("factors"), dtype=np.float32)[own]
            for slot, own in zip(self.slots, rows, strict=True)
        )
        if stored.form == "sparse":
            return SparsePlan(SparseMatrix.from_scipy(first @ second.T, "plan"))
        return LowRankPlan(*map(torch.from_numpy, (first.toarray(), second.toarray(), stored.arrays["latent"])))

    def _writing_plans(
        self, slots: list[Slot], record: Record, new: Mapping[Pair, PlacedPlan]
    ) -> tuple[Record, list[Change]]:
        ((plan, _, ids),) = new.values()
        if isinstance(plan, LowRankPlan):
            factors = [sparsify(plan.q), sparsify(plan.r)]
        else:
            # A plan between cells is kept as two factors too: its rows, with the targets' ids for columns, and each
            # target's id as a row of the identity.
            places = sp.eye(plan.shape[1], dtype=np.float32, format="csr")[ids[1]]
            factors = [sparse_plan(plan) @ places, places]
        changes = zip(slots, factors, strict=True)
        return record, [Change(slot.adata, "obsm", slot.name("factors"), factor) for slot, factor in changes]
