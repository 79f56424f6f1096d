"""Costs of kinship: between clones, between barcodes of edits, and along a tree."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.devices import CPU
from lrot_sc._utils.memory import LARGE_BLOCK_BYTES, LINE_ENTRIES, blocks
from lrot_sc._utils.pca import principal_axes
from lrot_sc._utils.sparse import SparseMatrix
from lrot_sc._utils.threads import SPARSE_ENTRIES, compiled, parallel_map
from lrot_sc.ot.cost import Cost, Index
from lrot_sc.ot.factored_costs import FactoredCost, factored, total

# Only this many of the most frequent edits count as shared. Rarer ones link few cells, and each takes a dense column.
_MOST_EDITS = 500
# Up to this many founders are told apart exactly, and more of them approximately.
_MOST_FOUNDERS = 100
# All cells have the same founder if no cell's coordinates lie this far from the mean, as a squared distance.
_LEAST_FOUNDER_DISTANCE = 0.1


@dataclass(frozen=True, repr=False, eq=False)
class SparseProductCost(Cost):
    """``coefficient * left @ right.T`` for wide, very sparse factors. They stay on the host, except in `dense`."""

    left: sp.csr_matrix
    right: sp.csr_matrix
    coefficient: float
    template: Tensor

    @property
    def shape(self) -> tuple[int, int]:
        return self.left.shape[0], self.right.shape[0]

    @property
    def T(self) -> SparseProductCost:
        return replace(self, left=self.right, right=self.left)

    @property
    def like(self) -> Tensor:
        return self.template

    def apply(self, values: Tensor) -> Tensor:
        return self._tensor(self.left @ (self.right.T @ values.cpu().numpy())).to(values)

    def gather(self, rows: Tensor, columns: Tensor) -> Tensor:
        i, j = rows.cpu().numpy(), columns.cpu().numpy()
        sums = [np.ravel(self.left[i[part]].multiply(self.right[j[part]]).sum(1)) for part in blocks(len(i), 64)]
        return self._tensor(np.concatenate(sums))

    def dense(self) -> Tensor:
        # Sparse times dense runs on any device, and is faster than sparse times sparse where most pairs share a column.
        used = np.unique(self.left.indices)
        right = SparseMatrix.from_scipy(self.right[:, used], "right").to(self.like.device, self.like.dtype)
        left = SparseMatrix.from_scipy(self.left[:, used], "left").to(self.like.device, self.like.dtype)
        result = self.like.new_empty(self.shape)
        # On MPS, the product needs memory for each stored entry of `right`.
        width = self.right.nnz if self.like.is_mps else self.shape[1]
        for rows in blocks(self.shape[0], 4 * (width + len(used)), device=self.like.device):
            result[rows] = (right @ left.dense_rows(rows).T).T
        return result.mul_(self.coefficient)

    def take(self, rows: Index, columns: Index) -> SparseProductCost:
        i, j = (index if isinstance(index, slice) else index.cpu().numpy() for index in (rows, columns))
        return replace(self, left=self.left[i], right=self.right[j])

    def scaled(self, factor: float) -> SparseProductCost:
        return replace(self, coefficient=self.coefficient * factor)

    def to(self, device: torch.device, dtype: torch.dtype) -> SparseProductCost:
        return replace(self, template=self.like.to(device, dtype))

    def _tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.like).mul_(self.coefficient)


def clone_mismatch(source: sp.csr_matrix, target: sp.csr_matrix) -> Cost:
    """Return one minus the cosine between cells' barcodes. A cell whose barcodes the other side lacks pays nothing."""
    shared = sp.diags(((source.getnnz(0) > 0) & (target.getnnz(0) > 0)).astype(np.float32))
    sides = [sp.csr_matrix(side @ shared) for side in (source, target)]
    norms = [np.sqrt(np.ravel(side.multiply(side).sum(1))) for side in sides]
    left, right = (
        sp.csr_matrix(sp.diags(1 / np.where(n > 0, n, 1)) @ side) for side, n in zip(sides, norms, strict=True)
    )
    first, second = (torch.from_numpy(n > 0).float()[:, None] for n in norms)
    return total([FactoredCost.from_product(first, second), SparseProductCost(left, right, -1.0, first.new_zeros(()))])


