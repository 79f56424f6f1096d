"""The KL projection onto factors Q and R that share their column sums g."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from lrot_sc.numerics.scaling import CHECK_EVERY, Kernel, Marginal


@dataclass(frozen=True)
class Projection:
    """The logarithms of the projected Q, R and g, and how the projection went."""

    logs: tuple[Tensor, Tensor, Tensor]
    log_v: list[Tensor]
    error: float
    iterations: int


def project(
    logits: Sequence[Tensor],
    marginals: Sequence[Marginal],
    *,
    log_v: Sequence[Tensor] | None = None,
    min_mass: float = 0.0,
    translate: bool = True,
    tolerance: float,
    max_iter: int,
) -> Projection:
    """Project the kernels ``exp(logits)`` of Q, R and g, starting from the column scalings `log_v`.

    This is Dykstra's algorithm written on its duals: Algorithm 2 of Scetbon et al. (2021), and for relaxed marginals
    Algorithm 5 of Scetbon et al. (2023), or with `translate` their Algorithm 3. The bound ``g >= min_mass`` is met in
    the same block as the column sums. Without it, these are the Bregman projections of the first paper's Algorithm 6.
    """
    columns = list(log_v or [torch.zeros_like(logits[2])] * 2)
    kernels = [Kernel(matrix, start) for matrix, start in zip(logits[:2], columns, strict=True)]
    log_g = logits[2] - columns[0] - columns[1]
    floor = math.log(min_mass) if min_mass else -math.inf
    translate = translate and any(math.isfinite(marginal.strength) for marginal in marginals)
    for iteration in range(max_iter + 1):
        rows = [
            marginal.fit(kernel.log_row_sums(v))
            for marginal, kernel, v in zip(marginals, kernels, columns, strict=True)
        ]
        sums = [kernel.log_column_sums(u) for kernel, u in zip(kernels, rows, strict=True)]
        checking = iteration % CHECK_EVERY == 0 or iteration == max_iter
        if checking and iteration:
            shared = Marginal(log_g)
            error = float(shared.error(columns[0], sums[0]) + shared.error(columns[1], sums[1]))
            if error <= tolerance or iteration == max_iter:
                break
        log_g = (logits[2] + sums[0] + sums[1]) / 3
        shifts: Sequence[Tensor | float] = (0.0, 0.0)
        if translate:
            demands = [marginal.demand(u).logsumexp(0) for marginal, u in zip(marginals, rows, strict=True)]
            shifts = _translation(
                demands, [marginal.strength for marginal in marginals], log_g.clamp(min=floor).logsumexp(0)
            )
            log_g = log_g + (shifts[0] + shifts[1]) / 3
        log_g = log_g.clamp(min=floor)
        columns = [log_g - side_sums - shift for side_sums, shift in zip(sums, shifts, strict=True)]
        if checking:
            for kernel, v in zip(kernels, columns, strict=True):
                kernel.stabilise(v)
    q, r = (kernel.scaled(u, v) for kernel, u, v in zip(kernels, rows, columns, strict=True))
    return Projection((q, r, log_g), columns, error, iteration)


def _translation(demands: Sequence[Tensor], strengths: Sequence[float], log_mass: Tensor) -> list[Tensor]:
    """Return what to add to each side's log row scalings, so that both demand the mass that g then has.

    Adding s lowers a side's log demand by s / strength, and raises log g by s / 3.
    """
    # A very strong penalty would multiply the rounding in its demand; any shorter translation is still an ascent.
    strengths = [strength if math.isinf(strength) else min(strength, 1e3) for strength in strengths]
    if all(map(math.isfinite, strengths)):
        common = (3 * log_mass + strengths[0] * demands[0] + strengths[1] * demands[1]) / (3 + sum(strengths))
        return [strength * (demand - common) for strength, demand in zip(strengths, demands, strict=True)]
    held = int(math.isinf(strengths[1]))
    relaxed_shift = strengths[1 - held] * (demands[1 - held] - demands[held])
    held_shift = 3 * (demands[held] - log_mass) - relaxed_shift
    return [relaxed_shift, held_shift] if held else [held_shift, relaxed_shift]
