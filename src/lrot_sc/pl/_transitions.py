"""Transitions between cell types, as a heat map and as flows."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.validation import warn
from lrot_sc.io.groups import Label
from lrot_sc.pl._layers import ranks_in_columns
from lrot_sc.pl._style import (
    LEGEND_ROWS,
    MAX_LEGEND_LABELS,
    MOST_NAMES,
    axes,
    column_legend,
    heat_map,
    label_colors,
    name_ticks,
    outline,
    plot,
    results_of,
    tick_names,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# By default, a table of up to this many labels a side shows its values.
_MAX_ANNOTATED_LABELS = 15
# Beyond this many columns, slanted names need more room along the axis than a full figure has.
_MAX_SLANTED_NAMES = 50
# The weights of red, green and blue in a colour's brightness.
_LUMA = (0.3, 0.59, 0.11)

_HALF_BAR_WIDTH = 0.04  # half a bar's width, where two times are 1 apart
_TOTAL_GAP = 0.2  # the height shared out among a column's gaps; the bars have a height of 1
_NAME_HEIGHT = 0.035  # of a line of text, in the same unit


@plot
def cell_transition(
    problem: Any, *args: Any, annotate: bool | None = None, cmap: str = "Blues", ax: Axes | None = None, **kwargs: Any
) -> Axes:
    """Draw a transition table.

    Of more than 70 labels a side, evenly spaced ones are named. Of more than 350, neighbours share a square, which
    shows their largest value. To see every label, draw a part of the table.

    Parameters
    ----------
    problem
        A solved problem, or a table that its ``cell_transition`` returned.
    args, kwargs
        The arguments of the problem's ``cell_transition``.
    annotate
        Whether to write the values that are not near 0; by default if no side has more than 15 labels.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.cell_transition(tp, 4, 8, "cell_type")
    """
    if isinstance(problem, pd.DataFrame) and (args or kwargs):
        raise TypeError("A table is drawn as it is; the arguments of `cell_transition` go with a problem.")
    table = problem if isinstance(problem, pd.DataFrame) else problem.cell_transition(*args, **kwargs)
    values = table.to_numpy()
    n_rows, n_columns = table.shape
    step = float(np.clip(7 / max(table.shape), 0.2, 0.55))
    rows, columns = tick_names(table.index), tick_names(table.columns)
    margins = [0.075 * max(map(len, names)) for names in (rows, columns)]
    ax = axes(ax, (max(step * n_columns, 2.2) + margins[0] + 1.8, max(step * n_rows, 2.2) + 0.7 * margins[1] + 1))
    normalization = table.attrs.get("normalization", "")
    are_shares = "sum to 1" in normalization
    image = heat_map(ax, values, cmap=cmap, vmin=0, vmax=1 if are_shares else None, aspect="auto")
    is_slanted = n_columns <= _MAX_SLANTED_NAMES
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_slanted else {"rotation": 90}
    name_ticks(ax.xaxis, columns, table.columns.name, **slant)
    name_ticks(ax.yaxis, rows, table.index.name)
    ax.figure.colorbar(image, ax=ax, label=f"share ({normalization})" if are_shares else normalization, fraction=0.05)
    if annotate and max(table.shape) > MOST_NAMES:
        warn(f"With over {MOST_NAMES} labels the values are too small to read, and left out. Draw a part of the table.")
    elif max(table.shape) <= _MAX_ANNOTATED_LABELS if annotate is None else annotate:
        for row, column in np.argwhere(values >= 0.005):
            is_dark = np.dot(image.to_rgba(values[row, column])[:3], _LUMA) < 0.5
            text = f"{values[row, column]:.2f}"
            ax.text(column, row, text, ha="center", va="center", fontsize=8, color="white" if is_dark else "black")
    return ax


@plot
def sankey(
    problem: Any, key: str, *, times: Sequence[Label] | None = None, threshold: float = 0.002, ax: Axes | None = None
) -> Axes:
    """Draw the mass that flows between labels from each time to the next.

    A ribbon's width is its share of the pair's mass. A bar is as high as the larger of what enters and what leaves it,
    so a type that grows sends more than it got. The bars are ordered so that the ribbons cross little.

    Parameters
    ----------
    problem
        A solved problem with groups.
    times
        The groups to show; by default all that are in a pair.
    threshold
        Leave out ribbons thinner than this.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.sankey(tp, "cell_type")
    """
    groups = results_of(problem).groups
    paired = {label for pair in problem.pairs for label in pair}
    times = [label for label in groups.labels if label in paired] if times is None else list(times)
    if len(times) < 2:
        raise ValueError("`times` must name at least two groups.")
    flows = [problem.cell_transition(*pair, key, normalize=False) for pair in pairwise(times)]
    flows = [flow / flow.to_numpy().sum() for flow in flows]
    marginals = [
        [flow.sum(axis=0) for flow in flows[step - 1 : step]] + [flow.sum(axis=1) for flow in flows[step : step + 1]]
        for step in range(len(times))
    ]
    ranks = ranks_in_columns({(step, step + 1): flow.to_numpy() for step, flow in enumerate(flows)})
    orders = [np.argsort(rank) for rank in ranks.values()]
    heights = [
        pd.Series(np.max(sums, axis=0), list(sums[0].index)).iloc[order]
        for sums, order in zip(marginals, orders, strict=True)
    ]
    flows = [flow.iloc[rows, columns] for flow, (rows, columns) in zip(flows, pairwise(orders), strict=True)]
    tops = [(bars + _TOTAL_GAP / len(bars)).cumsum() - bars - (bars.sum() + _TOTAL_GAP) / 2 for bars in heights]
    present = list(dict.fromkeys(label for bars in heights for label in bars.index))
    colors = dict(zip(present, label_colors(problem.adata, key, present), strict=True))
    n_labels = min(len(present), MAX_LEGEND_LABELS)  # more get no legend, and need no room for one
    ax = axes(ax, (1.5 * len(times) + 3 + 1.2 * (n_labels // (LEGEND_ROWS + 1)), 4 + n_labels / 15))
    for step, flow in enumerate(flows):
        masses = flow.to_numpy()
        starts = (tops[step] + (heights[step] - masses.sum(1)) / 2).to_numpy()[:, None] + masses.cumsum(1) - masses
        ends = (tops[step + 1] + (heights[step + 1] - masses.sum(0)) / 2).to_numpy() + masses.cumsum(0) - masses
        for i, j in np.argwhere(masses >= threshold):
            _ribbon(ax, step, starts[i, j], ends[i, j], masses[i, j], colors[flow.index[i]])
    for step, (bars, top) in enumerate(zip(heights, tops, strict=True)):
        ax.bar(step, bars, 2 * _HALF_BAR_WIDTH, top, color=[colors[label] for label in bars.index], zorder=2)
        _name_bars(ax, step, bars, top + bars / 2)
    column_legend(ax, problem.adata, key, present)
    name_ticks(ax.xaxis, tick_names(times), groups.key, rotation=90 if len(times) > 15 else 0)
    # The last bar's names get as much room as the others'.
    ax.set(
        xlim=(-2 * _HALF_BAR_WIDTH, len(times) - 2 * _HALF_BAR_WIDTH), yticks=[], ylabel="share of the transported mass"
    )
    ax.invert_yaxis()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.grid(False)
    return ax


def _name_bars(ax: Axes, step: int, bars: pd.Series, middles: pd.Series) -> None:
    """Name the bars from the highest down. One whose name would cover another is left to the legend."""
    named: list[float] = []
    for place in np.argsort(-bars.to_numpy(), kind="stable"):
        if all(abs(middles.iloc[place] - other) > _NAME_HEIGHT for other in named):
            named.append(middles.iloc[place])
            ax.text(
                step + 1.5 * _HALF_BAR_WIDTH,
                named[-1],
                tick_names(bars.index[[place]])[0],
                va="center",
                fontsize="x-small",
                path_effects=outline(1.5),
            )


def _ribbon(ax: Axes, step: int, start: float, end: float, width: float, color: Array) -> None:
    along = np.linspace(0, 1, 40)
    edge = start + (end - start) * along**2 * (3 - 2 * along)
    ax.fill_between(
        step + _HALF_BAR_WIDTH + (1 - 2 * _HALF_BAR_WIDTH) * along,
        edge,
        edge + width,
        color=color,
        alpha=0.45,
        linewidth=0,
    )
