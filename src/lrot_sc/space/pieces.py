"""Splits a section where it may have come apart: at gaps, and at narrow necks such as the hinge of a torn flap."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import eigsh
from scipy.spatial import KDTree

from lrot_sc._utils.arrays import Array, sampled_rows
from lrot_sc._utils.sizes import MIN_CELLS, N_NEIGHBORS
from lrot_sc.space.transform import nearest_rows

# Pieces are found on so many cells. The smallest is then 0.5% of a large section.
_SAMPLED_CELLS = 10_000
# A cut is a neck if it is shorter than this share of the tissue's width on either side of it. That holds
# for halving a section. A small part has many more ways to be cut off, so its neck must be narrower.
_NECK = 0.65
# The first eigenvector may only set a few loose cells apart, so cuts are looked for along several.
_N_EIGENVECTORS = 3


def find_pieces(points: Array) -> Array:
    """Return each cell's piece, numbered from the largest. Cells of a piece that is too small join the nearest."""
    sample = points[sampled_rows(len(points), _SAMPLED_CELLS)]
    pieces = np.zeros(len(points), np.int32)
    if len(sample) < 2 * MIN_CELLS:
        return pieces
    columns = KDTree(sample).query(sample, range(2, N_NEIGHBORS + 2))[1]
    graph = sp.csr_matrix(
        (np.ones(columns.size), columns.ravel(), N_NEIGHBORS * np.arange(len(sample) + 1)), (len(sample),) * 2
    )
    graph = (graph + graph.T) / N_NEIGHBORS
    found, waiting = [], [np.arange(len(sample))]
    while waiting:
        rows = waiting.pop()
        sides = _split(graph[rows][:, rows], points.shape[1], len(sample))
        if sides.any():
            waiting += [rows[sides == side] for side in np.flatnonzero(np.bincount(sides) >= MIN_CELLS)]
        else:
            found.append(rows)
    if len(found) < 2:
        return pieces
    labels = np.repeat(np.arange(len(found)), [len(rows) for rows in found])
    return numbered_by_size(labels[nearest_rows(sample[np.concatenate(found)], points)], points)


def numbered_by_size(labels: Array, points: Array) -> Array:
    """Return numbers for the labels, from the most frequent. Ties go by place, not by the order of the cells."""
    _, codes, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    order = np.lexsort([*(np.bincount(codes, axis) for axis in points.T), -sizes])
    return np.argsort(order).astype(np.int32)[codes]


def _split(graph: sp.csr_matrix, dimensions: int, n_in_section: int) -> Array:
    """Return each cell's component, or else its side of the narrowest neck; all 0 if there is none."""
    count, components = connected_components(graph, directed=False)
    n = len(components)
    if count > 1 or n < 2 * MIN_CELLS:
        return components
    # Spectral bisection: along an eigenvector of the Laplacian, each threshold is a cut.
    start = np.random.default_rng(0).random(n)
    vectors = eigsh(laplacian(graph).tocsc(), _N_EIGENVECTORS + 1, sigma=-1e-6, v0=start, tol=1e-6)[1]
    edges = sp.triu(graph).tocoo()
    smaller = np.minimum(np.arange(1, n + 1), np.arange(n)[::-1])
    narrowest, sides = _NECK, components
    for vector in vectors.T[1:]:
        ranks = np.argsort(np.argsort(vector))
        first, last = np.sort([ranks[edges.row], ranks[edges.col]], axis=0)
        cuts = np.cumsum(np.bincount(first, edges.data, n) - np.bincount(last, edges.data, n))
        # The widest cut of a side varies by chance, so it counts as no wider than a square of as many cells.
        widths = np.minimum(np.maximum.accumulate(cuts), np.maximum.accumulate(cuts[::-1])[::-1])
        widths = np.minimum(widths, smaller ** (1 - 1 / dimensions)) * np.cbrt(2 * smaller / n_in_section)
        ratios = np.divide(cuts, widths, out=np.full(n, np.inf), where=smaller >= MIN_CELLS)
        if ratios.min() < narrowest:
            narrowest, sides = ratios.min(), (ranks > ratios.argmin()).astype(int)
    return sides
