"""Puts a problem's results into its AnnData, and takes them out."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.couplings import Coupling, LowRankCoupling
from lrot_sc.storage._factors import densify, sparsify, spread_rows
from lrot_sc.storage._record import Pair, PairRecord, Record, decode, encode
from lrot_sc.storage._transaction import Change, check_key, commit


@dataclass(frozen=True)
class Store:
    """The keys of one problem in one AnnData. It holds no data, so it always sees the AnnData as it is now."""

    adata: AnnData
    key: str

    def __post_init__(self) -> None:
        check_key("key", self.key)

    def record(self) -> Record | None:
        """Return what is stored under the key, if anything."""
        return decode(self.adata.uns[self.key], self.key) if self.key in self.adata.uns else None

    def cell_array(self, name: str) -> Any:
        """Return one of our entries of `obsm`."""
        key = f"{self.key}_{name}"
        if key not in self.adata.obsm:
            raise ValueError(f"`adata.obsm[{key!r}]`, a part of the stored problem, is gone. Solve it again.")
        return self.adata.obsm[key]

    def is_whole(self, record: Record) -> bool:
        """Whether all the per-cell parts of a record are still there."""
        return all(f"{self.key}_{name}" in self.adata.obsm for name in ["cells", "factors", *record.cell_arrays])

    def cell_ids(self) -> Array:
        """Return a number for each cell that follows it through reordering: the stored one, if all cells are there."""
        stored = self.adata.obsm.get(f"{self.key}_cells")
        if stored is not None and stored.shape[1:] == (2,):
            ids = np.asarray(stored[:, 1])
            if np.array_equal(np.sort(ids), np.arange(self.adata.n_obs)):
                return ids
        return np.arange(self.adata.n_obs)

    def rows(self, record: Record, group: int, label: object) -> Array:
        """Return the rows of a group, or raise if they are not the cells that were solved."""
        cells = np.asarray(self.cell_array("cells"))
        rows = np.flatnonzero(cells[:, 0] == group)
        distinct = np.count_nonzero(np.bincount(cells[rows, 1].astype(np.int64)))
        if not len(rows) == distinct == record.sizes[group]:
            raise ValueError(
                f"`adata` was subset or extended after solving: {label!r} had {record.sizes[group]:,} cells, and "
                f"now has {len(rows):,} ({distinct:,} distinct). Use the whole AnnData, or prepare and solve this one."
            )
        return rows

    def opening(self, record: Record, codes: Array, arrays: Mapping[str, Array]) -> list[Change]:
        """Return the changes that replace whatever is stored by the per-cell part of a new, unsolved problem."""
        old = self.record()
        values: dict[str, Any] = dict.fromkeys([*(old.cell_arrays if old else []), "factors"])
        values |= {"cells": np.column_stack([codes, self.cell_ids()]).astype(np.int32), **arrays}
        return [Change(self.adata, "obsm", f"{self.key}_{name}", value) for name, value in values.items()]

    def save(self, record: Record, before: list[Change]) -> None:
        """Store the record, after making other changes."""
        commit([*before, Change(self.adata, "uns", self.key, encode(record))])

    def with_plan(
        self, record: Record, pair: Pair, rows: tuple[Array, Array], plan: Coupling, options: dict[str, Any]
    ) -> tuple[Record, list[Change]]:
        """Return the record and the changes that add or replace one pair. Pairs no longer wanted are dropped."""
        assert isinstance(plan, LowRankCoupling)
        assert plan.diagnostics is not None
        solved: dict[Pair, PairRecord] = {}
        columns: list[int] = []
        for other, stored in record.solved.items():
            if other != pair and other in record.pairs:
                solved[other] = replace(stored, first_column=len(columns))
                columns += range(stored.first_column, stored.first_column + max(stored.arrays["latent"].shape))
        solved[pair] = PairRecord(
            "low_rank", plan.rank, len(columns), options, plan.diagnostics, {"latent": plan.latent.astype(np.float32)}
        )
        parts = [(rows[0], sparsify(plan._q)), (rows[1], sparsify(plan._r))]
        factors = spread_rows(parts, (self.adata.n_obs, max(plan.latent.shape)))
        if columns:
            factors = sp.hstack([sp.csr_matrix(self.cell_array("factors"))[:, columns], factors], format="csr")
        return replace(record, solved=solved), [Change(self.adata, "obsm", f"{self.key}_factors", factors)]

    def plan(self, stored: PairRecord, rows: tuple[Array, Array]) -> Coupling:
        """Return a stored plan, its rows and columns in the AnnData's present order."""
        factors, latent = sp.csr_matrix(self.cell_array("factors")), torch.from_numpy(stored.arrays["latent"])
        q, r = (
            densify(factors, side, stored.first_column, width) for side, width in zip(rows, latent.shape, strict=True)
        )
        plan = LowRankCoupling._trusted(q, r, latent)
        plan.diagnostics = stored.diagnostics
        return plan
