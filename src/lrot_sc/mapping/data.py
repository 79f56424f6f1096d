"""Reads the two objects of a mapping or of a translation."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.devices import on_host
from lrot_sc._utils.validation import check_choice, check_flag, check_integer
from lrot_sc.io.annotations import holds_aligned_sections
from lrot_sc.io.coordinates import read_coordinates, warn_of_stacked_samples
from lrot_sc.io.data import Arguments, Data, in_obsm, in_uns, readings
from lrot_sc.io.expression import with_raw
from lrot_sc.io.features import FeatureSpec, locate, read_features
from lrot_sc.io.fields import read_batches
from lrot_sc.io.groups import Groups, Label, read_weights
from lrot_sc.io.results import Results
from lrot_sc.io.values import checked_kinds, stated_for
from lrot_sc.mapping.shared_genes import SharedFeatures, comparable_arrays, read_shared
from lrot_sc.ot.metric_costs import COST_NAMES

# The neighbourhoods of a geodesic to try, as shares of the cells. Tuned on SNARE-seq, which the manual reports.
_NEIGHBOR_SHARES = (0.02, 0.05, 0.1)
# Those shares are of at most this many cells, and a neighbourhood has at least so many, to keep the graph connected.
_MAX_COUNTED_CELLS = 1000
_MIN_NEIGHBORS = 5


@dataclass(frozen=True, kw_only=True, eq=False)
class PairedData(Data):
    """Two objects. `features` are those that both have, and the batches are the targets' sections."""

    own: Array = in_obsm()  # the features that only one side has, such as coordinates, padded with zeros to one width
    widths: Array = in_uns()  # of these, without the padding
    matched: Array | None = in_obsm()  # the shared features after the correction between technologies
    trial: Array | None = in_obsm()  # the same without the genes in `held`, to try parameters on
    held: Array | None = in_obsm()  # the corrected genes that are held out to score those parameters
    depths: Array | None = in_obsm()  # the molecules of the shared genes, if they are known

    def own_features(self, side: int) -> Array:
        """Return a side's own features, without their padding."""
        return self.own[self.rows(side), : self.widths[side]]

    def cost_parameters(self) -> dict[str, Any]:
        return {"widths": self.widths.tolist()} | super().cost_parameters()


@dataclass(frozen=True, kw_only=True, eq=False)
class MappingData(PairedData):
    """A reference may have millions of cells, so only what the questions read is stored. Solving reads the objects."""

    totals: Array | None = in_obsm()  # of each cell's shared values; they show whether the objects have changed

    is_stored_whole: ClassVar[bool] = False

    def stored_arrays(self) -> dict[str, Any]:
        """Return the corrected features in place of all four kinds, to the three digits that finding neighbours needs.

        "own" keeps the spots' coordinates, and as many of the cells' leading features, which the report draws.
        """
        assert self.matched is not None
        arrays = {
            name: values for name, values in super().stored_arrays().items() if name not in ("matched", "trial", "held")
        }
        return arrays | {
            "features": self.matched.astype(np.float16),
            "own": self.own[:, : max(self.widths[1], 2)].copy(),
        }


def _paired_data(
    arguments: MappingArguments | TranslationArguments,
    objects: Sequence[AnnData],
    names: list[Label],
    separate: Sequence[Array],
    shared: Array | None,
) -> PairedData:
    """Stack the two sides. `separate` holds the features that each has alone."""
    sizes = [adata.n_obs for adata in objects]
    groups = Groups("side", names)
    widths = np.array([part.shape[1] for part in separate])

    def weights(side: int, key: str | None) -> Array | None:
        if key is None:
            return None
        parts = [np.zeros(size) for size in sizes]
        parts[side] = read_weights(objects[side], key, groups, np.full(sizes[side], side), [side])
        return np.concatenate(parts)[:, None]

    return arguments.data_type(
        arguments=arguments,
        groups=groups,
        codes=np.repeat([0, 1], sizes),
        pairs=[(0, 1)],
        features=shared,
        a=weights(0, arguments.a),
        b=weights(1, arguments.b),
        own=np.concatenate([np.pad(part, ((0, 0), (0, widths.max() - part.shape[1]))) for part in separate]),
        widths=widths,
    )


