"""A partition's graph of clusters, its tree of merges, and the evidence for each number of domains."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.csgraph import shortest_path

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.docstrings import PLOT, documented
from lrot_sc.partition.problem import GraphPartitionProblem
from lrot_sc.pl._style import axes, default_palette, open_frame

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Groups that share no edge merge at a resolution near 0, which a log scale cannot show.
_MIN_RESOLUTION = 1e-3
# With this added to every link, unlinked clusters lie about seven times as far apart as the most strongly linked.
_LINK_FLOOR = 0.003


@documented(PLOT)
def cluster_graph(
    problem: GraphPartitionProblem, *, partition_key: str = "partition", threshold: float = 0.01, ax: Axes | None = None
) -> Axes:
    """Draw the clusters as discs whose areas are their masses, joined by lines whose widths are their edge weight.

    Parameters
    ----------
    partition_key
        The `key_added` of ``solve``, for the colours in ``adata.uns``.
    threshold
        Leave out a line that is less than this share of the edge weight of both its clusters. 0.05 keeps only
        the strong ones.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.cluster_graph(gp)
    """
    from matplotlib.patheffects import withStroke

    links = problem.cluster_graph().to_numpy()
    masses = problem.coupling.marginals[1]
    shares = links / np.maximum(np.minimum.outer(links.sum(1), links.sum(1)), 1e-30)
    places = _layout(shares)
    between = np.triu(links * (shares >= threshold), 1)
    ax = axes(ax, (5, 5))
    for i, j in np.argwhere(between > 0):
        ax.plot(*places[[i, j]].T, color="0.55", linewidth=0.3 + 5 * between[i, j] / between.max(), zorder=1)
    colors = list(problem.adata.uns.get(f"{partition_key}_colors", []))
    colors = colors[: len(masses)] if len(colors) >= len(masses) else default_palette(len(masses))
    areas = masses / masses.max() * min(2500, 20_000 / len(masses))
    ax.scatter(*places.T, s=areas, c=colors, edgecolors="white", zorder=2)
    outline = [withStroke(linewidth=2.5, foreground="white")]
    for label, place in enumerate(places):
        ax.annotate(str(label), place, ha="center", va="center", fontsize=12, path_effects=outline)
    ax.margins(0.15)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set_axis_off()
    return ax


def _layout(shares: Array) -> Array:
    """Place the clusters by multidimensional scaling, the strongly linked ones close."""
    from sklearn.manifold import smacof

    if len(shares) == 1:
        return np.zeros((1, 2))
    lengths = 1 - np.log(shares + _LINK_FLOOR).clip(max=0)
    return smacof(shortest_path(lengths, directed=False), n_init=4, random_state=0, normalized_stress=False)[0]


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
    resolutions = np.maximum(tree["resolution"].to_numpy(), _MIN_RESOLUTION)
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
