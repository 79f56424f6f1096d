"""Coarser and finer domains: pieces, and the tree in which they merge."""

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, reciprocal, to_host
from lrot_sc.numerics.kmeans import cluster
from lrot_sc.solvers._domains.field import Field
from lrot_sc.solvers._domains.mixture import indicators
from lrot_sc.solvers._partition.tree import cut

# Domains are cut into about this many pieces, which bounds their open number.
N_PIECES = 30


def pieces_of(points: Tensor, labels: Tensor, rng: np.random.Generator) -> tuple[Tensor, Array]:
    """Cut each domain by k-means, in proportion to its size. Return each spot's piece, and each piece's domain."""
    pieces = torch.zeros_like(labels)
    owners: list[int] = []
    for label in labels.unique().tolist():
        rows = (labels == label).nonzero()[:, 0]
        count = max(min(round(N_PIECES * len(rows) / len(labels)), len(rows) // 5), 1)
        found = cluster(points[rows], points.new_ones(len(rows)), count, rng).unique(return_inverse=True)[1]
        pieces[rows] = len(owners) + found
        owners += [label] * (int(found.max()) + 1)
    return pieces, np.array(owners)


def tree_and_evidence(field: Field, points: Tensor, pieces: Tensor, owners: Array) -> tuple[Array, Array]:
    """Return Ward's tree, in which each domain's pieces merge first, and what 1, 2, ... groups of it explain."""
    members = indicators(pieces, len(owners))
    sizes = to_host(members.sum(0))
    means = to_host(members.T @ points * reciprocal(members.sum(0))[:, None])
    names = list(range(len(owners)))
    merges = []
    while len(names) > 1:
        losses = np.square(means[:, None] - means).sum(2) / np.add.outer(1 / sizes, 1 / sizes)
        if len(np.unique(owners)) < len(owners):
            losses[owners[:, None] != owners] = np.inf
        np.fill_diagonal(losses, np.inf)
        first, second = sorted(np.unravel_index(losses.argmin(), losses.shape))
        # As a resolution does, the height falls from the first merge to the last.
        merges.append((names[first], names[second], len(points) / max(losses[first, second], 1e-9)))
        means[first] = np.average(means[[first, second]], 0, sizes[[first, second]])
        sizes[first] += sizes[second]
        means, sizes, owners = (np.delete(values, second, axis=0) for values in (means, sizes, owners))
        names[first] = members.shape[1] + len(merges) - 1
        del names[second]
    tree = np.array(merges, np.float64).reshape(-1, 3)
    tree[:, 2] = np.minimum.accumulate(tree[:, 2])
    levels = [torch.from_numpy(cut(tree, count)).to(points) for count in range(1, len(tree) + 2)]
    return tree, np.array(field.explained(members, levels))
