"""Cells on an embedding or in space, by their descendants, ancestors, growth or latent states."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from anndata import AnnData

from lrot_sc._utils.arrays import Array, shares
from lrot_sc._utils.validation import check_choice
from lrot_sc.io.fields import read_values
from lrot_sc.io.groups import Label
from lrot_sc.pl._style import (
    axes,
    column_legend,
    label_colors,
    name_axes,
    panels,
    plain,
    plot,
    read_basis,
    results_of,
    rows_of,
    scatter,
    shown_rows,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A colour scale ends at this quantile, so that a few extreme cells do not wash out the rest.
_COLOR_QUANTILE = 0.98
# The colours of growth run from a loss to a gain by this factor, over the typical gap between two times.
_GROWTH_RANGE = 10


@plot
def push(
    problem: Any,
    source: Label,
    target: Label,
    data: Any = None,
    *,
    subset: Any = None,
    basis: str = "umap",
    cmap: str = "viridis",
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw some cells of `source` and their descendants, with a panel for each time.

    A cell's colour is the mass that it receives, divided by the mean at its time. Cells of other times are grey.

    Parameters
    ----------
    problem
        A solved problem with groups.
    basis
        A key of ``adata.obsm``, with or without its ``"X_"``. With ``"spatial"`` in its name, a panel shows
        only the cells of its time.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.push(tp, 4, 8, "cell_type", subset="A", basis="tree")
    """
    return _draw_masses(problem, source, target, data, subset, basis, cmap, ax, forward=True)


