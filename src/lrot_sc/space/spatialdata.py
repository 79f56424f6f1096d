"""Reads sections from a SpatialData object, and writes their alignment into it."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any, NamedTuple

import anndata as ad
import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.memory import blocks, require_dense
from lrot_sc._utils.validation import MissingKeyError, require, warn
from lrot_sc.io.annotations import aligned_key_of
from lrot_sc.io.groups import Label
from lrot_sc.io.record import is_record
from lrot_sc.io.store import Change, ChangedError, commit
from lrot_sc.space.align import SectionResults, align, stored_transform
from lrot_sc.space.transform import Transform

_PIXEL_BYTES = 96  # a pixel's label and indices, and the copies that sorting makes
# The entry of a joined table's `uns` that says which tables it came from, with a checksum of each field.
_SOURCES = "lrot_sources"
_AXES = ("x", "y")


class Attachment(NamedTuple):
    """An element that moves with the section `region`.

    Its transformation into `system`, and then `matrix`, lead to the coordinates that the section was read in.
    """

    element: Any
    system: str
    matrix: Array
    region: str


@dataclass(frozen=True)
class Scene:
    """A table whose cells are shapes, points or labels, and the coordinate system that each element is read in."""

    sdata: Any
    table: AnnData
    systems: dict[str, str]
    # A pass over a mask is slow, so its centres are kept, under the name that Dask gives to its pixels.
    _masks: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def region_key(self) -> str:
        """The column of `obs` that names each cell's element."""
        return str(_cell_columns(self.table).columns[0])

    def coordinates(self) -> Array:
        """Return the present centre of each cell."""
        regions, instances = (column for _, column in _cell_columns(self.table).items())
        points = np.full((self.table.n_obs, 2), np.nan)
        for region in self.systems:
            rows = (regions == region).to_numpy()
            centres = self._centres(region)
            if len(missing := pd.Index(instances[rows]).difference(centres.index)):
                raise ValueError(f"The table has {len(missing)} cells that {region!r} lacks, first {missing[0]!r}.")
            points[rows] = centres.loc[instances[rows], list(_AXES)]
        return points

    def attachments(self, name: str) -> list[Attachment]:
        """Return what goes into the system `name`: the sections, and what shares a system with one of them alone."""
        if not isinstance(name, str) or not name:
            raise TypeError(f"`coordinate_system` must be a name, not {name!r}.")
        if name in self.systems.values():
            raise ValueError(f"The sections were read in {name!r}. Choose another `coordinate_system`.")
        offered = {region: _transformations(self.sdata[region]) for region in self.systems}
        attachments = []
        for _, element_name, element in self.sdata.gen_spatial_elements():
            if element_name in self.systems:
                attachments.append(Attachment(element, self.systems[element_name], np.eye(3), element_name))
                continue
            shared = {}
            for system in _transformations(element):
                holders = [region for region, systems in offered.items() if system in systems]
                if system != name and len(holders) == 1:
                    shared[system] = holders[0]
            # What lies in the systems of two sections, such as the image of a whole slide, can follow neither.
            if len(owners := set(shared.values())) == 1:
                region = owners.pop()
                read_in = self.systems[region]
                system = read_in if read_in in shared else next(iter(shared))
                into_section, into_shared = (
                    offered[region][key].to_affine_matrix(_AXES, _AXES) for key in (read_in, system)
                )
                attachments.append(Attachment(element, system, into_section @ np.linalg.inv(into_shared), region))
        return attachments

    def write(self, attachments: Sequence[Attachment], poses: Mapping[str, Array], name: str) -> None:
        """Put the elements into the coordinate system `name`, each with the pose of its section."""
        library = require("spatialdata.transformations", extra="spatial")
        changes = []
        for element, system, matrix, region in attachments:
            present = _transformations(element)
            pose = library.Affine(poses[region] @ matrix, input_axes=_AXES, output_axes=_AXES)
            changes.append((element, {**present, name: library.Sequence([present[system], pose])}))
        # Elements may share one dict of transformations, so each gets a new one.
        for element, transformations in changes:
            library.set_transformation(element, transformations, set_all=True)

    def _centres(self, region: str) -> pd.DataFrame:
        spatialdata = require("spatialdata", extra="spatial")
        element, system = self.sdata[region], self.systems[region]
        transformations = _transformations(element)
        if system not in transformations:
            raise MissingKeyError(system, f"the coordinate systems of {region!r}", transformations)
        if region not in self.sdata.labels:
            return spatialdata.get_centroids(element, coordinate_system=system).compute()
        mask = element if hasattr(element, "dtype") else spatialdata.get_pyramid_levels(element, n=0)
        if mask.data.name not in self._masks:
            self._masks[mask.data.name] = _label_centres(mask)
        centres = self._masks[mask.data.name]
        axes = sorted(centres)
        matrix = transformations[system].to_affine_matrix(tuple(axes), tuple(axes))
        return pd.DataFrame(centres[axes].to_numpy() @ matrix[:-1, :-1].T + matrix[:-1, -1], centres.index, axes)


