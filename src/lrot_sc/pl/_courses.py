"""The tree of a time course, and its streams on an embedding."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from lrot_sc._utils.arrays import Array
from lrot_sc.base.states import commonest_labels
from lrot_sc.io.fields import read_labels
from lrot_sc.pl._layers import heights_in_columns
from lrot_sc.pl._style import (
    axes,
    column_legend,
    label_colors,
    name_ticks,
    plot,
    read_basis,
    results_of,
    scatter,
    shown_rows,
    tick_names,
)
from lrot_sc.time.state_tree import StateTree

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The arrows are averaged on a grid with this many points a side, by a Gaussian whose deviation is this many of them.
_GRID_SIZE, _SMOOTHING = 80, 2.0
# Streams are drawn where the density of cells is at least this share of that around the median cell.
_LEAST_DENSITY = 0.1


@plot
def state_tree(
    problem: Any, color: str | None = None, *, key: str = "state", threshold: float = 0.2, ax: Axes | None = None
) -> Axes:
    """Draw the states of every time as discs, joined by the edges of :meth:`lrot_sc.TemporalProblem.state_tree`.

    A disc's area is the state's share of its time, and an edge's width its mass. A bar marks a state that ends early.
    The disc numbered 3 at time 4 is the state ``"4:3"``.

    Parameters
    ----------
    problem
        A solved time course.
    color
        A column of ``adata.obs``, such as cell types. Each state gets the colour of its commonest label.
    key
        The column with the states. If ``state_tree`` has not written ``"state"`` yet, its default states are drawn.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.state_tree(tp, "cell_type")
    """
    adata, results = problem.adata, results_of(problem)
    is_found_now = key == "state" and f"{key}_tree" not in adata.uns
    tree = StateTree.found(results, None) if is_found_now else StateTree.of_column(results, key)
    edges = list(tree.edges(threshold))
    flows = {pair: np.zeros_like(masses) for pair, masses in tree.flows.items()}
    for edge in edges:
        flows[edge.source[0], edge.target[0]][edge.source[1], edge.target[1]] = edge.mass
    heights = heights_in_columns(flows)
    columns = {group: column for column, group in enumerate(heights)}
    labels = {
        group: commonest_labels(states.codes, read_labels(adata, color, results.rows(group)))[0]
        for group, states in tree.labels.items()
        if color is not None
    }

    span = np.ptp(np.concatenate(list(heights.values())))
    ax = axes(ax, (1.1 * len(columns) + 1 + 2 * bool(labels), max(0.42 * span + 1.4, 3)))
    along = np.linspace(0, 1, 30)
    for (source, i), (target, j), _, mass in edges:
        x = columns[source] + along * (columns[target] - columns[source])
        y = heights[source][i] + (heights[target][j] - heights[source][i]) * along**2 * (3 - 2 * along)
        ax.plot(x, y, color="0.7", linewidth=0.6 + 9 * mass, solid_capstyle="butt", zorder=1)
    for group, y in heights.items():
        x, areas = np.full(len(y), columns[group]), 25 + 400 * tree.sizes[group]
        colors = "0.35" if color is None else label_colors(adata, color, labels[group])
        ax.scatter(x, y, areas, colors, edgecolors="white", linewidths=0.7, zorder=2)
        if group != max(heights):
            is_end = tree.is_end(group)
            ax.scatter(x[is_end] + 0.16, y[is_end], 110, "black", marker="|")
        names = [str(name).removeprefix(f"{results.groups.labels[group]}:") for name in tree.labels[group].categories]
        for name, height, area in zip(tick_names(names), y, areas, strict=True):
            offset = 0, area**0.5 / 2 + 1
            ax.annotate(name, (x[0], height), offset, textcoords="offset points", ha="center", fontsize="small")
    if color is not None:
        column_legend(ax, adata, color, np.concatenate(list(labels.values())))
    name_ticks(ax.xaxis, tick_names(results.groups.labels[group] for group in columns), results.groups.key)
    top = min(y.min() for y in heights.values())
    ax.set_ylabel("states (area: share of the cells)")
    ax.set(yticks=[], xlim=(-0.5, len(columns) - 0.5), ylim=(top + span + 0.6, top - 0.9))
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.grid(False)
    return ax


@plot
def velocity(
    problem: Any, basis: str = "umap", color: str | None = None, *, density: float = 1.5, ax: Axes | None = None
) -> Axes:
    """Draw streams that follow the mean of :meth:`lrot_sc.TemporalProblem.velocity` over nearby cells.

    A wider line is faster. Cells without descendants, such as those of the last time, start no stream.

    Parameters
    ----------
    problem
        A solved time course.
    color
        A column of ``adata.obs`` to colour the cells by; by default the time.
    density
        How closely the streams lie, as in matplotlib's ``streamplot``.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.velocity(tp, "tree", "cell_type")
    """
    adata = problem.adata
    points = read_basis(adata, basis)
    arrows = problem.velocity(basis, key_added=None)[:, :2]
    moves = np.isfinite(arrows).all(1)
    x, y, means = _on_grid(points[moves], arrows[moves], points[np.isfinite(points).all(1)])
    speeds = np.nan_to_num(np.hypot(*means))

    ax = axes(ax, (6.5, 4.8))
    rows = shown_rows(np.arange(adata.n_obs))
    color = results_of(problem).groups.key if color is None else color
    scatter(ax, points[rows], adata, color, rows, basis=basis, alpha=0.55)
    widths = 0.3 + 1.2 * np.minimum(speeds / (np.quantile(speeds[np.isfinite(means[0])], 0.9) or 1), 1)
    ax.streamplot(x, y, *means, density=density, color="0.1", linewidth=widths, arrowsize=0.8, minlength=0.04)
    return ax


def _on_grid(points: Array, arrows: Array, everywhere: Array) -> tuple[Array, Array, Array]:
    """Return a grid's two axes, and the mean arrow at each of its points: NaN where there are few cells."""
    from scipy.ndimage import gaussian_filter

    low, high = everywhere.min(0).astype(float), everywhere.max(0).astype(float)
    margin = 0.03 * np.where(high > low, high - low, 1)
    x, y = np.linspace(low - margin, high + margin, _GRID_SIZE).T
    column, row = np.rint((points - low + margin) / (high - low + 2 * margin) * (_GRID_SIZE - 1)).astype(int).T
    sums = np.zeros((_GRID_SIZE, _GRID_SIZE, 3))
    np.add.at(sums, (row, column), np.c_[np.ones(len(arrows)), arrows])
    counts, *totals = gaussian_filter(sums, (_SMOOTHING, _SMOOTHING, 0)).transpose(2, 0, 1)
    is_dense = counts >= _LEAST_DENSITY * np.median(counts[row, column])
    return x, y, np.array(totals) / np.where(is_dense, counts, np.nan)
