"""What the plots share: panels, colours, points, and a problem's groups."""

from __future__ import annotations

import functools
import inspect
import os
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.docstrings import PLOT, documented
from lrot_sc.io.fields import basis_key, field, numbers, read_labels
from lrot_sc.io.groups import Groups, Label, plain_label, shortest_routes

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
    return [plain(text if len(text) <= 50 else f"{text[:30]}\u2026{text[-19:]}") for text in map(str, labels)]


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


def label_legend(ax: Axes, labels: Sequence[object], colors: Iterable[Any]) -> None:
    """Put a legend of colours to the right of the axes, unless it would be too long to read."""
    from matplotlib.lines import Line2D

    if len(labels) <= MAX_LEGEND_LABELS:
        dots = [Line2D([], [], marker="o", linestyle="", color=color) for color in colors]
        options: dict[str, Any] = {"fontsize": "small", "handletextpad": 0.1, "columnspacing": 0.5, "labelspacing": 0.3}
        columns = -(-len(labels) // LEGEND_ROWS)
        ax.legend(
            dots,
            tick_names(labels),
            frameon=False,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            ncols=columns,
            **options,
        )


def plain(label: object) -> str:
    """Return a user's label such that matplotlib draws it as it is, not as a formula."""
    return str(label).replace("$", r"\$")


def open_frame(ax: Axes) -> None:
    """Remove the top and right lines, and the grid."""
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(False)


def name_points(ax: Axes, points: Array, names: Sequence[str], limit: int) -> None:
    """Name the first points, each on a side where it covers no earlier name. One with no such side stays unnamed."""
    ax.autoscale_view()
    ax.apply_aspect()
    taken: list[Any] = []
    for name, point in zip(names[:_MAX_NAME_TRIALS], points, strict=False):
        for rise, side in ((3, "bottom"), (-3, "top")):
            text = ax.annotate(name, point, (4, rise), textcoords="offset points", fontsize="x-small", va=side)
            box = text.get_window_extent()
            if not box.count_overlaps(taken):
                taken.append(box)
                break
            text.remove()
        if len(taken) >= limit:
            return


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
            label_legend(ax, labels.categories, colors)
    else:
        values = numbers(field(adata, "obs", color), color) if isinstance(color, str) else color
        drawn = ax.scatter(*points.T, c=values[rows], **style)
        if legend:
            bar = ax.figure.colorbar(drawn, ax=ax, label=plain(color) if isinstance(color, str) else label, shrink=0.7)
            if isinstance(drawn.norm, LogNorm):
                low, high = drawn.get_clim()
                ticks = np.geomspace(low, high, 5)
                bar.set_ticks(ticks, labels=[f"\u00d7{tick:.3g}" for tick in ticks])
                bar.minorticks_off()
    ax.set(xticks=[], yticks=[])
    ax.grid(False)
    if points.shape[1] == 2:
        ax.set_aspect("equal", adjustable="datalim")
        ax.spines[:].set_visible(False)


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


def groups_of(problem: Any) -> Groups:
    """Return the groups in order."""
    about = problem.summary().attrs
    return Groups(about["group_key"], about["groups"], about["times"])


def route_of(problem: Any, source: Label, target: Label) -> list[Label]:
    """Return the groups on the chain of pairs from one to another."""
    problem[source, target]  # raises if there is none
    groups = groups_of(problem)
    pairs = [(groups.find(first), groups.find(second)) for first, second in problem.pairs]
    routes = shortest_routes(pairs, groups.find(source), directed=problem.summary().attrs["directed"])
    return [groups.labels[group] for group in routes[groups.find(target)]]


def rows_of(problem: Any, label: Label) -> Array:
    """Return the rows of a group's cells."""
    adata = problem.adata
    groups = groups_of(problem)
    label = groups.labels[groups.find(label)]
    pair = next(pair for pair in problem.pairs if label in pair)
    names = (problem.pull if label == pair[0] else problem.push)(*pair).index
    if adata.obs_names.is_unique:
        return adata.obs_names.get_indexer(names)
    column = pd.Categorical(field(adata, "obs", groups.key))
    is_label = np.array([plain_label(value) == label for value in column.categories.to_numpy()] + [False])
    rows = np.flatnonzero(is_label[column.codes])
    if not adata.obs_names[rows].equals(names):
        raise ValueError(
            f"`adata.obs[{groups.key!r}]` has changed since solving. Call `adata.obs_names_make_unique()`, so that "
            "the cells can be found by name."
        )
    return rows
