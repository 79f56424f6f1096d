"""Changes an AnnData wholly or not at all."""

from collections.abc import MutableMapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
from anndata import AnnData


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


def _apply(change: Change) -> None:
    mapping = getattr(change.adata, change.attr)
    if change.value is not None:
        mapping[change.key] = change.value
    elif change.key in mapping:
        # An `obs` that was read lazily wraps an xarray dataset.
        columns = mapping if isinstance(mapping, MutableMapping | pd.DataFrame) else mapping.ds
        del columns[change.key]
