"""The responses of cell types to a treatment, and the distances between conditions."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.docstrings import documented
from lrot_sc.pl._style import MOST_NAMES, axes, heat_map, name_ticks, open_frame, panels, tick_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {"response": "length of the mean change, in features", "log2_abundance": "change in abundance, log2"}


@documented(PLOT)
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


@documented(PLOT)
def distances(table: pd.DataFrame, *, cmap: str = "viridis", ax: Axes | None = None) -> Axes:
    """Draw the distances between conditions as a heat map, with like conditions side by side.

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
    # The best order of the leaves takes cubic time.
    order = leaves_list(linkage(between, "average", optimal_ordering=len(values) <= 500)) if between.size else [0]
    side = 3 + 0.17 * min(len(values), MOST_NAMES)
    ax = axes(ax, (side + 1, side))
    drawn = heat_map(ax, values[np.ix_(order, order)], cmap=cmap, vmin=0)
    names = tick_names(table.index[order])
    name_ticks(ax.xaxis, names, rotation=90 if max(map(len, names)) > 2 else 0)
    name_ticks(ax.yaxis, names)
    ax.figure.colorbar(drawn, ax=ax, label="distance, in features", shrink=0.7)
    return ax