def read_scene(sdata: Any, table: str | Sequence[str], coordinate_system: str | None, joined_name: str) -> Scene:
    """Find the tables' elements. By default each is read in the system that it shares with the fewest of the others.

    Several tables are joined into `sdata.tables[joined_name]`, once all their cells are found.
    """
    require("spatialdata", extra="spatial")
    if not hasattr(sdata, "tables"):
        raise TypeError(f"`sdata` must be a SpatialData object, not a {type(sdata).__name__}.")
    tables = {name: sdata.tables[name] for name in _table_names(sdata, table, joined_name)}
    regions = [region for found in tables.values() for region in _regions(found)]
    offered = {region: list(_transformations(sdata[region])) for region in regions}
    n_users = pd.Series([system for names in offered.values() for system in names]).value_counts()
    systems = {region: coordinate_system or min(names, key=n_users.get) for region, names in offered.items()}
    if len(tables) == 1:
        return Scene(sdata, next(iter(tables.values())), systems)
    scene = Scene(sdata, _join_tables(tables), systems)
    scene.coordinates()
    return replace(scene, table=_store_joined(sdata, joined_name, scene.table))


def warn_of_moved_sections(results: SectionResults, centres: Array) -> None:
    """Warn if the cells are no longer where they were solved."""
    # A table that was subset is refused later, by whatever needs its cells.
    with suppress(ChangedError):
        for group, label in enumerate(results.groups.labels):
            if not _are_close(centres[results.rows(group)], results.cell_array("coordinates", group)):
                warn(
                    f"The position of {label!r} has changed since solving, or it is read in another coordinate system. "
                    "`pose` and `transform` start from the coordinates that were solved. To use the present ones, "
                    "prepare and solve again."
                )


def write_alignment(results: SectionResults, scene: Scene, name: str, reference: Label | None) -> None:
    """Write the stored alignment, or else a rigid one. All that can fail comes before the first change."""
    labels = results.groups.labels
    centre = None if reference is None else results.groups.find(reference)
    centres = scene.coordinates()
    attachments = scene.attachments(name)
    solved = [results.cell_array("coordinates", group) for group in range(len(labels))]
    undo = [_undo_matrix(centres[results.rows(group)], solved[group], label) for group, label in enumerate(labels)]

    key = _aligned_key(results)
    if key is None:
        maps = list(align(results, reference, "rigid", True, "spatial_aligned").values())
    else:
        maps = [stored_transform(results, label, key) for label in labels]
    poses = [
        found.matrix if type(found) is Transform else _affine_fit(points, found(points))
        for found, points in zip(maps, solved, strict=True)
    ]
    if any(type(found) is not Transform for found in maps):
        gap = max(
            np.linalg.norm(found(points) - Transform(pose)(points), axis=1).max()
            for found, pose, points in zip(maps, poses, solved, strict=True)
        )
        warn(
            f"A SpatialData transformation cannot hold a warp or pieces, so {name!r} gets the nearest affine map, "
            f"which is off by up to {gap:.3g}. The aligned centres stay in the table's `obsm[{key!r}]`."
        )
    frame = np.eye(3) if centre is None else np.linalg.inv(poses[centre])
    scene.write(
        attachments, {str(label): frame @ poses[group] @ undo[group] for group, label in enumerate(labels)}, name
    )


def _aligned_key(results: SectionResults) -> str | None:
    """Return the `key_added` of the alignment to write; None if there is none yet."""
    keys = sorted({aligned_key_of(name) for name in results.record.results if name.endswith("matrix")})
    if "spatial_aligned" in keys:
        return "spatial_aligned"
    if len(keys) > 1:
        raise ValueError(f"There are several alignments, {keys}. To choose, call `align` with its default `key_added`.")
    return keys[0] if keys else None


def _undo_matrix(present: Array, solved: Array, label: Label) -> Array:
    """Return the matrix that undoes what was done to a section's transformation since solving."""
    if _are_close(present, solved):
        return np.eye(3)
    if np.isfinite(present).all():
        matrix = _affine_fit(present, solved)
        if _are_close(Transform(matrix)(present), solved):
            return matrix
    raise ChangedError(
        f"The cells of {label!r} have changed their positions since solving, by more than a transformation. Prepare "
        "and solve again."
    )


