"""A transition table as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.docstrings import documented
from lrot_sc._core.warnings import warn
from lrot_sc.pl._style import MOST_NAMES, axes, heat_map, name_ticks, tick_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented(PLOT)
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
    (n_rows, n_columns) = table.shape
    step = float(np.clip(7 / max(table.shape), 0.2, 0.55))
    rows, columns = tick_names(table.index), tick_names(table.columns)
    margins = [0.075 * max(map(len, names)) for names in (rows, columns)]
    ax = axes(ax, (max(step * n_columns, 2.2) + margins[0] + 1.8, max(step * n_rows, 2.2) + 0.7 * margins[1] + 1))
    normalization = table.attrs.get("normalization", "")
    image = heat_map(ax, values, cmap=cmap, vmin=0, vmax=1 if "sum to 1" in normalization else None, aspect="auto")
    # Slanted names need more room along the axis than a full figure has.
    slant = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if n_columns <= 50 else {"rotation": 90}
    name_ticks(ax.xaxis, columns, table.columns.name, **slant)
    name_ticks(ax.yaxis, rows, table.index.name)
    ax.figure.colorbar(image, ax=ax, label=normalization, fraction=0.05)
    if annotate and max(table.shape) > MOST_NAMES:
        warn(f"With over {MOST_NAMES} labels the values are too small to read, and left out. Draw a part of the table.")
    elif max(table.shape) <= 15 if annotate is None else annotate:
        for row, column in np.argwhere(values >= 0.005):
            is_dark = np.dot(image.to_rgba(values[row, column])[:3], [0.3, 0.59, 0.11]) < 0.5
            text = f"{values[row, column]:.2f}"
            ax.text(column, row, text, ha="center", va="center", fontsize=8, color="white" if is_dark else "black")
    return ax
