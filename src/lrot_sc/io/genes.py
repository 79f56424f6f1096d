"""Finds genes by name, whatever their letter case and wherever the names are."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from itertools import product

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.lazy import loaded
from lrot_sc._utils.validation import MissingKeyError, warn
from lrot_sc.io.expression import logger
from lrot_sc.io.fields import field, in_memory

Places = dict[str, list[int]]  # the columns that go by each name


def find_genes(adata: AnnData, genes: str | Iterable[str], what: str, layer: str | None) -> tuple[list[str], Array]:
    """Return the names that were found, once each, and a column for each. It is an error if none is found."""
    found = match_genes(adata, genes, what)
    return list(found), _fullest_copies(adata, found, layer)


def match_genes(adata: AnnData, genes: str | Iterable[str], what: str) -> Places:
    """Return all the columns of each name that was found. An exact name wins over one in another letter case."""
    wanted = list(dict.fromkeys([genes] if isinstance(genes, str) else map(str, genes)))
    name_columns = _gene_names(adata)
    exact: Places = {}
    for names in name_columns:
        places = _places(names)
        exact |= {name: places[name] for name in wanted if name in places and name not in exact}
    found = dict(exact)
    taken = {column for columns in exact.values() for column in columns}
    for names in name_columns if len(found) < len(wanted) else []:
        places = _places("" if column in taken else _plain_name(name) for column, name in enumerate(names))
        found |= {
            name: places[_plain_name(name)] for name in wanted if name not in found and _plain_name(name) in places
        }
    if not found:
        place = f"`adata.var_names` or a column of `adata.var`, nor is any other of the {len(wanted)} {what}"
        raise MissingKeyError(wanted[0] if wanted else "", place, adata.var_names[:50_000])
    level = logger.info if len(found) == len(wanted) else logger.warning
    level("%d of the %d %s were found.", len(found), len(wanted), what)
    return {name: found[name] for name in wanted if name in found}


def shared_genes(first: AnnData, second: AnnData, layer: str | None) -> tuple[Array, Array]:
    """Return the columns of the genes that both have, under the two columns of names that match most of them."""
    ours, theirs = max(
        (_paired(*names) for names in product(_gene_names(first), _gene_names(second))), key=lambda pair: len(pair[0])
    )
    if not ours:
        shown = [list(adata.var_names[:3]) for adata in (first, second)]
        raise ValueError(f"The two objects share no gene: one has {shown[0]}, ... and the other {shown[1]}, ...")
    logger.info("%d genes are shared, of %d and %d.", len(ours), first.n_vars, second.n_vars)
    columns = _fullest_copies(first, ours, layer), _fullest_copies(second, theirs, layer)
    order = np.argsort(columns[0])
    return columns[0][order], columns[1][order]


def _gene_names(adata: AnnData) -> list[list[str]]:
    """Return `var_names`, and every column of `var` that could name the genes too."""
    texts = (column for _, column in in_memory(adata.var).items() if not pd.api.types.is_numeric_dtype(column))
    columns = [column for column in texts if 2 * column.nunique() > column.count()]
    return [[str(name) if pd.notna(name) else "" for name in names] for names in (adata.var_names, *columns)]


def _plain_name(name: str) -> str:
    """Drop the letter case, and an Ensembl id's version."""
    return re.sub(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", name.strip().upper())


def _paired(first: list[str], second: list[str]) -> tuple[Places, Places]:
    """Return each side's columns for the names that both have, in one order."""
    exact = _places(first), _places(second)
    same = exact[0].keys() & exact[1].keys()
    loose = [_places("" if name in same else _plain_name(name) for name in names) for names in (first, second)]
    alike = loose[0].keys() & loose[1].keys()
    # In the fly, `h` and `H` are two genes. If the names show that case matters, and the sides mostly agree in it,
    # a name in another case is another gene.
    case_matters = any(len(set(map(_plain_name, places))) < len(places) for places in exact)
    if case_matters and len(same) > len(alike):
        alike = set()
    ours, theirs = (
        {name: exact[side][name] for name in sorted(same)}
        | {names[loose[side][name][0]]: loose[side][name] for name in sorted(alike)}
        for side, names in enumerate((first, second))
    )
    return ours, theirs


def _places(names: Iterable[str]) -> Places:
    places = defaultdict(list)
    for column, name in enumerate(names):
        if name:
            places[name].append(column)
    return dict(places)


def _fullest_copies(adata: AnnData, places: Mapping[str, list[int]], layer: str | None) -> Array:
    """Return one column for each name: of several, the one that is expressed in the most cells."""
    repeated = [name for name, columns in places.items() if len(columns) > 1]
    matrix = (adata.X if layer is None else field(adata, "layers", layer)) if repeated else None
    expressed = np.zeros(adata.n_vars)
    if matrix is not None:
        copies = np.unique([column for name in repeated for column in places[name]])
        block = loaded(matrix[:, copies])
        expressed[copies] = np.ravel((block != 0).sum(0)) if sp.issparse(block) else np.count_nonzero(block, axis=0)
        shown = ", ".join(map(repr, repeated[:10])) + (", ..." if len(repeated) > 10 else "")
        warn(
            f"{len(repeated)} gene name(s) fit several columns: {shown}. Of each, the column that is expressed in the "
            "most cells is used. To choose otherwise, add up or rename the copies."
        )
    return np.array([max(columns, key=expressed.__getitem__) for columns in places.values()])
