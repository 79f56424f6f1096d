"""Reads the features that cells are compared by."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array, compact
from lrot_sc._core.checks import MissingKeyError, check_choice, check_integer
from lrot_sc._core.lazy import LazyMatrix, is_lazy
from lrot_sc._core.memory import budget
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.warnings import warn
from lrot_sc.prepare._comparable import SEPARATE_FITS, are_separate_pcas, have_opposite_loadings, warn_of_mixed_scales
from lrot_sc.prepare._expression import FITTED_CELLS, open_expression, rows_of
from lrot_sc.prepare._fields import field, in_memory, numbers, require_finite
from lrot_sc.prepare._lazy import require_finite_blocks
from lrot_sc.prepare._pca import Projection, principal_components, projected
from lrot_sc.storage._groups import Groups

FeatureSpec: TypeAlias = str | Mapping[str, str] | None


@dataclass(frozen=True)
class Location:
    """Where features are in an AnnData."""

    attr: str  # "X", "layers" or "obsm"
    key: str = ""

    @property
    def layer(self) -> str | None:
        """The key, if it is a layer's."""
        return self.key if self.attr == "layers" else None

    def as_argument(self) -> dict[str, str]:
        """Return it as users write it, and as the record stores it."""
        return {"attr": self.attr} if self.attr == "X" else {"attr": self.attr, "key": self.key}


@dataclass(frozen=True)
class Features:
    """A row for every cell of the AnnData. Rows of cells that are left out mean nothing."""

    values: Any  # an array, or a `LazyMatrix`
    location: Location
    projection: Projection | None  # None if they were taken as they are


def locate(adata: AnnData, spec: FeatureSpec) -> Location:
    """Resolve a key, or the default."""
    if spec is None:
        spec = {"attr": "obsm", "key": "X_pca"} if "X_pca" in adata.obsm else "X"
    if isinstance(spec, Mapping):
        check_choice("attr", spec.get("attr"), ["X", "layers", "obsm"])
        if set(spec) - {"attr", "key"} or (spec["attr"] != "X" and "key" not in spec):
            raise ValueError(f"Features are named as {{'attr': 'obsm', 'key': 'X_pca'}}, not as {dict(spec)!r}.")
        return Location(**spec)
    if not isinstance(spec, str):
        raise TypeError(f"Features are named by a key, not given as a {type(spec).__name__}. Put them in `adata.obsm`.")
    if spec == "X":
        return Location("X")
    homes = [attr for attr in ("obsm", "layers") if spec in getattr(adata, attr)]
    if not homes:
        keys = [key for key in (*adata.obsm, *adata.layers, "X") if key is not None]
        raise MissingKeyError(spec, "`adata.obsm` or `adata.layers`", keys)
    if len(homes) > 1:
        raise ValueError(
            f"{spec!r} is in `obsm` and in `layers`. Say which, as in {{'attr': 'obsm', 'key': {spec!r}}}."
        )
    return Location(homes[0], spec)


def read_features(
    adata: AnnData,
    spec: FeatureSpec,
    used: Array,
    n_comps: int,
    held_out: Array | None = None,
    *,
    lazy: bool = False,
    scale: bool = False,
    by_group: tuple[Groups, Array] | None = None,
) -> Features:
    """Return an embedding as it is, or the principal components of an expression matrix over the `used` cells.

    With `lazy`, an embedding that is a Dask array stays one, and so do components that are too large for memory.
    With `scale`, each gene gets a variance of about 1 first.
    """
    n_comps = check_integer("n_comps", n_comps, at_least=1)
    where = locate(adata, spec)
    if where.attr == "obsm":
        if held_out is not None:
            raise ValueError(f"Genes cannot be held out of `obsm[{where.key!r}]`. Pass joint_attr='X', or a layer.")
        if not (lazy and is_lazy(given := field(adata, "obsm", where.key))):
            return Features(read_embedding(adata, where.key, used), where, None)
        require_finite_blocks(embedding := LazyMatrix.of(given), adata, used, f"`adata.obsm[{where.key!r}]`")
        return Features(embedding, where, None)
    matrix = open_expression(adata, where.layer, used)
    rows = np.flatnonzero(used)
    if by_group is not None:
        warn_of_mixed_scales(matrix, *by_group)
    counted = np.setdiff1d(np.arange(adata.n_vars), [] if held_out is None else held_out)
    if not len(counted):
        raise ValueError("All genes are held out.")
    flagged = in_memory(adata.var).get("highly_variable")
    chosen = None if flagged is None else flagged.astype(str).isin(["True", "1", "1.0"]).to_numpy()[counted]
    on_disk = isinstance(matrix, LazyMatrix)
    fitted = rows_of(matrix, rows[sampled_rows(len(rows), FITTED_CELLS)] if on_disk else rows)
    fitted = fitted if held_out is None else fitted[:, counted]
    components, projection = principal_components(fitted, np.arange(len(counted)), chosen, n_comps, scale)
    if on_disk:
        values = matrix.map(partial(projected, projection, counted), width=components.shape[1])
        values = values if lazy and 4 * np.prod(values.shape) > budget() else np.asarray(values)
    else:
        values = np.zeros((adata.n_obs, components.shape[1]), np.float32)
        values[used] = components
    return Features(
        values, where, replace(projection, genes=adata.var_names.to_numpy(object)[counted[projection.genes]])
    )


def read_comparable_features(
    adata: AnnData, spec: FeatureSpec, groups: Groups, codes: Array, n_comps: int, held_out: Array | None, *, lazy: bool
) -> Features:
    """Return `read_features` for the cells that have a group, and warn if the groups cannot be compared by them."""
    used = codes >= 0
    features = read_features(adata, spec, used, n_comps, held_out, lazy=lazy, by_group=(groups, codes))
    if features.projection is not None:
        return features
    if are_separate_pcas(features.values, codes) or have_opposite_loadings(adata, features.values, codes):
        complaint = f"`adata.obsm[{features.location.key!r}]` {SEPARATE_FITS}"
        if spec is None and adata.X is not None and adata.n_vars:
            warn(f"{complaint} A joint PCA of `adata.X` is used instead. To insist, name it in `joint_attr`.")
            return read_comparable_features(adata, "X", groups, codes, n_comps, held_out, lazy=lazy)
        warn(f"{complaint} Compute one PCA of all the cells together, or pass joint_attr='X'.")
    return features


def read_embedding(adata: AnnData, key: str, used: Array) -> Array:
    """Return ``adata.obsm[key]`` as a checked matrix."""
    place = f"`adata.obsm[{key!r}]`"
    values = numbers(field(adata, "obsm", key), place)
    if values.ndim > 2 or not values.size:
        raise ValueError(f"{place} must be a matrix with at least one column, but has shape {values.shape}.")
    require_finite(values, adata, used, place)
    return compact(values.reshape(adata.n_obs, -1))