def _affine_fit(points: Array, targets: Array) -> Array:
    """Return the affine map that takes `points` nearest to `targets`, by least squares."""
    start, end = points.mean(0), targets.mean(0)
    matrix = np.eye(3)
    # Fitting the change leaves alone a direction that the points do not span.
    matrix[:2, :2] += np.linalg.lstsq(points - start, (targets - end) - (points - start), rcond=None)[0].T
    matrix[:2, 2] = end - matrix[:2, :2] @ start
    return matrix


def _are_close(points: Array, solved: Array) -> bool:
    """Whether two sets of points differ by no more than rounding. SpatialData may keep points in float32."""
    return bool(np.abs(points - solved).max() <= 1e-4 * np.ptp(solved, axis=0).max())


def _label_centres(mask: Any) -> pd.DataFrame:
    """Return each label's centre in the mask's own coordinates, with a column for each axis."""
    import dask

    pixels = mask.data
    if not all(isinstance(part, np.ndarray) for part in pixels.dask.values()):
        shape = int(np.prod(pixels.chunksize[:-1])), pixels.chunksize[-1]
        require_dense(shape, pixels.itemsize, what="A chunk of labels", way_out="Store them in smaller chunks.")
    ticks = [
        np.split(mask[axis].to_numpy(), np.cumsum(sizes)) for axis, sizes in zip(mask.dims, pixels.chunks, strict=True)
    ]
    jobs = [
        dask.delayed(_label_sums)(chunk, *(along[index] for along, index in zip(ticks, position, strict=True)))
        for position, chunk in np.ndenumerate(pixels.to_delayed())
    ]
    # Threads would each hold a chunk.
    sums = pd.concat(dask.compute(*jobs, scheduler="synchronous")).groupby(level=0).sum()
    counts = sums.pop("count")
    return sums.div(counts, axis=0).set_axis(mask.dims, axis=1)


def _label_sums(chunk: Array, *ticks: Array) -> pd.DataFrame:
    """Return the number of each label's pixels, and the sums of their coordinates. Label 0 is the background."""
    parts = []
    for part in blocks(chunk.size, _PIXEL_BYTES):
        values = chunk.flat[part]
        filled = np.flatnonzero(values)
        labels, codes = np.unique(values[filled], return_inverse=True)
        indices = np.unravel_index(part.start + filled, chunk.shape)
        sums = {str(axis): np.bincount(codes, ticks[axis][index]) for axis, index in enumerate(indices)}
        parts.append(pd.DataFrame({**sums, "count": np.bincount(codes)}, index=labels, dtype=float))
    return pd.concat(parts)


def _table_names(sdata: Any, table: str | Sequence[str], joined_name: str) -> list[str]:
    """Return the tables that are asked for. If none has the default name, that means one for each sample."""
    names = [table] if isinstance(table, str) else list(table)
    if isinstance(table, str) and table == "table" and table not in sdata.tables:
        names = _sample_tables(sdata, joined_name) or names
    if not names:
        raise ValueError("`table` must name at least one table.")
    annotated: dict[str, str] = {}
    for name in names:
        if name not in sdata.tables:
            raise MissingKeyError(name, "`sdata.tables`", sdata.tables)
        if "spatialdata_attrs" not in sdata.tables[name].uns:
            raise ValueError(f"The table {name!r} annotates no element, so its cells have no coordinates.")
        for region in _regions(sdata.tables[name]):
            if region in annotated:
                raise ValueError(
                    f"The tables {annotated[region]!r} and {name!r} both annotate {region!r}. Name one table for each "
                    "sample in `table`."
                )
            annotated[region] = name
    return names


def _cell_columns(table: AnnData) -> pd.DataFrame:
    """Return two columns of `obs`: each cell's element, and its index there."""
    about = table.uns["spatialdata_attrs"]
    return table.obs[[about["region_key"], about["instance_key"]]]


def _regions(table: AnnData) -> list[str]:
    """Return the elements that a table has cells of."""
    return list(_cell_columns(table).iloc[:, 0].unique())


def _transformations(element: Any) -> dict[str, Any]:
    """Return an element's transformation into each of its coordinate systems."""
    return dict(require("spatialdata.transformations", extra="spatial").get_transformation(element, get_all=True))


