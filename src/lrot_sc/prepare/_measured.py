"""Finds the genes that some samples never measured. An outer join fills them with zeros, or with NaN if it is dense."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from lrot_sc._core.arrays import Array
from lrot_sc._core.lazy import dense_block
from lrot_sc._core.memory import blocks

# A gene's absence from a sample is no chance if it was expected in this many of its cells.
_EXPECTED = 20


def nan_genes(matrix: Any, samples: Array) -> Array:
    """Flag, for each sample, the genes that are NaN in all its cells and in no cell of some other sample."""
    gaps = np.zeros((samples.max() + 1, matrix.shape[1]), dtype=bool)
    if sp.issparse(matrix) or matrix.dtype.kind != "f" or not np.isnan(matrix.min(initial=0)):
        return gaps
    counts = detections(np.isnan(matrix), samples, len(gaps))
    sizes = np.bincount(samples + 1)[1:, None]
    # In a sample of one cell, a NaN is as likely a fault.
    return (counts == sizes) & (sizes > 1) & ((counts == 0) & (sizes > 0)).any(0)


def zero_genes(detected: Array, sizes: Array) -> Array:
    """Flag, for each sample, the genes whose zeros a join must have put there.

    `detected` counts each sample's cells that have each gene. Biology turns genes down by every degree, so those that
    are off come with others that are only reduced. A join makes exact zeros alone.
    """
    is_seen = detected > 0
    rates = detected.sum(0) / np.maximum(sizes @ is_seen, 1)
    # A shallow sample detects every gene less often.
    sensitivity = detected.sum(1) / np.maximum(is_seen @ rates, 1e-9)
    expected = np.outer(np.minimum(sensitivity, sizes), rates)
    is_telling = expected > _EXPECTED
    absent = (is_telling & ~is_seen).sum(1)
    reduced = (is_telling & is_seen & (3 * detected < expected)).sum(1)
    # Between real times, conditions and cell types, at most about three genes were absent for each reduced one.
    is_joined = absent > np.maximum(5 * reduced + 2, 0.01 * is_telling.sum(1))
    # Without any gene in common, even a few cells leave no doubt.
    is_joined |= is_seen.any(1) & ~(is_seen & (is_seen.sum(0) > 1)).any(1) & (sizes > 1)
    return is_joined[:, None] & ~is_seen & is_seen.any(0)


def detections(matrix: Any, samples: Array, count: int) -> Array:
    """Return the number of cells in which each gene is detected, for each of `count` samples."""
    row_bytes = 8 * (matrix.nnz // matrix.shape[0] + 1 if sp.issparse(matrix) else matrix.shape[1])
    counts = np.zeros((count, matrix.shape[1]))
    for rows in blocks(matrix.shape[0], row_bytes):
        cells = np.flatnonzero(samples[rows] >= 0)
        entries = np.ones(len(cells), np.int32), (samples[rows][cells], cells)
        members = sp.csr_matrix(entries, (count, rows.stop - rows.start))
        counts += dense_block(members @ (matrix[rows] != 0))
    return counts
