"""The tree in which a partition's pieces merge."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.docstrings import documented
from lrot_sc.pl._style import axes, open_frame
from lrot_sc.problems import GraphPartitionProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Groups that share no edge merge at a resolution near 0, which a log scale cannot show.
_LOWEST = 1e-3


@documented(PLOT)
def merge_tree(problem: GraphPartitionProblem, *, ax: Axes | None = None) -> Axes:
    """Draw :meth:`~lrot_sc.GraphPartitionProblem.merge_tree`, with a line where it was cut. Long branches are stable.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.merge_tree(gp)
    """
    tree = problem.merge_tree()
    n_pieces = len(tree) + 1
    resolutions = np.maximum(tree["resolution"].to_numpy(), _LOWEST)
    heights = np.r_[np.full(n_pieces, 1.5 * resolutions.max(initial=1)), resolutions]
    merges = tree[["first", "second"]].to_numpy()
    leaves = [[piece] for piece in range(n_pieces)]
    for first, second in merges:
        leaves.append(leaves[first] + leaves[second])
    places = list(np.argsort(leaves[-1]).astype(float))
    ax = axes(ax, (7, 4))
    for (first, second), height in zip(merges, resolutions, strict=True):
        x = [places[first], places[first], places[second], places[second]]
        ax.plot(x, [heights[first], height, height, heights[second]], color="0.25", linewidth=1)
        places.append((places[first] + places[second]) / 2)
    count = problem.coupling.shape[1]
    if 1 < count < n_pieces:
        level = np.sqrt(resolutions[-count] * resolutions[1 - count])
        ax.axhline(level, color="tab:red", linestyle="--", linewidth=1)
        ax.set_title(f"cut into {count} clusters", color="tab:red", loc="right", fontsize="medium")
    ax.set(yscale="log", ylabel="resolution", xticks=[], xlabel=f"{n_pieces} pieces of the graph")
    ax.invert_yaxis()
    open_frame(ax)
    return ax


@documented(PLOT)
def evidence(problem: GraphPartitionProblem, *, ax: Axes | None = None) -> Axes:
    """Draw :meth:`~lrot_sc.GraphPartitionProblem.evidence`, with a line at the number that was solved for.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> spots = lr.datasets.simulate_sections((300, 300))[:300].copy()
    >>> lr.pl.evidence(lr.GraphPartitionProblem(spots).prepare(use_rep="spatial", joint_attr="X").solve())
    """
    values = problem.evidence()
    ax = axes(ax, (5, 3.4))
    ax.axvline(problem.coupling.shape[1], color="tab:red", linestyle="--", linewidth=1)
    ax.plot(values.index, values, "o-", markersize=4)
    ax.set(xlabel="number of domains", ylabel="neighbours' covariance explained")
    open_frame(ax)
    return ax