def _sample_tables(sdata: Any, joined_name: str) -> list[str]:
    """Return the tables that annotate an element, or those that were joined before."""
    annotating = {name: table for name, table in sdata.tables.items() if "spatialdata_attrs" in table.uns}
    names = [name for name, table in annotating.items() if _SOURCES not in table.uns]
    if joined_name in annotating and joined_name not in names:
        sources = json.loads(str(annotating[joined_name].uns[_SOURCES]))["tables"]
        if set(sources) < set(names):
            warn(f"Only {sources} are used, since they were joined in {joined_name!r}. Name the tables in `table`.")
        return list(sources) if set(sources) <= set(names) else [joined_name]
    # Visium HD, for one, has a table for each size of bin. These lie in the same systems, and are not samples.
    systems = {
        name: {system for region in _regions(annotating[name]) for system in _transformations(sdata[region])}
        for name in names
    }
    for first, second in combinations(names, 2):
        are_apart = set(_regions(annotating[first])).isdisjoint(_regions(annotating[second]))
        if are_apart and systems[first] == systems[second] != {"global"}:
            raise ValueError(
                f"The tables {first!r} and {second!r} lie in the same coordinate systems, so they may be one section. "
                "Name one table for each sample in `table`."
            )
    return names


def _join_tables(tables: Mapping[str, AnnData]) -> AnnData:
    """Return one table with the cells of all, and the genes that they share."""
    from dask.base import tokenize

    models = require("spatialdata.models", extra="spatial")
    if repeated := [name for name, table in tables.items() if not table.var_names.is_unique]:
        raise ValueError(
            f"The genes of the table {repeated[0]!r} repeat. Call `var_names_make_unique()` on each table."
        )
    whole = ad.concat(tables, index_unique="-", merge="same")
    if not whole.n_vars and any(table.n_vars for table in tables.values()):
        raise ValueError(f"The tables {list(tables)} share no gene.")

    # Each table may have its own names for the two columns, and labels that the others lack.
    region_key, instance_key = _cell_columns(next(iter(tables.values())))
    frames = [table.obs.copy() for table in tables.values()]
    for frame, table in zip(frames, tables.values(), strict=True):
        frame[region_key], frame[instance_key] = (column for _, column in _cell_columns(table).items())
    obs = pd.concat(frames).set_axis(whole.obs_names)
    obs = obs.astype({column: "category" for column in obs.select_dtypes(object) if column != instance_key})
    regions = [region for table in tables.values() for region in _regions(table)]
    obs[region_key] = pd.Categorical(obs[region_key], categories=regions)
    whole.obs = obs
    whole = models.TableModel.parse(whole, region=regions, region_key=region_key, instance_key=instance_key)

    checksums = {"X/": tokenize(whole.X)}
    checksums |= {f"obs/{key}": tokenize(column.astype(str).to_numpy(str)) for key, column in whole.obs.items()}
    for attr in ("obsm", "layers"):
        checksums |= {f"{attr}/{key}": tokenize(value) for key, value in getattr(whole, attr).items() if key}
    whole.uns[_SOURCES] = json.dumps({"tables": list(tables), "checksums": checksums})
    return whole


def _store_joined(sdata: Any, name: str, new: AnnData) -> AnnData:
    """Put a joined table into `sdata`. One that is there already stays, and takes over what changed in the samples."""
    old = sdata.tables.get(name)
    if old is not None and _SOURCES not in old.uns:
        raise ValueError(f"The joined table would overwrite `sdata.tables[{name!r}]`. Choose another `key=`.")
    if old is not None:
        new_cells, old_cells = (pd.MultiIndex.from_frame(_cell_columns(table)) for table in (new, old))
        if set(new_cells) == set(old_cells) and new_cells.is_unique and set(new.var_names) == set(old.var_names):
            _update_joined(old, new[new_cells.get_indexer(old_cells), old.var_names])
            return old
        if any(map(is_record, old.uns.values())):
            raise ValueError(
                f"The cells or the genes of these tables differ from those that were solved in {name!r}. For the "
                f"stored results, pass table={name!r}. To start anew, choose another `key=` or delete that table."
            )
    sdata.tables[name] = new
    return sdata.tables[name]


def _update_joined(old: AnnData, new: AnnData) -> None:
    """Copy into the stored table the fields that have changed in the samples since they were joined."""
    before, now = (json.loads(str(table.uns[_SOURCES]))["checksums"] for table in (old, new))
    changed = [path.split("/", 1) for path, checksum in now.items() if before.get(path) != checksum]
    if not changed:
        return
    new = new.copy()
    new.obs_names = old.obs_names
    changes = [Change(old, attr, key, getattr(new, attr)[key]) for attr, key in changed if attr != "X"]
    commit([*changes, Change(old, "uns", _SOURCES, new.uns[_SOURCES])])
    if before["X/"] != now["X/"]:
        old.X = new.X
