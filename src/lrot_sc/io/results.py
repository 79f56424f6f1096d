"""What was solved, as the questions read it, and prepared data as a record."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from itertools import pairwise
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse as sp
import torch
from anndata import AnnData

from lrot_sc._utils.arrays import Array, compact
from lrot_sc._utils.lazy import LazyMatrix, is_lazy, loaded
from lrot_sc.io.data import NO_FEATURES, Arguments, Data
from lrot_sc.io.groups import Groups, Label, Pair, shortest_routes
from lrot_sc.io.record import PairRecord, Record, feature_checksums, fingerprint, group_checksums
from lrot_sc.io.store import Change, ChangedError, Store
from lrot_sc.ot.coupling import Coupling, as_coupling, chain
from lrot_sc.ot.plans import Descent

M = TypeVar("M", covariant=True)


@dataclass(frozen=True)
class Results(Generic[M]):
    """A view for one call: it remembers rows, so it must not outlive a change of the AnnData.

    Whatever it returns is what was solved. If the AnnData no longer has that, it raises `ChangedError`.
    """

    store: Store
    record: Record
    arguments: M  # of `prepare`
    directed: bool  # whether targets descend from sources, or the groups are peers
    _rows: dict[int, Array] = field(default_factory=dict)

    @property
    def adata(self) -> AnnData:
        """The only AnnData, or that of the sources."""
        return self.store.objects[0]

    @property
    def groups(self) -> Groups:
        """The groups, such as time points."""
        return self.record.groups

    @property
    def pairs(self) -> list[Pair]:
        """The pairs of groups that are solved for."""
        return self.record.pairs

    def rows(self, group: int) -> Array:
        """Return a group's rows in its AnnData."""
        if group not in self._rows:
            if not self.record.solved:
                self.stored(self.pairs[0])
            self._rows[group] = self.store.slot(group).rows(self.record, group)
        return self._rows[group]

    def codes(self) -> Array:
        """Return the group of every cell, through all the objects; -1 for a cell in none."""
        return np.concatenate([slot.cells()[:, 0] for slot in self.store.slots])

    def has(self, name: str) -> bool:
        """Whether the problem has a per-cell input, such as "growth"."""
        return name in self.record.cell_arrays or name in self.record.borrowed

    def cell_array(self, name: str, group: int) -> Array:
        """Return one group's part of a stored per-cell input."""
        return _dense_rows(self.store.slot(group).array(name, lazy=True), self.rows(group))

    def weights(self, group: int, side: int) -> Array:
        """Return the weights that a group had as a source (side 0) or as a target (side 1)."""
        name = "ab"[side]
        return self.cell_array(name, group)[:, 0] if self.has(name) else np.ones(len(self.rows(group)))

    def key_of(self, name: str) -> str:
        """Return the key of `obsm` that holds a per-cell input."""
        is_borrowed = name in self.record.borrowed
        return self.record.arguments["joint_attr"]["key"] if is_borrowed else self.store.slots[0].name(name)

    def features(self, group: int) -> Array:
        """Return the features that a group was solved on."""
        if not self.has("features"):
            raise ValueError(NO_FEATURES)
        if "features" not in self.record.borrowed:
            return self.cell_array("features", group)
        return np.asarray(self.borrowed_features([group])[self.rows(group)])

    def borrowed_features(self, groups: Sequence[int]) -> Any:
        """Return the embedding that was solved on, after checking the rows of some groups. Dask stays lazy."""
        values = self._embedding()
        if values is None or not self._are_solved_features(values, groups):
            raise ChangedError(
                f"`adata.obsm[{self.key_of('features')!r}]` has changed or is gone since the plans were solved on it. "
                "Put it back, or prepare and solve again."
            )
        return values

    def has_features(self, codes: Array, ids: Array) -> bool:
        """Whether the borrowed embedding is still the one that was read for these cells."""
        values = self._embedding()
        expected = self.record.feature_checksums
        return values is not None and feature_checksums(values, ids, codes, len(self.record.sizes)) == expected

    def stored(self, pair: Pair) -> PairRecord:
        """Return a pair's record, unchecked."""
        if pair not in self.record.solved:
            name = f"pair {self.groups.pair_name(pair)}" if self.record.has_pairs else "problem"
            raise RuntimeError(f"The {name} is not solved for this input. Call `solve` first.")
        return self.record.solved[pair]

    def check(self, pair: Pair) -> None:
        """Raise unless the AnnData holds a pair's cells and plan as they were solved."""
        self.stored(pair)
        if pair not in self.store.checked_pairs(self.record):
            self.store.plan(self.record, pair, [self.rows(group) for group in pair])

    def is_intact(self, pair: Pair) -> bool:
        """Whether a pair is solved, and passes `check`."""
        try:
            self.check(pair)
        except (ChangedError, RuntimeError):
            return False
        return True

    def intact_pairs(self) -> list[Pair]:
        """Return the pairs that need not be solved again. There are none if a stored input is gone."""
        slots = self.store.slots
        if any(slot.get("obsm", slot.name(name)) is None for slot in slots for name in self.record.cell_arrays):
            return []
        return [pair for pair in self.record.solved if self.is_intact(pair)]

    def details(self, pair: Pair) -> dict[str, Array]:
        """Return what the method found out about a pair, such as its pose."""
        self.check(pair)
        return self.stored(pair).arrays

    def plan(self, pair: Pair) -> Coupling:
        """Return a stored plan, turned round if it was solved the other way."""
        if pair not in self.pairs:
            return self.plan((pair[1], pair[0])).T
        stored = self.stored(pair)
        plan = self.store.plan(self.record, pair, [self.rows(group) for group in pair])
        if not self.directed:
            plan.descent = Descent("none")
        elif stored.relaxed_targets:
            plan.descent = Descent(weights=torch.from_numpy(self.weights(pair[1], 1)))
        of_lazy_cells = is_lazy(self.adata.obsm.get(self.key_of("features")))
        return as_coupling(plan, stored.diagnostics, of_lazy_cells=of_lazy_cells)

    def routes(self, start: int) -> dict[int, list[int]]:
        """Return the shortest chain of pairs to each group that can be reached."""
        return shortest_routes(self.pairs, start, directed=self.directed)

    def route(self, source: Label, target: Label) -> list[int]:
        """Return the groups on the shortest chain of pairs between two labels."""
        start = self.groups.find(source)
        end = self.groups.find(target)
        route = self.routes(start).get(end, [])
        if len(route) < 2:
            pairs = [(self.groups.labels[first], self.groups.labels[second]) for first, second in self.pairs]
            hint = " The source must come before the target, also in `pull`." if start > end else ""
            raise ValueError(f"No chain of the pairs {pairs} leads from {source!r} to {target!r}.{hint}")
        return route

    def chain(self, route: Sequence[int]) -> Coupling:
        """Return the plan from the first group of a route to the last."""
        return chain(*map(self.plan, pairwise(route)))

    def save(self, derived: dict[str, Array], changes: Sequence[Change]) -> None:
        """Replace the stored arrays that are derived from the plans, along with other changes."""
        self.store.save(replace(self.record, results=derived), changes)

    def _embedding(self) -> Any:
        values = self.adata.obsm.get(self.key_of("features"))
        if values is None:
            return None
        return LazyMatrix.of(values) if is_lazy(values) else compact(_dense_rows(values, slice(None)))

    def _are_solved_features(self, values: Any, groups: Sequence[int]) -> bool:
        record = self.record
        slot = self.store.slots[0]
        codes, ids = slot.cells().T
        n_groups = len(record.sizes)
        if record.feature_checksums is not None:
            found = feature_checksums(values, ids, codes, n_groups)
            return all(found[group] == record.feature_checksums[group] for group in groups)
        # Without checksums there is only the fingerprint of the whole input, which a subset cannot be held to.
        if not slot.has_all_cells() or np.count_nonzero(codes >= 0) != sum(record.sizes):
            return True
        arrays = {name: np.asarray(slot.array(name)) for name in record.cell_arrays} | {"features": values}
        sums = {name: group_checksums(array, ids, codes, n_groups) for name, array in arrays.items()}
        code_sums = group_checksums(codes.astype(np.int32), ids, codes, n_groups)
        return fingerprint(record.groups, record.cost_model, code_sums, sums) == record.fingerprint


