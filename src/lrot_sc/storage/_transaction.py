"""Changes an AnnData wholly or not at all."""

import threading
from collections.abc import MutableMapping, Sequence
from typing import Any, NamedTuple

import pandas as pd
from anndata import AnnData

# Held while changes are made. A thread that holds it sees all of a commit or none.
commit_lock = threading.RLock()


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
    with commit_lock:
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
    if change.attr in ("obsm", "obsp") and not change.adata.is_view:
        # anndata rewrites all entries at each read of `adata.obsm`. In another thread that would fail on a dictionary
        # that grows, or put an old value back. So the change goes into a new dictionary.
        entries = {**mapping, change.key: change.value}
        setattr(change.adata, change.attr, {key: value for key, value in entries.items() if value is not None})
    elif change.value is not None:
        mapping[change.key] = change.value
    elif change.key in mapping:
        # An `obs` that was read lazily wraps an xarray dataset.
        columns = mapping if isinstance(mapping, MutableMapping | pd.DataFrame) else mapping.ds
        del columns[change.key]
