"""Reads sections from a SpatialData object, and writes their poses back as its transformations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError
from lrot_sc._core.optional import require

_AXES = ("x", "y")


@dataclass(frozen=True)
class Scene:
    """A table whose cells are shapes or points, and the coordinate system that each of those elements is read in."""

    sdata: Any
    table: AnnData
    region_key: str
    systems: dict[str, str]

    def coordinates(self) -> Array:
        """Return the centre of each cell."""
        spatialdata = require("spatialdata", extra="spatial")
        instances = self.table.obs[self.table.uns["spatialdata_attrs"]["instance_key"]]
        points = np.full((self.table.n_obs, 2), np.nan)
        for region, system in self.systems.items():
            rows = (self.table.obs[self.region_key] == region).to_numpy()
            centres = spatialdata.get_centroids(self.sdata[region], coordinate_system=system).compute()
            if len(missing := pd.Index(instances[rows]).difference(centres.index)):
                raise ValueError(f"The table has {len(missing)} cells that {region!r} lacks, first {missing[0]!r}.")
            points[rows] = centres.loc[instances[rows], list(_AXES)]
        return points

    def check_new(self, name: str) -> None:
        """Refuse to write over a system that the sections were read in."""
        if name in self.systems.values():
            raise ValueError(f"The sections were read in {name!r}. Choose another `coordinate_system`.")

    def write(self, poses: dict[str, Array], name: str) -> None:
        """Put each region into the coordinate system `name`, with the elements that share a system with it alone."""
        library = require("spatialdata.transformations", extra="spatial")
        changes = []
        for _, element_name, element in self.sdata.gen_spatial_elements():
            present = library.get_transformation(element, get_all=True)
            owners = [element_name] if element_name in poses else [own for own in poses if self.systems[own] in present]
            if len(owners) == 1:
                pose = library.Affine(poses[owners[0]], input_axes=_AXES, output_axes=_AXES)
                changes.append((element, library.Sequence([present[self.systems[owners[0]]], pose])))
        for element, transformation in changes:
            library.set_transformation(element, transformation, name)


def read_scene(sdata: Any, table: str, coordinate_system: str | None) -> Scene:
    """Find the table's elements. By default each is read in the system that it shares with the fewest of the others."""
    library = require("spatialdata.transformations", extra="spatial")
    if not hasattr(sdata, "tables"):
        raise TypeError(f"`sdata` must be a SpatialData object, not a {type(sdata).__name__}.")
    if table not in sdata.tables:
        raise MissingKeyError(table, "`sdata.tables`", sdata.tables)
    adata = sdata.tables[table]
    if "spatialdata_attrs" not in adata.uns:
        raise ValueError(f"The table {table!r} annotates no element, so its cells have no place.")
    region_key = adata.uns["spatialdata_attrs"]["region_key"]
    offered = {
        region: list(library.get_transformation(sdata[region], get_all=True))
        for region in adata.obs[region_key].unique()
    }
    users = pd.Series([system for own in offered.values() for system in own]).value_counts()
    systems = {}
    for region, own in offered.items():
        if coordinate_system is not None and coordinate_system not in own:
            raise MissingKeyError(coordinate_system, f"the coordinate systems of {region!r}", own)
        systems[region] = coordinate_system or min(own, key=lambda system: users[system])
    return Scene(sdata, adata, region_key, systems)
