"""Reads the features that cells are compared by."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from anndata import AnnData

from lrot_sc._core.arrays import Array, compact
from lrot_sc._core.checks import MissingKeyError, check_choice, check_integer
from lrot_sc._core.lazy import LazyMatrix, is_lazy
from lrot_sc._core.memory import budget
from lrot_sc.prepare._expression import is_flagged, open_expression, warn_of_unmeasured
from lrot_sc.prepare._fields import field, numbers, require_finite
from lrot_sc.prepare._lazy import require_finite_blocks
from lrot_sc.prepare._pca import principal_components
from lrot_sc.prepare._projection import Projection, SolvedScale
from lrot_sc.prepare._values import in_best_form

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

    @property
    def kind(self) -> str | None:
        """What the expression was read as; None for an embedding."""
        return None if self.projection is None else self.projection.scale.reading.kind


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
    samples: Array,
    n_comps: int,
    held_out: Array | None = None,
    *,
    stated: str | None = None,
    lazy: bool = False,
    scale: bool = False,
) -> Features:
    """Return an embedding as it is, or the principal components of an expression matrix.

    `samples` numbers each cell's group or batch, and is -1 for a cell that is left out. With `lazy`, an embedding that
    is a Dask array stays one, and so do components that are too large for memory. With `scale`, each gene gets a
    variance of about 1 first.
    """
    n_comps = check_integer("n_comps", n_comps, at_least=1)
    where = locate(adata, spec)
    used = samples >= 0
    if where.attr == "obsm":
        if held_out is not None:
            raise ValueError(f"Genes cannot be held out of `obsm[{where.key!r}]`. Pass joint_attr='X', or a layer.")
        if not (lazy and is_lazy(given := field(adata, "obsm", where.key))):
            return Features(read_embedding(adata, where.key, used), where, None)
        require_finite_blocks(embedding := LazyMatrix.of(given), adata, used, f"`adata.obsm[{where.key!r}]`")
        return Features(embedding, where, None)

    expression = open_expression(adata, where.layer, samples, stated)
    visible = ~np.isin(np.arange(adata.n_vars), [] if held_out is None else held_out)
    if not visible.any():
        raise ValueError("All genes are held out.")
    rows = np.flatnonzero(used)
    log_scale = expression.log_scale(rows, visible)
    warn_of_unmeasured(adata, expression.unmeasured)
    fitted = in_best_form(log_scale(expression.sample(rows)))
    allowed = visible & ~expression.lacking(rows)
    scores, axes = principal_components(fitted, allowed, is_flagged(adata, "highly_variable"), n_comps, scale)
    if isinstance(expression.matrix, LazyMatrix):
        values: Any = expression.matrix.map(log_scale, width=adata.n_vars).map(axes, width=scores.shape[1])
        values = values if lazy and 4 * np.prod(values.shape) > budget() else np.asarray(values)
    else:
        values = np.zeros((adata.n_obs, scores.shape[1]), np.float32)
        values[used] = scores
    solved_scale = SolvedScale.of(adata, expression, log_scale)
    return Features(values, where, Projection(solved_scale, adata.var_names[axes.columns], axes.mean, axes.loadings))


def read_embedding(adata: AnnData, key: str, used: Array) -> Array:
    """Return ``adata.obsm[key]`` as a checked matrix."""
    place = f"`adata.obsm[{key!r}]`"
    values = numbers(field(adata, "obsm", key), place)
    if values.ndim > 2 or not values.size:
        raise ValueError(f"{place} must be a matrix with at least one column, but has shape {values.shape}.")
    require_finite(values, adata, used, place)
    return compact(values.reshape(adata.n_obs, -1))
