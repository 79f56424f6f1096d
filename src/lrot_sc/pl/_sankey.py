"""Flows between cell types over all times."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.arrays import Array
from lrot_sc._core.docstrings import documented
from lrot_sc.pl._groups import groups_of
from lrot_sc.pl._style import axes, label_colors, label_legend, name_ticks, tick_names
from lrot_sc.prepare._fields import field
from lrot_sc.storage._groups import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BAR = 0.04  # half a bar's width, where two times are 1 apart
_GAPS = 0.2  # the height shared out among a column's gaps; the bars have a height of 1


@documented(PLOT)
def sankey(
    problem: Any, key: str, *, times: Sequence[Label] | None = None, threshold: float = 0.002, ax: Axes | None = None
) -> Axes:
    """Draw the mass that flows between labels from each time to the next.

    A ribbon's width is its share of the pair's mass. A bar is as high as the larger of what enters and what leaves it,
    so a type that grows sends more than it got.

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
    groups = groups_of(problem)
    paired = {label for pair in problem.pairs for label in pair}
    times = [label for label in groups.labels if label in paired] if times is None else list(times)
    if len(times) < 2:
        raise ValueError("`times` must name at least two groups.")
    flows = [problem.cell_transition(*pair, key, normalize=False) for pair in pairwise(times)]
    flows = [flow / flow.to_numpy().sum() for flow in flows]
    sides = [
        [flow.sum(axis=0) for flow in flows[step - 1 : step]] + [flow.sum(axis=1) for flow in flows[step : step + 1]]
        for step in range(len(times))
    ]
    heights = [pd.Series(np.max(own, axis=0), list(own[0].index)) for own in sides]
    tops = [(own + _GAPS / len(own)).cumsum() - own - (own.sum() + _GAPS) / 2 for own in heights]
    order = [
        *pd.Categorical(field(problem.adata, "obs", key)).categories,
        *(label for own in heights for label in own.index),
    ]
    present = [label for label in dict.fromkeys(order) if any(label in own.index for own in heights)]
    colors = dict(zip(present, label_colors(problem.adata, key, present), strict=True))
    n_labels = min(len(present), 60)  # more get no legend, and need no room for one
    ax = axes(ax, (1.5 * len(times) + 1.5 + 1.2 * (n_labels // 21), 4 + n_labels / 15))
    for step, flow in enumerate(flows):
        masses = flow.to_numpy()
        starts = (tops[step] + (heights[step] - masses.sum(1)) / 2).to_numpy()[:, None] + masses.cumsum(1) - masses
        ends = (tops[step + 1] + (heights[step + 1] - masses.sum(0)) / 2).to_numpy() + masses.cumsum(0) - masses
        for i, j in np.argwhere(masses >= threshold):
            _ribbon(ax, step, starts[i, j], ends[i, j], masses[i, j], colors[flow.index[i]])
    for step, (own, top) in enumerate(zip(heights, tops, strict=True)):
        ax.bar(step, own, 2 * _BAR, top, color=[colors[label] for label in own.index], zorder=2)
    label_legend(ax, present, np.array(list(colors.values())))
    name_ticks(ax.xaxis, tick_names(times), groups.key, rotation=90 if len(times) > 15 else 0)
    ax.set_yticks([])
    ax.invert_yaxis()
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)
    ax.grid(False)
    return ax


def _ribbon(ax: Axes, step: int, start: float, end: float, width: float, color: Array) -> None:
    along = np.linspace(0, 1, 40)
    edge = start + (end - start) * along**2 * (3 - 2 * along)
    ax.fill_between(step + _BAR + (1 - 2 * _BAR) * along, edge, edge + width, color=color, alpha=0.45, linewidth=0)
