"""What a model reads from the data."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.cluster import Client
from lrot_sc._core.lazy import LazyMatrix, dense_block, is_lazy
from lrot_sc.models._base import Model
from lrot_sc.prepare._annotations import read_batches, samples_of
from lrot_sc.prepare._comparable import read_comparable_features
from lrot_sc.prepare._genes import match_genes
from lrot_sc.prepare._values import checked_kinds
from lrot_sc.prepare._weights import read_weights
from lrot_sc.storage._groups import Groups, Pair
from lrot_sc.storage._results import Results


@dataclass(frozen=True)
class Inputs:
    """Per-cell arrays have a row for every cell; with two objects, for the sources and then for the targets."""

    model: Model  # with plain values, and no default left open
    groups: Groups
    codes: Array  # each cell's group, or -1
    pairs: list[Pair]
    cell_arrays: dict[str, Any]  # arrays, but the features may be a `LazyMatrix`
    borrowed: tuple[str, ...] = ()  # the cell arrays that the AnnData has already, which are not stored again
    arrays: dict[str, Array] = field(default_factory=dict)  # others to store, such as the PCA
    cost_model: dict[str, Any] = field(default_factory=dict)  # the arguments that change the plans; for the checksum
    graph: Any = None

    def extended(self, cell_arrays: Mapping[str, Array], cost_model: Mapping[str, Any], **plain: Any) -> Inputs:
        """Return these inputs with more, and with `plain` values for some of the model's fields."""
        return replace(
            self,
            model=replace(self.model, **plain),
            cell_arrays={**self.cell_arrays, **cell_arrays},
            cost_model={**self.cost_model, **cost_model},
        )

    def restricted(self, rows: Array) -> Inputs:
        """Return the inputs of some cells, which may repeat."""
        cell_arrays = {name: values[rows] for name, values in self.cell_arrays.items()}
        return replace(self, codes=self.codes[rows], cell_arrays=cell_arrays)

    def sample(self, pair: Pair, size: int, rng: np.random.Generator) -> Inputs:
        """Return, in memory, the inputs of at most `size` cells of each group of a pair. All have some weight."""
        picks = []
        for group, weights in zip(pair, self.weights(pair), strict=True):
            rows = self.rows(group) if weights is None else self.rows(group)[weights[:, 0] > 0]
            picks.append(rows if len(rows) <= size else rng.choice(rows, size, replace=False))
        sample = self.restricted(np.sort(np.concatenate(picks)))
        # A sample of a fixed size is small whatever the memory budget, so it is not checked against it.
        arrays = {
            name: np.concatenate(values.each(dense_block)) if isinstance(values, LazyMatrix) else np.asarray(values)
            for name, values in sample.cell_arrays.items()
        }
        return replace(sample, cell_arrays=arrays)

    @property
    def is_lazy(self) -> bool:
        """Whether the features are read in blocks."""
        return any(map(is_lazy, self.cell_arrays.values()))

    @property
    def sizes(self) -> list[int]:
        """The groups' numbers of cells."""
        return np.bincount(self.codes + 1, minlength=len(self.groups.labels) + 1)[1:].tolist()

    def for_worker(self, groups: Sequence[int], client: Client | None) -> Inputs:
        """Return no more than a job on these groups needs, if it must travel."""
        used = np.isin(self.codes, groups)
        return self if client is None or used.all() else self.restricted(np.flatnonzero(used))

    def has(self, name: str) -> bool:
        """Whether there is a cell array of that name."""
        return name in self.cell_arrays

    def rows(self, group: int) -> Array:
        """Return the rows of one group."""
        return np.flatnonzero(self.codes == group)

    def of(self, name: str, group: int) -> Any:
        """Return one group's part of a cell array."""
        return self.cell_arrays[name][self.rows(group)]

    def weights(self, pair: Pair) -> tuple[Array | None, Array | None]:
        """Return the pair's weights, each with a sum of 1; None for equal ones."""
        return self._weights(pair[0], 0), self._weights(pair[1], 1)

    def _weights(self, group: int, side: int) -> Array | None:
        # A group has weights only for the sides that it is on in the solved pairs.
        if all(pair[side] != group for pair in self.pairs):
            side = 1 - side
        if not self.has("ab"[side]):
            return None
        weights = self.of("ab"[side], group)
        return weights / weights.sum()


def kinds_to_store(kinds: Sequence[str | None]) -> dict[str, Array]:
    """Return what each object's expression was read as. Nothing was read for an embedding."""
    return {"values": np.array([kind or "embedding" for kind in kinds], object)} if any(kinds) else {}


def read_groups(
    model: Model, adata: AnnData, groups: Groups, codes: Array, pairs: list[Pair], batch_key: str | None = None
) -> Inputs:
    """Read the weights and the features of groups that share an AnnData."""
    cell_arrays = {}
    for side, key in enumerate((model.a, model.b)):
        if key is not None:
            cell_arrays["ab"[side]] = read_weights(adata, key, groups, codes, (pair[side] for pair in pairs))[:, None]
    held_out = None
    columns = None
    if model.held_out_genes is not None:
        found = match_genes(adata, model.held_out_genes, "held-out genes")
        held_out = list(found)
        columns = np.concatenate(list(found.values()))
    paired_codes = np.where(np.isin(codes, pairs), codes, -1)
    stated = checked_kinds(model.values, 1)
    samples = paired_codes if batch_key is None else samples_of(paired_codes, read_batches(adata, batch_key))
    features = read_comparable_features(
        adata,
        model.joint_attr,
        groups,
        paired_codes,
        samples,
        model.difference,
        n_comps=model.n_comps,
        held_out=columns,
        stated=stated,
        lazy=model.streams,
    )
    joint_attr = features.location.as_argument()
    return Inputs(
        model=replace(model, joint_attr=joint_attr, n_comps=int(model.n_comps), held_out_genes=held_out),
        groups=groups,
        codes=codes,
        pairs=pairs,
        cell_arrays=cell_arrays | {"features": features.values},
        borrowed=() if features.projection else ("features",),
        arrays=(features.projection.to_arrays() if features.projection else {}) | kinds_to_store([features.kind]),
    )


def stored_inputs(results: Results[Model], groups: Sequence[int]) -> Inputs:
    """Return the inputs that were solved, checked for some groups. A PCA done again would differ in its last bits."""
    record = results.record
    for group in groups:
        results.rows(group)
    cell_arrays: dict[str, Any] = {}
    for name in record.cell_arrays:
        parts = [slot.array(name, lazy=results.model.streams and name == "features") for slot in results.store.slots]
        if is_lazy(parts[0]):
            cell_arrays[name] = LazyMatrix.of(parts[0])
        else:
            cell_arrays[name] = np.concatenate(parts) if len(parts) > 1 else np.asarray(parts[0])
    if "features" in record.borrowed:
        cell_arrays["features"] = results.borrowed_features(groups)
    borrowed = tuple(record.borrowed)
    return Inputs(
        results.model,
        record.groups,
        results.codes(),
        record.pairs,
        cell_arrays,
        borrowed,
        record.arrays,
        record.cost_model,
    )
