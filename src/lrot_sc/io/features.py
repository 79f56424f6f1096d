"""The features that cells are compared by: an embedding, or principal components that new cells can get too."""

import json
import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array, compact, sampled_rows, shares
from lrot_sc._utils.lazy import LazyMatrix, is_lazy
from lrot_sc._utils.memory import budget
from lrot_sc._utils.sizes import PAIRED_CELLS
from lrot_sc._utils.validation import MissingKeyError, check_choice, check_integer, warn
from lrot_sc.io.components import LoggedCells, principal_components
from lrot_sc.io.expression import Expression, is_flagged, open_expression, rows_of, warn_of_unmeasured
from lrot_sc.io.fields import field, numbers, require_finite, require_finite_blocks
from lrot_sc.io.genes import find_genes
from lrot_sc.io.values import LogScale, Reading, is_whole, median_depth

FeatureSpec: TypeAlias = str | Mapping[str, str] | None


@dataclass(frozen=True)
class SolvedScale:
    """The log scale of the solved cells, by the names of its genes."""

    reading: Reading
    genes: pd.Index  # that a cell's depth was counted over
    shares: Array  # of each of them in the depth
    total: float  # over these genes
    is_common: bool  # whether every cell has that total, or it is only their median

    @classmethod
    def of(cls, adata: AnnData, expression: Expression, scale: LogScale) -> Self:
        """Describe a scale that was fitted to the cells of `expression`."""
        reading = scale.reading
        counted = np.arange(adata.n_vars) if scale.counted is None else scale.counted
        genes = adata.var_names[counted]
        if not reading.has_amounts:
            return cls(reading, genes[:0], np.zeros(0), 0.0, False)
        rows = np.flatnonzero(expression.samples >= 0)
        cells = rows_of(expression.matrix, rows[sampled_rows(len(rows), PAIRED_CELLS)])
        sums = np.ravel(reading.amounts(cells).sum(0))[counted]
        common = scale.total or reading.total
        # Scaling takes a natural logarithm anew, whatever the base of the values was.
        reading = replace(reading, base=math.e) if scale.total and reading.base else reading
        return cls(reading, genes, shares(sums, 0), common or median_depth(scale.reading, [cells], None), bool(common))

    def for_cells(self, new: AnnData, expression: Expression, layer: str | None) -> LogScale:
        """Return the way onto this scale for new cells, which may have other genes, depths and kinds of value."""
        ours, theirs = self.reading, expression.reading
        cells = expression.sample(sampled_rows(new.n_obs, PAIRED_CELLS))
        if ours.kind == "other" and (theirs.kind == "other" or not is_whole(cells)):
            return LogScale(Reading("other"))
        if self.total and theirs.kind != "other":
            places, columns = _matching_genes(self.genes, new, layer, "solved genes")
            # Genes that the new cells lack would have taken their share of the total.
            total = self.total * float(self.shares[places].sum())
            if self.is_common:
                return LogScale(theirs, total, columns, ours.base or math.e)
            if (
                theirs.kind == ours.kind
                and abs(math.log(total / (median_depth(theirs, [cells], columns) or total))) > 1
            ):
                warn("The new cells seem to be normalised to another total than the solved ones. Treat both alike.")
        if theirs.kind != ours.kind:
            shown = "raw counts" if theirs.kind == "counts" else f"{theirs.kind} values"
            raise ValueError(
                f"The new cells have {shown}, but the solved ones did not. Normalise them in the same way."
            )
        return LogScale(theirs)


@dataclass(frozen=True)
class Projection:
    """The way from expression to features, kept so that new cells can take it too."""

    scale: SolvedScale
    genes: pd.Index
    mean: Array
    loadings: Array  # genes x components

    def __call__(self, new: AnnData, expression: Expression, layer: str | None, rows: Array) -> Array:
        """Return the features of some new cells. A gene that they lack is taken at its mean."""
        places, columns = _matching_genes(self.genes, new, layer, "genes of the PCA")
        values = expression.logged(rows, self.scale.for_cells(new, expression, layer))
        loadings = self.loadings[places]
        return np.asarray(values[:, columns] @ loadings - self.mean[places] @ loadings, np.float32)

    def to_arrays(self) -> dict[str, Array]:
        """Return it as the record stores it."""
        scale = self.scale
        about = {"reading": asdict(scale.reading), "total": scale.total, "is_common": scale.is_common}
        return {
            "pca_genes": self.genes.to_numpy(object),
            "pca_mean": self.mean,
            "pca_loadings": self.loadings,
            "scale": np.array([json.dumps(about)], object),
        } | ({"scale_genes": scale.genes.to_numpy(object), "scale_shares": scale.shares} if scale.total else {})

    @classmethod
    def from_arrays(cls, arrays: dict[str, Array], all_genes: pd.Index) -> Self:
        """Invert `to_arrays`. A scale that names no genes is that of `all_genes`."""
        about = json.loads(str(arrays["scale"][0]))
        reading, total, is_common = Reading(**about["reading"]), about["total"], about["is_common"]
        genes = pd.Index(arrays.get("scale_genes", all_genes)).astype(str)
        scale = SolvedScale(
            reading, genes, arrays.get("scale_shares", shares(np.ones(len(genes)), 0)), total, is_common
        )
        return cls(scale, pd.Index(arrays["pca_genes"]).astype(str), arrays["pca_mean"], arrays["pca_loadings"])


def _matching_genes(genes: pd.Index, new: AnnData, layer: str | None, what: str) -> tuple[Array, Array]:
    """Return the places among `genes` of those that the new cells have, and their columns there."""
    if new.var_names.equals(genes):
        return np.arange(len(genes)), np.arange(len(genes))
    if not genes.is_unique:
        raise ValueError("The solved genes have duplicate names. Call `adata.var_names_make_unique()` and solve again.")
    found, columns = find_genes(new, genes, what, layer)
    return genes.get_indexer(found), columns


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
    is_on_disk = isinstance(expression.matrix, LazyMatrix)
    fitted = (
        LoggedCells.of(expression.sample(rows), log_scale)
        if is_on_disk
        else LoggedCells.of(expression.matrix, log_scale, rows)
    )
    if not np.any(fitted.moments):
        raise ValueError(f"`adata.{where.attr}` holds only zeros for these cells, so there is nothing to compare.")
    allowed = visible & ~expression.lacking(rows)
    scores, axes = principal_components(fitted, allowed, is_flagged(adata, "highly_variable"), n_comps, scale)
    if is_on_disk:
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
