"""One pass over the cells of one side, which assigns them to the states, in memory or on Dask's workers.

A pass works on tiles of cells. Each tile gives one *row of sums*, and the rows add up. A row holds four totals, the
states' masses, their overlap (states x states, for the curvature), and the sums of their cells' features.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, to_host
from lrot_sc._utils.devices import CPU, widest_float, working_on
from lrot_sc._utils.kmeans import draw
from lrot_sc._utils.lazy import LazyMatrix
from lrot_sc._utils.memory import TILE_BYTES, blocks, tall_empty
from lrot_sc._utils.products import inner_products
from lrot_sc._utils.threads import in_blocks

# Smaller shares and masses would turn into denormal floats in later products, which are many times slower.
_LOWEST_LOGIT = -36.0
_LOWEST_LOG_MASS = -50.0

# The totals at the start of a row of sums. All of the row after the first is in units of exp(shift).
SHIFT, LOG_SUM, MASS, OFFSET = range(4)
N_TOTALS = 4

# Newton's method needs only a rough curvature, which is estimated from at least this many cells, in all and per state.
_CURVATURE_CELLS = 5000
_CURVATURE_CELLS_PER_STATE = 40
# With a longer stride than this, the few cells between two states would be missed.
_MAX_STRIDE = 8


@dataclass(frozen=True)
class Softmax:
    """The rule of an assignment: a cell's shares are a softmax of ``(potential - slopes @ features) / temperature``.

    Without `slopes`, the features are the costs to the states themselves.
    """

    slopes: Array | None
    potential: Array
    temperature: float
    penalty: float
    stride: int  # the curvature is estimated from one cell in this many

    @property
    def unit(self) -> float:
        """The cost that halves a share. Logits are in this unit, as powers of 2 are faster than those of e."""
        return self.temperature * math.log(2)

    def on(self, device: torch.device) -> Tensor:
        """Return the slopes of the states' logits, and in the last column their intercepts."""
        columns = [self.potential[:, None]] if self.slopes is None else [-self.slopes, self.potential[:, None]]
        return torch.from_numpy((np.hstack(columns) / self.unit).astype(np.float32)).to(device)


@dataclass(frozen=True)
class Assignment:
    """One side's soft assignment to the states, summarised by sums over its cells. Their masses add up to 1."""

    cells: Side
    softmax: Softmax
    log_total: float  # of the masses before they were scaled to 1
    mass: Array  # of each state
    means: Array  # of each state's features
    offset: float  # the cells' mean
    curvature: Array  # how the masses respond to the potentials
    dual_value: float  # the part of the dual value that depends on the cells
    divergence: float  # KL of the cells' masses from their weights
    kept: Tensor | None  # the factor, if the pass stored it

    def factor(self) -> Any:
        """Return cells x states. If the pass did not keep it, this takes another pass."""
        return self.cells.factor(self.softmax, self.log_total) if self.kept is None else self.kept


