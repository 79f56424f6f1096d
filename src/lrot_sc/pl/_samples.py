"""Samples before and after integration, and the effects of treatments."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrot_sc.pl._style import (
    MOST_NAMES,
    axes,
    default_palette,
    heat_map,
    label_legend,
    leading_components,
    name_points,
    name_ticks,
    open_frame,
    panels,
    plot,
    results_of,
    scatter,
    tick_names,
)
from lrot_sc.samples.integration import before_and_after
from lrot_sc.samples.integration_problem import IntegrationProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_INTEGRATION_CELLS = 20_000
_MAX_NAMED_POINTS = 30
# The optimal order of a dendrogram's leaves takes cubic time, so it is only sought for up to this many.
_MAX_ORDERED_LEAVES = 500
# The columns of a table of responses that are drawn, and their axis labels.
_TITLES = {"response": "response (distance in feature space)", "log2_abundance": "log2 fold change in abundance"}


@plot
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
    results = results_of(problem)
    rows, *both = before_and_after(results, _MAX_INTEGRATION_CELLS)
    order = np.random.default_rng(0).permutation(len(rows))
    keys = [results.arguments.keys[0], *([] if color is None else [color])]
    found = panels(ax, 2 * len(keys), (4.6, 3.8), columns=2)
    for place, panel in enumerate(found):
        key, is_after = keys[place // 2], place % 2
        points = leading_components(both[is_after])[order]
        scatter(panel, points, problem.adata, key, rows[order], basis="pca", legend=bool(is_after))
        panel.set_title(f"{('before', 'after')[is_after]} integration", fontsize="medium")
    return found


@plot
def composition(table: pd.DataFrame, *, cmap: str = "viridis", ax: Axes | None = None) -> Axes:
    """Draw a table of shares as a heat map. Columns with similar profiles are placed side by side.

    Parameters
    ----------
    table
        Samples by states or domains, from ``composition``; or niches by types, from
        :meth:`lrot_sc.GraphPartitionProblem.cell_types`.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.composition(ip.composition())
    """
    from scipy.cluster.hierarchy import leaves_list, linkage

    if not isinstance(table, pd.DataFrame) or not np.allclose(table.sum(axis=1, numeric_only=True), 1):
        raise TypeError("`table` must be what `composition` or `cell_types` returns.")
    values = table.to_numpy()
    order = leaves_list(linkage((values / values.sum(0).clip(min=1e-30)).T, "average")) if values.shape[1] > 1 else [0]
    names = tick_names(table.columns[order])
    longest = max(map(len, names))
    width = max(8, 3 + 0.17 * min(len(names), MOST_NAMES))
    ax = axes(ax, (width, 1.8 + 0.08 * longest + 0.22 * min(len(table), MOST_NAMES)))
    drawn = heat_map(ax, values[:, order], cmap=cmap, vmin=0, aspect="auto")
    name_ticks(ax.yaxis, tick_names(table.index), tuple(filter(None, table.index.names)))
    name_ticks(ax.xaxis, names, table.columns.name, rotation=90 if longest > 2 or len(names) > 30 else 0)
    ax.figure.colorbar(drawn, ax=ax, label="share of cells\n(rows sum to 1)")
    return ax


@plot
def distance_map(table: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Draw samples or conditions as points, by classical multidimensional scaling (MDS) of their distances.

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
    names = tick_names(table.index)
    shown = variances[:-3:-1] / (variances.sum() or 1)
    ax.set(xlabel=f"MDS 1 ({shown[0]:.0%} of variance)", ylabel=f"MDS 2 ({shown[1]:.0%} of variance)")
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.15)
    order = np.argsort(-np.square(points).sum(1))
    name_points(ax, points[order], [names[row] for row in order], _MAX_NAMED_POINTS)
    open_frame(ax)
    return ax


@plot
def responses(table: pd.DataFrame, *, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw each cell type's response and change in abundance, with their intervals.

    Parameters
    ----------
    table
        The result of :meth:`lrot_sc.PerturbationProblem.responses`.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.responses(pp.responses("stim", "cell_type"))
    """
    if not isinstance(table, pd.DataFrame) or not set(_TITLES) <= set(table):
        raise TypeError("`table` must be what `PerturbationProblem.responses` returns.")
    table = table.sort_values("response")
    places = np.arange(len(table))
    both = panels(ax, 2, (4.2, 1.2 + 0.28 * len(table)))
    for panel, (name, title) in zip(both, _TITLES.items(), strict=True):
        panel.axvline(0, color="0.7", linewidth=1)
        panel.hlines(places, table[f"{name}_low"], table[f"{name}_high"], color="0.25")
        panel.plot(table[name], places, "o", markersize=None if len(table) <= MOST_NAMES else 2)
        name_ticks(panel.yaxis, tick_names(table.index))
        panel.set(xlabel=title, ylim=(-0.6, len(table) - 0.4))
        open_frame(panel)
    both[1].tick_params(labelleft=False)
    both[1].set_ylabel("")
    return both


