"""What the plots share: panels, colours, legends, axes and points."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.docstrings import PLOT, documented
from lrot_sc.io.fields import basis_key, field, numbers, read_labels
from lrot_sc.io.groups import Label
from lrot_sc.io.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.image import AxesImage

# In inches. Drawing takes memory in proportion to a figure's area, and a screen shrinks a larger one beyond reading.
_LARGEST_SIDE = 16
# As many names as can be read along that side.
MOST_NAMES = 70
# A heat map has at most this many squares a side, so that each is a few pixels wide.
_MAX_SQUARES = 350
# A legend has this many labels in a column, and is left out if there are more labels than it could show.
LEGEND_ROWS = 20
MAX_LEGEND_LABELS = 60
# Placing a name is slow, so no more than this many are tried.
_MAX_NAME_TRIALS = 100
_AXIS_NAMES = {"pca": "PC", "tsne": "t-SNE", "umap": "UMAP"}

A = TypeVar("A")

_FIGURE_ARGUMENTS = {
    "title": "A title for the plot.",
    "figsize": "The figure's width and height, in inches.",
    "save": 'A file to write the figure to, such as ``"plot.png"`` or ``"plot.pdf"``.',
}


def plot(draw: Callable[..., A]) -> Callable[..., A]:
    """Give a function that draws and returns axes the arguments `title`, `figsize` and `save`, and document all."""

    @functools.wraps(draw)
    def with_figure_arguments(
        *args: Any,
        title: str | None = None,
        figsize: tuple[float, float] | None = None,
        save: str | os.PathLike[str] | None = None,
        **kwargs: Any,
    ) -> A:
        drawn = draw(*args, **kwargs)
        first, *others = np.ravel(np.asarray(drawn, dtype=object))
        if title is not None:
            (first.figure.suptitle if others else first.set_title)(plain(title))
        if figsize is not None:
            first.figure.set_size_inches(figsize)
        if save is not None:
            first.figure.savefig(save, bbox_inches="tight")
        return drawn

    signature = inspect.signature(draw)
    added = inspect.signature(with_figure_arguments, follow_wrapped=False).parameters
    parameters = [*signature.parameters.values(), *(added[name] for name in _FIGURE_ARGUMENTS)]
    in_order = sorted(parameters, key=lambda parameter: parameter.kind)
    vars(with_figure_arguments)["__signature__"] = signature.replace(parameters=in_order)
    return documented(PLOT, _FIGURE_ARGUMENTS)(with_figure_arguments)


def axes(ax: Axes | None, size: tuple[float, float], **options: Any) -> Any:
    """Return `ax`, or the axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=np.minimum(size, _LARGEST_SIDE), layout="constrained", subplot_kw=options)[1]


