"""The tree in which the pieces of a graph merge.

Two groups merge at the resolution at which modularity would join them: their edges, over the number that chance would
give. The most densely linked merge first (Bonald et al. 2018).
"""

import numpy as np

from lrot_sc._core.arrays import Array

# Made-up edges between any two groups, so that tiny components merge before real clusters do.
_MADE_UP = 0.1


def merge_tree(links: Array, clusters: Array) -> Array:
    """Return a row for each merge: the two groups, and the resolution. Merge i makes the group `len(links) + i`.

    The pieces of each of the `clusters` merge first, so that these are a level of the tree.
    """
    between = links.astype(np.float64)
    total = between.sum()
    names = list(range(len(links)))
    merges = []
    while len(names) > 1:
        volumes = between.sum(1) + 1
        resolutions = (between + _MADE_UP) * total / np.outer(volumes, volumes)
        if len(np.unique(clusters)) < len(clusters):
            resolutions[clusters[:, None] != clusters] = -1
        np.fill_diagonal(resolutions, -1)
        first, second = sorted(np.unravel_index(resolutions.argmax(), resolutions.shape))
        merges.append((names[first], names[second], resolutions[first, second]))
        between[first] += between[second]
        between[:, first] += between[:, second]
        between = np.delete(np.delete(between, second, axis=0), second, axis=1)
        names[first] = len(links) + len(merges) - 1
        del names[second]
        clusters = np.delete(clusters, second)
    tree = np.array(merges, dtype=np.float64).reshape(-1, 3)
    # A merge that had to wait for the clusters to form is drawn no higher than the last of theirs.
    tree[:, 2] = np.minimum.accumulate(tree[:, 2])
    return tree


def cut(tree: Array, count: int) -> Array:
    """Return the matrix from the pieces to `count` groups, with a one in each row."""
    groups = np.arange(len(tree) + 1)
    for step, (first, second, _) in enumerate(tree[: max(len(groups) - count, 0)]):
        groups[(groups == first) | (groups == second)] = len(groups) + step
    return (groups[:, None] == np.unique(groups)).astype(np.float32)
