"""Distances between barcodes that record irreversible edits."""

import numpy as np
import scipy.sparse as sp
import torch

from lrot_sc._core.arrays import Array
from lrot_sc.costs._base import Cost
from lrot_sc.costs._clones import SparseProductCost
from lrot_sc.costs._factored import factored
from lrot_sc.numerics.pca import principal_axes

# The rarest edits beyond this many are taken for private to their cells. They link few cells, and memory is per edit.
_MOST_EDITS = 500
# Up to this many founders are told apart exactly, and more of them roughly.
_MOST_FOUNDERS = 100


def edit_distances(states: Array, zero_is_uncut: bool = True) -> Cost:
    """Return the expected number of steps between barcodes, if a missing state is drawn from those that were read.

    Edits are not undone, so the way from one edit to another leads back through the uncut site. The steps between two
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
    chances = np.empty((len(states), len(kept)), np.float32)
    for place, (count, site, state) in enumerate(kept):
        chances[:, place] = np.where(is_read[:, site], states[:, site] == state, count / n_read[site])
    ones = np.ones((len(states), 1), np.float32)
    if not zero_is_uncut:
        return factored(np.c_[chances, ones], np.c_[-chances, states.shape[1] * ones])
    is_edited = states > 0
    n_edits = np.where(is_read, is_edited, is_edited.sum(0) / n_read).sum(1).astype(np.float32)
    left, right = np.c_[chances, n_edits, ones], np.c_[-2 * chances, ones, n_edits]
    if (founders := _founders(is_read)) is not None:
        # Cells of two founders differ at every site that either has.
        founders *= np.float32(is_read.sum(1).mean() ** 0.5)
        squares = np.square(founders).sum(1)
        left, right = np.c_[left, founders, squares, ones], np.c_[right, -2 * founders, ones, squares]
    return factored(left, right)


def founder_mismatch(earlier: Array, later: Array) -> Cost | None:
    """Return 1 for cells whose founders have no site in common, down to 0. A cell with no site read pays nothing."""
    is_read = np.r_[earlier, later] >= 0
    founders = _founders(is_read)
    if founders is None:
        return None
    halves, ones = np.square(founders).sum(1) / 2, np.ones(len(founders), np.float32)
    left, right = (
        np.column_stack(columns) * is_read.any(1, keepdims=True)
        for columns in ((founders, halves, ones), (-founders, ones, halves))
    )
    return factored(left[: len(earlier)], right[len(earlier) :])


def _founders(is_read: Array) -> Array | None:
    """Return coordinates for the set of sites that each cell's founder has, or None if all have the same.

    A site is missing either by chance, or because the founder never had it. Cells that read the same sites tell which:
    together they read all sites of their founder. Two sets with no site in common lie at a squared distance of 2.
    """
    is_known = is_read.any(1)
    if not is_known.any():
        return None
    read = is_read[is_known].astype(np.float32)
    sites = read / np.maximum(read.sum(0), 1) @ (read.T @ read)
    sites /= np.linalg.norm(sites, axis=1, keepdims=True)
    sites -= sites.mean(0)
    if np.square(sites).sum(1).max() < 0.1:
        return None
    axes = principal_axes(torch.from_numpy(sites), min(*sites.shape, _MOST_FOUNDERS))[1].numpy()
    founders = np.zeros((len(is_read), axes.shape[1]), np.float32)
    founders[is_known] = sites @ axes
    return founders


def lost_edits(earlier: Array, later: Array) -> Cost | None:
    """Return how many of an earlier cell's edits a later cell lacks at sites that were read. Its descendants lack none.

    An edit that no later cell has tells nothing, because a cell that was sequenced left no descendants. Without any
    other, there is no cost.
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
