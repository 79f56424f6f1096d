"""The latent states of a plan on an embedding."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.docstrings import documented
from lrot_sc.pl._groups import rows_of
from lrot_sc.pl._scatter import read_basis, shown_rows
from lrot_sc.pl._style import axes, label_colors, label_legend, plain
from lrot_sc.storage._groups import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@documented(PLOT)
def latent_map(
    problem: Any,
    source: Label,
    target: Label,
    key: str,
    *,
    basis: str = "umap",
    n_states: int | None = 12,
    threshold: float = 0.002,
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
        The number of states to solve for. None draws those of a stored low-rank plan.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.latent_map(tp, 4, 6, "cell_type", basis="tree", n_states=4)
    """
    adata = problem.adata
    points = read_basis(problem.adata, basis)
    found = problem.latent_map(
        source, target, key, basis=basis if basis in adata.obsm else f"X_{basis}", n_states=n_states
    )
    ax = axes(ax, (6, 4.6))
    tables = (found.source_states, found.target_states)
    places = [table[["x0", "x1"]].to_numpy() for table in tables]
    largest = max(table["size"].max() for table in tables)
    for label, table, own, shade, marker in zip((source, target), tables, places, ("0.88", "0.75"), "os", strict=True):
        rows = shown_rows(rows_of(problem, label), 30_000)
        ax.scatter(points[rows, 0], points[rows, 1], s=3, c=shade, linewidths=0, rasterized=True)
        colors = label_colors(adata, key, table["label"])
        ax.scatter(
            own[:, 0],
            own[:, 1],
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
