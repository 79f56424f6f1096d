"""The arguments of `prepare`, and the data that it hands to a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from typing import Any, ClassVar, Self, TypeVar

import numpy as np
import torch
from anndata import AnnData

from lrot_sc._utils.arrays import Array, as_tensor, sampled_rows, to_host
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.lazy import Client, LazyMatrix, is_lazy
from lrot_sc._utils.neighbors import find_populations
from lrot_sc._utils.sizes import PROBED_CELLS
from lrot_sc.io.comparable import read_comparable_features
from lrot_sc.io.features import FeatureSpec, Projection
from lrot_sc.io.fields import read_batches, samples_of
from lrot_sc.io.genes import match_genes
from lrot_sc.io.groups import Groups, Label, Pair, read_weights
from lrot_sc.io.values import Stated, checked_kinds, stated_for
from lrot_sc.ot.shared_states.fit import SharedStateOptions, fit_samples

NO_FEATURES = "This needs features, and the problem has none. Put them in `adata.obsm`, and name them in `joint_attr`."


@dataclass(frozen=True, kw_only=True)
class Arguments(ABC):
    """After `read` they are plain values, which the record stores under the same names.

    A field that is added later needs a default that gives the earlier behaviour, because older files lack it.
    """

    joint_attr: FeatureSpec = None
    n_comps: int = 30
    a: Any = None
    b: Any = None
    held_out_genes: Iterable[str] | None = None
    values: Stated = None

    problem: ClassVar[str]  # the public class's name
    default_key: ClassVar[str]
    data_type: ClassVar[type[Data]]
    directed: ClassVar[bool] = True  # whether targets descend from sources
    allows_lazy_features: ClassVar[bool] = False  # whether the features may stay in a Dask array

    @abstractmethod
    def read(self, objects: Sequence[AnnData]) -> Data:
        """Read and check the data."""

    def cost_parameters(self) -> dict[str, Any]:
        """Return the values that change the plans, other than through the arrays. They enter the checksum."""
        return {}

    def reads_raw(self, side: int) -> bool:
        """Whether an object's genes are read from its `.raw`."""
        return False

    def stated_kind(self, side: int, layer: str | None) -> str | None:
        """Return what the user said that a matrix holds. `values` speaks for the features' matrix, or else for `.X`."""
        is_layer = isinstance(self.joint_attr, Mapping) and self.joint_attr["attr"] == "layers"
        solved_layer = self.joint_attr["key"] if isinstance(self.joint_attr, Mapping) and is_layer else None
        return stated_for(self.values, side) if layer == solved_layer else None


def in_obsm() -> Any:
    """Declare a field that holds a matrix with a row for each cell. By default it is stored with the plans."""
    return field(default=None, metadata={"place": "obsm"})


def in_uns() -> Any:
    """Declare a field that holds a small array. It is stored with the plans, under its name."""
    return field(default=None, metadata={"place": "uns"})


