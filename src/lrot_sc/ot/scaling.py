"""Matrix scaling: the KL projection onto two marginals, each held or relaxed.

Leading dimensions are a batch. The *temperature* is the weight of the entropy, Sinkhorn's epsilon. A marginal's
*strength* is its penalty divided by the temperature.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

# A product of two such exponentials is near the least normal float32. Denormal floats are many times slower.
_LOWEST_LOGIT = -55.0
# Higher and lower floors: for a softmax, whose result is divided further, and for a scaling, which is used as it is.
_LOWEST_SOFTMAX_LOGIT = -30.0
_LOWEST_LOG_SCALING = -80.0
# If the scalings move further than this from the absorbed ones, entries at that floor could count in a sum.
_MAX_DRIFT = 25.0
# The first iterations may change the scalings without bound, since the start can be far off.
_FREE_ITERATIONS = 3
# A check waits for the device, so it is not made in every iteration.
CHECK_EVERY = 5
# Overrelaxation can diverge on long steps, so it extends only this much of a step in a log scaling.
_MAX_EXTENDED_STEP = 0.5

# Epsilon-scaling in `entropic_plan`. Each stage divides the temperature by this.
_COOLING_FACTOR = 3
# In the first stage, the mean cost above each row's cheapest is at most this many temperatures.
_INITIAL_COST_RANGE = 8
# The marginal error of the stages before the last, which only give the next one its start.
_STAGE_ERROR = 0.02
_OVERRELAXATION = 0.8

# The L1 errors, as shares of the mass, that a marginal is brought to. Each tenfold costs about as much again.
ROUGH_ERROR = 1e-2  # while the problem still changes; a solve that ends with more has not converged
CLOSE_ERROR = 1e-3  # where the rest is rounded away, or is below the noise of sampling
FINE_ERROR = 1e-4  # where the marginal is the answer


class Scalable(Protocol):
    """A positive matrix K, in the log domain."""

    def log_row_sums(self, log_v: Tensor) -> Tensor:
        """Return ``log(K @ v)``."""

    def log_column_sums(self, log_u: Tensor) -> Tensor:
        """Return ``log(K.T @ u)``."""

    def stabilise(self, log_v: Tensor) -> None:
        """Make sure that sums near `log_v` are accurate."""


class Kernel:
    """``exp(logits)``. The large part of the scalings is absorbed, so that a sum is a product and needs no `exp`."""

    def __init__(self, logits: Tensor, log_v: Tensor) -> None:
        self.logits = logits
        self._absorb(log_v)

    def log_row_sums(self, log_v: Tensor) -> Tensor:
        """Return ``log(K @ v)``."""
        v, shift = _shifted_exp(log_v - self._absorbed)
        return (self._matrix @ v[..., None])[..., 0].log_() + self._top + shift

    def log_column_sums(self, log_u: Tensor) -> Tensor:
        """Return ``log(K.T @ u)``."""
        u, shift = _shifted_exp(log_u + self._top)
        return (u[..., None, :] @ self._matrix)[..., 0, :].log_() - self._absorbed + shift

    def stabilise(self, log_v: Tensor) -> None:
        """Absorb `log_v` if it has drifted far."""
        if has_drifted(log_v - self._absorbed):
            self._absorb(log_v)

    def scaled(self, log_u: Tensor, log_v: Tensor) -> Tensor:
        """Return the logarithm of ``diag(u) K diag(v)``."""
        return (self.logits + log_v[..., None, :]).add_(log_u[..., None])

    def _absorb(self, log_v: Tensor) -> None:
        matrix = self.logits + log_v[..., None, :]
        self._absorbed = log_v
        self._top = matrix.amax(-1)
        self._matrix = floored_exp_(matrix.sub_(self._top[..., None]))


@dataclass(frozen=True)
class Marginal:
    """One side's weights, and the strength of the penalty on leaving them. An infinite strength is a constraint."""

    log_weights: Tensor
    strength: float = math.inf

    @classmethod
    def of(cls, weights: Tensor, strength: float = math.inf) -> Marginal:
        """Build a marginal from weights, of which any that is 0 becomes very small."""
        return cls(safe_log(weights), strength)

    def fit(self, log_sums: Tensor) -> Tensor:
        """Return the best log scaling, given the sums without it."""
        return (self.log_weights - log_sums).mul_(1 / (1 + 1 / self.strength))

    def optimal_log_sums(self, log_scaling: Tensor) -> Tensor:
        """Return the log sums at which a scaling is optimal."""
        if math.isinf(self.strength):
            return self.log_weights
        return self.log_weights.sub(log_scaling, alpha=1 / self.strength)

    def error(self, log_scaling: Tensor, log_sums: Tensor) -> Tensor:
        """Return the L1 distance between the sums and the optimal sums, as a share of the mass."""
        optimal = self.optimal_log_sums(log_scaling)
        log_mass = optimal.logsumexp(-1, keepdim=True)
        return ((log_scaling + log_sums - log_mass).exp_() - (optimal - log_mass).exp_()).abs_().sum(-1).max()


