"""Prepared data as a record, and back."""

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import LazyMatrix, is_lazy
from lrot_sc.prepare._arguments import Arguments
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._kinds.graph import GraphData
from lrot_sc.storage._checksums import edge_summary, feature_checksums, fingerprint, group_checksums
from lrot_sc.storage._record import Record
from lrot_sc.storage._results import Results


def record_of(data: Data, ids: Array) -> Record:
    """Return the record of a problem that is not solved yet."""
    n_groups = len(data.groups.labels)
    codes = data.codes.astype(np.int32, copy=False)
    arrays = data.arrays_in("obsm")
    borrowed = ["features"] if data.borrows_features else []
    if isinstance(data, GraphData):
        arrays["edges"] = edge_summary(data.graph, ids)
        borrowed.append("edges")
    sums = {name: group_checksums(values, ids, codes, n_groups) for name, values in arrays.items()}
    checksums = None
    if data.borrows_features and data.features.dtype == np.float32:
        checksums = list(map(str, sums["features"][:-1]))  # which spares a pass over the cells
    elif data.borrows_features:
        checksums = feature_checksums(data.features, ids, codes, n_groups)
    return Record(
        problem=data.arguments.problem,
        fingerprint=fingerprint(data.groups, data.deciding(), group_checksums(codes, ids, codes, n_groups), sums),
        arguments=asdict(data.arguments),
        groups=data.groups,
        cost_model=data.deciding(),
        sizes=data.sizes,
        pairs=data.pairs,
        cell_arrays=sorted(name for name in arrays if name not in borrowed),
        borrowed=borrowed,
        feature_checksums=checksums,
        arrays=data.arrays_in("uns") | (data.projection.to_arrays() if data.projection else {}),
    )


def is_stored_whole(results: Results[Arguments]) -> bool:
    """Whether a record holds all that today's methods need, and nothing that only an earlier release knew."""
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
    parts = [slot.array(name, lazy=results.arguments.streams and name == "features") for slot in results.store.slots]
    if is_lazy(parts[0]):
        return LazyMatrix.of(parts[0])
    return np.concatenate(parts) if len(parts) > 1 else np.asarray(parts[0])
