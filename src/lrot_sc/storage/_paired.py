"""Results of a problem between two AnnData objects. Each keeps its own cells' part, and a copy of the record."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import torch
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.couplings._base import SingleCoupling
from lrot_sc.couplings._sparse import SparseCoupling
from lrot_sc.storage._factors import sparse_plan, sparsify
from lrot_sc.storage._record import Pair, PairRecord, Record, encode
from lrot_sc.storage._store import Store
from lrot_sc.storage._transaction import Change, commit


class PairedStore(Store):
    """Rows are numbered through the sources and then the targets."""

    def __init__(self, source: AnnData, target: AnnData, key: str) -> None:
        super().__init__(source, key)
        # The two names differ, so one AnnData can be both sides.
        self.sides = Store(source, f"{key}_source"), Store(target, f"{key}_target")

    def record(self) -> Record | None:
        """Return what is stored, if both objects hold the same."""
        first, second = (side.record() for side in self.sides)
        if first is None or second is None:
            return None
        same = (
            self.sides[0].adata.uns[self.sides[0].key]["solved"],
            self.sides[1].adata.uns[self.sides[1].key]["solved"],
        )
        abouts = [[str(pair["about"]) for pair in solved.values()] for solved in same]
        return first if first.fingerprint == second.fingerprint and abouts[0] == abouts[1] else None

    def names(self) -> pd.Index:
        """Return the names of all cells."""
        return self.sides[0].names().append(self.sides[1].names())

    def check_writable(self) -> None:
        """Raise if results cannot be stored."""
        for side in self.sides:
            side.check_writable()

    def cell_array(self, name: str, attr: str = "obsm", *, lazy: bool = False) -> Any:
        """Return one of our arrays for the cells of both sides."""
        return np.concatenate([side.cell_array(name) for side in self.sides])

    def is_whole(self, record: Record) -> bool:
        """Whether all the per-cell parts of a record are still there."""
        names = ["cells", "factors", *record.cell_arrays]
        return all(f"{side.key}_{name}" in side.adata.obsm for side in self.sides for name in names)

    def cell_ids(self) -> Array:
        """Return a number for each cell that follows it through reordering."""
        return np.r_[self.sides[0].cell_ids(), self.adata.n_obs + self.sides[1].cell_ids()]

    def rows(self, record: Record, group: int, label: object) -> Array:
        """Return the rows of a side, or raise if they are not the cells that were solved."""
        return self.sides[group].rows(record, group, label) + group * self.adata.n_obs

    def opening(self, record: Record, codes: Array, arrays: Mapping[str, Array]) -> list[Change]:
        """Return the changes that store the per-cell part of a new problem."""
        changes = []
        for side, rows in zip(self.sides, (codes == 0, codes == 1), strict=True):
            changes += side.opening(record, codes[rows], {name: values[rows] for name, values in arrays.items()})
        return changes

    def save(self, record: Record, before: list[Change]) -> None:
        """Store the record in both objects, after making other changes."""
        commit([*before, *(Change(side.adata, "uns", side.key, encode(record)) for side in self.sides)])

    def with_plan(
        self,
        record: Record,
        pair: Pair,
        rows: tuple[Array, Array],
        plan: SingleCoupling,
        options: dict[str, Any],
        details: dict[str, Array],
    ) -> tuple[Record, list[Change]]:
        """Return the record and the changes that store the plan.

        A plan between cells is kept as two factors too: its rows, with the targets' ids for columns, and each target's
        id as a row of the identity.
        """
        if isinstance(plan, LowRankCoupling):
            factors = [sparsify(plan._q), sparsify(plan._r)]
        else:
            places = sp.eye(plan.shape[1], dtype=np.float32, format="csr")[self.sides[1].cell_ids()]
            factors = [sparse_plan(plan) @ places, places]
        stored = PairRecord.of(plan, 0, options, details)
        changes = [
            Change(side.adata, "obsm", f"{side.key}_factors", part)
            for side, part in zip(self.sides, factors, strict=True)
        ]
        return replace(record, solved={pair: stored}, results={}), changes

    def plan(self, stored: PairRecord, rows: tuple[Array, Array]) -> SingleCoupling:
        """Return the stored plan, its rows and columns in the objects' present order."""
        first, second = (sp.csr_matrix(side.cell_array("factors")) for side in self.sides)
        plan: SingleCoupling
        if stored.form == "sparse":
            plan = SparseCoupling(SparseMatrix.from_scipy(first @ second.T, "plan"))
        else:
            plan = LowRankCoupling._trusted(
                *map(torch.from_numpy, (first.toarray(), second.toarray(), stored.arrays["latent"]))
            )
        plan.diagnostics = stored.diagnostics
        return plan
