"""Sections before and after alignment, their matches, and their shares of cell types."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array, ArrayLike
from lrot_sc._utils.lazy import dense_block
from lrot_sc._utils.validation import MissingKeyError, check_integer, check_number
from lrot_sc.io.expression import open_expression
from lrot_sc.io.fields import field, numbers, read_labels
from lrot_sc.io.genes import find_genes
from lrot_sc.io.groups import Label
from lrot_sc.pl._style import (
    axes,
    column_legend,
    panels,
    plain,
    plot,
    read_basis,
    results_of,
    rows_of,
    scatter,
    shown_rows,
)
from lrot_sc.space.problem import SpatialAlignmentProblem, SpatioTemporalProblem
from lrot_sc.space.transform import Transform, without_height

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An image is resampled to this many pixels a side, about as many as a panel shows.
_IMAGE_PIXELS = 500
# The cell types that `proportions` draws by default: three rows of panels.
_N_DEFAULT_TYPES = 12


@plot
def alignment(
    problem: SpatialAlignmentProblem | SpatioTemporalProblem,
    *,
    color: str | None = None,
    aligned_key: str = "spatial_aligned",
    images: Mapping[Label, tuple[ArrayLike, float]] | None = None,
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw all sections before and after :meth:`~lrot_sc.SpatialAlignmentProblem.align`.

    The stages of a :class:`~lrot_sc.SpatioTemporalProblem` get a column each, with the aligned one below.

    Parameters
    ----------
    problem
        An aligned problem.
    color
        A column of ``adata.obs``, or a gene; by default the section.
    images
        Images to draw under the cells, as ``{section: (image, scale)}``. The scale is the number of pixels per unit of
        the coordinates, such as Visium's ``tissue_hires_scalef``.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.alignment(sp, color="domain")
    """
    adata, groups = problem.adata, results_of(problem).groups
    after = _read_result(problem.adata, aligned_key, "align")[:, :2]
    before = _coordinates(problem)[:, :2]
    rows = shown_rows(np.flatnonzero(np.isfinite(after).all(1)))
    color = color or groups.key
    colors = _colors(adata, color, rows)
    if isinstance(problem, SpatioTemporalProblem):
        labels = [label for label in groups.labels if any(label in pair for pair in problem.pairs)]
        shown = {plain(f"{groups.key} {label}, "): rows[np.isin(rows, rows_of(problem, label))] for label in labels}
        drawn = panels(ax, 2 * len(shown), (3, 3), columns=len(shown))
        columns = {label: column for column, label in enumerate(labels)}
    else:
        shown, drawn, columns = {"": rows}, panels(ax, 2, (4.4, 4)), dict.fromkeys(groups.labels, 0)
    style = {} if isinstance(colors, str) else {"vmin": np.nanmin(colors[rows]), "vmax": np.nanmax(colors[rows])}
    style["s"] = float(np.clip(25_000 / len(shown) ** 0.5 / max(map(len, shown.values())), 0.3, 25))
    places = [
        (points, title, cells) for points, title in ((before, "before"), (after, "after")) for cells in shown.items()
    ]
    for panel, (points, title, (prefix, cells)) in zip(drawn, places, strict=True):
        has_key = panel is drawn[-1] and not isinstance(colors, str)
        scatter(panel, points[cells], adata, colors, cells, legend=has_key, label=color, **style)
        panel.set_title(f"{prefix}{title} alignment")
        if points is after:
            panel.update_datalim(after[rows])
    if isinstance(colors, str):
        # The last panel may lack some labels.
        column_legend(drawn[-1], adata, colors, read_labels(adata, colors, rows).categories)
    for section, (image, scale) in (images or {}).items():
        column = columns[groups.labels[groups.find(section)]]
        moves = Transform(np.eye(3)), without_height(problem.transform(section, aligned_key=aligned_key))
        opacity = 1 / len(images or {}) if len(shown) == 1 else 1
        for place, move in zip((column, len(shown) + column), moves, strict=True):
            points, _, (_, cells) = places[place]
            _draw_image(drawn[place], np.asarray(image), scale, move, points[cells], opacity)
    return drawn


def _colors(adata: AnnData, color: str, rows: Array) -> str | Array:
    """Return the name of a column of labels, or a value for each cell: a column's, or a gene's on the log scale."""
    if color in adata.obs:
        column = field(adata, "obs", color)
        return numbers(column, color) if pd.api.types.is_float_dtype(column) else color
    try:
        columns = find_genes(adata, color, "genes to draw", None)[1]
    except (KeyError, ValueError):
        raise MissingKeyError(color, "`adata.obs` or the genes", [*adata.obs, *adata.var_names]) from None
    rows = np.sort(rows)
    expression = open_expression(adata, None, np.isin(np.arange(adata.n_obs), rows) - 1)
    values = np.full(adata.n_obs, np.nan)
    values[rows] = np.asarray(dense_block(expression.logged(rows, expression.log_scale(rows))[:, columns]))[:, 0]
    return values


