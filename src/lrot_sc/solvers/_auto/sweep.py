"""One pass over the cells of one side. All the work that grows with the data is here."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array, to_host
from lrot_sc._core.devices import widest_float
from lrot_sc._core.memory import blocks
from lrot_sc.solvers._sampling import draw

# Smaller exponentials would turn into denormal floats in later products, which are many times slower.
_LOWEST_LOGIT = -25.0
_LOWEST_LOG_MASS = -50.0
_TILE_BYTES = 2**20
_CACHED_BYTES = 2**26
_CURVATURE_CELLS = 8192


@dataclass(frozen=True)
class Sweep:
    """Sums over one side's cells, whose masses add up to 1."""

    size: int  # how many cells there are
    mass: Array  # of each state
    means: Array  # of each state's features; the last column is the mean offset
    curvature: Array  # how the masses respond to the potentials
    free_energy: float  # the part of the dual value that depends on the cells
    divergence: float  # KL of the cells' masses from their weights
    factor: Tensor | None  # cells x states, where it was asked for


class Cells:
    """One side of a problem. A cell's cost to a state is its features times the state's field, plus its offset."""

    def __init__(self, features: Tensor, offset: Tensor, weights: Tensor, penalty: float) -> None:
        self.features, self.offset, self.weights, self.penalty = features, offset, weights / weights.sum(), penalty
        self._cache: list[Tensor] | None = None

    def __len__(self) -> int:
        return len(self.features)

    def sample(self, size: int, rng: np.random.Generator) -> Cells:
        """Return about `size` cells whose weighted sums are unbiased for these cells'."""
        if size >= len(self):
            return self
        rows, weights = draw(self.weights, size, rng)
        return Cells(self.features[rows], self.offset[rows], weights, self.penalty)

    def sweep(self, field: Array | None, potential: Array, temperature: float, *, keep: bool = False) -> Sweep:
        """Share each cell out among the states by a softmax of ``(potential - cost) / temperature``.

        Without a `field`, the features are the costs to the states themselves.
        """
        rank, like = len(potential), self.features
        columns = [np.zeros((rank, 1)), potential[:, None]]
        matrix = torch.from_numpy(np.hstack(columns if field is None else [-field, *columns]) / temperature).to(like)
        factor = like.new_empty(rank, len(self)) if keep else None
        # Each tile leaves rank x rank sums behind, so at high ranks the tiles must grow.
        tile_bytes = max(_TILE_BYTES if like.is_cpu else 256 * _TILE_BYTES, 32 * rank**2)
        parts = blocks(len(self), 4 * rank, block_bytes=tile_bytes)
        stride = max(1, len(self) // max(_CURVATURE_CELLS, 40 * rank))
        sums = []
        for rows, tile in zip(parts, self._tiles(parts, field is not None), strict=True):
            logits = matrix @ tile
            if field is None:
                logits.sub_(self.features[rows].T, alpha=1 / temperature)
            sums.append(_share_out(logits, tile, self.weights[rows], self.penalty, temperature, stride))
            if factor is not None:
                factor[:, rows] = logits
        sweep, scales = _merge(to_host(torch.stack(sums)), rank, len(self), self.penalty, temperature, factor)
        if factor is not None and math.isfinite(self.penalty):
            for rows, scale in zip(parts, scales, strict=True):
                factor[:, rows] *= scale
        return sweep

    def _tiles(self, parts: list[slice], with_features: bool) -> Iterator[Tensor]:
        """Yield blocks of [features, offset, 1] with a column for each cell, the layout that is fastest to reduce."""
        if self._cache is not None and len(self._cache) == len(parts):
            yield from self._cache
            return
        width = self.features.shape[1] if with_features else 0
        tiles = []
        for rows in parts:
            tile = self.features.new_empty(width + 2, rows.stop - rows.start)
            tile[:width], tile[-2], tile[-1] = self.features[rows, :width].T, self.offset[rows], 1
            if 4 * self.features.numel() <= _CACHED_BYTES:
                tiles.append(tile)
            yield tile
        self._cache = tiles or None


def _share_out(
    logits: Tensor, tile: Tensor, weights: Tensor, penalty: float, temperature: float, stride: int
) -> Tensor:
    """Turn `logits` into masses, in place, and return the tile's sums as one vector."""
    top = logits.amax(0)
    total = logits.sub_(top).clamp_(min=_LOWEST_LOGIT).exp_().sum(0)
    soft_max = total.log().add_(top)
    if math.isinf(penalty):
        mass = weights
        totals = [weights.new_zeros(()), (weights * soft_max).sum() * temperature, weights.sum()]
    else:
        # A large penalty multiplies these sums, and would multiply float32's rounding too.
        log_ratio = soft_max.mul_(temperature).sub_(tile[-2]).to(widest_float(tile.device)).div_(penalty)
        log_mass = weights.to(log_ratio).log() + log_ratio
        shift = log_mass.amax().clamp_(min=-1e30)
        log_mass -= shift
        mass = torch.where(log_mass > _LOWEST_LOG_MASS, log_mass.exp(), 0)
        totals = [shift, (mass * (log_ratio - shift)).sum(), mass.sum()]
    shares = logits[:, ::stride] / total[::stride]
    logits.mul_(mass.to(total) / total)
    overlap = logits[:, ::stride].contiguous() @ shares.T
    return torch.cat([torch.stack(totals), overlap.ravel() * stride, (tile @ logits.T).ravel()])


def _merge(
    sums: Array, rank: int, size: int, penalty: float, temperature: float, factor: Tensor | None
) -> tuple[Sweep, Array]:
    """Add up the tiles' sums. Also return what each tile's masses must be multiplied by."""
    shift, log_sum, tile_mass = sums[:, :3].T
    scales = np.exp(shift - shift.max())
    log_total = shift.max() + np.log(scales @ tile_mass)
    scales /= scales @ tile_mass
    merged = np.einsum("t,tk->k", scales, sums[:, 3:])
    overlap, moments = merged[: rank * rank].reshape(rank, rank), merged[rank * rank :].reshape(-1, rank)
    mass = np.maximum(moments[-1], 1e-30)
    # Built from the off-diagonal alone, because the diagonal of `overlap` is nearly `mass` and the difference is noise.
    np.fill_diagonal(overlap, 0)
    laplacian = np.diag(overlap.sum(1)) - overlap
    curvature = laplacian / temperature + (np.diag(mass) - np.outer(mass, mass)) / penalty
    if math.isinf(penalty):
        free_energy, divergence = -log_sum.sum(), 0.0
    else:
        free_energy, divergence = -penalty * log_total, scales @ (log_sum + tile_mass * (shift - log_total))
    kept = None if factor is None else factor.T
    return Sweep(size, mass, (moments[:-1] / mass).T, curvature, free_energy, divergence, kept), scales
