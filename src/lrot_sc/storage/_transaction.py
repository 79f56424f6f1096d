"""Changes an AnnData wholly or not at all."""

from collections.abc import MutableMapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array


class Change(NamedTuple):
    """Set ``adata.<attr>[key]`` to `value`, or remove it if that is None."""

    adata: AnnData
    attr: str
    key: str
    value: Any


def check_key(name: str, key: object) -> str:
    """Return `key` if both .h5ad and .zarr can keep it."""
    if not isinstance(key, str) or key.strip(".") == "" or "/" in key or "\\" in key or key.startswith("_"):
        raise ValueError(f"`{name}` must be a text with no slash that does not start with '_', not {key!r}.")
    return key


def commit(changes: Sequence[Change]) -> None:
    """Make all the changes. If one fails or is interrupted, undo those made."""
    undo = [change._replace(value=getattr(change.adata, change.attr).get(change.key)) for change in changes]
    done = 0
    try:
        for change in changes:
            done += 1
            _apply(change)
    except BaseException:
        for change in reversed(undo[:done]):
            _apply(change)
        raise


def annotation(adata: AnnData, key: str, parts: Sequence[tuple[Array, pd.Series | pd.DataFrame]]) -> Change:
    """Return the change that puts values for some rows into `obs`, or `obsm` for a frame. Other rows get NaN."""
    check_key("key_added", key)
    first = parts[0][1]
    values = np.full((adata.n_obs, *first.shape[1:]), np.nan)
    for rows, part in parts:
        values[rows] = part.to_numpy()
    if first.ndim == 1:
        return Change(adata, "obs", key, values)
    return Change(adata, "obsm", key, pd.DataFrame(values, adata.obs_names, storable_names(first.columns)))


def storable_names(labels: Sequence[object]) -> list[str]:
    """Return distinct column names for users' labels. Files take a slash for a folder, so it gets a look-alike."""
    names: list[str] = []
    for label in labels:
        name = str(label).replace("/", "\u2215").replace("\\", "\u2216")
        name = f"({name})" if name.strip(".") == "" or name.startswith("_") else name
        while name in names:
            name += "_"
        names.append(name)
    return names


def _apply(change: Change) -> None:
    mapping = getattr(change.adata, change.attr)
    if change.value is not None:
        mapping[change.key] = change.value
    elif change.key in mapping:
        del (mapping if isinstance(mapping, MutableMapping | pd.DataFrame) else mapping.ds)[
            change.key
        ]  # a lazily read `obs` wraps an xarray dataset
