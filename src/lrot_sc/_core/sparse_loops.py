"""Compiled loops over the entries of a large sparse matrix on the CPU. Each fills some rows of its result."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.compiled import compiled
from lrot_sc._core.memory import BLOCK_BYTES
from lrot_sc._core.threads import side_by_side


def run(loop: Callable[..., None], starts: Tensor, columns: Tensor, *arguments: Tensor) -> None:
    """Run one of these loops over all rows, on the solve's threads."""
    # Unsigned numbers spare numba its check for a negative index.
    pattern = starts.numpy().view(np.uint32), columns.numpy().view(np.uint32)
    arrays = [part.contiguous().numpy() for part in arguments]
    cuts = np.linspace(0, len(starts) - 1, 8 * len(columns) // BLOCK_BYTES + 2).astype(int).tolist()
    side_by_side(lambda rows: loop(*rows, *pattern, *arrays), list(pairwise(cuts)))


@compiled
def multiply(first: int, last: int, starts: Array, columns: Array, values: Array, vector: Array, out: Array) -> None:
    """Multiply the matrix with a vector."""
    for row in range(first, last):
        total = np.float32(0)
        for entry in range(starts[row], starts[row + 1]):
            total += values[entry] * vector[columns[entry]]
        out[row] = total


@compiled
def add(
    first: int, last: int, starts: Array, columns: Array, values: Array, by_row: Array, by_column: Array, out: Array
) -> None:
    """Add a number for its row and one for its column to each entry."""
    for row in range(first, last):
        for entry in range(starts[row], starts[row + 1]):
            out[entry] = values[entry] + by_row[row] + by_column[columns[entry]]


@compiled
def maximise(first: int, last: int, starts: Array, columns: Array, values: Array, out: Array) -> None:
    """Find the largest entry of each row."""
    for row in range(first, last):
        top = np.float32(-np.inf)
        for entry in range(starts[row], starts[row + 1]):
            top = values[entry] if values[entry] > top else top
        out[row] = top


@compiled
def pair_up(first: int, last: int, starts: Array, columns: Array, left: Array, right: Array, out: Array) -> None:
    """Find the entries of ``left @ right.T`` that lie on the pattern."""
    for row in range(first, last):
        for entry in range(starts[row], starts[row + 1]):
            column = columns[entry]
            total = np.float32(0)
            for feature in range(left.shape[1]):
                total += left[row, feature] * right[column, feature]
            out[entry] = total


@compiled
def pool(first: int, last: int, starts: Array, columns: Array, logs: Array, groups: Array, out: Array) -> None:
    """Add up, in the log domain, each row's entries in each group of columns. `out` starts at minus infinity."""
    sums = np.empty(out.shape[1], np.float32)
    for row in range(first, last):
        for entry in range(starts[row], starts[row + 1]):
            group = groups[columns[entry]]
            out[row, group] = max(out[row, group], logs[entry])
            sums[group] = 0
        for entry in range(starts[row], starts[row + 1]):
            group = groups[columns[entry]]
            sums[group] += np.exp(max(logs[entry] - out[row, group], np.float32(-50)))
        for entry in range(starts[row], starts[row + 1]):
            group = groups[columns[entry]]
            if sums[group] > 1:
                out[row, group] += np.log(sums[group])
                sums[group] = 1
