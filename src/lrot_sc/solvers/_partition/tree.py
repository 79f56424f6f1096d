"""The tree in which the pieces of a graph or of a section merge."""

from collections.abc import Callable

import numpy as np

from lrot_sc._core.arrays import Array

# Made-up edges between any two groups, so that tiny components merge before real clusters do.
MADE_UP = 0.1


def merge_tree(between: Array, sizes: Array, clusters: Array, heights_of: Callable[[Array, Array], Array]) -> Array:
    """Return a row for each merge: the two groups, and its height. Merge i makes the group `len(between) + i`.

    `between` has a number for each two pieces, and `sizes` a row for each. Both add up when pieces merge. From them,
    `heights_of` gives the height at which any two groups would merge, and the highest go first. But the pieces of each
    of the `clusters` merge before any others, so that these are a level of the tree.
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
    # A merge that had to wait for the clusters to form is drawn no higher than the last of theirs.
    tree[:, 2] = np.minimum.accumulate(tree[:, 2])
    return tree


def modularity_tree(links: Array, clusters: Array) -> Array:
    """Merge groups at the resolution at which modularity would: their edges over chance's (Bonald et al. 2018)."""

    def resolutions(between: Array, volumes: Array) -> Array:
        return (between + MADE_UP) * volumes.sum() / np.outer(volumes + 1, volumes + 1)

    return merge_tree(links, links.sum(1), clusters, resolutions)


def levels(tree: Array) -> Array:
    """Return each piece's group, as a row for each number of groups from 1 up."""
    rows = [np.arange(len(tree) + 1)]
    for step, (first, second, _) in enumerate(tree):
        rows.append(np.where((rows[-1] == first) | (rows[-1] == second), len(tree) + 1 + step, rows[-1]))
    return np.array(rows[::-1])


def cut(tree: Array, count: int) -> Array:
    """Return the matrix from the pieces to `count` groups, with a one in each row."""
    groups = levels(tree)[min(count - 1, len(tree))]
    return (groups[:, None] == np.unique(groups)).astype(np.float32)
