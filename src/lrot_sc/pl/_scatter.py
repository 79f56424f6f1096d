"""Cells as points, coloured by labels or by values."""

from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.pl._style import label_colors, label_legend, plain
from lrot_sc.prepare._annotations import read_labels
from lrot_sc.prepare._fields import field, numbers


def shown_rows(rows: Array, most: int = 200_000) -> Array:
    """Return the rows in a random order, so that no group hides another, and no more than a figure can show."""
    return np.random.default_rng(0).permutation(rows)[:most]


def scatter(
    ax: Any,
    points: Array,
    adata: AnnData,
    color: str | Array,
    rows: Array,
    *,
    legend: bool = True,
    label: str = "",
    **style: Any,
) -> None:
    """Draw the cells in `rows` at `points`. `color` is a column of `obs`, or a value for every cell."""
    style = {"s": float(np.clip(25_000 / len(rows), 0.3, 25)), "linewidths": 0, "rasterized": True, **style}
    if isinstance(color, str) and not pd.api.types.is_float_dtype(field(adata, "obs", color)):
        labels = read_labels(adata, color, rows)
        colors = label_colors(adata, color, labels.categories)
        ax.scatter(*points.T, c=colors[labels.codes], **style)
        if legend:
            label_legend(ax, labels.categories, colors)
    else:
        values = numbers(field(adata, "obs", color), color) if isinstance(color, str) else color
        drawn = ax.scatter(*points.T, c=values[rows], **style)
        if legend:
            ax.figure.colorbar(drawn, ax=ax, label=plain(color if isinstance(color, str) else label), shrink=0.7)
    ax.set(xticks=[], yticks=[])
    ax.grid(False)
    if points.shape[1] == 2:
        ax.set_aspect("equal", adjustable="datalim")
        ax.spines[:].set_visible(False)


def read_basis(adata: AnnData, basis: str) -> Array:
    """Return the first two columns of ``obsm[basis]`` or of ``obsm["X_" + basis]``."""
    points = numbers(
        field(adata, "obsm", f"X_{basis}" if basis not in adata.obsm and f"X_{basis}" in adata.obsm else basis),
        "`basis`",
    )
    if points.ndim != 2 or points.shape[1] < 2:
        raise ValueError(f"`basis` must have at least two columns, but {basis!r} has shape {points.shape}.")
    return points[:, :2]
