"""The labels and the embedding in which a report shows a user's cells, and its scatter plots."""

import re
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from matplotlib.colors import to_rgba_array

from lrot_sc._utils.arrays import Array
from lrot_sc.io.fields import field
from lrot_sc.pl._style import MAX_LEGEND_LABELS, default_palette, label_legend, plain, read_basis

# What columns of cell types are usually called, the likeliest first.
_LABEL_NAMES = ("cell.?type", "annotation", "label", "type", "class", "layer", "region|domain", "cell.?line")
_CLUSTER_NAMES = ("cluster", "leiden", "louvain")
_EMBEDDINGS = ("X_umap", "X_tsne", "X_draw_graph_fa", "X_phate")


@dataclass(frozen=True)
class View:
    """Either may be None, if the AnnData has nothing of the kind."""

    labels: str | None  # a column of `obs`
    basis: str | None  # a key of `obsm`

    @classmethod
    def of(cls, adata: AnnData, labels: str | None, basis: str | None, group_key: str) -> Self:
        """Check what the user named, and look for the usual names where nothing was."""
        if labels is not None:
            field(adata, "obs", labels)
        if basis is not None:
            read_basis(adata, basis)
        names = _LABEL_NAMES + _CLUSTER_NAMES
        columns = (key for name in names for key in adata.obs if re.search(name, str(key), re.IGNORECASE))
        candidates = (key for key in columns if key != group_key and _holds_few_labels(field(adata, "obs", key)))
        planes = [key for key in adata.obsm if key.startswith("X_") and adata.obsm[key].shape[1:] == (2,)]
        embeddings = [key for key in (*_EMBEDDINGS, *planes, "X_pca") if key in adata.obsm]
        usable = (
            key for key in embeddings if adata.obsm[key].shape[1] > 1 and np.isfinite(read_basis(adata, key)).all()
        )
        return cls(labels or next(candidates, None), basis or next(usable, None))


def _holds_few_labels(column: pd.Series) -> bool:
    return not pd.api.types.is_numeric_dtype(column) and 1 < column.nunique() <= MAX_LEGEND_LABELS


def scatter_labels(ax: Any, points: Array, codes: Array, names: list[Any], title: object) -> None:
    """Draw points in the colours of their labels, in a random order."""
    colors = to_rgba_array(default_palette(len(names)))
    order = np.random.default_rng(0).permutation(len(points))
    ax.scatter(*points[order].T, c=colors[codes[order]], s=dot_size(len(points)), linewidths=0)
    label_legend(ax, names, colors)
    finish_panel(ax, title)


def dot_size(n_points: int) -> float:
    """Return the area of a dot, in points."""
    return float(np.clip(30_000 / n_points, 1, 30))


def finish_panel(ax: Any, title: object) -> None:
    """Give a scatter plot its title, and equal axes without ticks."""
    ax.set(xticks=[], yticks=[])
    ax.set_title(plain(title), fontsize="medium")
    ax.set_aspect("equal", adjustable="datalim")
    ax.spines[:].set_color("0.85")