def _draw_image(ax: Axes, image: Array, scale: float, move: Transform, points: Array, opacity: float) -> None:
    """Draw the part of a moved image that lies around the points."""
    from matplotlib.cm import ScalarMappable

    low = points.min(0) - 0.05 * np.ptp(points, axis=0)
    size = 1.1 * np.ptp(points, axis=0).max()
    step = size / _IMAGE_PIXELS
    centres = low + step * (np.indices((_IMAGE_PIXELS,) * 2)[::-1].reshape(2, -1).T + 0.5)
    columns, rows = np.rint(move.inverse()(centres) * scale).astype(int).T
    inside = (rows >= 0) & (rows < image.shape[0]) & (columns >= 0) & (columns < image.shape[1])
    colors = np.zeros((len(centres), 4))
    colors[inside] = ScalarMappable(cmap="gray").to_rgba(image[rows[inside], columns[inside]][None])[0]
    extent = low[0], low[0] + size, low[1], low[1] + size
    ax.imshow(colors.reshape(_IMAGE_PIXELS, -1, 4), extent=extent, origin="lower", alpha=opacity, zorder=0)


@plot
def matches(
    problem: SpatialAlignmentProblem | SpatioTemporalProblem,
    source: Label,
    target: Label,
    *,
    color: str | None = None,
    n_lines: int = 100,
    ax: Axes | None = None,
) -> Axes:
    """Draw two sections side by side, with lines from some cells to the mean position of their partners.

    The source is rotated to match the target.

    Parameters
    ----------
    problem
        A solved problem.
    source, target
        Two sections.
    color
        A column of ``adata.obs``, or a gene; by default the section.
    n_lines
        How many source cells get a line. They are drawn in proportion to their mass.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.matches(sp, "s0", "s1", color="domain")
    """
    from matplotlib.collections import LineCollection

    plan = problem[source, target]
    points, left, right = _in_target_pose(problem, source, target)
    points = points[:, :2] - points[right, :2].mean(0)
    points[left, 0] += points[right, 0].min() - points[left, 0].max() - 0.1 * np.ptp(points[right, 0])
    mass = plan.marginals[0]
    picks = np.random.default_rng(0).choice(
        len(left), check_integer("n_lines", n_lines, at_least=0), p=mass / mass.sum()
    )
    ends = plan.pull(points[right])[picks] / mass[picks, None]
    ax = axes(ax, (8.5, 4))
    rows = shown_rows(np.r_[left, right])
    key = results_of(problem).groups.key
    color = color or key
    scatter(ax, points[rows], problem.adata, _colors(problem.adata, color, rows), rows, label=color)
    ax.add_collection(
        LineCollection(list(np.stack([points[left][picks], ends], 1)), color="0.15", linewidth=0.4, alpha=0.6)
    )
    ax.set_title(plain(f"{key} {source} (left) and {target} (right)"))
    return ax


