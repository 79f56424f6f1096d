"""Reads where the cells are."""

from collections.abc import Sequence

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.prepare._features import read_embedding
from lrot_sc.prepare._fields import field, numbers, require_finite


def read_coordinates(adata: AnnData, key: str | Sequence[str], used: Array) -> Array:
    """Return 2-D or 3-D coordinates in float64, from a key of `obsm` or from columns of `obs`."""
    if isinstance(key, str):
        if key not in adata.obsm and any(str(name).startswith(key) for name in adata.obs):
            columns = [name for name in adata.obs if str(name).startswith(key)]
            raise KeyError(f"{key!r} is not in `adata.obsm`. For columns of `adata.obs`, pass spatial_key={columns}.")
        points = read_embedding(adata, key, used)
    else:
        parts = [numbers(field(adata, "obs", name), f"`adata.obs[{name!r}]`") for name in key]
        for name, part in zip(key, parts, strict=True):
            require_finite(part, adata, used, f"`adata.obs[{name!r}]`")
        points = np.column_stack(parts or [np.empty((adata.n_obs, 0))])
    if points.shape[1] not in (2, 3):
        raise ValueError(f"Coordinates must have 2 or 3 columns, but {key!r} has {points.shape[1]}.")
    return points.astype(np.float64)
