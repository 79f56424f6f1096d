"""Samples: their cells before and after integration, their compositions, and a map of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.arrays import Array
from lrot_sc._core.docstrings import documented
from lrot_sc.analysis._samples import before_and_after
from lrot_sc.pl._scatter import scatter
from lrot_sc.pl._style import MOST_NAMES, axes, heat_map, name_points, name_ticks, open_frame, panels, plain, tick_names
from lrot_sc.problems import IntegrationProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented(PLOT)
def integration(
    problem: IntegrationProblem, color: str | None = None, *, ax: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw up to 20,000 cells before and after integration, on the first two principal components of each.

    Two components hide much. For a closer look, run scanpy's UMAP on :meth:`~lrot_sc.IntegrationProblem.embed`.

    Parameters
    ----------
    color
        A column of ``obs``, such as the cell type, for a second row of panels. The first shows the batch.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.integration(ip, "cell_type")
    """
    results = problem._results()  # noqa: SLF001
    rows, *both = before_and_after(results, 20_000)
    order = np.random.default_rng(0).permutation(len(rows))
    keys = [results.arguments.keys[0], *([] if color is None else [color])]
    found = panels(ax, 2 * len(keys), (4.6, 3.8), columns=2)
    for place, panel in enumerate(found):
        key, is_after = keys[place // 2], place % 2
        scatter(
            panel, leading_components(both[is_after])[order], problem.adata, key, rows[order], legend=bool(is_after)
        )
        panel.set_title(f"{('before', 'after')[is_after]}, by {plain(key)}", fontsize="medium")
    return found


@documented(PLOT)
def composition(table: pd.DataFrame, *, cmap: str = "viridis", ax: Axes | None = None) -> Axes:
    """Draw each sample's shares in the states, with states that rise and fall together side by side.

    Parameters
    ----------
    table
        The result of :meth:`lrot_sc.IntegrationProblem.composition`.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.composition(ip.composition())
    """
    from scipy.cluster.hierarchy import leaves_list, linkage

    if not isinstance(table, pd.DataFrame) or not np.allclose(table.sum(axis=1, numeric_only=True), 1):
        raise TypeError("`table` must be what `IntegrationProblem.composition` returns.")
    values = table.to_numpy()
    order = leaves_list(linkage((values / values.sum(0).clip(min=1e-30)).T, "average")) if values.shape[1] > 1 else [0]
    ax = axes(ax, (8, 1.6 + 0.22 * min(len(table), MOST_NAMES)))
    drawn = heat_map(ax, values[:, order], cmap=cmap, vmin=0, aspect="auto")
    name_ticks(ax.yaxis, _names(table.index))
    ax.set(xticks=[], xlabel=f"{values.shape[1]} states")
    ax.figure.colorbar(drawn, ax=ax, label="share of the sample")
    return ax


@documented(PLOT)
def distance_map(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw samples or conditions as points whose distances are close to those of a table, by classical scaling.

    Parameters
    ----------
    table
        The result of ``distances``. Of more than 30 points, the 30 outermost are named.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.distance_map(ip.distances())
    """
    if not isinstance(table, pd.DataFrame) or not table.index.equals(table.columns):
        raise TypeError("`table` must be what `distances` returns.")
    squares = np.square(table.to_numpy())
    variances, vectors = np.linalg.eigh(squares.mean(0) + squares.mean(1)[:, None] - squares - squares.mean())
    variances = np.r_[0, variances.clip(min=0)] / 2
    points = (np.c_[vectors[:, 0], vectors] * np.sqrt(variances))[:, :-3:-1]
    ax = axes(ax, (5.5, 4.5))
    ax.scatter(*points.T, s=30, linewidths=0)
    names = _names(table.index)
    shown = variances[:-3:-1] / (variances.sum() or 1)
    ax.set(xlabel=f"axis 1 ({shown[0]:.0%})", ylabel=f"axis 2 ({shown[1]:.0%})")
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.15)
    order = np.argsort(-np.square(points).sum(1))
    name_points(ax, points[order], [names[row] for row in order], 30)
    open_frame(ax)
    return ax


def leading_components(values: Array) -> Array:
    """Return the first two principal components. Where there is only one, the second is 0."""
    centred = np.c_[values - values.mean(0), np.zeros(len(values))]
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]


def _names(index: pd.Index) -> list[str]:
    return tick_names(" / ".join(map(str, name)) if isinstance(name, tuple) else name for name in index)
