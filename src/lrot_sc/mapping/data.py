"""Reads the two objects of a mapping or of a translation."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.validation import check_choice, check_flag, check_integer
from lrot_sc.base import link as _link
from lrot_sc.base.link import End, Link, transfer_values
from lrot_sc.io.annotations import annotation, holds_aligned_sections
from lrot_sc.io.coordinates import read_coordinates, warn_of_stacked_samples
from lrot_sc.io.data import Arguments, Data, in_obsm, in_uns, readings
from lrot_sc.io.features import FeatureSpec, read_features
from lrot_sc.io.fields import read_batches
from lrot_sc.io.groups import Groups, Label, read_weights
from lrot_sc.io.results import Results
from lrot_sc.io.store import commit
from lrot_sc.io.values import checked_kinds, stated_for
from lrot_sc.mapping.shared_genes import Shared, comparable_arrays, read_shared
from lrot_sc.ot.metric_costs import COST_NAMES


@dataclass(frozen=True, kw_only=True, eq=False)
class PairedData(Data):
    """Two objects. `features` are those that both have, and the batches are the targets' sections."""

    own: Array = in_obsm()  # each side's own features, padded with zeros to one width
    widths: Array = in_uns()  # of these, without the padding
    matched: Array | None = in_obsm()
    trial: Array | None = in_obsm()
    held: Array | None = in_obsm()
    depths: Array | None = in_obsm()  # the molecules of the shared genes, if they are known

    def own_features(self, side: int) -> Array:
        """Return a side's own features, without their padding."""
        return self.own[self.rows(side), : self.widths[side]]

    def deciding(self) -> dict[str, Any]:
        return {"widths": self.widths.tolist()} | super().deciding()


def paired_data(
    arguments: Arguments, objects: Sequence[AnnData], names: list[Label], own: Sequence[Array], shared: Array | None
) -> PairedData:
    """Join the sides' arrays."""
    sizes = [adata.n_obs for adata in objects]
    groups = Groups("side", names)
    widths = np.array([part.shape[1] for part in own])

    def weights(side: int, key: str | None) -> Array | None:
        if key is None:
            return None
        parts = [np.zeros(size) for size in sizes]
        parts[side] = read_weights(objects[side], key, groups, np.full(sizes[side], side), [side])
        return np.concatenate(parts)[:, None]

    return PairedData(
        arguments=arguments,
        groups=groups,
        codes=np.repeat([0, 1], sizes),
        pairs=[(0, 1)],
        features=shared,
        a=weights(0, arguments.a),
        b=weights(1, arguments.b),
        own=np.concatenate([np.pad(part, ((0, 0), (0, widths.max() - part.shape[1]))) for part in own]),
        widths=widths,
    )


def with_shared(data: PairedData, shared: Shared, batches: Array) -> PairedData:
    """Add what soft matching needs. `batches` numbers the targets' sections."""
    with on_host():
        arrays: dict[str, Any] = comparable_arrays(shared, batches, data.arguments.n_comps)
    if shared.depths is not None:
        arrays["depths"] = shared.depths[:, None].astype(np.float32)
    if batches.any():
        arrays["batches"] = np.pad(batches, (data.sizes[0], 0))[:, None].astype(np.int32)
    kinds = readings(shared.kinds)
    return replace(data, values=data.values if kinds is None else kinds, **arrays)


@dataclass(frozen=True, kw_only=True)
class MappingArguments(Arguments):
    """The section's own features are its coordinates."""

    spatial_key: str | Sequence[str] | None = "spatial"
    source_attr: FeatureSpec = None
    batch_key: str | None = None

    problem: ClassVar[str] = "MappingProblem"
    default_key: ClassVar[str] = "lrot_mapping"
    data_type: ClassVar[type[Data]] = PairedData

    def read(self, objects: Sequence[AnnData]) -> PairedData:
        cells, section = objects
        batches = read_batches(section, self.batch_key)
        points = np.zeros((section.n_obs, 0), np.float32)
        if self.spatial_key is not None:
            points = read_coordinates(section, self.spatial_key, np.ones(section.n_obs, dtype=bool))
            if not holds_aligned_sections(section, str(self.spatial_key)):
                warn_of_stacked_samples(section, points, batches, "Name the column of the samples in `batch_key`.")
        stated = checked_kinds(self.values, 2)
        shared = read_shared(objects, self.joint_attr, self.held_out_genes, stated, batches)
        joint = shared.joint_features(self.n_comps)
        own = joint[: cells.n_obs]
        source_attr = None
        if self.source_attr is not None:
            features = read_features(
                cells, self.source_attr, read_batches(cells, None), self.n_comps, stated=stated_for(stated, 0)
            )
            own = features.values
            source_attr = features.location.as_argument()
        arguments = replace(
            self,
            spatial_key=self.spatial_key if isinstance(self.spatial_key, str | None) else list(self.spatial_key),
            joint_attr=shared.location.as_argument(),
            source_attr=source_attr,
            n_comps=int(self.n_comps),
            held_out_genes=shared.held_out,
            values=stated,
        )
        return with_shared(paired_data(arguments, objects, ["cells", "section"], [own, points], joint), shared, batches)


