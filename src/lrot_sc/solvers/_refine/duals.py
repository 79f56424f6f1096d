"""First duals for all cells, from a dense problem on a sample."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.memory import TILE_BYTES, blocks
from lrot_sc._core.sizes import PROBED_CELLS
from lrot_sc.costs import Cost
from lrot_sc.costs._base import ALL
from lrot_sc.costs._sum import shifted
from lrot_sc.numerics.sampling import draw
from lrot_sc.numerics.scaling import ROUGH_ERROR, Kernel, Marginal, floored_exp_, scale
from lrot_sc.solvers._shared.transport import Transport


def sampled_duals(
    transport: Transport, cost: Cost, orders: Sequence[Tensor], rng: np.random.Generator
) -> tuple[list[Tensor], float]:
    """Return both sides' duals and their temperature. The sample is stratified along `orders`."""
    samples = [
        draw(weights[order], PROBED_CELLS, rng) for weights, order in zip(transport.weights, orders, strict=True)
    ]
    picks = [order[rows] for order, (rows, _) in zip(orders, samples, strict=True)]
    log_weights = [(shares * total).log() for (_, shares), total in zip(samples, transport.totals, strict=True)]
    matrix = cost.take(picks[0], picks[1]).dense()
    centred = matrix - matrix.mean(1, keepdim=True)
    floor = max(1e-5 * float(matrix.abs().mean()), transport.epsilon, 1e-12)
    temperature = max(float((centred - centred.mean(0)).square().mean().sqrt()), floor)
    v = matrix.new_zeros(len(picks[1]))
    while True:
        marginals = [Marginal(w, rho / temperature) for w, rho in zip(log_weights, transport.penalties, strict=True)]
        kernel = Kernel(log_weights[0][:, None] + log_weights[1] - matrix / temperature, v / temperature)
        log_u, log_v, _ = scale(
            kernel, marginals[0], marginals[1], v / temperature, tolerance=ROUGH_ERROR, max_iter=60, overrelaxation=0.6
        )
        v = log_v * temperature
        # Any colder, and the duals would follow the sample's own noise.
        top_shares = floored_exp_(kernel.scaled(-kernel.log_row_sums(log_v), log_v).amax(1))
        if temperature <= floor or top_shares.median() > 0.2:
            break
        temperature = max(temperature / 2.5, floor)
    sides = [
        (cost.take(ALL, picks[1]), log_v + log_weights[1], marginals[0]),
        (cost.take(picks[0], ALL).T, log_u + log_weights[0], marginals[1]),
    ]
    return [_soft_minimum(part, logs, temperature) / (1 + 1 / side.strength) for part, logs, side in sides], temperature


def _soft_minimum(cost: Cost, log_weights: Tensor, temperature: float) -> Tensor:
    cost = shifted(cost.scaled(-1 / temperature), log_weights)
    parts = []
    for rows in blocks(cost.shape[0], 4 * cost.shape[1], block_bytes=4 * TILE_BYTES, device=log_weights.device):
        logits = cost.take(rows, ALL).dense()
        top = logits.amax(1, keepdim=True)
        parts.append(floored_exp_(logits - top).sum(1).log_() + top[:, 0])
    return -temperature * torch.cat(parts)