def _dense_rows(values: Any, rows: Array | slice) -> Array:
    if is_lazy(values):
        return np.asarray(LazyMatrix.of(values)[np.arange(values.shape[0])[rows]])
    values = loaded(values)
    array = values.toarray() if sp.issparse(values) else np.asarray(values)
    array = array.reshape(len(array), -1)[rows]
    return array.astype(np.float32) if array.dtype == np.float16 else array


def record_of(data: Data, ids: Array) -> Record:
    """Return the record of a problem that is not solved yet."""
    n_groups = len(data.groups.labels)
    codes = data.codes.astype(np.int32, copy=False)
    arrays = data.arrays_in("obsm")
    borrowed = ["features"] if data.borrows_features else []
    summaries = data.summaries(ids)
    arrays, borrowed = arrays | summaries, [*borrowed, *summaries]
    sums = {name: group_checksums(values, ids, codes, n_groups) for name, values in arrays.items()}
    checksums = None
    if data.borrows_features and data.features.dtype == np.float32:
        checksums = list(map(str, sums["features"][:-1]))  # which spares a pass over the cells
    elif data.borrows_features:
        checksums = feature_checksums(data.features, ids, codes, n_groups)
    return Record(
        problem=data.arguments.problem,
        fingerprint=fingerprint(
            data.groups, data.cost_parameters(), group_checksums(codes, ids, codes, n_groups), sums
        ),
        arguments=asdict(data.arguments),
        groups=data.groups,
        cost_model=data.cost_parameters(),
        sizes=data.sizes,
        pairs=data.pairs,
        cell_arrays=sorted(data.stored_arrays()),
        borrowed=borrowed,
        feature_checksums=checksums,
        arrays=data.arrays_in("uns") | (data.projection.to_arrays() if data.projection else {}),
    )


