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
    groups_of,
    label_colors,
    label_legend,
    panels,
    plain,
    plot,
    read_basis,
    route_of,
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
    """Draw some cells and their descendants, a panel for each time, coloured by mass over the time's mean.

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
    return _draw_masses(problem, route_of(problem, source, target), data, subset, basis, cmap, ax, forward=True)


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
    """Draw some cells of `target` and their ancestors, a panel for each time, coloured by mass over the time's mean.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.pull(tp, 4, 8, "cell_type", subset="A1", basis="tree")
    """
    return _draw_masses(problem, route_of(problem, source, target), data, subset, basis, cmap, ax, forward=False)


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
    adata, groups, table = problem.adata, groups_of(problem), problem.growth()
    points = read_basis(adata, basis)
    rows_at = {source: rows_of(problem, source) for source, _ in problem.pairs}
    rows = np.sort(np.concatenate(list(rows_at.values())))
    values = np.zeros(adata.n_obs)
    values[rows] = table[quantity]
    style: dict[str, Any] = {"label": "chance of no descendant", "cmap": "magma_r", "vmin": 0, "vmax": 1}
    if quantity != "extinction":
        label, limit = "descendants at the next time", float(_GROWTH_RANGE)
        if quantity != "offspring":
            label = f"{quantity} growth, as a {table.attrs['unit']}"
            limit **= 1 if groups.times is None else 1 / max(np.median(np.diff(groups.times)), 0.01)
        values = values.clip(1 / limit, limit)
        style = {"label": plain(label), "cmap": "coolwarm", "norm": LogNorm(1 / limit, limit)}

    if "spatial" in basis:
        found = panels(ax, len(rows_at), (3.3, 2.9))
        for panel, time, rows in zip(found, rows_at, map(shown_rows, rows_at.values()), strict=True):
            scatter(panel, points[rows], adata, values, rows, legend=panel is found[-1], **style)
            panel.set_title(plain(f"{groups.key} {time}"))
        return found
    (panel,) = panels(ax, 1, (5.5, 4.2))
    rows = shown_rows(rows)
    scatter(panel, points[rows], adata, values, rows, s=_backdrop(panel, adata, points), **style)
    return panel


def _draw_masses(
    problem: Any,
    route: list[Label],
    data: Any,
    subset: Any,
    basis: str,
    cmap: str,
    ax: Sequence[Axes] | None,
    *,
    forward: bool,
) -> list[Axes]:
    """Draw the mass that is pushed or pulled along a route, with a panel for each group on it."""
    adata = problem.adata
    points = read_basis(adata, basis)
    rows_at = {label: rows_of(problem, label) for label in route}
    if forward:
        masses = {label: problem.push(route[0], label, data, subset=subset) for label in route[1:]}
    else:
        masses = {label: problem.pull(label, route[-1], data, subset=subset) for label in route[:-1]}
    start = route[0] if forward else route[-1]
    masses[start] = read_values(adata, data, subset, rows_at[start])
    if masses[start].ndim != 1:
        raise ValueError("This gives a result for each label. Pick one, or a few together, with `subset`.")
    values = np.zeros(adata.n_obs)
    for label, rows in rows_at.items():
        values[rows] = shares(masses[label].to_numpy(), 0) * len(rows)
    key = groups_of(problem).key
    top = max(float(np.quantile(values[values > 0], _COLOR_QUANTILE)), 1e-9) if values.any() else 1.0
    found = panels(ax, len(route), (3, 2.9))
    for panel, (label, rows) in zip(found, rows_at.items(), strict=True):
        style = {} if "spatial" in basis else {"s": _backdrop(panel, adata, points)}
        rows = shown_rows(rows)
        rows = rows[np.argsort(values[rows], kind="stable")]
        scatter(
            panel,
            points[rows],
            adata,
            values,
            rows,
            legend=label == route[-1],
            label="mass over the mean",
            cmap=cmap,
            vmin=0,
            vmax=top,
            **style,
        )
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
        ax.scatter(points[rows, 0], points[rows, 1], s=3, c=shade, linewidths=0, rasterized=True)
        colors = label_colors(adata, key, table["label"])
        ax.scatter(
            centres[:, 0],
            centres[:, 1],
            s=220 * table["size"] / largest,
            c=colors,
            marker=marker,
            edgecolors="black",
            linewidths=0.5,
            zorder=3,
        )
    flows = found.flows.to_numpy()
    for i, j in np.argwhere(flows >= threshold):
        style = {
            "arrowstyle": "-|>",
            "color": "0.2",
            "linewidth": 0.3 + 2 * flows[i, j] / flows.max(),
            "shrinkA": 4,
            "shrinkB": 6,
        }
        ax.annotate("", places[1][j], places[0][i], arrowprops=style, zorder=2)
    labels = list(dict.fromkeys([*tables[0]["label"], *tables[1]["label"]]))
    label_legend(ax, labels, label_colors(adata, key, labels))
    ax.set_title(f"States of {plain(source)} (discs) and of {plain(target)} (squares)", fontsize="medium")
    ax.set_axis_off()
    return ax
