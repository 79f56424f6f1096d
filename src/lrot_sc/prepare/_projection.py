"""Takes new cells the way that the solved ones took: onto their log scale, and onto their principal axes."""

import json
import math
from dataclasses import asdict, dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array, shares
from lrot_sc._core.random import sampled_rows
from lrot_sc._core.sizes import PAIRED_CELLS
from lrot_sc._core.warnings import warn
from lrot_sc.prepare._expression import Expression, rows_of
from lrot_sc.prepare._genes import find_genes
from lrot_sc.prepare._values import LogScale, Reading, is_whole, median_depth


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
        return cls(reading, genes, shares(sums, 0), common or median_depth(scale.reading, cells, None), bool(common))

    def for_cells(self, new: AnnData, expression: Expression, layer: str | None) -> LogScale:
        """Return the way onto this scale for new cells, which may have other genes, depths and kinds of value."""
        ours, theirs = self.reading, expression.reading
        cells = expression.sample(sampled_rows(new.n_obs, PAIRED_CELLS))
        if ours.kind == "other" and (theirs.kind == "other" or not is_whole(cells)):
            return LogScale(Reading("other"))
        if self.total and theirs.kind != "other":
            places, columns = matching_genes(self.genes, new, layer, "solved genes")
            # Genes that the new cells lack would have taken their share of the total.
            total = self.total * float(self.shares[places].sum())
            if self.is_common:
                return LogScale(theirs, total, columns, ours.base or math.e)
            if theirs.kind == ours.kind and abs(math.log(total / (median_depth(theirs, cells, columns) or total))) > 1:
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
        places, columns = matching_genes(self.genes, new, layer, "genes of the PCA")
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
        """Invert `to_arrays`. Formats 1 and 2 kept only the total, which was that of `all_genes`."""
        if "scale" in arrays:
            about = json.loads(str(arrays["scale"][0]))
            reading, total, is_common = Reading(**about["reading"]), about["total"], about["is_common"]
        else:
            total = float(arrays["pca_target_sum"][0])
            reading, is_common = Reading("counts" if total else "other"), True
        genes = pd.Index(arrays.get("scale_genes", all_genes)).astype(str)
        scale = SolvedScale(
            reading, genes, arrays.get("scale_shares", shares(np.ones(len(genes)), 0)), total, is_common
        )
        return cls(scale, pd.Index(arrays["pca_genes"]).astype(str), arrays["pca_mean"], arrays["pca_loadings"])


def matching_genes(genes: pd.Index, new: AnnData, layer: str | None, what: str) -> tuple[Array, Array]:
    """Return the places among `genes` of those that the new cells have, and their columns there."""
    if new.var_names.equals(genes):
        return np.arange(len(genes)), np.arange(len(genes))
    if not genes.is_unique:
        raise ValueError("The solved genes have duplicate names. Call `adata.var_names_make_unique()` and solve again.")
    found, columns = find_genes(new, genes, what, layer)
    return genes.get_indexer(found), columns
