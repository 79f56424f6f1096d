"""Reads the features that cells are compared by."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError, check_choice, check_integer
from lrot_sc.prepare._expression import Projection, principal_components, read_expression
from lrot_sc.prepare._fields import compact, field, numbers, require_finite

FeatureSpec: TypeAlias = str | Mapping[str, str] | None


@dataclass(frozen=True)
class Features:
    """A row for every cell of the AnnData. Rows of cells that are left out mean nothing."""

    values: Array
    spec: dict[str, str]  # where they came from, with no default left open
    projection: Projection | None  # None if they were taken as they are


def locate(adata: AnnData, spec: FeatureSpec) -> dict[str, str]:
    """Resolve a key, or the default, to ``{"attr": ..., "key": ...}``."""
    if spec is None:
        spec = {"attr": "obsm", "key": "X_pca"} if "X_pca" in adata.obsm else "X"
    if isinstance(spec, Mapping):
        check_choice("attr", spec.get("attr"), ["X", "layers", "obsm"])
        if set(spec) - {"attr", "key"} or (spec["attr"] != "X" and "key" not in spec):
            raise ValueError(f"Features are named as {{'attr': 'obsm', 'key': 'X_pca'}}, not as {dict(spec)!r}.")
        return {"attr": "X"} if spec["attr"] == "X" else dict(spec)
    if not isinstance(spec, str):
        raise TypeError(f"Features are named by a key, not given as a {type(spec).__name__}. Put them in `adata.obsm`.")
    if spec == "X":
        return {"attr": "X"}
    homes = [attr for attr in ("obsm", "layers") if spec in getattr(adata, attr)]
    if not homes:
        keys = [key for key in (*adata.obsm, *adata.layers, "X") if key is not None]
        raise MissingKeyError(spec, "`adata.obsm` or `adata.layers`", keys)
    if len(homes) > 1:
        raise ValueError(
            f"{spec!r} is in `obsm` and in `layers`. Say which, as in {{'attr': 'obsm', 'key': {spec!r}}}."
        )
    return {"attr": homes[0], "key": spec}


def read_features(
    adata: AnnData, spec: FeatureSpec, used: Array, n_comps: int, held_out: Array | None = None
) -> Features:
    """Return an embedding as it is, or the principal components of an expression matrix over the `used` cells."""
    n_comps, where = check_integer("n_comps", n_comps, at_least=1), locate(adata, spec)
    if where["attr"] == "obsm":
        if held_out is not None:
            raise ValueError(f"Genes cannot be held out of `obsm[{where['key']!r}]`. Pass joint_attr='X', or a layer.")
        return Features(read_embedding(adata, where["key"], used), where, None)
    matrix = read_expression(adata, where.get("key"), used)
    flagged = adata.var.get("highly_variable")
    chosen = None if flagged is None else flagged.astype(str).isin(["True", "1", "1.0"]).to_numpy()
    genes = adata.var_names.to_numpy(dtype=object)
    if held_out is not None:
        kept = np.setdiff1d(np.arange(adata.n_vars), held_out)
        if not len(kept):
            raise ValueError("All genes are held out.")
        matrix, genes, chosen = matrix[:, kept], genes[kept], None if chosen is None else chosen[kept]
    components, projection = principal_components(matrix if used.all() else matrix[used], genes, chosen, n_comps)
    values = np.zeros((adata.n_obs, components.shape[1]), np.float32)
    values[used] = components
    return Features(values, where, projection)


def read_embedding(adata: AnnData, key: str, used: Array) -> Array:
    """Return ``adata.obsm[key]`` as a checked matrix."""
    place = f"`adata.obsm[{key!r}]`"
    values = numbers(field(adata, "obsm", key), place)
    if values.ndim > 2 or not values.size:
        raise ValueError(f"{place} must be a matrix with at least one column, but has shape {values.shape}.")
    require_finite(values, adata, used, place)
    return compact(values.reshape(adata.n_obs, -1))
