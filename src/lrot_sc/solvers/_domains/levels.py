"""Coarser and finer domains: pieces, and the tree in which they merge."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, to_host
from lrot_sc.numerics.kmeans import cluster
from lrot_sc.solvers._domains.field import Field
from lrot_sc.solvers._domains.mixture import indicators
from lrot_sc.solvers._partition.tree import levels, merge_tree


def pieces_of(points: Tensor, labels: Tensor, n_pieces: int, rng: np.random.Generator) -> tuple[Tensor, Array]:
    """Cut each domain by k-means, in proportion to its size. Return each spot's piece, and each piece's domain."""
    pieces = torch.zeros_like(labels)
    owners: list[int] = []
    for label in labels.unique().tolist():
        rows = (labels == label).nonzero()[:, 0]
        count = max(min(round(n_pieces * len(rows) / len(labels)), len(rows) // 5), 1)
        found = cluster(points[rows], points.new_ones(len(rows)), count, rng).unique(return_inverse=True)[1]
        pieces[rows] = len(owners) + found
        owners += [label] * (int(found.max()) + 1)
    return pieces, np.array(owners)


def tree_and_evidence(field: Field, points: Tensor, pieces: Tensor, owners: Array) -> tuple[Array, Array]:
    """Return Ward's tree, in which each domain's pieces merge first, and what 1, 2, ... groups of it explain."""
    members = indicators(pieces, len(owners))
    sums = to_host(members.T @ points)

    def heights(products: Array, sizes: Array) -> Array:
        """As a resolution does, the height falls from the first merge to the last."""
        of_means = products / np.outer(sizes, sizes)
        squares = np.add.outer(of_means.diagonal(), of_means.diagonal()) - 2 * of_means
        return len(points) / np.maximum(squares / np.add.outer(1 / sizes, 1 / sizes), 1e-9)

    tree = merge_tree(sums @ sums.T, to_host(members.sum(0)), owners, heights)
    groups = torch.from_numpy(levels(tree)).to(pieces)
    return tree, to_host(field.explained(members, (groups[:, :, None] == groups[:, None]).to(points)))