def scale(
    kernel: Scalable,
    rows: Marginal,
    columns: Marginal,
    log_v: Tensor,
    *,
    tolerance: float,
    max_iter: int,
    overrelaxation: float = 0.0,
) -> tuple[Tensor, Tensor, float]:
    """Run Sinkhorn's iteration from `log_v`. Return both log scalings, and the columns' error. The rows fit exactly.

    With a relaxed marginal each iteration also takes the best translation of the duals. It is taken in the weights,
    because it can be too large for float32, so the scalings are optimal up to a translation. An `overrelaxation`
    below 1 carries each update further, which speeds up problems with a small epsilon.
    """
    inverse_strength = 1 / rows.strength + 1 / columns.strength
    period = CHECK_EVERY * (2 if overrelaxation else 1)

    def overrelaxed(new: Tensor, old: Tensor | None) -> Tensor:
        if old is None or not overrelaxation:
            return new
        step = new - old
        step.add_(step.clamp(-_MAX_EXTENDED_STEP, _MAX_EXTENDED_STEP), alpha=overrelaxation)
        # Between two checks, no scaling may leave the range in which the kernel is accurate.
        return old + (step if iteration < _FREE_ITERATIONS else step.clamp_(-_MAX_DRIFT / period, _MAX_DRIFT / period))

    log_u = None
    for iteration in range(max_iter + 1):
        fitted = rows.fit(kernel.log_row_sums(log_v))
        log_u = overrelaxed(fitted, log_u)
        log_sums = kernel.log_column_sums(log_u)
        checking = iteration % period == 0 or iteration == max_iter
        if checking:
            error = float(columns.error(log_v, kernel.log_column_sums(fitted) if overrelaxation else log_sums))
            if error <= tolerance or iteration == max_iter:
                break
        log_v = overrelaxed(columns.fit(log_sums), log_v)
        if inverse_strength:
            sent = rows.optimal_log_sums(log_u).logsumexp(-1, keepdim=True)
            excess = sent - columns.optimal_log_sums(log_v).logsumexp(-1, keepdim=True)
            rows, columns = (
                Marginal(side.log_weights.add(excess, alpha=sign / side.strength / inverse_strength), side.strength)
                for side, sign in ((rows, -1), (columns, 1))
            )
        if checking or iteration < _FREE_ITERATIONS:
            kernel.stabilise(log_v)
    return fitted, log_v, error


def safe_log(masses: Tensor) -> Tensor:
    """Return the logarithm, finite at 0."""
    return masses.clamp(min=1e-30).log_()


def floored_exp_(logits: Tensor) -> Tensor:
    """Exponentiate in place, keeping clear of denormal floats, which are many times slower."""
    return logits.clamp_(min=_LOWEST_LOGIT).exp_()


def softmax_(logits: Tensor) -> Tensor:
    """Normalise the last axis in place. ``torch.softmax`` is slow where the result is denormal."""
    shares = logits.sub_(logits.amax(-1, keepdim=True)).clamp_(min=_LOWEST_SOFTMAX_LOGIT).exp_()
    return shares.div_(shares.sum(-1, keepdim=True))


def _shifted_exp(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Return ``exp(logs - shift)`` and the shift, for which the largest is 1."""
    shift = logs.amax(-1, keepdim=True)
    return (logs - shift).clamp_(min=_LOWEST_LOG_SCALING).exp_(), shift


def has_drifted(change: Tensor) -> bool:
    """Whether scalings have moved so far since they were absorbed that floored entries could matter."""
    return bool((change.amax(-1) - change.amin(-1)).max() > _MAX_DRIFT)


def with_marginals(matrix: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """Round a matrix to exactly these sums: scale down what is too large, and spread what is then missing."""
    matrix = matrix * (rows / matrix.sum(1)).clamp(max=1)[:, None]
    matrix = matrix * (columns / matrix.sum(0)).clamp(max=1)
    short_rows = (rows - matrix.sum(1)).clamp(min=0)
    short_columns = (columns - matrix.sum(0)).clamp(min=0)
    return matrix + torch.outer(short_rows, short_columns) / short_columns.sum().clamp(min=1e-30)


def entropic_plan(
    cost: Tensor,
    weights: tuple[Tensor, Tensor],
    epsilon: float,
    penalties: tuple[float, float] = (math.inf, math.inf),
    *,
    tolerance: float = CLOSE_ERROR,
    max_iter: int = 200,
) -> tuple[Tensor, float]:
    """Return the logarithm of the plan between weights of sum 1, scaled to mass 1, and its columns' error.

    It minimises ``<C, P> + epsilon KL(P | a b.T)``, plus each penalty times the KL divergence of that marginal. A small
    epsilon is reached through larger ones, each of which gives the next its start (epsilon-scaling).
    """
    log_a, log_b = map(safe_log, weights)
    potential = torch.zeros_like(log_b)
    spread = float((cost - cost.amin(-1, keepdim=True)).mean())
    n_stages = math.ceil(math.log(max(spread / (_INITIAL_COST_RANGE * epsilon), 1), _COOLING_FACTOR))
    for stage in range(n_stages, -1, -1):
        temperature = epsilon * _COOLING_FACTOR**stage
        kernel = Kernel((cost / -temperature).add_(log_a[..., None]).add_(log_b[..., None, :]), potential / temperature)
        rows, columns = Marginal(log_a, penalties[0] / temperature), Marginal(log_b, penalties[1] / temperature)
        log_u, log_v, error = scale(
            kernel,
            rows,
            columns,
            potential / temperature,
            tolerance=max(tolerance, _STAGE_ERROR) if stage else tolerance,
            max_iter=max_iter,
            overrelaxation=_OVERRELAXATION,
        )
        potential = log_v * temperature
    logits = kernel.scaled(log_u, log_v)
    logits -= logits.amax((-2, -1), keepdim=True)
    return logits.sub_(floored_exp_(logits.clone()).sum((-2, -1), keepdim=True).log()), error
