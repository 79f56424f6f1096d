"""The kernel of `tiles` as compiled loops, for many cells on the CPU. A tile stays in the cache from first to last."""

import math

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.compiled import compiled
from lrot_sc._core.memory import BLOCK_BYTES, TILE_BYTES, blocks
from lrot_sc._core.threads import side_by_side
from lrot_sc.solvers._auto.tiles import LOG_SUM, LOWEST_LOGIT, MASS, OFFSET, SHIFT, TOTALS, Softmax, added

# Taylor's series of the exponential, highest power first.
_SERIES = tuple(np.float32(1 / math.factorial(power)) for power in range(6, -1, -1))


def fused_pass(
    softmax: Softmax, features: Tensor, offset: Tensor, weights: Tensor, factor: Tensor | None
) -> tuple[Array, list[tuple[slice, float]]]:
    """Return the row of sums over all cells, and each tile's rows and shift. The masses go into `factor`, if given."""
    rank = len(softmax.potential)
    matrix = softmax.on(features.device)
    slopes, intercepts = matrix[:, :-1].contiguous(), matrix[:, -1].contiguous().numpy()
    offsets, all_weights = offset.contiguous().numpy(), weights.contiguous().numpy()
    scalars = float(softmax.temperature), float(softmax.penalty), softmax.stride
    tiles = blocks(len(weights), 4 * rank, block_bytes=max(TILE_BYTES, 32 * rank**2))
    overlap = slice(TOTALS + rank, TOTALS + rank + rank * rank)

    def assign(share: list[slice]) -> tuple[Array, Array]:
        scratch = features.new_empty(rank * tiles[0].stop)
        sums = np.zeros((len(share), overlap.stop + slopes.numel()))
        for rows, row in zip(share, sums, strict=True):
            own = features[rows]
            logits = scratch[: rank * len(own)].view(rank, -1)
            if softmax.slopes is None:
                torch.mul(own.T, -1 / softmax.temperature, out=logits)
            else:
                torch.mm(slopes, own.T, out=logits)
            shares = features.new_empty(2, rank, math.ceil(len(own) / softmax.stride))
            _softmax(logits.numpy(), intercepts, offsets[rows], all_weights[rows], *scalars, shares.numpy(), row)
            row[overlap] = (shares[0] @ shares[1].T).numpy().ravel()
            if softmax.slopes is not None:
                row[overlap.stop :] = (own.T @ logits.T).numpy().T.ravel()
            if factor is not None:
                factor[:, rows] = logits
        return added(sums), sums[:, SHIFT].copy()

    count = BLOCK_BYTES // TILE_BYTES
    found = side_by_side(assign, [tiles[first : first + count] for first in range(0, len(tiles), count)])
    shifts = np.concatenate([own for _, own in found])
    return added(np.stack([sums for sums, _ in found])), list(zip(tiles, shifts.tolist(), strict=True))


@compiled
def _softmax(
    logits: Array,
    intercepts: Array,
    offset: Array,
    weights: Array,
    temperature: float,
    penalty: float,
    stride: int,
    shares: Array,
    sums: Array,
) -> None:
    """Turn the logits, states x cells, into masses, and fill in the totals and the states' masses of `sums`.

    `shares` gets two factors of the states' overlap, from every few cells. All inner loops run along the cells, so that
    they are vectorised.
    """
    rank, n = logits.shape
    top = np.empty(n, np.float32)
    total = np.empty(n, np.float32)
    mass = np.empty(n, np.float64)
    scale = np.empty(n, np.float32)
    for cell in range(n):
        top[cell] = -np.inf
        total[cell] = 0
    for state in range(rank):
        intercept = intercepts[state]
        for cell in range(n):
            logit = logits[state, cell] + intercept
            top[cell] = logit if logit > top[cell] else top[cell]
    for state in range(rank):
        intercept = intercepts[state]
        for cell in range(n):
            logit = logits[state, cell] + intercept - top[cell]
            # The library's exponential takes one number at a time. This is the 32nd power of that of a 32nd.
            small = (logit if logit > np.float32(LOWEST_LOGIT) else np.float32(LOWEST_LOGIT)) * np.float32(1 / 32)
            value = np.float32(0)
            for coefficient in _SERIES:
                value = value * small + coefficient
            for _ in range(5):
                value *= value
            logits[state, cell] = value
            total[cell] += value

    # The soft maximum of each cell, which for a relaxed marginal sets its mass.
    for cell in range(n):
        top[cell] = (top[cell] + np.log(total[cell])) * np.float32(temperature)
    log_sum = total_mass = total_offset = shift = 0.0
    if penalty == np.inf:
        for cell in range(n):
            mass[cell] = weights[cell]
            log_sum += mass[cell] * top[cell]
    else:
        shift = -1e30
        for cell in range(n):
            mass[cell] = np.log(np.float64(weights[cell])) + (top[cell] - offset[cell]) / penalty
            shift = max(shift, mass[cell])
        for cell in range(n):
            mass[cell] = np.exp(mass[cell] - shift) if mass[cell] - shift > 2 * LOWEST_LOGIT else 0.0
            log_sum += mass[cell] * ((top[cell] - offset[cell]) / penalty - shift)
    for cell in range(n):
        total_mass += mass[cell]
        total_offset += mass[cell] * offset[cell]
        scale[cell] = mass[cell] / total[cell]
    products = np.empty(shares.shape[2], np.float32)
    for place in range(len(products)):
        products[place] = stride * scale[place * stride] / total[place * stride]
    sums[SHIFT], sums[LOG_SUM], sums[MASS], sums[OFFSET] = shift, log_sum, total_mass, total_offset

    for state in range(rank):
        for place in range(shares.shape[2]):
            shares[1, state, place] = logits[state, np.uint64(place * stride)]
        for place in range(shares.shape[2]):
            shares[0, state, place] = shares[1, state, place] * products[place]
        state_mass = np.float32(0)
        for cell in range(n):
            logits[state, cell] *= scale[cell]
            state_mass += logits[state, cell]
        sums[TOTALS + state] = state_mass
