"""The graph between a partition's clusters."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse.csgraph import shortest_path

from lrot_sc._core.arguments import PLOT
from lrot_sc._core.arrays import Array
from lrot_sc._core.docstrings import documented
from lrot_sc.pl._style import axes, default_palette
from lrot_sc.problems import GraphPartitionProblem

if TYPE_CHECKING:
    from matplotlib.axes import Axes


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
    # Clusters with no link at all are about seven times as far apart as those with the strongest.
    lengths = 1 - np.log(shares + 0.003).clip(max=0)
    return smacof(shortest_path(lengths, directed=False), n_init=4, random_state=0, normalized_stress=False)[0]
