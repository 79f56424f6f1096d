"""The moves that raise the modularity, for a GPU: many nodes move at once, and many runs side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.sparse import SparseMatrix, largest_of


@dataclass(frozen=True)
class DeviceGraph:
    """The graphs of several runs as the parts of one. No edge joins two parts, so no cluster does."""

    rows: Tensor
    columns: Tensor
    weights: Tensor
    chances: Tensor  # of each node: the resolution over the total weight of its part

    @classmethod
    def of(cls, graphs: Sequence[sp.csr_matrix], resolutions: Sequence[float], device: torch.device) -> DeviceGraph:
        """Join graphs of the same nodes. One that occurs several times is copied to the device once."""
        distinct = {id(graph): graph for graph in graphs}
        copies = {key: SparseMatrix.from_scipy(own, "graph").to(device, torch.float32) for key, own in distinct.items()}
        parts = [copies[id(graph)] for graph in graphs]
        n = graphs[0].shape[0]
        return cls(
            torch.cat([part.pattern.rows + run * n for run, part in enumerate(parts)]),
            torch.cat([part.pattern.columns + run * n for run, part in enumerate(parts)]),
            torch.cat([part.values for part in parts]),
            torch.cat([(resolutions[run] / part.values.sum()).expand(n) for run, part in enumerate(parts)]),
        )

    def contracted(self, groups: Array) -> DeviceGraph:
        """Return the graph whose nodes are the groups."""
        count = int(groups.max()) + 1
        owners = torch.from_numpy(groups).to(self.rows)
        chances = self.chances.new_empty(count).index_copy_(0, owners, self.chances)
        return DeviceGraph(*_added_up(owners[self.rows], owners[self.columns], self.weights, count), chances)

    def moved(self, labels: Array, rng: np.random.Generator, within: Array | None = None) -> Array:
        """Return the labels after sweeps in which a random half of the nodes go to their best clusters.

        If all of them did, two neighbours could swap their clusters for ever. As in the compiled loop, a node is looked
        at again only if a neighbour has moved.
        """
        n = len(labels)
        degrees = self.weights.new_zeros(n).index_add_(0, self.rows, self.weights)
        is_used = self.rows != self.columns
        if within is not None:
            parts = torch.from_numpy(within).to(self.rows)
            is_used &= parts[self.rows] == parts[self.columns]
        used = is_used.nonzero()[:, 0]
        rows, columns, weights = self.rows[used], self.columns[used], self.weights[used]
        found = torch.from_numpy(labels).to(rows)
        is_queued = torch.ones_like(found, dtype=torch.bool)
        # Moves that are made at once need not raise the modularity, so their number is bounded.
        for _ in range(200):
            if not is_queued.any():
                break
            is_due = is_queued & torch.from_numpy(rng.integers(2, size=n, dtype=bool)).to(is_queued)
            edges = is_due[rows].nonzero()[:, 0]
            starts, ends = rows[edges], columns[edges]
            before = found
            found = self._best_clusters(is_due.nonzero()[:, 0], (starts, found[ends], weights[edges]), found, degrees)
            # A neighbour that moved in the same sweep may have spoilt a move, so a node that made one stays queued.
            has_moved = found != before
            is_queued = is_queued & ~is_due | has_moved
            is_queued[ends[has_moved[starts] & (found[starts] != found[ends])]] = True
        return found.unique(return_inverse=True)[1].cpu().numpy()

    def _best_clusters(self, nodes: Tensor, edges: tuple[Tensor, ...], labels: Tensor, degrees: Tensor) -> Tensor:
        """Return the labels with each of the `nodes` in its best cluster. `edges` lead from them to clusters."""
        n = len(labels)
        # A node may also stay, or go to cluster n + i, which is its own to be alone in.
        rows = torch.cat([edges[0], nodes, nodes])
        clusters = torch.cat([edges[1], labels[nodes], n + nodes])
        weights = torch.cat([edges[2], degrees.new_zeros(2 * len(nodes))])
        rows, clusters, links = _added_up(rows, clusters, weights, 2 * n)
        volumes = degrees.new_zeros(2 * n).index_add_(0, labels, degrees)
        is_own = clusters == labels[rows]
        others = volumes[clusters] - degrees[rows] * is_own
        # The margin keeps rounding from moving a node back and forth.
        gains = links - self.chances[rows] * degrees[rows] * others + 1e-5 * degrees[rows] * is_own
        is_best = (gains == largest_of(gains, rows, n)[rows]) & (degrees[rows] > 0)
        best = is_best.nonzero()[:, 0]
        return labels.index_copy(0, rows[best], clusters[best])


def _added_up(rows: Tensor, columns: Tensor, weights: Tensor, width: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return each pair of a row and a column once, with the sum of its weights."""
    keys, places = (rows * width + columns).unique(return_inverse=True)
    return keys // width, keys % width, weights.new_zeros(len(keys)).index_add_(0, places, weights)
