"""Where the plans' factors lie: within one AnnData, or between two."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import count, pairwise, product
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from anndata import AnnData
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor
from lrot_sc._utils.lazy import LazyMatrix, is_lazy, stacked
from lrot_sc._utils.memory import blocks
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc._utils.validation import require
from lrot_sc.io.groups import Pair
from lrot_sc.io.record import PairRecord, Record
from lrot_sc.io.store import Change, PlacedPlan, Slot, Store
from lrot_sc.ot.low_rank_plans import LatentPlan, LazyPlan, LowRankPlan, Members, StatePlan
from lrot_sc.ot.plans import Plan, SparsePlan

# Entries this far below their row's largest are lost in any float32 sum, and they are most of a factor.
_NEGLIGIBLE = 1e-8
# The two names differ, so one AnnData can be both sides.
_SIDES = ("source", "target")


def _sparsify(factor: Tensor | sp.csr_matrix) -> sp.csr_matrix:
    """Return a factor without its negligible entries."""
    if not isinstance(factor, Tensor):
        return factor
    parts = []
    for rows in blocks(len(factor), 16 * factor.shape[1]):
        block = factor[rows].float()
        kept = (block > _NEGLIGIBLE * block.amax(1, keepdim=True)).contiguous().numpy()
        row, column = np.divmod(np.flatnonzero(kept), factor.shape[1])
        starts = np.searchsorted(row, np.arange(len(block) + 1))
        parts.append(sp.csr_matrix((block.numpy()[row, column], column, starts), shape=block.shape))
    return sp.vstack(parts, format="csr")


def _spread_rows(parts: Sequence[tuple[Array, sp.csr_matrix]], shape: tuple[int, int]) -> sp.csr_matrix:
    """Return a matrix of `shape` that has each part in its rows, which ascend, and is empty elsewhere."""
    total = sp.csr_matrix(shape, dtype=np.float32)
    for rows, part in parts:
        counts = np.zeros(shape[0] + 1, dtype=np.int64)
        counts[rows + 1] = np.diff(part.indptr)
        total = total + sp.csr_matrix((part.data, part.indices, counts.cumsum()), shape=shape)
    return total


def beside(
    columns: list[int], shape: tuple[int, int], stored: Any, *parts: tuple[Array, sp.csr_matrix] | None
) -> sp.csr_matrix:
    """Return some `columns` of the stored factors, and beside them a matrix of `shape` with each part in its rows."""
    new = _spread_rows([part for part in parts if part is not None], shape)
    return sp.hstack([sp.csr_matrix(stored)[:, columns], new], format="csr") if columns else new


def _densify(matrix: sp.csr_matrix, rows: Array | slice, first_column: int, width: int) -> Tensor:
    """Return one factor from the packed matrix."""
    return torch.from_numpy(sp.csr_matrix(matrix)[rows][:, first_column : first_column + width].toarray()).float()


def _sparse_plan(plan: Plan) -> sp.csr_matrix:
    """Return a sparse or dense plan in float32, without negligible entries."""
    if isinstance(plan, SparsePlan):
        return plan.matrix.to_scipy().astype(np.float32)
    return _sparsify(plan.rows(slice(None)))


def _with_columns(
    kept: Any,
    columns: list[int],
    parts: Sequence[tuple[Array, Any]],
    shape: tuple[int, int],
    spans: Sequence[int] | None,
) -> Any:
    """Return some `columns` of `kept`, and beside them a matrix of `shape` that has each factor in its rows.

    Lazy factors come from the same blocks of cells, of sizes `spans`, so no block of the result needs another's.
    """
    delayed = require("dask", extra="dask").delayed
    earlier = LazyMatrix.of(kept, spans) if columns else None
    spans = spans or (earlier.sizes if earlier else [shape[0]])
    starts = np.cumsum([0, *spans])
    placed = []
    for rows, factor in parts:
        counts = np.diff(np.searchsorted(rows, starts))
        if isinstance(factor, LazyMatrix):
            owners = np.subtract(rows, np.repeat(starts[:-1].astype(np.int32), counts), dtype=np.int32)
            placed.append(factor.map(_packed, owners, width=shape[1]).tasks())
        else:
            cuts = np.cumsum([0, *counts])
            pieces = [slice(first, last) for first, last in pairwise(cuts)]
            placed.append(
                [_packed(factor[piece], rows[piece] - start) for piece, start in zip(pieces, starts, strict=False)]
            )
    before = earlier.tasks() if earlier else [None] * len(spans)
    tasks = [
        (delayed(partial(beside, columns), pure=False)((size, shape[1]), *blocks), size)
        for size, *blocks in zip(spans, before, *placed, strict=True)
    ]
    return stacked(tasks, sp.csr_matrix((0, len(columns) + shape[1]), dtype=np.float32))


def _lazy_factor(matrix: Any, rows: Array, first_column: int, width: int) -> LazyMatrix:
    """Return one factor from the packed matrix."""
    return LazyMatrix.of(matrix)[rows].map(partial(_unpacked, first_column, width), width=width)


def _packed(block: Any, rows: Array) -> tuple[Array, sp.csr_matrix] | None:
    return (rows, _sparsify(block if sp.issparse(block) else as_tensor(block, "factor"))) if len(rows) else None


def _unpacked(first_column: int, width: int, block: Any) -> Array:
    return _densify(block, slice(None), first_column, width).numpy()


class SingleStore(Store):
    """The clusters of a partition are a group with no rows. Their factor follows from the latent coupling."""

    def __init__(self, adata: AnnData, key: str) -> None:
        super().__init__([adata], key)
        self._slot = Slot(adata, key)

    def _present_slots(self) -> list[Slot]:
        return [self._slot]

    def _read_plan(self, stored: PairRecord, rows: Sequence[Array]) -> Plan:
        slot = self.slots[0]
        sources, targets = rows
        if stored.form == "sparse":
            block = sp.csr_matrix(slot.array("plans", "obsp"))[sources][:, targets]
            return SparsePlan(SparseMatrix.from_scipy(block.astype(np.float32), "plan"))
        factors = slot.array("factors", lazy=len(targets) > 0 and stored.form == "low_rank")
        latent = torch.from_numpy(stored.arrays["latent"])
        first = stored.first_column
        if stored.form == "states":
            first_side, second_side = (
                Members.from_scipy(sp.csr_matrix(factors)[side_rows][:, first : first + width])
                for side_rows, width in zip(rows, latent.shape, strict=True)
            )
            if not len(targets):
                second_side = Members(torch.arange(latent.shape[1]), latent.sum(0), latent.shape[1])
            return StatePlan(first_side, second_side, latent)
        if is_lazy(factors):
            q, r = (
                _lazy_factor(factors, side_rows, first, width)
                for side_rows, width in zip(rows, latent.shape, strict=True)
            )
            return LazyPlan(q, r, latent)
        target_factor = _densify(factors, targets, first, latent.shape[1]) if len(targets) else latent.sum(0).diag()
        return LowRankPlan(_densify(factors, sources, first, latent.shape[0]), target_factor, latent)

    def _writing_plans(
        self, slots: list[Slot], record: Record, new: Mapping[Pair, PlacedPlan]
    ) -> tuple[Record, list[Change]]:
        (slot,) = slots
        n = slot.adata.n_obs
        solved = dict(record.solved)
        kept_columns: list[int] = []
        n_columns = 0
        for pair, stored in record.solved.items():
            if stored.form != "sparse":
                width = max(stored.arrays["latent"].shape)
                solved[pair] = replace(stored, first_column=n_columns)
                n_columns += width
                if pair not in new:
                    kept_columns += range(stored.first_column, stored.first_column + width)

        kept_sparse = [pair for pair, stored in solved.items() if stored.form == "sparse" and pair not in new]
        plans = [self._sparse_plans(kept_sparse, len(record.sizes))] if kept_sparse else []
        for plan, rows, _ in new.values():
            if not isinstance(plan, LatentPlan):
                block = _sparse_plan(plan)
                entries = block.data, rows[1][block.indices], block.indptr
                plans.append(_spread_rows([(rows[0], sp.csr_matrix(entries, (len(rows[0]), n), np.float32))], (n, n)))
        return replace(record, solved=solved), [
            Change(slot.adata, "obsm", slot.name("factors"), self._factors(kept_columns, list(new.values()))),
            Change(slot.adata, "obsp", slot.name("plans"), sum(plans[1:], plans[0]) if plans else None),
        ]

    def _factors(self, columns: list[int], new: list[PlacedPlan]) -> Any:
        """Return some columns of the stored factors with the new pairs' beside them, or None if that is nothing."""
        stored = self._slot.array("factors", lazy=True) if columns else None
        n = self._slot.adata.n_obs
        added = [(max(plan.latent.shape), _parts(plan, rows)) for plan, rows, _ in new if isinstance(plan, LatentPlan)]
        spans = next((part.spans for _, parts in added for _, part in parts if isinstance(part, LazyMatrix)), None)
        if spans or is_lazy(stored):
            for width, parts in added or [(0, [])]:
                stored = _with_columns(stored, columns, parts, (n, width), spans)
                columns = list(range(stored.shape[1]))
            return stored
        pieces = [sp.csr_matrix(stored)[:, columns]] if columns else []
        pieces += [
            _spread_rows([(rows, _sparsify(part)) for rows, part in parts], (n, width)) for width, parts in added
        ]
        return sp.hstack(pieces, format="csr") if pieces else None

    def _sparse_plans(self, pairs: list[Pair], n_groups: int) -> sp.csr_matrix:
        """Return the matrix of all sparse plans, with only some pairs' entries."""
        matrix = sp.csr_matrix(self._slot.array("plans", "obsp"), copy=True)
        codes = self._slot.cells()[:, 0]
        wanted = np.zeros((n_groups, n_groups), dtype=bool)
        wanted[tuple(np.transpose(pairs))] = True
        matrix.data *= wanted[np.repeat(codes, np.diff(matrix.indptr)), codes[matrix.indices]]
        matrix.eliminate_zeros()
        return matrix


