"""Finds genes by name, whatever their letter case and wherever the names are."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError
from lrot_sc.prepare._expression import logger
from lrot_sc.prepare._fields import in_memory


def find_genes(adata: AnnData, genes: str | Iterable[str], what: str) -> tuple[list[str], Array]:
    """Return the names that were found, once each, and their columns. It is an error if none is."""
    wanted = list(dict.fromkeys([genes] if isinstance(genes, str) else map(str, genes)))
    columns = np.full(len(wanted), -1)
    for names in gene_names(adata):
        for form in (str, plain_name):
            missing = np.flatnonzero(columns < 0)
            if len(missing):
                places = first_places(map(form, names))
                columns[missing] = [places.get(form(wanted[i]), -1) for i in missing]
    found = np.flatnonzero(columns >= 0)
    if not len(found):
        place = f"`adata.var_names` or a column of `adata.var`, nor is any other of the {len(wanted)} {what}"
        raise MissingKeyError(wanted[0] if wanted else "", place, adata.var_names[:50_000])
    level = logger.info if len(found) == len(wanted) else logger.warning
    level("%d of the %d %s were found.", len(found), len(wanted), what)
    return [wanted[i] for i in found], columns[found]


def gene_names(adata: AnnData) -> list[list[str]]:
    """Return `var_names`, and every column of `var` that could name the genes too."""
    texts = (column for _, column in in_memory(adata.var).items() if not pd.api.types.is_numeric_dtype(column))
    columns = [column for column in texts if 2 * column.nunique() > column.count()]
    return [[str(name) if pd.notna(name) else "" for name in names] for names in (adata.var_names, *columns)]


def plain_name(name: str) -> str:
    """Drop the letter case, and an Ensembl id's version."""
    return re.sub(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", name.strip().upper())


def first_places(names: Iterable[str]) -> dict[str, int]:
    """Return where each name first stands."""
    return {name: place for place, name in reversed(list(enumerate(names))) if name}
