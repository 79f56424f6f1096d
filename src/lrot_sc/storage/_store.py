"""Puts a problem's results into its AnnData, and takes them out."""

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
from lrot_sc._core.lazy import LazyMatrix, is_lazy
from lrot_sc._core.sparse import SparseMatrix
from lrot_sc.couplings import LazyCoupling, LowRankCoupling
from lrot_sc.couplings._base import SingleCoupling
from lrot_sc.couplings._low_rank import LatentCoupling
from lrot_sc.couplings._sparse import SparseCoupling
from lrot_sc.storage._factors import densify, sparse_plan, sparsify, spread_rows
from lrot_sc.storage._lazy import lazy_factor, with_columns
from lrot_sc.storage._record import Pair, PairRecord, Record, decode, encode
from lrot_sc.storage._transaction import Change, check_key, commit


class Store:
    """The keys of one problem in one AnnData. It holds no data, so it always sees the AnnData as it is now."""

    def __init__(self, adata: AnnData, key: str) -> None:
        self.adata, self.key = adata, check_key("key", key)

    def names(self) -> pd.Index:
        """Return the names of all cells."""
        return self.adata.obs_names

    def check_writable(self) -> None:
        """Raise if results cannot be stored."""
        if self.adata.is_view and self.adata.isbacked:
            raise ValueError("Results cannot be stored in a view of a backed file. Use `adata.to_memory()`.")

    def record(self) -> Record | None:
        """Return what is stored under the key, if anything."""
        return decode(self.adata.uns[self.key], self.key) if self.key in self.adata.uns else None

    def cell_array(self, name: str, attr: str = "obsm", *, lazy: bool = False) -> Any:
        """Return one of our entries of `obsm` or `obsp`. A Dask array is computed, unless it may stay `lazy`."""
        key = f"{self.key}_{name}"
        if key not in getattr(self.adata, attr):
            raise ValueError(f"`adata.{attr}[{key!r}]`, a part of the stored problem, is gone. Solve it again.")
        value = getattr(self.adata, attr)[key]
        return value.compute() if is_lazy(value) and not lazy else value

    def is_whole(self, record: Record) -> bool:
        """Whether all the per-cell parts of a record are still there."""
        forms = {stored.form for stored in record.solved.values()}
        names = ["cells", *record.cell_arrays, *(["factors"] if "low_rank" in forms else [])]
        has_plans = "sparse" not in forms or f"{self.key}_plans" in self.adata.obsp
        return has_plans and all(f"{self.key}_{name}" in self.adata.obsm for name in names)

    def cell_ids(self) -> Array:
        """Return a number for each cell that follows it through reordering: the stored one, if all cells are there."""
        stored = self.adata.obsm.get(f"{self.key}_cells")
        places = np.arange(self.adata.n_obs, dtype=np.int32)
        if stored is not None and stored.shape[1:] == (2,):
            ids = np.asarray(stored[:, 1])
            if np.array_equal(np.sort(ids), places):
                return ids
        return places

    def rows(self, record: Record, group: int, label: object) -> Array:
        """Return the rows of a group, or raise if they are not the cells that were solved."""
        cells = np.asarray(self.cell_array("cells"))
        rows = np.flatnonzero(cells[:, 0] == group)
        seen = np.zeros(int(cells[:, 1].max(initial=0)) + 1, dtype=bool)
        seen[cells[rows, 1].astype(np.int32, copy=False)] = True
        distinct = np.count_nonzero(seen)
        if not len(rows) == distinct == record.sizes[group]:
            raise ValueError(
                f"`adata` was subset or extended after solving: {label!r} had {record.sizes[group]:,} cells, and "
                f"now has {len(rows):,} ({distinct:,} distinct). Use the whole AnnData, or prepare and solve this one."
            )
        return rows

    def opening(self, record: Record, codes: Array, arrays: Mapping[str, Any]) -> list[Change]:
        """Return the changes that replace whatever is stored by the per-cell part of a new, unsolved problem."""
        old = self.record()
        values: dict[str, Any] = dict.fromkeys(old.cell_arrays if old else [])
        values |= {"cells": np.column_stack([codes, self.cell_ids()]).astype(np.int32, copy=False), **arrays}
        values |= {name: value.to_dask() for name, value in arrays.items() if isinstance(value, LazyMatrix)}
        return [Change(self.adata, "obsm", f"{self.key}_{name}", value) for name, value in values.items()]

    def save(self, record: Record, before: list[Change]) -> None:
        """Store the record, after making other changes."""
        commit([*before, Change(self.adata, "uns", self.key, encode(record))])

    def with_plan(
        self,
        record: Record,
        pair: Pair,
        rows: tuple[Array, Array],
        plan: SingleCoupling,
        options: dict[str, Any],
        details: dict[str, Array],
    ) -> tuple[Record, list[Change]]:
        """Return the record and the changes that add or replace one pair. Pairs no longer wanted are dropped."""
        n = self.adata.n_obs
        kept = {other: stored for other, stored in record.solved.items() if other != pair and other in record.pairs}
        columns: list[int] = []
        for other, stored in kept.items():
            if stored.form == "low_rank":
                kept[other] = replace(stored, first_column=len(columns))
                columns += range(stored.first_column, stored.first_column + max(stored.arrays["latent"].shape))
        sparse_pairs = [other for other, stored in kept.items() if stored.form == "sparse"]
        plans = [self._sparse_plans(sparse_pairs, len(record.sizes))] if sparse_pairs else []

        kept[pair], parts, width = PairRecord.of(plan, len(columns), options, details), [], 0
        if isinstance(plan, LatentCoupling):
            # The clusters of a partition are not cells. Their factor is the latent coupling itself.
            parts = [(side, factor) for side, factor in zip(rows, (plan._q, plan._r), strict=True) if len(side)]
            width = max(plan.latent.shape)
        else:
            block = sparse_plan(plan)
            block = sp.csr_matrix((block.data, rows[1][block.indices], block.indptr), (block.shape[0], n), np.float32)
            plans.append(spread_rows([(rows[0], block)], (n, n)))
        return replace(record, solved=kept, results={}), [
            Change(self.adata, "obsm", f"{self.key}_factors", self._factors(columns, parts, width)),
            Change(self.adata, "obsp", f"{self.key}_plans", sum(plans[1:], plans[0]) if plans else None),
        ]

    def plan(self, stored: PairRecord, rows: tuple[Array, Array]) -> SingleCoupling:
        """Return a stored plan, its rows and columns in the AnnData's present order."""
        plan: SingleCoupling
        if stored.form == "sparse":
            block = sp.csr_matrix(self.cell_array("plans", "obsp"))[rows[0]][:, rows[1]]
            plan = SparseCoupling(SparseMatrix.from_scipy(block, "plan"))
        else:
            factors, latent = (
                self.cell_array("factors", lazy=len(rows[1]) > 0),
                torch.from_numpy(stored.arrays["latent"]),
            )
            sides = [
                (factors, side, stored.first_column, width) for side, width in zip(rows, latent.shape, strict=True)
            ]
            if is_lazy(factors):
                plan = LazyCoupling(lazy_factor(*sides[0]), lazy_factor(*sides[1]), latent)
            else:
                plan = LowRankCoupling._trusted(
                    densify(*sides[0]), densify(*sides[1]) if len(rows[1]) else latent, latent
                )
        plan.diagnostics = stored.diagnostics
        return plan

    def _factors(self, columns: list[int], parts: list[tuple[Array, Any]], width: int) -> Any:
        """Return some columns of the stored factors with a new pair's beside them, or None if that is nothing."""
        kept, shape = self.cell_array("factors", lazy=True) if columns else None, (self.adata.n_obs, width)
        spans = next((factor.spans for _, factor in parts if isinstance(factor, LazyMatrix)), None)
        if spans or is_lazy(kept):
            return with_columns(kept, columns, parts, shape, spans)
        matrices = [sp.csr_matrix(kept)[:, columns]] if columns else []
        matrices += [spread_rows([(rows, sparsify(factor)) for rows, factor in parts], shape)] if parts else []
        return sp.hstack(matrices, format="csr") if len(matrices) > 1 else next(iter(matrices), None)

    def _sparse_plans(self, pairs: list[Pair], n_groups: int) -> sp.csr_matrix:
        """Return the matrix of all sparse plans, with only some pairs' entries."""
        matrix, codes = (
            sp.csr_matrix(self.cell_array("plans", "obsp"), copy=True),
            np.asarray(self.cell_array("cells"))[:, 0],
        )
        wanted = np.zeros((n_groups, n_groups), dtype=bool)
        wanted[tuple(np.transpose(pairs))] = True
        matrix.data *= wanted[np.repeat(codes, np.diff(matrix.indptr)), codes[matrix.indices]]
        matrix.eliminate_zeros()
        return matrix
