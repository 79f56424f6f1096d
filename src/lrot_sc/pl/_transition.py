"""A transition table as a heat map."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.docstrings import documented
from lrot_sc.pl._style import axes, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented(PLOT)
def cell_transition(
    problem: Any, *args: Any, annotate: bool | None = None, cmap: str = "Blues", ax: Axes | None = None, **kwargs: Any
) -> Axes:
    """Draw a transition table.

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
    margins = [0.075 * max(len(str(label)) for label in labels) for labels in (table.index, table.columns)]
    ax = axes(ax, (max(step * n_columns, 2.2) + margins[0] + 1.8, max(step * n_rows, 2.2) + 0.7 * margins[1] + 1))
    normalization = table.attrs.get("normalization", "")
    image = ax.imshow(values, cmap=cmap, vmin=0, vmax=1 if "sum to 1" in normalization else None, aspect="auto")
    ax.set_xticks(range(n_columns), map(plain, table.columns), rotation=45, ha="right", rotation_mode="anchor")
    ax.set_yticks(range(n_rows), map(plain, table.index))
    ax.set(xlabel=plain(table.columns.name or ""), ylabel=plain(table.index.name or ""))
    ax.grid(False)
    ax.figure.colorbar(image, ax=ax, label=normalization, fraction=0.05)
    if max(table.shape) <= 15 if annotate is None else annotate:
        for row, column in np.argwhere(values >= 0.005):
            is_dark = np.dot(image.to_rgba(values[row, column])[:3], [0.3, 0.59, 0.11]) < 0.5
            text = f"{values[row, column]:.2f}"
            ax.text(column, row, text, ha="center", va="center", fontsize=8, color="white" if is_dark else "black")
    return ax