@plot
def confidence(
    problem: SpatialAlignmentProblem | SpatioTemporalProblem,
    source: Label,
    target: Label,
    *,
    cmap: str = "viridis",
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw the confidence that each cell has a partner in the other section. The source is rotated to match.

    Parameters
    ----------
    problem
        A solved problem.
    source, target
        Two sections.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.confidence(sp, "s0", "s1")
    """
    points, left, right = _in_target_pose(problem, source, target)
    values = np.zeros(problem.adata.n_obs)
    values[np.sort(np.r_[left, right])] = problem.confidence(source, target)
    both = panels(ax, 2, (4.2, 4))
    style: dict[str, Any] = {"label": "confidence of the match", "cmap": cmap, "vmin": 0, "vmax": 1}
    for panel, rows, label in zip(both, map(shown_rows, (left, right)), (source, target), strict=True):
        scatter(panel, points[rows, :2], problem.adata, values, rows, legend=panel is both[1], **style)
        panel.set_title(plain(f"{results_of(problem).groups.key} {label}"))
    return both


@plot
def stack(
    problem: SpatialAlignmentProblem | AnnData,
    *,
    color: str | None = None,
    stacked_key: str = "spatial_3d",
    ax: Any = None,
    stretch: float = 1.0,
) -> Axes:
    """Draw the sections that :meth:`~lrot_sc.SpatialAlignmentProblem.stack` put on top of each other.

    The axes are in the units of the coordinates, and to scale unless `stretch` is given.

    Parameters
    ----------
    problem
        A stacked problem, or any AnnData with three coordinates.
    color
        A column of ``adata.obs``, or a gene; by default the section, or for an AnnData the height.
    stacked_key
        The `key_added` of ``stack``.
    ax
        Axes with a 3-D projection.
    stretch
        The factor by which the z axis is stretched, so that thin sections can be told apart.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.stack(sp, color="domain")
    """
    from matplotlib.ticker import MaxNLocator

    adata = problem if isinstance(problem, AnnData) else problem.adata
    points = _read_result(adata, stacked_key, "stack")
    if points.shape[1] != 3 or (ax is not None and ax.name != "3d"):
        raise ValueError("A stack needs three coordinates, and axes made with projection='3d'.")
    stretch = check_number("stretch", stretch, above=0)
    rows = shown_rows(np.flatnonzero(np.isfinite(points).all(1)), 60_000)
    if color is None and not isinstance(problem, AnnData):
        color = results_of(problem).groups.key
    colors = points[:, 2] if color is None else _colors(adata, color, rows)
    ax = axes(ax, (6.5, 5), projection="3d")
    scatter(ax, points[rows], adata, colors, rows, label=color or "z", depthshade=False)
    low, sides = points[rows].min(0), np.ptp(points[rows], axis=0)
    sides = sides.clip(min=1e-3 * (sides.max() or 1))
    drawn_sides = sides * [1, 1, stretch]
    names = "x", "y", "z" if stretch == 1 else f"z, stretched {stretch:g} times"
    for axis, name, share in zip((ax.xaxis, ax.yaxis, ax.zaxis), names, drawn_sides / drawn_sides.max(), strict=True):
        axis.set_major_locator(MaxNLocator(int(np.ceil(4 * share)), min_n_ticks=1))
        axis.set_label_text(name)
        axis.labelpad = 12
    ax.set(**{f"{name}lim": (start, start + side) for name, start, side in zip("xyz", low, sides, strict=True)})
    ax.tick_params(labelsize="small")
    ax.grid(False)
    ax.set_box_aspect(drawn_sides, zoom=0.85)
    ax.view_init(elev=18)
    if (legend := ax.get_legend()) is not None:
        legend.set_bbox_to_anchor((1.12, 0.5))
    return ax


def _in_target_pose(
    problem: SpatialAlignmentProblem | SpatioTemporalProblem, source: Label, target: Label
) -> tuple[Array, Array, Array]:
    """Return the coordinates with the source laid on the target, and the rows of each."""
    points = _coordinates(problem)
    left, right = rows_of(problem, source), rows_of(problem, target)
    pose = problem.pose(source, target)
    points[left] = pose(points[left])
    if isinstance(problem, SpatioTemporalProblem):
        # The way there and back lays the target's specimens on each other.
        points[right] = Transform(pose.matrix)(problem.pose(target, source)(points[right]))
    return points, left, right


def _coordinates(problem: SpatialAlignmentProblem | SpatioTemporalProblem) -> Array:
    """Return a copy of the coordinates as they were solved."""
    return _read_result(problem.adata, results_of(problem).key_of("coordinates"), "solve")


def _read_result(adata: AnnData, key: str, made_by: str) -> Array:
    if key not in adata.obsm:
        raise MissingKeyError(key, f"`adata.obsm`; call `{made_by}` first", adata.obsm)
    return np.array(adata.obsm[key], dtype=np.float64)


@plot
def proportions(
    section: AnnData,
    key: str,
    types: str | Sequence[str] | None = None,
    *,
    basis: str = "spatial",
    cmap: str = "viridis",
    ax: Sequence[Axes] | None = None,
) -> list[Axes]:
    """Draw a panel for each cell type, with its share of the cells in each spot. Each has its own colour scale.

    Parameters
    ----------
    section
        The AnnData of one section.
    key
        The `key_added` of :meth:`lrot_sc.MappingProblem.proportions`.
    types
        The cell types to draw; by default the 12 most frequent.
    basis
        The key of ``section.obsm`` with the coordinates.

    Returns
    -------
    The axes, one for each panel.

    Examples
    --------
    >>> lr.pl.proportions(section, "shares")
    """
    table = pd.DataFrame(field(section, "obsm", key))
    if types is None:
        types = list(table.mean().nlargest(_N_DEFAULT_TYPES).index)
    names = [types] if isinstance(types, str) else list(types)
    for name in names:
        if name not in table:
            raise MissingKeyError(name, f"`obsm[{key!r}]`", table.columns)
    rows = shown_rows(np.arange(section.n_obs))
    points = read_basis(section, basis)[rows]
    size = float(np.clip(16_000 / len(rows), 0.2, 25))
    style: dict[str, Any] = {"basis": basis, "label": "share of cells", "cmap": cmap, "vmin": 0, "s": size}
    drawn = panels(ax, len(names), (3, 2.9), columns=4)
    for panel, name in zip(drawn, names, strict=True):
        scatter(panel, points, section, table[name].to_numpy(), rows, **style)
        panel.set_title(plain(name))
    return drawn