def edit_distances(states: Array, zero_is_uncut: bool = True) -> Cost:
    """Return the expected number of steps between barcodes, if a missing state is drawn from those that were read.

    Edits are not undone, so the path from one edit to another goes back through the uncut state. The steps between two
    cells are then the edits of the one, plus those of the other, less twice those that they share.
    """
    first_edit = 1 if zero_is_uncut else 0
    edits = [
        (count, site, state)
        for site, column in enumerate(states.T)
        for state, count in zip(*np.unique(column[column >= first_edit], return_counts=True), strict=True)
    ]
    kept = sorted(edits, reverse=True)[:_MOST_EDITS]
    is_read = states >= 0
    n_read = np.maximum(is_read.sum(0), 1)
    has_edit = np.empty((len(states), len(kept)), np.float32)
    for position, (count, site, state) in enumerate(kept):
        has_edit[:, position] = np.where(is_read[:, site], states[:, site] == state, count / n_read[site])
    ones = np.ones((len(states), 1), np.float32)
    if not zero_is_uncut:
        return factored(np.c_[has_edit, ones], np.c_[-has_edit, states.shape[1] * ones])
    is_edited = states > 0
    n_edits = np.where(is_read, is_edited, is_edited.sum(0) / n_read).sum(1).astype(np.float32)
    left, right = np.c_[has_edit, n_edits, ones], np.c_[-2 * has_edit, ones, n_edits]
    if (founders := _founder_coordinates(is_read)) is not None:
        # Cells of two founders differ at every site that either has.
        founders *= np.float32(is_read.sum(1).mean() ** 0.5)
        squares = np.square(founders).sum(1)
        left, right = np.c_[left, founders, squares, ones], np.c_[right, -2 * founders, ones, squares]
    return factored(left, right)


def founder_mismatch(earlier: Array, later: Array) -> Cost | None:
    """Return 1 for cells whose founders have no site in common, down to 0. A cell with no site read pays nothing."""
    is_read = np.r_[earlier, later] >= 0
    founders = _founder_coordinates(is_read)
    if founders is None:
        return None
    halves, ones = np.square(founders).sum(1) / 2, np.ones(len(founders), np.float32)
    left, right = (
        np.column_stack(columns) * is_read.any(1, keepdims=True)
        for columns in ((founders, halves, ones), (-founders, ones, halves))
    )
    return factored(left[: len(earlier)], right[len(earlier) :])


def _founder_coordinates(is_read: Array) -> Array | None:
    """Return coordinates for the set of sites that each cell's founder has, or None if all have the same.

    A site is missing either by dropout, or because the founder never had it. Cells with overlapping sites together show
    all sites of their founder. Two sets with no site in common lie at a squared distance of 2.
    """
    is_known = is_read.any(1)
    if not is_known.any():
        return None
    read = is_read[is_known].astype(np.float32)
    sites = read / np.maximum(read.sum(0), 1) @ (read.T @ read)
    sites /= np.linalg.norm(sites, axis=1, keepdims=True)
    sites -= sites.mean(0)
    if np.square(sites).sum(1).max() < _LEAST_FOUNDER_DISTANCE:
        return None
    axes = principal_axes(torch.from_numpy(sites), min(*sites.shape, _MOST_FOUNDERS))[1].numpy()
    founders = np.zeros((len(is_read), axes.shape[1]), np.float32)
    founders[is_known] = sites @ axes
    return founders


def lost_edits(earlier: Array, later: Array) -> Cost | None:
    """Return how many of an earlier cell's edits a later cell lacks at sites that were read. Its descendants lack none.

    An edit that no later cell has tells nothing, because a cell that was sequenced left no descendants. Return
    None if the two times share no edit.
    """
    has, lacks = [], []
    for before, after in zip(earlier.T, later.T, strict=True):
        shared = np.intersect1d(before[before > 0], after)
        if len(shared):
            # "Read, and not this edit" is a difference of two sparse columns.
            had = _indicators(before, shared)
            has += [sp.csr_matrix(had.sum(1)), -had]
            lacks += [sp.csr_matrix((after >= 0)[:, None]), _indicators(after, shared)]
    if not has:
        return None
    left, right = (sp.hstack(parts, format="csr", dtype=np.float32) for parts in (has, lacks))
    return SparseProductCost(left, right, 1.0, torch.zeros(()))


def _indicators(states: Array, edits: Array) -> sp.csr_matrix:
    rows = np.flatnonzero(np.isin(states, edits))
    return sp.csr_matrix((np.ones(len(rows)), (rows, np.searchsorted(edits, states[rows]))), (len(states), len(edits)))