@plot
def distances(table: pd.DataFrame, *, cmap: str = "viridis", ax: Axes | None = None) -> Axes:
    """Draw the distances between conditions as a heat map, with similar conditions side by side.

    Parameters
    ----------
    table
        The result of :meth:`lrot_sc.PerturbationProblem.distances`.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.distances(pp.distances())
    """
    from scipy.cluster.hierarchy import leaves_list, linkage

    if not isinstance(table, pd.DataFrame) or not table.index.equals(table.columns):
        raise TypeError("`table` must be what `PerturbationProblem.distances` returns.")
    values = table.to_numpy()
    between = values[np.triu_indices(len(values), 1)]
    is_small = len(values) <= _MAX_ORDERED_LEAVES
    order = leaves_list(linkage(between, "average", optimal_ordering=is_small)) if between.size else [0]
    names = tick_names(table.index[order])
    side = 3 + 0.07 * max(map(len, names)) + 0.17 * min(len(values), MOST_NAMES)
    ax = axes(ax, (side + 1, side))
    drawn = heat_map(ax, values[np.ix_(order, order)], cmap=cmap, vmin=0)
    name_ticks(ax.xaxis, names, rotation=90 if max(map(len, names)) > 2 else 0)
    name_ticks(ax.yaxis, names)
    ax.figure.colorbar(drawn, ax=ax, label="distance in feature space", shrink=0.7)
    return ax


@plot
def volcano(
    table: pd.DataFrame, *, q_value: float = 0.05, n_names: int = 8, ax: Sequence[Axes] | None = None
) -> list[Axes]:
    """Draw each gene's effect against its p-value, with a panel for each group.

    Parameters
    ----------
    table
        The result of :meth:`lrot_sc.PerturbationProblem.differential_genes`.
    q_value
        Genes below this false discovery rate are red if they rise, and blue if they fall.
    n_names
        Up to this many of them are named in each panel, as far as there is room.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.volcano(pp.differential_genes("stim", "cell_type"))
    """
    if not isinstance(table, pd.DataFrame) or not {"gene", "group", "effect", "p_value", "q_value"} <= set(table):
        raise TypeError("`table` must be what `PerturbationProblem.differential_genes` returns.")
    groups = list(table.groupby("group", observed=True, sort=False))
    found = panels(ax, len(groups), (4.2, 3.8), columns=4)
    for panel, (name, genes) in zip(found, groups, strict=True):
        genes = genes.dropna().sort_values("p_value")
        points = np.c_[genes["effect"], -np.log10(genes["p_value"].clip(lower=1e-300))]
        is_called = (genes["q_value"] < q_value).to_numpy()
        colors = np.where(is_called, np.where(points[:, 0] > 0, "tab:red", "tab:blue"), "0.75")
        panel.scatter(points[:, 0], points[:, 1], c=colors, s=9, linewidths=0, rasterized=True)
        panel.margins(0.15, 0.08)
        name_points(panel, points, tick_names(genes["gene"][is_called]), n_names)
        panel.set(xlabel="effect (change in log expression)", ylabel="\u2212log10 p-value")
        n_up, n_down = (np.count_nonzero(colors == color) for color in ("tab:red", "tab:blue"))
        counts = f"{n_up:,} up, {n_down:,} down at q < {q_value:g}"
        panel.set_title(f"{tick_names([name])[0]}\n{counts}", fontsize="medium")
        open_frame(panel)
    return found


@plot
def dose_responses(table: pd.DataFrame, *, ax: Sequence[Axes] | None = None) -> list[Axes]:
    """Draw each group's response and change in abundance over the doses, with their intervals.

    Parameters
    ----------
    table
        The result of :meth:`lrot_sc.PerturbationProblem.dose_responses`.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.dose_responses(doses.dose_responses("stim"))
    """
    if not isinstance(table, pd.DataFrame) or not {"dose", "group", *_TITLES} <= set(table):
        raise TypeError("`table` must be what `PerturbationProblem.dose_responses` returns.")
    names, groups = zip(*table.groupby("group", observed=True, sort=False), strict=True)
    colors = default_palette(len(groups))
    both = panels(ax, 2, (4.6, 3.4))
    for panel, (name, title) in zip(both, _TITLES.items(), strict=True):
        panel.axhline(0, color="0.7", linewidth=1)
        for curve, color in zip(groups, colors, strict=True):
            panel.plot(curve["dose"], curve[name], "o-", color=color, markersize=4)
            panel.fill_between(
                curve["dose"], curve[f"{name}_low"], curve[f"{name}_high"], color=color, alpha=0.15, lw=0
            )
        panel.set(xlabel="dose", ylabel=title, xscale="log" if table["dose"].min() > 0 else "linear")
        open_frame(panel)
    label_legend(both[1], names, colors, "group")
    return both
