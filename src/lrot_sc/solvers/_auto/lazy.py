"""Cells in a Dask array. A worker assigns each block as cells in memory, and sends back one row of sums."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, as_tensor
from lrot_sc._core.devices import CPU, working_on
from lrot_sc._core.lazy import LazyMatrix
from lrot_sc.solvers._auto.cells import Cells, Side
from lrot_sc.solvers._auto.tiles import Softmax, added


class LazyCells(Side):
    """One side of a `LazyCost`, whose offsets are multiplied by `unit`."""

    def __init__(self, matrix: LazyMatrix, unit: float, weights: Tensor, penalty: float, device: torch.device) -> None:
        self._matrix = matrix
        self.weights = weights
        self.penalty = penalty
        self._cells = partial(_cells, unit, penalty, device)

    def take(self, rows: Tensor, weights: Tensor) -> Cells:
        cells = self._cells(self._matrix.take(rows).numpy(), weights.numpy())
        sample = cells.take(torch.arange(len(rows), device=CPU), weights)
        # Only this sample is solved outside the workers. It is not worth the memory that numba takes.
        sample.may_compile = False
        return sample

    def sums(self, softmax: Softmax, keep: bool) -> tuple[Array, None]:
        return added(np.stack(self._matrix.each(partial(_sums, self._cells, softmax), self.weights.numpy()))), None

    def factor(self, softmax: Softmax, log_total: float) -> LazyMatrix:
        block_factor = partial(_factor, self._cells, softmax, log_total)
        return self._matrix.map(block_factor, self.weights.numpy(), width=len(softmax.potential))


def _cells(unit: float, penalty: float, device: torch.device, block: Array, weights: Array) -> Cells:
    columns = torch.from_numpy(block)
    return Cells(columns[:, :-2], columns[:, -2] * unit, as_tensor(weights, "weights"), penalty, device)


def _sums(make: partial[Cells], softmax: Softmax, *block: Array) -> Array:
    cells = make(*block)
    with working_on(cells.device):
        return cells.sums(softmax, keep=False)[0]


def _factor(make: partial[Cells], softmax: Softmax, log_total: float, *block: Array) -> Array:
    cells = make(*block)
    with working_on(cells.device):
        return cells.factor(softmax, log_total).numpy()