@dataclass(frozen=True, kw_only=True, eq=False)
class Data:
    """Cells in groups. With two objects, the rows of the sources come first, and then those of the targets."""

    arguments: Arguments  # with plain values, and no default left open
    groups: Groups
    codes: Array  # each cell's group, or -1
    pairs: list[Pair]

    features: Any = in_obsm()  # an array, or a `LazyMatrix`
    a: Array | None = in_obsm()  # each cell's weight as a source
    b: Array | None = in_obsm()  # and as a target
    batches: Array | None = in_obsm()
    coordinates: Array | None = in_obsm()
    batch_shifts: Array | None = in_uns()  # groups x batches x features
    values: Array | None = in_uns()  # what each object's expression was read as
    projection: Projection | None = None  # the way from the genes to the features
    borrows_features: bool = False  # whether they are the user's own embedding, which is not stored again

    # Whether the stored fields are all that a method needs. If not, a reloaded problem reads the AnnData again.
    is_stored_whole: ClassVar[bool] = True

    @classmethod
    def names_in(cls, place: str) -> list[str]:
        """Return the fields that are stored in "obsm", or in "uns"."""
        return [item.name for item in fields(cls) if item.metadata.get("place") == place]

    def arrays_in(self, place: str) -> dict[str, Any]:
        """Return those of `names_in` that are filled."""
        return {name: getattr(self, name) for name in self.names_in(place) if getattr(self, name) is not None}

    def stored_arrays(self) -> dict[str, Any]:
        """Return what is stored for each cell. That is every field in "obsm", but for the user's own embedding."""
        arrays = self.arrays_in("obsm")
        return {name: values for name, values in arrays.items() if not (name == "features" and self.borrows_features)}

    def with_arguments(self, **plain: Any) -> Self:
        """Return the same with plain values for some arguments."""
        return replace(self, arguments=replace(self.arguments, **plain))

    def cost_parameters(self) -> dict[str, Any]:
        """Return the values that change the plans, other than through the cells' arrays."""
        return self.arguments.cost_parameters()

    def summaries(self, ids: Array) -> dict[str, Array]:
        """Return a row for each cell that stands, in the checksum, for an input that is not stored."""
        return {}

    def restricted(self, rows: Array) -> Self:
        """Return the data of some cells, which may repeat."""
        per_cell = {name: values[rows] for name, values in self.arrays_in("obsm").items()}
        return replace(self, codes=self.codes[rows], **per_cell)

    def for_worker(self, groups: Sequence[int], client: Client | None) -> Self:
        """Return no more than a job on these groups needs, if it must travel."""
        if client is None or (used := np.isin(self.codes, groups)).all():
            return self
        return self.restricted(np.flatnonzero(used))

    @property
    def is_lazy(self) -> bool:
        """Whether the features are read in blocks."""
        return is_lazy(self.features)

    @property
    def sizes(self) -> list[int]:
        """The groups' numbers of cells."""
        return np.bincount(self.codes + 1, minlength=len(self.groups.labels) + 1)[1:].tolist()

    def rows(self, group: int) -> Array:
        """Return the rows of one group."""
        return np.flatnonzero(self.codes == group)

    def sides(self, values: Any, pair: Pair) -> tuple[Any, Any]:
        """Return the sources' and the targets' rows of a per-cell field."""
        return values[self.rows(pair[0])], values[self.rows(pair[1])]

    def labels(self, pair: Pair) -> tuple[Label, Label]:
        """Return a pair as the user names it."""
        return self.groups.labels[pair[0]], self.groups.labels[pair[1]]

    def weights(self, pair: Pair) -> tuple[Array | None, Array | None]:
        """Return the pair's weights, each a column with a sum of 1; None for equal ones."""
        return self._weights(pair[0], 0), self._weights(pair[1], 1)

    def _weights(self, group: int, side: int) -> Array | None:
        # A group has weights only for the sides that it is on in the solved pairs.
        if all(pair[side] != group for pair in self.pairs):
            side = 1 - side
        weights = (self.a, self.b)[side]
        if weights is None:
            return None
        of_group = weights[self.rows(group)]
        return of_group / of_group.sum()


def readings(kinds: Sequence[str | None]) -> Array | None:
    """Return what each object's expression was read as. Nothing was read for an embedding."""
    return np.array([kind or "embedding" for kind in kinds], object) if any(kinds) else None


def weighted_groups(arguments: Arguments, adata: AnnData, groups: Groups, codes: Array, pairs: list[Pair]) -> Data:
    """Return data of the arguments' kind, with its weights."""
    a, b = (
        None if key is None else read_weights(adata, key, groups, codes, (pair[side] for pair in pairs))[:, None]
        for side, key in enumerate((arguments.a, arguments.b))
    )
    return arguments.data_type(arguments=arguments, groups=groups, codes=codes, pairs=pairs, a=a, b=b)


def read_groups(
    arguments: Arguments, adata: AnnData, groups: Groups, codes: Array, pairs: list[Pair], batch_key: str | None = None
) -> Data:
    """Return data of the arguments' kind, with its weights and features."""
    data = weighted_groups(arguments, adata, groups, codes, pairs)
    held_out = None
    columns = None
    if arguments.held_out_genes is not None:
        found = match_genes(adata, arguments.held_out_genes, "held-out genes")
        held_out = list(found)
        columns = np.concatenate(list(found.values()))
    paired_codes = np.where(np.isin(codes, pairs), codes, -1)
    stated = checked_kinds(arguments.values, 1)
    samples = paired_codes if batch_key is None else samples_of(paired_codes, read_batches(adata, batch_key))
    features = read_comparable_features(
        adata,
        arguments.joint_attr,
        groups,
        paired_codes,
        samples,
        n_comps=arguments.n_comps,
        held_out=columns,
        stated=stated,
        lazy=arguments.allows_lazy_features,
    )
    joint_attr = features.location.as_argument()
    return replace(
        data,
        arguments=replace(arguments, joint_attr=joint_attr, n_comps=int(arguments.n_comps), held_out_genes=held_out),
        features=features.values,
        values=readings([features.kind]),
        projection=features.projection,
        borrows_features=features.projection is None,
    )


