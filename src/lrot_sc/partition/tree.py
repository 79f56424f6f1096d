"""Agglomerative merge trees over the pieces of a partition.

A piece is a small group of nodes within one cluster. The pieces are the leaves of the tree, so cutting it gives coarser
or finer partitions without solving again.
"""

from collections.abc import Callable

import numpy as np

from lrot_sc._utils.arrays import Array

# A pseudocount of edges between any two groups, so that tiny components merge before real clusters do.
PSEUDOCOUNT = 0.1


def merge_tree(between: Array, sizes: Array, clusters: Array, heights_of: Callable[[Array, Array], Array]) -> Array:
    """Return a row for each merge: the two groups, and its height. Merge i makes the group `len(between) + i`.

    `between` has a number for each pair of pieces, and `sizes` a row for each piece. Both add up when pieces merge.
    From them, `heights_of` gives the height at which any two groups would merge, and the highest pair merges first.
    Pieces with the same number in `clusters` merge before any others, so that the clusters are a level of the tree.
    """
    between, sizes = between.astype(np.float64), sizes.astype(np.float64)
    n_pieces = len(between)
    names = list(range(n_pieces))
    merges = []
    while len(names) > 1:
        heights = heights_of(between, sizes)
        if len(set(clusters)) < len(clusters):
            heights[clusters[:, None] != clusters] = -np.inf
        np.fill_diagonal(heights, -np.inf)
        first, second = sorted(divmod(heights.argmax(), len(heights)))
        merges.append((names[first], names[second], heights[first, second]))
        for sums in (between, between.T, sizes):
            sums[first] += sums[second]
        kept = np.arange(len(names)) != second
        between, sizes, clusters = between[kept][:, kept], sizes[kept], clusters[kept]
        names[first] = n_pieces + len(merges) - 1
        del names[second]
    tree = np.array(merges, dtype=np.float64).reshape(-1, 3)
    # A merge between clusters may be higher than an earlier one within a cluster. A dendrogram needs monotone heights.
    tree[:, 2] = np.minimum.accumulate(tree[:, 2])
    return tree


def modularity_tree(links: Array, clusters: Array) -> Array:
    """Return the tree whose heights are the resolutions at which modularity merges the groups (Bonald et al. 2018).

    `links` is the edge weight between each two pieces. A height is the ratio of the observed to the expected weight.
    """

    def resolutions(between: Array, volumes: Array) -> Array:
        return (between + PSEUDOCOUNT) * volumes.sum() / np.outer(volumes + 1, volumes + 1)

    return merge_tree(links, links.sum(1), clusters, resolutions)


def levels(tree: Array) -> Array:
    """Return each piece's group, as a row for each number of groups from 1 up."""
    rows = [np.arange(len(tree) + 1)]
    for step, (first, second, _) in enumerate(tree):
        rows.append(np.where((rows[-1] == first) | (rows[-1] == second), len(tree) + 1 + step, rows[-1]))
    return np.array(rows[::-1])


def cut(tree: Array, n_groups: int) -> Array:
    """Return the one-hot matrix of pieces by groups, at the level that has `n_groups`."""
    groups = levels(tree)[min(n_groups - 1, len(tree))]
    return (groups[:, None] == np.unique(groups)).astype(np.float32)


def largest_first(labels: Array, n_labels: int) -> Array:
    """Return the labels in falling order of their number of nodes; ties in the order in which they appear."""
    used, firsts, sizes = np.unique(labels, return_index=True, return_counts=True)
    return np.r_[used[np.lexsort((firsts, -sizes))], np.setdiff1d(np.arange(n_labels), used)]