def is_stored_whole(results: Results[Arguments]) -> bool:
    """Whether a record holds all that today's methods need, and nothing else."""
    kind = results.arguments.data_type
    return kind.is_stored_whole and set(results.record.cell_arrays) <= set(kind.names_in("obsm"))


def stored_data(results: Results[Arguments], groups: Sequence[int]) -> Data:
    """Return the data that were solved, checked for some groups. A PCA done again would differ in its last bits."""
    record = results.record
    kind = results.arguments.data_type
    for group in groups:
        results.rows(group)
    arrays: dict[str, Any] = {name: record.arrays[name] for name in kind.names_in("uns") if name in record.arrays}
    arrays |= {name: _of_all_cells(results, name) for name in kind.names_in("obsm") if name in record.cell_arrays}
    borrows_features = "features" in record.borrowed
    if borrows_features:
        arrays["features"] = results.borrowed_features(groups)
    about: dict[str, Any] = {"groups": record.groups, "codes": results.codes(), "pairs": record.pairs}
    return kind(arguments=results.arguments, borrows_features=borrows_features, **about | arrays)


def _of_all_cells(results: Results[Arguments], name: str) -> Any:
    parts = [
        slot.array(name, lazy=results.arguments.allows_lazy_features and name == "features")
        for slot in results.store.slots
    ]
    if is_lazy(parts[0]):
        return LazyMatrix.of(parts[0])
    return np.concatenate(parts) if len(parts) > 1 else np.asarray(parts[0])
