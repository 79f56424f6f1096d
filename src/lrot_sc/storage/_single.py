"""Problems within one AnnData: all factors in one matrix of `obsm`, and all sparse plans in one of `obsp`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import LazyMatrix, is_lazy
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.couplings._plans.base import Plan
from lrot_sc.couplings._plans.lazy import LazyPlan
from lrot_sc.couplings._plans.low_rank import LatentPlan, LowRankPlan
from lrot_sc.couplings._plans.sparse import SparsePlan
from lrot_sc.couplings._plans.states import Members, StatePlan
from lrot_sc.storage._factors import densify, sparse_plan, sparsify, spread_rows
from lrot_sc.storage._groups import Pair
from lrot_sc.storage._lazy import lazy_factor, with_columns
from lrot_sc.storage._record import PairRecord, Record
from lrot_sc.storage._slot import Slot
from lrot_sc.storage._store import PlacedPlan, Store
from lrot_sc.storage._transaction import Change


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
                Members.from_scipy(sp.csr_matrix(factors)[own][:, first : first + width])
                for own, width in zip(rows, latent.shape, strict=True)
            )
            if not len(targets):
                second_side = Members(torch.arange(latent.shape[1]), latent.sum(0), latent.shape[1])
            return StatePlan(first_side, second_side, latent)
        if is_lazy(factors):
            q, r = (lazy_factor(factors, own, first, width) for own, width in zip(rows, latent.shape, strict=True))
            return LazyPlan(q, r, latent)
        target_factor = densify(factors, targets, first, latent.shape[1]) if len(targets) else latent.sum(0).diag()
        return LowRankPlan(densify(factors, sources, first, latent.shape[0]), target_factor, latent)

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
                block = sparse_plan(plan)
                entries = block.data, rows[1][block.indices], block.indptr
                plans.append(spread_rows([(rows[0], sp.csr_matrix(entries, (len(rows[0]), n), np.float32))], (n, n)))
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
                stored = with_columns(stored, columns, parts, (n, width), spans)
                columns = list(range(stored.shape[1]))
            return stored
        pieces = [sp.csr_matrix(stored)[:, columns]] if columns else []
        pieces += [spread_rows([(rows, sparsify(part)) for rows, part in parts], (n, width)) for width, parts in added]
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
    return [(own, factor) for own, factor in zip(rows, factors, strict=True) if len(own)]