# The neighbourhoods to try, as shares of the cells. Tuned on SNARE-seq, which the manual reports.
_NEIGHBOR_SHARES = (0.02, 0.05, 0.1)


@dataclass(frozen=True, kw_only=True)
class TranslationArguments(Arguments):
    """Each side has features of its own, and there may be shared ones."""

    source_attr: FeatureSpec = None
    target_attr: FeatureSpec = None
    cost: str = "geodesic"
    n_neighbors: Any = None
    normalize: bool | None = False

    problem: ClassVar[str] = "TranslationProblem"
    default_key: ClassVar[str] = "lrot_translation"
    data_type: ClassVar[type[Data]] = PairedData

    def read(self, objects: Sequence[AnnData]) -> PairedData:
        check_choice("cost", self.cost, COST_NAMES)
        normalize = None if self.normalize is None else check_flag("normalize", self.normalize)
        counts = self._neighbor_counts(min(adata.n_obs for adata in objects))
        stated = checked_kinds(self.values, 2)
        samples = [read_batches(adata, None) for adata in objects]
        source, target = (
            read_features(objects[side], spec, samples[side], self.n_comps, stated=stated_for(stated, side))
            for side, spec in enumerate((self.source_attr, self.target_attr))
        )
        arguments = replace(
            self,
            source_attr=source.location.as_argument(),
            target_attr=target.location.as_argument(),
            n_neighbors=counts,
            normalize=normalize,
            n_comps=int(self.n_comps),
            values=stated,
        )
        shared = None
        if self.joint_attr is not None:
            shared = read_shared(objects, self.joint_attr, self.held_out_genes, stated, samples[1])
            arguments = replace(arguments, joint_attr=shared.location.as_argument(), held_out_genes=shared.held_out)
        elif self.held_out_genes is not None:
            raise ValueError("`held_out_genes` are left out of the shared features; name those in `joint_attr`.")
        joint = None if shared is None else shared.joint_features(self.n_comps)
        data = paired_data(arguments, objects, ["source", "target"], [source.values, target.values], joint)
        data = replace(data, values=readings([source.kind, target.kind]))
        if shared is not None:
            data = with_shared(data, shared, samples[1])
        return data

    def deciding(self) -> dict[str, Any]:
        normalizing = {} if self.normalize is False else {"normalize": self.normalize}
        return {"cost": self.cost, "n_neighbors": self.n_neighbors} | normalizing

    def _neighbor_counts(self, n_cells: int) -> list[int]:
        given = self.n_neighbors
        if given is None:
            given = [int(np.clip(share * min(n_cells, 1000), 5, 100)) for share in _NEIGHBOR_SHARES]
        given = given if isinstance(given, Iterable) else [given]
        counts = sorted({check_integer("n_neighbors", count, at_least=1) for count in given})
        if not counts:
            raise ValueError("`n_neighbors` is empty.")
        return counts


def translate(results: Results[Any], forward: bool, key_added: str | None) -> Array:
    """Return each cell of one side at the mean of its partners."""
    link = Link.of_two(results, not forward)
    points = own_features(results, int(forward))
    if not points.shape[1]:
        raise ValueError("The targets have no places, since `prepare` got spatial_key=None.")
    # The means are taken in float32, which would lose digits far from the origin.
    origin = points.mean(0)
    moved = transfer_values(link.plan, points - origin) + origin
    if key_added is not None:
        commit([annotation(link.target.adata, key_added, link.target.rows, moved)])
    return moved


def foscttm(results: Results[Any], forward: bool) -> float:
    """Score `translate` on the cells that have the same name in both objects."""
    moved, fixed = (End.of(results, side).names for side in ((0, 1) if forward else (1, 0)))
    common = moved.intersection(fixed)
    if len(common) < 2 or not (moved.is_unique and fixed.is_unique):
        raise ValueError("FOSCTTM needs `obs_names` that are unique, and that name the same cells in both objects.")
    translated = translate(results, forward, None)[moved.get_indexer(common)]
    return _link.foscttm(translated, own_features(results, int(forward))[fixed.get_indexer(common)])


def own_features(results: Results[Any], side: int) -> Array:
    """Return a side's own features as they were solved."""
    return results.cell_array("own", side)[:, : results.record.arrays["widths"][side]]