class Side(ABC):
    """The cells of one side. A cell's cost to a state is its features times the state's slopes, plus its offset."""

    weights: Tensor  # with a sum of 1
    penalty: float

    def __len__(self) -> int:
        return len(self.weights)

    def assign(self, slopes: Array | None, potential: Array, temperature: float, *, keep: bool = False) -> Assignment:
        """Assign each cell to the states by a `Softmax`. `keep` says that the factor is likely to be wanted."""
        rank = len(potential)
        penalty = self.penalty
        stride = min(max(1, len(self) // max(_CURVATURE_CELLS, _CURVATURE_CELLS_PER_STATE * rank)), _MAX_STRIDE)
        softmax = Softmax(slopes, potential, temperature, penalty, stride)
        sums, kept = self.sums(softmax, keep)
        shift, log_sum, total, offset = sums[:N_TOTALS]
        mass, overlap, moments = np.split(sums[N_TOTALS:] / total, [rank, rank + rank * rank])
        mass = np.maximum(mass, 1e-30)
        overlap = overlap.reshape(rank, rank)
        log_total = shift + math.log(total)
        # From the off-diagonal alone, because the diagonal of `overlap` is nearly `mass` and the difference is noise.
        np.fill_diagonal(overlap, 0)
        curvature = (np.diag(overlap.sum(1)) - overlap) / temperature + (np.diag(mass) - np.outer(mass, mass)) / penalty
        if math.isinf(penalty):
            dual_value = -log_sum
            divergence = 0.0
        else:
            dual_value = -penalty * log_total
            divergence = log_sum / total - math.log(total)
        means = moments.reshape(rank, -1) / mass[:, None]
        return Assignment(
            self, softmax, log_total, mass, means, offset / total, curvature, dual_value, divergence, kept
        )

    def sample(self, size: int, rng: np.random.Generator) -> Cells:
        """Return about `size` cells, on the device, whose weighted sums are unbiased for these cells'."""
        if size >= len(self):
            return self.take(torch.arange(len(self), device=self.weights.device), self.weights)
        return self.take(*draw(self.weights, size, rng))

    @abstractmethod
    def take(self, rows: Tensor, weights: Tensor) -> Cells:
        """Return some cells with new weights, on the device."""

    @abstractmethod
    def sums(self, softmax: Softmax, keep: bool) -> tuple[Array, Tensor | None]:
        """Return the row of sums over all tiles, and the factor if `keep` is set and it fits in memory."""

    @abstractmethod
    def factor(self, softmax: Softmax, log_total: float) -> Any:
        """Return cells x states."""


class Cells(Side):
    """Cells in memory. If that is not the memory of `device`, they stream through it and the factor comes back."""

    def __init__(
        self, features: Tensor, offset: Tensor, weights: Tensor, penalty: float, device: torch.device | None = None
    ) -> None:
        self.features = features
        self.offset = offset
        self.weights = weights
        self.penalty = penalty
        self.device = features.device if device is None else device

    def take(self, rows: Tensor, weights: Tensor) -> Cells:
        features, offset = (part.index_select(0, rows).to(self.device) for part in (self.features, self.offset))
        return Cells(features, offset, weights.to(self.device), self.penalty)

    def sums(self, softmax: Softmax, keep: bool) -> tuple[Array, Tensor | None]:
        factor = tall_empty((len(softmax.potential), len(self)), self.features) if keep else None
        sums, shifts = self._pass(softmax, factor)
        if factor is None:
            return sums, None
        return sums, self._normalised(factor, shifts, sums[SHIFT] + math.log(sums[MASS] or 1))

    def factor(self, softmax: Softmax, log_total: float) -> Tensor:
        factor = tall_empty((len(softmax.potential), len(self)), self.features)
        return self._normalised(factor, self._pass(softmax, factor)[1], log_total)

    def _normalised(self, factor: Tensor, shifts: list[tuple[slice, float]], log_total: float) -> Tensor:
        """Undo each tile's shift, so that the side's masses add up to 1. Return cells x states."""
        if math.isfinite(self.penalty):
            for rows, shift in shifts:
                factor[:, rows] *= math.exp(shift - log_total)
        return factor.T

    def _pass(self, softmax: Softmax, factor: Tensor | None) -> tuple[Array, list[tuple[slice, float]]]:
        """Return the row of sums, and each tile's rows and shift. The tiles' masses go into `factor`, if given."""
        parts = self.features, self.offset, self.weights
        matrix = softmax.on(self.device)
        rank = len(softmax.potential)
        # Each tile leaves rank x rank sums behind, so at high ranks the tiles must grow.
        tiles = blocks(len(self), 4 * rank, block_bytes=max(4 * TILE_BYTES, 128 * rank**2), device=self.device)

        def assign(rows: slice) -> Array:
            sums, masses = _assign_tile(softmax, matrix, *(part[rows].to(self.device) for part in parts))
            if factor is not None:
                factor[:, rows] = masses
            return to_host(sums)

        sums = np.stack(in_blocks(assign, tiles, self.device))
        return _add_sums(sums), list(zip(tiles, sums[:, SHIFT].tolist(), strict=True))


class LazyCells(Side):
    """One side of a `LazyCost`, whose offsets are multiplied by `unit`."""

    def __init__(self, matrix: LazyMatrix, unit: float, weights: Tensor, penalty: float, device: torch.device) -> None:
        self._matrix = matrix
        self.weights = weights
        self.penalty = penalty
        self._cells_of_block = partial(_cells_of_block, unit, penalty, device)

    def take(self, rows: Tensor, weights: Tensor) -> Cells:
        cells = self._cells_of_block(self._matrix.take(rows).numpy(), weights.numpy())
        return cells.take(torch.arange(len(rows), device=CPU), weights)

    def sums(self, softmax: Softmax, keep: bool) -> tuple[Array, None]:
        rows = self._matrix.each(partial(_sums_of_block, self._cells_of_block, softmax), self.weights.numpy())
        return _add_sums(np.stack(rows)), None

    def factor(self, softmax: Softmax, log_total: float) -> LazyMatrix:
        block_factor = partial(_factor_of_block, self._cells_of_block, softmax, log_total)
        return self._matrix.map(block_factor, self.weights.numpy(), width=len(softmax.potential))


def _cells_of_block(unit: float, penalty: float, device: torch.device, block: Array, weights: Array) -> Cells:
    columns = torch.from_numpy(block)
    return Cells(columns[:, :-2], columns[:, -2] * unit, as_tensor(weights, "weights"), penalty, device)


def _sums_of_block(to_cells: partial[Cells], softmax: Softmax, *block: Array) -> Array:
    cells = to_cells(*block)
    with working_on(cells.device):
        return cells.sums(softmax, keep=False)[0]


def _factor_of_block(to_cells: partial[Cells], softmax: Softmax, log_total: float, *block: Array) -> Array:
    cells = to_cells(*block)
    with working_on(cells.device):
        return cells.factor(softmax, log_total).numpy()


def _assign_tile(
    softmax: Softmax, matrix: Tensor, features: Tensor, offset: Tensor, weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the row of sums, and the masses as states x cells. Nothing waits for the device."""
    if softmax.slopes is None:
        logits = matrix.new_empty(len(matrix), len(features))
        torch.add(matrix, features.T, alpha=-1 / softmax.unit, out=logits)
    else:
        logits = torch.addmm(matrix[:, -1:], matrix[:, :-1], features.T)
    top = logits.amax(0)
    total = logits.sub_(top).clamp_(min=_LOWEST_LOGIT).exp2_().sum(0)
    soft_max = total.log2().add_(top).mul_(softmax.unit)
    if math.isinf(softmax.penalty):
        mass = weights
        totals = [weights.new_zeros(()), weights @ soft_max, weights.sum(), weights @ offset]
    else:
        # A large penalty multiplies these sums, and would multiply float32's rounding too.
        log_ratio = soft_max.sub_(offset).to(widest_float(features.device)).div_(softmax.penalty)
        log_mass = weights.to(log_ratio).log() + log_ratio
        shift = log_mass.amax().clamp_(min=-1e30)
        log_mass -= shift
        mass = torch.where(log_mass > _LOWEST_LOG_MASS, log_mass.exp(), 0)
        totals = [shift, (mass * (log_ratio - shift)).sum(), mass.sum(), (mass * offset).sum()]
    shares = logits[:, :: softmax.stride] / total[:: softmax.stride]
    logits.mul_(mass.to(total) / total)
    overlap = inner_products((shares * mass[:: softmax.stride].to(total)).T, shares.T).mul_(softmax.stride)
    # With the thinner matrix on the left, this product is up to three times faster on the CPU.
    moments = [] if softmax.slopes is None else [inner_products(features, logits.T).T.ravel()]
    return torch.cat([torch.stack(totals), logits.sum(1), overlap.ravel(), *moments]), logits


def _add_sums(rows: Array) -> Array:
    """Return the row of sums of several tiles together."""
    shift = rows[:, SHIFT].max()
    scales = np.exp(rows[:, SHIFT] - shift)
    total = np.einsum("t,tk->k", scales, rows)
    total[SHIFT] = shift
    total[LOG_SUM] += scales @ (rows[:, MASS] * (rows[:, SHIFT] - shift))
    return total