D = TypeVar("D", bound=Data)


def with_batches(data: D, adata: AnnData, key: str) -> D:
    """Add each cell's batch, and the shift that takes each batch of each group to the group's common place."""
    batches = read_batches(adata, key)
    features = data.features
    rng = np.random.default_rng(0)
    shifts = np.zeros((len(data.groups.labels), batches.max() + 1, features.shape[1]))
    for group in np.unique(data.pairs):
        shifts[group] = batch_shifts(features, data.rows(group), batches, rng)
    for group in np.flatnonzero(shifts.any((1, 2))).tolist():
        rows = data.rows(group)
        others = [other for pair in data.pairs if group in pair for other in pair if other != group]
        neighbors = [_some_cells(features, data.rows(other)) for other in others]
        for batch in np.flatnonzero(shifts[group].any(1)):
            sample = _some_cells(features, rows[batches[rows] == batch])
            if _is_sorted_type(sample, neighbors, shifts[group, batch], rng):
                shifts[group, batch] = 0
    return replace(data, batches=batches[:, None], batch_shifts=shifts)


def _some_cells(features: Any, rows: Array) -> Array:
    return np.asarray(features[rows[sampled_rows(len(rows), PROBED_CELLS)]])


def _is_sorted_type(sample: Array, neighbors: list[Array], shift: Array, rng: np.random.Generator) -> bool:
    """Whether a sample's shift is what sets its cell type apart.

    Any one population can be shifted onto any other, so its own time cannot tell. But the times before and after can:
    their cells then vary along that direction far more than the sample's own do.
    """
    if max(np.var(points @ shift) for points in neighbors) <= 2 * np.var(sample @ shift):
        return False
    populations = find_populations(torch.from_numpy(sample - sample.mean(0)).float(), rng)
    return bool(populations.bincount().max() > 0.9 * len(sample))


def batch_shifts(features: Any, rows: Array, batches: Array, rng: np.random.Generator) -> Array:
    """Return, for each batch, the shift that takes its cells among `rows` to the place of them all."""
    shifts = np.zeros((batches.max() + 1, features.shape[1]))
    present, samples = np.unique(batches[rows], return_inverse=True)
    if len(present) > 1:
        model = fit_samples(
            features[rows], samples, np.arange(len(present))[:, None], SharedStateOptions(), rng, CPU
        ).model
        shifts[present] = -to_host(model.overall_shifts())
        # The cells as a whole stay where they are.
        shifts[present] -= shifts[present][samples].mean(0)
    return shifts


def corrected_features(data: Data, group: int, origin: Array | None = None, drift: Array | None = None) -> Any:
    """Return a group's features without their batch effects, measured from `origin` and moved by `drift`."""
    if data.features is None:
        raise ValueError(NO_FEATURES)
    rows = data.rows(group)
    features = data.features[rows]
    if data.batch_shifts is None and origin is None:
        return features
    shifts = np.zeros((1, features.shape[1])) if data.batch_shifts is None else data.batch_shifts[group]
    batches = np.zeros(len(rows), int) if data.batches is None else data.batches[rows, 0].astype(int)
    move = partial(_moved, origin, shifts if drift is None else shifts + drift)
    if isinstance(features, LazyMatrix):
        return features.map(move, batches, width=features.width, dtype=np.result_type(features.dtype, np.float32))
    return move(features, batches)


def _moved(origin: Array | None, shifts: Array, block: Any, batches: Array) -> Array:
    points = as_tensor(block, "features").numpy()
    # Far from 0, float32 would round a small shift away. So the origin is subtracted first.
    moved = points - (0 if origin is None else origin.astype(points.dtype))
    moved += shifts.astype(points.dtype)[batches if len(shifts) > 1 else 0]
    return moved