def panels(given: Sequence[Axes] | Axes | None, count: int, size: tuple[float, float], columns: int = 5) -> list[Axes]:
    """Return the given axes, or those of a new figure with panels of `size`."""
    if given is not None:
        found = list(np.ravel(np.asarray(given, dtype=object)))
        if len(found) != count:
            raise ValueError(f"`ax` must be {count} axes, not {len(found)}.")
        return found
    import matplotlib.pyplot as plt

    # Very many panels fill a square, and then shrink.
    columns = min(max(columns, int(count**0.5)), count)
    rows = -(-count // columns)
    whole = np.minimum(size, _LARGEST_SIDE) * (columns, rows)
    figure = plt.figure(figsize=np.minimum(whole, 2 * _LARGEST_SIDE), layout="constrained")
    return [figure.add_subplot(rows, columns, place + 1) for place in range(count)]


def tick_names(labels: Iterable[object]) -> list[str]:
    """Return labels that are short enough for a margin. A long one loses its middle, as its end often sets it apart."""
    return [plain(text if len(text) <= 50 else f"{text[:30]}\u2026{text[-19:]}") for text in map(_text, labels)]


def name_ticks(axis: Axis, names: Sequence[str], title: object = None, **style: Any) -> None:
    """Label the positions 0, 1, ... of an axis. Of too many, evenly spaced ones are named, and the title says so."""
    step = -(-len(names) // MOST_NAMES) or 1
    axis.set_ticks(range(0, len(names), step), names[::step], **style)
    note = f" (1 in {step} of {len(names):,} named)" if step > 1 else ""
    axis.set_label_text((plain(title or "") + note).strip())


def heat_map(ax: Axes, values: Array, **style: Any) -> AxesImage:
    """Draw a matrix. Where its entries would be too small to see, neighbours show their largest value."""
    shown = values
    steps = [-(-size // _MAX_SQUARES) for size in values.shape]
    for side, step in enumerate(steps):
        shown = np.fmax.reduceat(shown, np.arange(0, shown.shape[side], step), axis=side)
    bottom, right = np.multiply(shown.shape, steps) - 0.5
    image = ax.imshow(shown, extent=(-0.5, right, bottom, -0.5), interpolation="nearest", **style)
    # The last block may reach beyond the last entry.
    ax.set(xlim=(-0.5, values.shape[1] - 0.5), ylim=(values.shape[0] - 0.5, -0.5))
    ax.grid(False)
    return image


def label_colors(adata: AnnData, key: str, labels: Iterable[object]) -> Array:
    """Return an RGBA row for each label: from ``adata.uns[f"{key}_colors"]``, else as scanpy would choose."""
    from matplotlib.colors import to_rgba_array

    categories = pd.Categorical(field(adata, "obs", key)).categories
    palette = list(adata.uns.get(f"{key}_colors", []))
    if len(palette) < len(categories):
        palette = default_palette(len(categories))
    colors = dict(zip(categories, palette, strict=False))
    return to_rgba_array([colors.get(label, "lightgray") for label in labels])


def default_palette(count: int) -> list[Any]:
    """Return `count` colours, which repeat beyond 102."""
    from matplotlib import colormaps

    if count <= 10:
        return [colormaps["tab10"](place) for place in range(count)]
    from scanpy.plotting import palettes

    palette = palettes.default_20 if count <= 20 else palettes.default_28 if count <= 28 else palettes.default_102
    return [palette[place % len(palette)] for place in range(count)]


def label_legend(ax: Axes, labels: Sequence[object], colors: Iterable[Any], title: object = None) -> None:
    """Put a legend of colours to the right of the axes, unless it would be too long to read."""
    from matplotlib.lines import Line2D

    if len(labels) <= MAX_LEGEND_LABELS:
        dots = [Line2D([], [], marker="o", linestyle="", color=color) for color in colors]
        spacing = {"handletextpad": 0.1, "columnspacing": 0.5, "labelspacing": 0.3}
        side_legend(ax, dots, tick_names(labels), title=title, ncols=-(-len(labels) // LEGEND_ROWS), **spacing)


def column_legend(ax: Axes, adata: AnnData, key: str, labels: Iterable[object]) -> None:
    """Add the legend of some labels of ``adata.obs[key]``, in the order of its categories."""
    shown = dict.fromkeys(labels)
    known = [label for label in pd.Categorical(field(adata, "obs", key)).categories if label in shown]
    ordered = list(dict.fromkeys([*known, *shown]))
    label_legend(ax, ordered, label_colors(adata, key, ordered), key)


def side_legend(ax: Axes, *entries: Any, title: object = None, **style: Any) -> None:
    """Put a legend to the right of the axes."""
    place: dict[str, Any] = {"loc": "center left", "bbox_to_anchor": (1, 0.5), "alignment": "left"}
    ax.legend(*entries, title=plain(title or ""), frameon=False, fontsize="small", **place, **style)


def plain(label: object) -> str:
    """Return a user's label such that matplotlib draws it as it is, not as a formula."""
    return _text(label).replace("$", r"\$")


def _text(label: object) -> str:
    return " / ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def outline(width: float = 2) -> list[Any]:
    """Return the `path_effects` that give a text a white outline, so that it can be read on top of lines and points."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=width, foreground="white")]


def open_frame(ax: Axes) -> None:
    """Remove the top and right lines, and the grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(False)


def name_points(ax: Axes, points: Array, names: Sequence[str], limit: int) -> None:
    """Name the first points, each at the corner where it hides the fewest points. No name covers another."""
    ax.autoscale_view()
    ax.apply_aspect()
    pixels = ax.transData.transform(points)
    style: dict[str, Any] = {"textcoords": "offset points", "fontsize": "x-small", "path_effects": outline()}
    taken: list[Any] = []
    for name, point in zip(names[:_MAX_NAME_TRIALS], points, strict=False):
        if len(taken) >= limit:
            return
        corners = [
            ax.annotate(name, point, (x, y), ha=ha, va=va, **style)
            for (x, ha), (y, va) in product([(3, "left"), (-3, "right")], [(1, "bottom"), (-1, "top")])
        ]
        boxes = {text: text.get_window_extent() for text in corners}
        hidden = {
            text: (not ax.bbox.containsx(box.x0) or not ax.bbox.containsx(box.x1), box.padded(2).count_contains(pixels))
            for text, box in boxes.items()
            if not box.count_overlaps(taken)
        }
        if hidden:
            best = min(hidden, key=hidden.__getitem__)
            taken.append(boxes[best])
            corners.remove(best)
        for text in corners:
            text.remove()


def name_axes(ax: Axes, basis: str) -> None:
    """Name the axes of an embedding. A section gets a scale bar instead, in the units of its coordinates."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar  # type: ignore[import-untyped]

    ax.set(xticks=[], yticks=[])
    ax.set_aspect("equal", adjustable="datalim")
    open_frame(ax)
    if "spatial" in basis:
        ax.spines[:].set_visible(False)
        length = 10 ** np.floor(np.log10(ax.dataLim.width / 2 if ax.dataLim.width > 0 else 1))
        below = {"bbox_to_anchor": (0, 0), "bbox_transform": ax.transAxes, "fontproperties": {"size": "small"}}
        ax.add_artist(
            AnchoredSizeBar(ax.transData, length, f"{length:,.9g} units", "upper left", frameon=False, **below)
        )
    else:
        name = basis.removeprefix("X_")
        name = plain(_AXIS_NAMES.get(name, name))
        ax.set(xlabel=f"{name} 1", ylabel=f"{name} 2")
        ax.spines[:].set_color("0.7")


def shown_rows(rows: Array, limit: int = 200_000) -> Array:
    """Return the rows in a random order, so that no group hides another, and no more than a figure can show."""
    return np.random.default_rng(0).permutation(rows)[:limit]


def scatter(
    ax: Any,
    points: Array,
    adata: AnnData,
    color: str | Array,
    rows: Array,
    *,
    basis: str = "spatial",
    legend: bool = True,
    label: str = "",
    **style: Any,
) -> None:
    """Draw the cells in `rows` at `points`. `color` is a column of `obs`, or a value for every cell."""
    from matplotlib.colors import LogNorm

    style = {"s": float(np.clip(25_000 / len(rows), 0.3, 25)), "linewidths": 0, "rasterized": True, **style}
    if isinstance(color, str) and not pd.api.types.is_float_dtype(field(adata, "obs", color)):
        labels = read_labels(adata, color, rows)
        colors = label_colors(adata, color, labels.categories)
        ax.scatter(*points.T, c=colors[labels.codes], **style)
        if legend:
            label_legend(ax, labels.categories, colors, color)
    else:
        values = numbers(field(adata, "obs", color), color) if isinstance(color, str) else color
        drawn = ax.scatter(*points.T, c=values[rows], **style)
        if legend:
            bar = ax.figure.colorbar(drawn, ax=ax, label=plain(color if isinstance(color, str) else label), shrink=0.7)
            if isinstance(drawn.norm, LogNorm):
                low, high = drawn.get_clim()
                ticks = np.geomspace(low, high, 5)
                bar.set_ticks(ticks, labels=[f"\u00d7{float(f'{tick:.2g}'):g}" for tick in ticks])
                bar.minorticks_off()
    if points.shape[1] == 2:
        name_axes(ax, basis)


def read_basis(adata: AnnData, basis: str) -> Array:
    """Return the first two columns of ``obsm[basis]`` or of ``obsm["X_" + basis]``."""
    points = numbers(field(adata, "obsm", basis_key(adata, basis)), "`basis`")
    if points.ndim != 2 or points.shape[1] < 2:
        raise ValueError(f"`basis` must have at least two columns, but {basis!r} has shape {points.shape}.")
    return points[:, :2]


def leading_components(values: Array) -> Array:
    """Return the first two principal components. Where there is only one, the second is 0."""
    centred = np.c_[values - values.mean(0), np.zeros(len(values))]
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]


def results_of(problem: Any) -> Results[Any]:
    """Return what a problem has stored."""
    return problem._results()  # noqa: SLF001


def rows_of(problem: Any, label: Label) -> Array:
    """Return the rows of a group's cells."""
    results = results_of(problem)
    return results.rows(results.groups.find(label))
