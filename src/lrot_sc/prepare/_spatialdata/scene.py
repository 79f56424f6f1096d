"""The cells of a table, at the places that the elements of a SpatialData object give them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError
from lrot_sc._core.optional import require
from lrot_sc.prepare._spatialdata.labels import label_centres
from lrot_sc.prepare._spatialdata.tables import (
    cells_of,
    joined,
    regions_of,
    store_joined,
    table_names,
    transformations_of,
)

_AXES = ("x", "y")


class Link(NamedTuple):
    """The way from an element to its section: its own transformation into a system, then a matrix."""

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
        return str(cells_of(self.table).columns[0])

    def coordinates(self) -> Array:
        """Return the present centre of each cell."""
        regions, instances = (column for _, column in cells_of(self.table).items())
        points = np.full((self.table.n_obs, 2), np.nan)
        for region in self.systems:
            rows = (regions == region).to_numpy()
            centres = self._centres(region)
            if len(missing := pd.Index(instances[rows]).difference(centres.index)):
                raise ValueError(f"The table has {len(missing)} cells that {region!r} lacks, first {missing[0]!r}.")
            points[rows] = centres.loc[instances[rows], list(_AXES)]
        return points

    def links(self, name: str) -> list[Link]:
        """Return what goes into the system `name`: the sections, and what shares a system with one of them alone."""
        if not isinstance(name, str) or not name:
            raise TypeError(f"`coordinate_system` must be a name, not {name!r}.")
        if name in self.systems.values():
            raise ValueError(f"The sections were read in {name!r}. Choose another `coordinate_system`.")
        offered = {region: transformations_of(self.sdata[region]) for region in self.systems}
        links = []
        for _, element_name, element in self.sdata.gen_spatial_elements():
            if element_name in self.systems:
                links.append(Link(element, self.systems[element_name], np.eye(3), element_name))
                continue
            shared = {}
            for system in transformations_of(element):
                holders = [region for region, own in offered.items() if system in own]
                if system != name and len(holders) == 1:
                    shared[system] = holders[0]
            # What lies in the systems of two sections, such as the image of a whole slide, can follow neither.
            if len(owners := set(shared.values())) == 1:
                region = owners.pop()
                read_in = self.systems[region]
                system = read_in if read_in in shared else next(iter(shared))
                there, here = (offered[region][own].to_affine_matrix(_AXES, _AXES) for own in (read_in, system))
                links.append(Link(element, system, there @ np.linalg.inv(here), region))
        return links

    def write(self, links: Sequence[Link], poses: Mapping[str, Array], name: str) -> None:
        """Put the elements into the coordinate system `name`, each with the pose of its section."""
        library = require("spatialdata.transformations", extra="spatial")
        changes = []
        for element, system, matrix, region in links:
            present = transformations_of(element)
            pose = library.Affine(poses[region] @ matrix, input_axes=_AXES, output_axes=_AXES)
            changes.append((element, {**present, name: library.Sequence([present[system], pose])}))
        # Elements may share one dict of transformations, so each gets a new one.
        for element, transformations in changes:
            library.set_transformation(element, transformations, set_all=True)

    def _centres(self, region: str) -> pd.DataFrame:
        spatialdata = require("spatialdata", extra="spatial")
        element, system = self.sdata[region], self.systems[region]
        transformations = transformations_of(element)
        if system not in transformations:
            raise MissingKeyError(system, f"the coordinate systems of {region!r}", transformations)
        if region not in self.sdata.labels:
            return spatialdata.get_centroids(element, coordinate_system=system).compute()
        mask = element if hasattr(element, "dtype") else spatialdata.get_pyramid_levels(element, n=0)
        if mask.data.name not in self._masks:
            self._masks[mask.data.name] = label_centres(mask)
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
    tables = {name: sdata.tables[name] for name in table_names(sdata, table, joined_name)}
    offered = {region: list(transformations_of(sdata[region])) for own in tables.values() for region in regions_of(own)}
    users = pd.Series([system for own in offered.values() for system in own]).value_counts()
    systems = {region: coordinate_system or min(own, key=lambda name: users[name]) for region, own in offered.items()}
    if len(tables) == 1:
        return Scene(sdata, next(iter(tables.values())), systems)
    scene = Scene(sdata, joined(tables), systems)
    scene.coordinates()
    return replace(scene, table=store_joined(sdata, joined_name, scene.table))