def _parts(plan: LatentPlan, rows: Sequence[Array]) -> list[tuple[Array, Any]]:
    """Return the factors of the sides that have cells, each with its rows."""
    factors = [side.to_scipy() for side in plan.sides] if isinstance(plan, StatePlan) else [plan.q, plan.r]
    return [(side_rows, factor) for side_rows, factor in zip(rows, factors, strict=True) if len(side_rows)]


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
            if ours and theirs and ours.is_same_solve(theirs):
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
            sp.csr_matrix(slot.array("factors"), dtype=np.float32)[side_rows]
            for slot, side_rows in zip(self.slots, rows, strict=True)
        )
        if stored.form == "sparse":
            return SparsePlan(SparseMatrix.from_scipy(first @ second.T, "plan"))
        return LowRankPlan(*map(torch.from_numpy, (first.toarray(), second.toarray(), stored.arrays["latent"])))

    def _writing_plans(
        self, slots: list[Slot], record: Record, new: Mapping[Pair, PlacedPlan]
    ) -> tuple[Record, list[Change]]:
        ((plan, _, ids),) = new.values()
        if isinstance(plan, LowRankPlan):
            factors = [_sparsify(plan.q), _sparsify(plan.r)]
        else:
            # A plan between cells is kept as two factors too: its rows, with the targets' ids for columns, and each
            # target's id as a row of the identity.
            places = sp.eye(plan.shape[1], dtype=np.float32, format="csr")[ids[1]]
            factors = [_sparse_plan(plan) @ places, places]
        changes = zip(slots, factors, strict=True)
        return record, [Change(slot.adata, "obsm", slot.name("factors"), factor) for slot, factor in changes]