def _with_shared(data: PairedData, shared: SharedFeatures, batches: Array) -> PairedData:
    """Add the arrays that a `Mixture` needs. `batches` numbers the targets' sections."""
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
    """The arguments of `MappingProblem.prepare`. The section's own features are its coordinates."""

    spatial_key: str | Sequence[str] | None = "spatial"
    source_attr: FeatureSpec = None
    batch_key: str | None = None
    use_raw: bool | Sequence[bool] = False  # `read` turns True into a flag for each object

    problem: ClassVar[str] = "MappingProblem"
    default_key: ClassVar[str] = "lrot_mapping"
    data_type: ClassVar[type[PairedData]] = MappingData

    def read(self, objects: Sequence[AnnData]) -> PairedData:
        cells, section = objects
        batches = read_batches(section, self.batch_key)
        points = np.zeros((section.n_obs, 0), np.float32)
        if self.spatial_key is not None:
            points = read_coordinates(section, self.spatial_key, np.ones(section.n_obs, dtype=bool))
            if not holds_aligned_sections(section, str(self.spatial_key)):
                warn_of_stacked_samples(section, points, batches, "Name the column of the samples in `batch_key`.")
        stated = checked_kinds(self.values, 2)
        arguments = replace(self, use_raw=self._raw_flags(objects)) if self.use_raw is True else self
        shared = read_shared(
            arguments.expression_objects(objects), self.joint_attr, self.held_out_genes, stated, batches
        )
        joint = shared.joint_features(self.n_comps)
        cell_features = joint[: cells.n_obs]
        source_attr = None
        if self.source_attr is not None:
            kind = None if arguments.reads_raw(0) else stated_for(stated, 0)
            features = read_features(cells, self.source_attr, read_batches(cells, None), self.n_comps, stated=kind)
            cell_features = features.values
            source_attr = features.location.as_argument()
        arguments = replace(
            arguments,
            spatial_key=self.spatial_key if isinstance(self.spatial_key, str | None) else list(self.spatial_key),
            joint_attr=shared.location.as_argument(),
            source_attr=source_attr,
            n_comps=int(self.n_comps),
            held_out_genes=shared.held_out,
            values=stated,
        )
        data = _paired_data(arguments, objects, ["cells", "section"], [cell_features, points], joint)
        assert isinstance(data, MappingData)
        return _with_shared(replace(data, totals=shared.totals()), shared, batches)

    def reads_raw(self, side: int) -> bool:
        """Whether an object's shared genes are read from its `.raw`."""
        return self.use_raw if isinstance(self.use_raw, bool) else self.use_raw[side]

    def expression_objects(self, objects: Sequence[AnnData]) -> list[AnnData]:
        """Return the objects that hold the shared genes: each one itself, or its `.raw`."""
        return [with_raw(adata, None, self.reads_raw(side)) for side, adata in enumerate(objects)]

    def stated_kind(self, side: int, layer: str | None) -> str | None:
        # Where `.raw` is read, `values` speaks for that, and says nothing of `.X`.
        return None if self.reads_raw(side) else super().stated_kind(side, layer)

    def _raw_flags(self, objects: Sequence[AnnData]) -> list[bool]:
        """Return which objects have a `.raw`. Storing that keeps later questions on the matrices that were solved."""
        flags = [adata.raw is not None for adata in objects]
        if not any(flags):
            raise ValueError("use_raw=True was given, but neither object has a `.raw`.")
        if locate(objects[0], self.joint_attr).attr != "X":
            raise ValueError("`.raw` has no layers and no embeddings: name `joint_attr` or use_raw=True, not both.")
        return flags


@dataclass(frozen=True, kw_only=True)
class TranslationArguments(Arguments):
    """The arguments of `TranslationProblem.prepare`. Each side has features of its own, and some may be shared."""

    source_attr: FeatureSpec = None
    target_attr: FeatureSpec = None
    cost: str = "geodesic"
    n_neighbors: Any = None
    normalize: bool | None = False

    problem: ClassVar[str] = "TranslationProblem"
    default_key: ClassVar[str] = "lrot_translation"
    data_type: ClassVar[type[PairedData]] = PairedData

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
        data = _paired_data(arguments, objects, ["source", "target"], [source.values, target.values], joint)
        data = replace(data, values=readings([source.kind, target.kind]))
        if shared is not None:
            data = _with_shared(data, shared, samples[1])
        return data

    def cost_parameters(self) -> dict[str, Any]:
        normalizing = {} if self.normalize is False else {"normalize": self.normalize}
        return {"cost": self.cost, "n_neighbors": self.n_neighbors} | normalizing

    def _neighbor_counts(self, n_cells: int) -> list[int]:
        given = self.n_neighbors
        if given is None:
            given = [max(int(share * min(n_cells, _MAX_COUNTED_CELLS)), _MIN_NEIGHBORS) for share in _NEIGHBOR_SHARES]
        given = given if isinstance(given, Iterable) else [given]
        counts = sorted({check_integer("n_neighbors", count, at_least=1) for count in given})
        if not counts:
            raise ValueError("`n_neighbors` is empty.")
        return counts


def own_features(results: Results[Any], side: int) -> Array:
    """Return a side's own features as they were solved."""
    return results.cell_array("own", side)[:, : results.record.arrays["widths"][side]]


def matched_features(results: Results[Any], side: int) -> Array:
    """Return a side's shared features after the correction between technologies. A mapping stores no others."""
    return results.cell_array("matched" if results.has("matched") else "features", side)


def id_order(results: Results[Any], side: int) -> Array:
    """Return the permutation that sorts a side's cells by their stored ids, which follow them through reordering."""
    return np.argsort(results.store.slot(side).cells()[results.rows(side), 1])
