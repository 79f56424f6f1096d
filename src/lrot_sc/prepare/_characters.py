"""Reads character matrices: each cell's state at each site that can be edited."""

import math
import re
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import is_lazy, loaded
from lrot_sc._core.warnings import warn
from lrot_sc.prepare._fields import field, numbers, refuse_cells


def read_characters(adata: AnnData, key: str) -> Array:
    """Return each cell's state at each site: 0 if uncut, -1 if missing, and the edits numbered from 1."""
    place = f"`adata.obsm[{key!r}]`"
    given = field(adata, "obsm", key)
    values = np.asarray(numbers(given, place) if is_lazy(given) or sp.issparse(given) else loaded(given))
    values = values.reshape(adata.n_obs, -1)
    if values.shape[1] == 1 and values.dtype.kind not in "biuf":
        values = _split_into_sites(values[:, 0], adata, place)

    # Each distinct value is looked at once. NaN and None get the code -1.
    codes, distinct = pd.factorize(values.ravel())
    codes = codes.reshape(values.shape)
    states = [_state(value) for value in distinct]
    if None in states:
        code = states.index(None)
        refuse_cells(
            (codes == code).any(1),
            adata,
            f"{place} must hold whole numbers or names of edits, with 0 for uncut and -1, NaN, '?' or '-' for "
            f"missing. It has {str(distinct[code])!r}",
        )
    if set(states) <= {-1}:
        raise ValueError(f"{place} holds no state: every site of every cell is missing.")
    names = sorted({state for state in states if isinstance(state, str)})
    if names and 0 not in states:
        warn(f"No state in {place} is 0 or '*', so all count as edits, such as {names[:3]}. Write 0 for an uncut site.")
    edits = [*sorted({state for state in states if isinstance(state, int) and state > 0}), *names]
    numbered = {state: number for number, state in enumerate([-1, 0, *edits], -1)}
    return np.array([*(numbered[state] for state in states), -1], np.int32)[codes]


def _state(value: Any) -> Any:
    """Return -1 for missing, 0 for uncut, the number or the name of an edit, or None if the meaning is unclear."""
    if isinstance(value, bytes):
        value = value.decode()
    if isinstance(value, str):
        value = value.strip()
        if value.lower() in ("", "?", "-", "na", "n/a", "<na>"):
            return -1
        # Cassiopeia's alleles have "[None]" between the bases around an uncut site.
        if value == "*" or "[none]" in value.lower():
            return 0
        # That is Cassiopeia's word for uncut, and also what a missing value becomes as text.
        if value.lower() == "none":
            return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        return value if isinstance(value, str) else None
    if not 0 <= number < math.inf:
        return -1
    return int(number) if number.is_integer() else None


def _split_into_sites(column: Array, adata: AnnData, place: str) -> Array:
    """Return a column for each site if a cell's states are one text, such as "1|0|?" or "10?"."""
    texts = pd.Series([value.decode() if isinstance(value, bytes) else value for value in column], dtype="string")
    texts = texts.str.strip()
    # A cell may have one sign for all its sites. "-12" could be three of them.
    is_read = np.array([_state(text) != -1 or (text[1:].isdigit() and text != "-1") for text in texts.fillna("")])
    known = texts[is_read]
    separator = next((sign for sign in "|,;\t " if known.str.contains(sign, regex=False).any()), None)
    if separator is not None:
        rows = [text.split(separator) for text in known]
    elif all(re.fullmatch(r"[\d?*-]+", text) for text in known) and known.str.contains(r"^0.|.[?*-]|[?*-].").any():
        # No single number starts with a zero or holds these signs.
        rows = [list(text) for text in known]
    else:
        return column[:, None]
    sites = np.full((len(column), len(rows[0])), None, object)
    is_ragged = np.zeros(len(column), bool)
    is_ragged[is_read] = [len(row) != sites.shape[1] for row in rows]
    refuse_cells(is_ragged, adata, f"{place} starts with {sites.shape[1]} sites, but has another number")
    sites[is_read] = rows
    return sites
