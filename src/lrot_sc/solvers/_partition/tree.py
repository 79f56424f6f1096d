"""The tree in which the pieces of a graph merge, and its most stable cut.

Two groups merge at the resolution at which modularity would join them: their edges, over the number that chance would
give. The most densely linked merge first (Bonald et al. 2018).
"""

import numpy as np

from lrot_sc._core.arrays import Array

# A cut is judged by how long it lasts between these resolutions. Above them modularity cuts noise, and below them only
# groups that hardly touch remain. Tuned on the clusters data that the manual reports.
_LOWEST = 0.2
_HIGHEST = 0.5
# Made-up edges between any two groups, so that tiny components merge before real clusters do.
_MADE_UP = 0.1


def merge_tree(links: Array) -> Array:
    """Return a row for each merge: the two groups, and the resolution. Merge i makes the group `len(links) + i`."""
    between = links.astype(np.float64)
    total = between.sum()
    names = list(range(len(links)))
    merges = []
    while len(names) > 1:
        volumes = between.sum(1) + 1
        resolutions = (between + _MADE_UP) * total / np.outer(volumes, volumes)
        np.fill_diagonal(resolutions, -1)
        first, second = sorted(np.unravel_index(resolutions.argmax(), resolutions.shape))
        merges.append((names[first], names[second], resolutions[first, second]))
        between[first] += between[second]
        between[:, first] += between[:, second]
        between = np.delete(np.delete(between, second, axis=0), second, axis=1)
        names[first] = len(links) + len(merges) - 1
        del names[second]
    return np.array(merges, dtype=np.float64).reshape(-1, 3)


def cut(tree: Array, count: int) -> Array:
    """Return the matrix from the pieces to `count` groups, with a one in each row."""
    groups = np.arange(len(tree) + 1)
    for step, (first, second, _) in enumerate(tree[: max(len(groups) - count, 0)]):
        groups[(groups == first) | (groups == second)] = len(groups) + step
    return (groups[:, None] == np.unique(groups)).astype(np.float32)


def most_stable_count(tree: Array) -> int:
    """Return the number of groups that lasts over the widest range of resolutions, weighed by its information."""
    if not len(tree):
        return 1
    # In a graph whose parts are all densely linked, the range moves up to stay clear of the last merge.
    factor = max(2 * tree[-1, 2] / _LOWEST, 1)
    ends = np.log(np.clip(np.r_[np.inf, tree[:, 2]] / factor, _LOWEST, _HIGHEST))
    counts = np.arange(len(tree) + 1, 1, -1)
    scores = (ends[:-1] - ends[1:]) * np.log(counts)
    return int(counts[scores.argmax()]) if scores.max() > 0 else 1
