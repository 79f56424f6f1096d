"""One pass over the cells of one side. All the work that grows with the data is here."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, to_host
from lrot_sc._core.compiled import DENSE_ENTRIES
from lrot_sc._core.memory import TILE_BYTES, blocks, tall_empty
from lrot_sc._core.sizes import SAMPLE_SIZE
from lrot_sc.numerics.sampling import draw
from lrot_sc.solvers._auto.fused import fused_pass
from lrot_sc.solvers._auto.tiles import MASS, SHIFT, TOTALS, Softmax, added, assign_tile

# Newton needs only a rough curvature, so it is taken from every few cells. With a longer stride than this, the few
# cells between two states would be missed.
_LONGEST_STRIDE = 8


@dataclass(frozen=True)
class Assignment:
    """One side's soft assignment to the states, known by sums over its cells. Their masses add up to 1."""

    cells: Side
    softmax: Softmax
    log_total: float  # of the masses before they were scaled to 1
    mass: Array  # of each state
    means: Array  # of each state's features
    offset: float  # the cells' mean
    curvature: Array  # how the masses respond to the potentials
    dual_value: float  # the part of the dual value that depends on the cells
    divergence: float  # KL of the cells' masses from their weights
    kept: Tensor | None

    def factor(self) -> Any:
        """Return cells x states. Unless the pass kept it, that takes another."""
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
        stride = min(max(1, len(self) // max(SAMPLE_SIZE, 40 * rank)), _LONGEST_STRIDE)
        softmax = Softmax(slopes, potential, temperature, penalty, stride)
        sums, kept = self.sums(softmax, keep)
        shift, log_sum, total, offset = sums[:TOTALS]
        mass, overlap, moments = np.split(sums[TOTALS:] / total, [rank, rank + rank * rank])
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
        """Return the row of sums over all tiles, and perhaps the factor."""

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
        self.may_compile = True

    def take(self, rows: Tensor, weights: Tensor) -> Cells:
        features, offset = (part.index_select(0, rows).to(self.device) for part in (self.features, self.offset))
        return Cells(features, offset, weights.to(self.device), self.penalty)

    def sums(self, softmax: Softmax, keep: bool) -> tuple[Array, Tensor | None]:
        factor = tall_empty((len(softmax.potential), len(self)), self.features) if keep else None
        sums, shifts = self._pass(softmax, factor)
        if factor is None:
            return sums, None
        return sums, self._joined(factor, shifts, sums[SHIFT] + math.log(sums[MASS] or 1))

    def factor(self, softmax: Softmax, log_total: float) -> Tensor:
        factor = tall_empty((len(softmax.potential), len(self)), self.features)
        return self._joined(factor, self._pass(softmax, factor)[1], log_total)

    def _joined(self, factor: Tensor, shifts: list[tuple[slice, float]], log_total: float) -> Tensor:
        """Take each tile's masses, of which the largest is 1, to their share of the side's. Return cells x states."""
        if math.isfinite(self.penalty):
            for rows, shift in shifts:
                factor[:, rows] *= math.exp(shift - log_total)
        return factor.T

    def _pass(self, softmax: Softmax, factor: Tensor | None) -> tuple[Array, list[tuple[slice, float]]]:
        """Return the row of sums, and each tile's rows and shift. The tiles' masses go into `factor`, if given."""
        parts = self.features, self.offset, self.weights
        is_plain = self.device.type == "cpu" and all(part.dtype == torch.float32 for part in parts)
        if is_plain and self.may_compile and len(self) * len(softmax.potential) >= DENSE_ENTRIES:
            return fused_pass(softmax, *parts, factor)
        matrix = softmax.on(self.device)
        rank = len(softmax.potential)
        # Each tile leaves rank x rank sums behind, so at high ranks the tiles must grow.
        tiles = blocks(len(self), 4 * rank, block_bytes=max(4 * TILE_BYTES, 32 * rank**2), device=self.device)
        scratch = matrix.new_empty(rank * tiles[0].stop)  # fresh memory for each tile would cost page faults
        total, shifts = None, []
        for rows in tiles:
            features, offset, weights = (part[rows].to(self.device) for part in parts)
            masses = scratch[: rank * len(weights)].view(rank, -1)
            sums = to_host(assign_tile(softmax, matrix, features, offset, weights, masses))
            total = sums if total is None else added(np.stack([total, sums]))
            shifts.append((rows, sums[SHIFT]))
            if factor is not None:
                factor[:, rows] = masses
        assert total is not None
        return total, shifts
