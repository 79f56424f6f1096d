"""Chooses the table to solve on. Plans link cells of different samples, so the samples' tables are joined into one."""

import json
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import anndata as ad
import pandas as pd
from anndata import AnnData

from lrot_sc._core.checks import MissingKeyError
from lrot_sc._core.optional import require
from lrot_sc._core.warnings import warn
from lrot_sc.storage._record import is_record
from lrot_sc.storage._transaction import Change, commit

# The entry of a joined table's `uns` that says which tables it came from, with a checksum of each field.
_SOURCES = "lrot_sources"


def table_names(sdata: Any, table: str | Sequence[str], joined_name: str) -> list[str]:
    """Return the tables that are asked for. With no table of the default name, those are all that have a place."""
    names = [table] if isinstance(table, str) else list(table)
    if isinstance(table, str) and table == "table" and table not in sdata.tables:
        names = _samples(sdata, joined_name) or names
    if not names:
        raise ValueError("`table` must name at least one table.")
    annotated: dict[str, str] = {}
    for name in names:
        if name not in sdata.tables:
            raise MissingKeyError(name, "`sdata.tables`", sdata.tables)
        if "spatialdata_attrs" not in sdata.tables[name].uns:
            raise ValueError(f"The table {name!r} annotates no element, so its cells have no place.")
        for region in regions_of(sdata.tables[name]):
            if region in annotated:
                raise ValueError(
                    f"The tables {annotated[region]!r} and {name!r} both annotate {region!r}. Name one table for each "
                    "sample in `table`."
                )
            annotated[region] = name
    return names


def cells_of(table: AnnData) -> pd.DataFrame:
    """Return two columns of `obs`: each cell's element, and its index there."""
    about = table.uns["spatialdata_attrs"]
    return table.obs[[about["region_key"], about["instance_key"]]]


def regions_of(table: AnnData) -> list[str]:
    """Return the elements that a table has cells of."""
    return list(cells_of(table).iloc[:, 0].unique())


def transformations_of(element: Any) -> dict[str, Any]:
    """Return an element's transformation into each of its coordinate systems."""
    return dict(require("spatialdata.transformations", extra="spatial").get_transformation(element, get_all=True))


def _samples(sdata: Any, joined_name: str) -> list[str]:
    placed = {name: table for name, table in sdata.tables.items() if "spatialdata_attrs" in table.uns}
    names = [name for name, table in placed.items() if _SOURCES not in table.uns]
    if joined_name in placed and joined_name not in names:
        sources = json.loads(str(placed[joined_name].uns[_SOURCES]))["tables"]
        if set(sources) < set(names):
            warn(f"Only {sources} are used, since they were joined in {joined_name!r}. Name the tables in `table`.")
        return list(sources) if set(sources) <= set(names) else [joined_name]
    # Visium HD, for one, has a table for each size of bin. These lie in the same systems, and are no samples.
    systems = {
        name: {own for region in regions_of(placed[name]) for own in transformations_of(sdata[region])}
        for name in names
    }
    for first, second in combinations(names, 2):
        are_apart = set(regions_of(placed[first])).isdisjoint(regions_of(placed[second]))
        if are_apart and systems[first] == systems[second] != {"global"}:
            raise ValueError(
                f"The tables {first!r} and {second!r} lie in the same coordinate systems, so they may be one section. "
                "Name one table for each sample in `table`."
            )
    return names


def joined(tables: Mapping[str, AnnData]) -> AnnData:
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
    region_key, instance_key = cells_of(next(iter(tables.values())))
    frames = [table.obs.copy() for table in tables.values()]
    for frame, table in zip(frames, tables.values(), strict=True):
        frame[region_key], frame[instance_key] = (column for _, column in cells_of(table).items())
    obs = pd.concat(frames).set_axis(whole.obs_names)
    obs = obs.astype({column: "category" for column in obs.select_dtypes(object) if column != instance_key})
    regions = [region for table in tables.values() for region in regions_of(table)]
    obs[region_key] = pd.Categorical(obs[region_key], categories=regions)
    whole.obs = obs
    whole = models.TableModel.parse(whole, region=regions, region_key=region_key, instance_key=instance_key)

    checksums = {"X/": tokenize(whole.X)}
    checksums |= {f"obs/{key}": tokenize(column.astype(str).to_numpy(str)) for key, column in whole.obs.items()}
    for attr in ("obsm", "layers"):
        checksums |= {f"{attr}/{key}": tokenize(value) for key, value in getattr(whole, attr).items() if key}
    whole.uns[_SOURCES] = json.dumps({"tables": list(tables), "checksums": checksums})
    return whole


def store_joined(sdata: Any, name: str, new: AnnData) -> AnnData:
    """Put a joined table into `sdata`. One that is there already stays, and takes over what changed in the samples."""
    old = sdata.tables.get(name)
    if old is not None and _SOURCES not in old.uns:
        raise ValueError(f"The joined table would overwrite `sdata.tables[{name!r}]`. Choose another `key=`.")
    if old is not None:
        new_cells, old_cells = (pd.MultiIndex.from_frame(cells_of(table)) for table in (new, old))
        if set(new_cells) == set(old_cells) and new_cells.is_unique and set(new.var_names) == set(old.var_names):
            _update(old, new[new_cells.get_indexer(old_cells), old.var_names])
            return old
        if any(map(is_record, old.uns.values())):
            raise ValueError(
                f"The cells or the genes of these tables differ from those that were solved in {name!r}. For the "
                f"stored results, pass table={name!r}. To start anew, choose another `key=` or delete that table."
            )
    sdata.tables[name] = new
    return sdata.tables[name]


def _update(old: AnnData, new: AnnData) -> None:
    before, now = (json.loads(str(table.uns[_SOURCES]))["checksums"] for table in (old, new))
    changed = [place.split("/", 1) for place, checksum in now.items() if before.get(place) != checksum]
    if not changed:
        return
    new = new.copy()
    new.obs_names = old.obs_names
    changes = [Change(old, attr, key, getattr(new, attr)[key]) for attr, key in changed if attr != "X"]
    commit([*changes, Change(old, "uns", _SOURCES, new.uns[_SOURCES])])
    if before["X/"] != now["X/"]:
        old.X = new.X
