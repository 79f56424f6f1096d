"""A partition's graph of clusters, its tree of merges, and the evidence for each number of domains."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import shortest_path

from lrot_sc._utils.arrays import Array
from lrot_sc.partition.problem import GraphPartitionProblem
from lrot_sc.pl._style import axes, default_palette, label_colors, open_frame, outline, plot, tick_names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Groups that share no edge merge at a resolution near 0, which a log scale cannot show.
_MIN_RESOLUTION = 1e-3
# With this added to every link, unlinked clusters lie about seven times as far apart as the most strongly linked.
_LINK_FLOOR = 0.003
# Lower forks lie too close together for their numbers.
_MAX_NUMBERED_FORKS = 15
# The share of the axes' height that the bar of clusters takes.
_BAR_HEIGHT = 0.06
# A cluster takes at least this share of the bar, which leaves room for its name.
_MIN_WIDTH = 0.025


@plot
def cluster_graph(
    problem: GraphPartitionProblem, *, partition_key: str | None = None, threshold: float = 0.01, ax: Axes | None = None
) -> Axes:
    """Draw the clusters as discs whose areas are their sizes, joined by lines whose widths are their edge weight.

    Parameters
    ----------
    partition_key
        A column of ``adata.obs``, such as a cut. By default the solved clusters.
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
    table = problem.cluster_graph(partition_key)
    links, sizes = table.to_numpy(), np.array(table.attrs["sizes"])
    shares = links / np.maximum(np.minimum.outer(links.sum(1), links.sum(1)), 1e-30)
    places = _layout(shares)
    between = np.triu(links * (shares >= threshold), 1)
    ax = axes(ax, (5, 5))
    for i, j in np.argwhere(between > 0):
        ax.plot(*places[[i, j]].T, color="0.55", linewidth=0.3 + 5 * between[i, j] / between.max(), zorder=1)
    colors = _colors(problem, table.attrs["partition_key"], table.index)
    areas = sizes / sizes.max() * min(2500, 20_000 / len(sizes))
    ax.scatter(*places.T, s=areas, c=colors, edgecolors="white", zorder=2)
    for name, place in zip(tick_names(table.index), places, strict=True):
        ax.annotate(name, place, ha="center", va="center", fontsize=12, path_effects=outline(2.5))
    ax.margins(0.15)
    ax.set_aspect("equal", adjustable="datalim")
    ax.set(xticks=[], yticks=[], xlabel="area: size of the cluster; width: weight of the edges", frame_on=False)
    return ax


def _colors(problem: GraphPartitionProblem, key: str | None, labels: Iterable[object]) -> Array:
    """Return each label's colour: as in scanpy's plots, if the labels are in `obs`."""
    from matplotlib.colors import to_rgba_array

    if key is not None:
        return label_colors(problem.adata, key, labels)
    codes, names = pd.factorize(pd.Index(labels), sort=True)
    return to_rgba_array(default_palette(len(names)))[codes]


def _layout(shares: Array) -> Array:
    """Place the clusters by multidimensional scaling, the strongly linked ones close."""
    from sklearn.manifold import smacof

    if len(shares) == 1:
        return np.zeros((1, 2))
    lengths = 1 - np.log(shares + _LINK_FLOOR).clip(max=0)
    return smacof(shortest_path(lengths, directed=False), n_init=4, random_state=0, normalized_stress=False)[0]


@plot
def merge_tree(problem: GraphPartitionProblem, *, partition_key: str | None = None, ax: Axes | None = None) -> Axes:
    """Draw :meth:`~lrot_sc.GraphPartitionProblem.merge_tree` above a bar that shows the clusters and their sizes.

    The number at a fork is the smallest `n_clusters` at which :meth:`~lrot_sc.GraphPartitionProblem.cut` separates its
    two branches. A long branch is a group that stays apart over a wide range of resolutions.

    Parameters
    ----------
    partition_key
        A column of ``adata.obs`` for the names and colours. By default the solved clusters.

    Returns
    -------
    The axes.

    Examples
    --------
    >>> lr.pl.merge_tree(gp)
    """
    tree = problem.merge_tree(partition_key)
    labels, sizes = tree.attrs["piece_labels"], np.array(tree.attrs["piece_sizes"])
    resolutions = np.maximum(tree["resolution"].to_numpy(), _MIN_RESOLUTION)
    heights = np.r_[np.full(len(sizes), 1.5 * resolutions.max(initial=1)), resolutions]
    merges = tree[["first", "second"]].to_numpy()
    leaves = [[piece] for piece in range(len(sizes))]
    for first, second in merges:
        leaves.append(leaves[first] + leaves[second])
    order = leaves[-1]
    codes = pd.factorize(pd.Index(labels))[0]
    widths = np.maximum(sizes / sizes.sum(), _MIN_WIDTH / np.bincount(codes)[codes])
    starts = (np.cumsum(widths[order]) - widths[order])[np.argsort(order)]

    ax = axes(ax, (8, 4.5))
    places = list(starts + widths / 2)
    for (first, second), height, count in zip(merges, resolutions, tree["n_clusters"] + 1, strict=True):
        x = [places[first], places[first], places[second], places[second]]
        ax.plot(x, [heights[first], height, height, heights[second]], color="0.25", linewidth=1)
        places.append((places[first] + places[second]) / 2)
        if count <= _MAX_NUMBERED_FORKS:
            style = {"color": "tab:red", "fontsize": "small", "textcoords": "offset points", "path_effects": outline(3)}
            ax.annotate(str(count), (places[-1], height), (2, 2), **style)

    # The bar stands on the x axis, and the limits let the leaves end on it.
    colors = _colors(problem, tree.attrs["partition_key"], labels)
    ax.bar(starts, _BAR_HEIGHT, widths, align="edge", color=colors, transform=ax.get_xaxis_transform())
    runs = [(label, list(pieces)) for label, pieces in groupby(order, labels.__getitem__)]
    names = tick_names(f"{label} ({sizes[pieces].sum():,})" for label, pieces in runs)
    ax.set_xticks([starts[pieces[0]] + widths[pieces].sum() / 2 for _, pieces in runs], names, rotation=90)
    ax.tick_params("x", labelsize="small")
    top, bottom = heights.min() / 1.5, heights.max()
    limits = bottom * (bottom / top) ** (_BAR_HEIGHT / (1 - _BAR_HEIGHT)), top
    ax.set(yscale="log", ylabel="resolution", xlabel="cluster (size)", xlim=(0, widths.sum()), ylim=limits)
    ax.set_title("red: the number of clusters at which a fork splits", fontsize="medium")
    open_frame(ax)
    return ax


@plot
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
    found = problem.coupling.shape[1]
    ax.axvline(found, color="tab:red", linestyle="--", linewidth=1, label=f"the solution has {found}")
    ax.plot(values.index, values, "o-", markersize=4)
    ax.set(xlabel="number of domains", ylabel="share of spatial covariance explained")
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False, loc="lower right")
    open_frame(ax)
    return ax