@plot
def pull(
    problem: Any,
    source: Label,
    target: Label,
    data: Any = None,
    *,
    subset: Any = None,
    basis: str = "umap",
    cmap: str = "viridis",
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw some cells of `target` and their ancestors, with a panel for each time.

    A cell's colour is the mass that it sends to them, divided by the mean at its time. Cells of other times are grey.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.pull(tp, 4, 8, "cell_type", subset="A1", basis="tree")
    """
    return _draw_masses(problem, source, target, data, subset, basis, cmap, ax, forward=False)


@plot
def growth(
    problem: Any, *, quantity: str = "posterior", basis: str = "umap", ax: Axes | Sequence[Axes] | None = None
) -> Axes | list[Axes]:
    """Draw a column of :meth:`lrot_sc.TemporalProblem.growth`. Cells of the last time are grey.

    The colours run from a tenfold loss to a tenfold gain between two times.

    Parameters
    ----------
    problem
        A solved time course.
    quantity
        ``"posterior"``, ``"prior"``, ``"offspring"`` or ``"extinction"``.
    basis
        A key of ``adata.obsm``, with or without its ``"X_"``. With ``"spatial"`` in its name, each time has a panel.

    Returns
    -------
    The axes, or those of all panels.

    Examples
    --------
    >>> lr.pl.growth(tp, basis="tree")
    """
    from matplotlib.colors import LogNorm

    check_choice("quantity", quantity, ["posterior", "prior", "offspring", "extinction"])
    adata, groups, table = problem.adata, results_of(problem).groups, problem.growth()
    points = read_basis(adata, basis)
    rows_at = {source: rows_of(problem, source) for source, _ in problem.pairs}
    rows = np.sort(np.concatenate(list(rows_at.values())))
    values = np.zeros(adata.n_obs)
    values[rows] = table[quantity]
    style: dict[str, Any] = {"label": "probability of no descendant", "cmap": "magma_r", "vmin": 0, "vmax": 1}
    if quantity != "extinction":
        label, limit = "descendants at the next time", float(_GROWTH_RANGE)
        if quantity != "offspring":
            label = f"{quantity} growth\n({table.attrs['unit']})"
            limit **= 1 if groups.times is None else 1 / max(np.median(np.diff(groups.times)), 0.01)
        values = values.clip(1 / limit, limit)
        style = {"label": label, "cmap": "RdYlBu_r", "norm": LogNorm(1 / limit, limit)}

    if "spatial" in basis:
        found = panels(ax, len(rows_at), (3.3, 2.9))
        for panel, time, rows in zip(found, rows_at, map(shown_rows, rows_at.values()), strict=True):
            scatter(panel, points[rows], adata, values, rows, legend=panel is found[-1], **style)
            panel.set_title(plain(f"{groups.key} {time}"))
        return found
    (panel,) = panels(ax, 1, (5.5, 4.2))
    rows = shown_rows(rows)
    size = _backdrop(panel, adata, points)
    # The outline shows the cells whose colour is pale.
    style |= {"s": size, "edgecolors": "0.3", "linewidths": size / 80}
    scatter(panel, points[rows], adata, values, rows, basis=basis, **style)
    panel.set_title(plain(f"grey: cells of the last {groups.key}"), fontsize="medium")
    return panel


def _draw_masses(
    problem: Any,
    source: Label,
    target: Label,
    data: Any,
    subset: Any,
    basis: str,
    cmap: str,
    ax: Sequence[Axes] | None,
    *,
    forward: bool,
) -> list[Axes]:
    """Draw the mass that is pushed or pulled from one group to another, with a panel for each group on the way."""
    adata, results = problem.adata, results_of(problem)
    route = [results.groups.labels[group] for group in results.route(source, target)]
    points = read_basis(adata, basis)
    rows_at = {label: rows_of(problem, label) for label in route}
    if forward:
        masses = {label: problem.push(route[0], label, data, subset=subset) for label in route[1:]}
    else:
        masses = {label: problem.pull(label, route[-1], data, subset=subset) for label in route[:-1]}
    start = route[0] if forward else route[-1]
    masses[start] = read_values(adata, data, subset, rows_at[start])
    if masses[start].ndim != 1:
        raise ValueError("The plot shows one set of cells. Name its label, or a list of labels, in `subset`.")
    values = np.zeros(adata.n_obs)
    for label, rows in rows_at.items():
        values[rows] = shares(masses[label].to_numpy(), 0) * len(rows)
    key = results.groups.key
    top = max(float(np.quantile(values[values > 0], _COLOR_QUANTILE)), 1e-9) if values.any() else 1.0
    title = f"mass of {'descendants' if forward else 'ancestors'}\n(1 = mean of the {key})"
    style: dict[str, Any] = {"basis": basis, "label": title, "cmap": cmap, "vmin": 0, "vmax": top}
    found = panels(ax, len(route), (3.3, 3))
    for panel, (label, rows) in zip(found, rows_at.items(), strict=True):
        if "spatial" not in basis:
            style["s"] = _backdrop(panel, adata, points)
        rows = shown_rows(rows)
        rows = rows[np.argsort(values[rows], kind="stable")]
        scatter(panel, points[rows], adata, values, rows, legend=panel is found[-1], **style)
        panel.set_title(plain(f"{key} {label}"))
    return found


def _backdrop(ax: Axes, adata: AnnData, points: Array) -> float:
    """Draw all cells in grey, and return the size of their dots."""
    rows = shown_rows(np.arange(adata.n_obs), 50_000)
    size = float(np.clip(30_000 / len(rows), 0.6, 20))
    ax.scatter(points[rows, 0], points[rows, 1], s=size, c="0.88", linewidths=0, rasterized=True)
    return size


@plot
def latent_map(
    problem: Any,
    source: Label,
    target: Label,
    key: str,
    *,
    basis: str = "umap",
    n_states: int | None = None,
    threshold: float = 0.01,
    ax: Axes | None = None,
) -> Axes:
    """Draw source states as discs and target states as squares, at their barycentres, with arrows for the flows.

    A state has the colour of its commonest label in ``adata.obs[key]``, and an area in proportion to its size.

    Parameters
    ----------
    problem
        A solved problem with groups.
    threshold
        Leave out flows with less than this share of the mass.
    n_states
        The number of states in each group. By default as many as the features support.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.latent_map(tp, 4, 6, "cell_type", basis="tree", n_states=4)
    """
    adata = problem.adata
    points = read_basis(adata, basis)
    found = problem.latent_map(source, target, key, basis=basis, n_states=n_states)
    ax = axes(ax, (6, 4.6))
    tables = (found.source_states, found.target_states)
    places = [table[["x0", "x1"]].to_numpy() for table in tables]
    largest = max(table["size"].max() for table in tables)
    for label, table, centres, shade, marker in zip(
        (source, target), tables, places, ("0.88", "0.75"), "os", strict=True
    ):
        rows = shown_rows(rows_of(problem, label), 30_000)
        ax.scatter(*points[rows].T, s=np.clip(5000 / len(rows), 2, 10), c=shade, linewidths=0, rasterized=True)
        areas, colors = 220 * table["size"] / largest, label_colors(adata, key, table["label"])
        ax.scatter(*centres.T, s=areas, c=colors, marker=marker, edgecolors="black", linewidths=0.5, zorder=3)
    flows = found.flows.to_numpy()
    for i, j in np.argwhere(flows >= threshold):
        width = 0.3 + 2 * flows[i, j] / flows.max()
        style = {"arrowstyle": "-|>", "color": "0.2", "linewidth": width, "shrinkA": 4, "shrinkB": 6}
        ax.annotate("", places[1][j], places[0][i], arrowprops=style, zorder=2)
    column_legend(ax, adata, key, [*tables[0]["label"], *tables[1]["label"]])
    group_key = results_of(problem).groups.key
    ax.set_title(plain(f"states of {group_key} {source} (discs) and {target} (squares)"), fontsize="medium")
    name_axes(ax, basis)
    return ax