@dataclass(frozen=True, repr=False, eq=False)
class TreeCost(Cost):
    """Distances along a tree between cells that sit at its nodes, applied in time linear in the nodes.

    The distance between two nodes is the sum of their depths less twice the depth of their last common ancestor. That
    depth is the total length of the edges above both. In depth-first order the cells below an edge are consecutive, so
    sums over them are differences of a cumulative sum. The arrays stay on the host in float64, which those sums need.
    """

    order: Tensor  # the cells in depth-first order
    depths: Tensor  # of the cells
    ranges: Tensor  # for each edge, the start and the end of the cells below it, in that order
    spans: Tensor  # for each edge, the depths of its upper and its lower end

    @classmethod
    def of(cls, parents: Array, lengths: Array, nodes: Array) -> TreeCost:
        """Return the cost among cells at `nodes` of a tree whose nodes are numbered depth first from the root."""
        depths = [0.0] * len(parents)
        ends = list(range(1, len(parents) + 1))
        above = parents.tolist()
        for node, length in enumerate(lengths.tolist()[1:], 1):
            depths[node] = depths[above[node]] + length
        for node in range(len(parents) - 1, 0, -1):
            ends[above[node]] = max(ends[above[node]], ends[node])
        order = np.argsort(nodes, kind="stable")
        ranges = np.searchsorted(nodes[order], np.array([range(1, len(parents)), ends[1:]]))
        lower = np.array(depths)
        spans = np.array([lower[parents[1:]], lower[1:]])
        used = ranges[0] < ranges[1]
        return cls(*(torch.from_numpy(part) for part in (order, lower[nodes], ranges[:, used], spans[:, used])))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.order), len(self.order)

    @property
    def T(self) -> TreeCost:
        return self

    def apply(self, values: Tensor) -> Tensor:
        if values.is_cpu and values.dtype == torch.float32 and values.numel() >= SPARSE_ENTRIES:
            return self._apply_compiled(values)
        result = torch.empty_like(values)
        for part in blocks(values.shape[1], 100 * len(values), block_bytes=LARGE_BLOCK_BYTES):
            block = values[:, part].to(CPU).double()
            sums = self.depths[:, None] * block.sum(0) + self.depths @ block - 2 * self._apply_ancestor_depths(block, 1)
            result[:, part] = sums.to(values.dtype).to(values.device)
        return result

    def apply_squared(self, masses: Tensor) -> Tensor:
        masses64 = masses.to(CPU).double()[:, None]
        depths = self.depths[:, None]
        of_depths = depths**2 * masses64.sum() + 2 * depths * (depths * masses64).sum() + (depths**2 * masses64).sum()
        mixed = depths * self._apply_ancestor_depths(masses64, 1) + self._apply_ancestor_depths(depths * masses64, 1)
        return (
            (of_depths - 4 * mixed + 4 * self._apply_ancestor_depths(masses64, 2))[:, 0]
            .to(masses.dtype)
            .to(masses.device)
        )

    def scaled(self, factor: float) -> TreeCost:
        return replace(self, depths=self.depths * factor, spans=self.spans * factor)

    def _apply_compiled(self, values: Tensor) -> Tensor:
        tree = [part.numpy() for part in (self.order, self.depths, self.ranges.contiguous(), self.spans.diff(dim=0)[0])]
        result = torch.empty_like(values)

        def fill(part: slice) -> None:
            result[:, part] = torch.from_numpy(_tree_product(*tree, values[:, part].contiguous().numpy()))

        parallel_map(fill, blocks(values.shape[1], 1, block_bytes=LINE_ENTRIES))
        return result

    def _apply_ancestor_depths(self, values: Tensor, power: int) -> Tensor:
        """Multiply by the matrix of the last common ancestors' depths, to a power."""
        starts, ends = self.ranges
        totals = torch.cat([values.new_zeros(1, values.shape[1]), values[self.order].cumsum(0)])
        below = (totals[ends] - totals[starts]) * (self.spans[1] ** power - self.spans[0] ** power)[:, None]
        steps = torch.zeros_like(totals).index_add_(0, starts, below).index_add_(0, ends, below, alpha=-1)
        return torch.empty_like(values).index_copy_(0, self.order, steps[:-1].cumsum(0))


@compiled
def _tree_product(order: Array, depths: Array, ranges: Array, lengths: Array, values: Array) -> Array:
    """Return the product of `TreeCost.apply`, in three passes over the cells and edges."""
    n, width = values.shape
    totals = np.zeros((n + 1, width))
    weighted = np.zeros(width)
    for place, cell in enumerate(order):
        for column in range(width):
            totals[place + 1, column] = totals[place, column] + values[cell, column]
            weighted[column] += depths[cell] * values[cell, column]
    steps = np.zeros((n + 1, width))
    for edge, length in enumerate(lengths):
        start, end = ranges[0, edge], ranges[1, edge]
        for column in range(width):
            below = length * (totals[end, column] - totals[start, column])
            steps[start, column] += below
            steps[end, column] -= below
    shared = np.zeros(width)
    result = np.empty_like(values)
    for place, cell in enumerate(order):
        for column in range(width):
            shared[column] += steps[place, column]
            result[cell, column] = depths[cell] * totals[n, column] + weighted[column] - 2 * shared[column]
    return result
