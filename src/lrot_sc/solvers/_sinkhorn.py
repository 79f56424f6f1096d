"""Full-rank entropic transport, and entropic GW: Scetbon et al. (2022), Algorithms 1 and 2."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.memory import require_dense
from lrot_sc.couplings import LowRankCoupling
from lrot_sc.couplings._dense import DenseCoupling
from lrot_sc.solvers._scaling import Kernel, floored_exp_, safe_log, scale
from lrot_sc.solvers._solver import History, Solution, Solver, has_settled
from lrot_sc.solvers._transport import Transport

_ROUGH = 1e-3


@dataclass(frozen=True, kw_only=True)
class Sinkhorn(Solver):
    """A dense plan, regularised by ``epsilon * KL(P | a b.T)``. For small problems, and as a reference.

    A quadratic term is linearised again and again, in quadratic time if its costs are factored. With ``epsilon=0``,
    proximal steps lead towards the plan with no entropy. `rank` is not used.

    Parameters
    ----------
    tolerance
        Stop linearising when a step moves less than this share of the mass, times the step's temperature.
    max_iter
        The most linearisations or proximal steps.
    inner_tolerance, max_inner_iter
        When Sinkhorn's iteration stops. The error is the L1 error of the marginals.
    proximal
        The temperature of the proximal steps, on the scaled cost.
    """

    tolerance: float = 1e-4
    max_iter: int = 1000
    inner_tolerance: float = 1e-4
    max_inner_iter: int = 20_000
    proximal: float = 0.05

    _name: ClassVar[str] = "sinkhorn"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_number("inner_tolerance", self.inner_tolerance, at_least=0)
        check_integer("max_inner_iter", self.max_inner_iter, at_least=1)
        check_number("proximal", self.proximal, above=0)

    def _run(self, transport: Transport, rank: tuple[int, int], rng: np.random.Generator) -> Solution:
        require_dense_plan(transport, self._name)
        epsilon, objective, history = transport.epsilon, transport.objective, History()
        log_prior = safe_log(transport.weights[0])[:, None] + safe_log(transport.weights[1])
        dual = log_prior.new_zeros(transport.shape[1])

        def project(
            logits: Tensor, temperature: float, tolerance: float, max_iter: int
        ) -> tuple[Tensor, Tensor, float]:
            kernel, start = Kernel(logits, dual / temperature), dual / temperature
            log_u, log_v, error = scale(
                kernel, *transport.marginals(temperature), start, tolerance=tolerance, max_iter=max_iter
            )
            return kernel.scaled(log_u, log_v), log_v * temperature, error

        log_plan = opening_logits(transport, log_prior)
        plan = DenseCoupling(log_plan.exp())
        proximal, value = 0.0 if epsilon else self.proximal, math.inf
        single = objective.degree == 1 and epsilon > 0
        criteria: list[float] = []
        rough = _ROUGH
        for _ in range(1 if single else self.max_iter):
            gradient, temperature = objective.gradient(plan)._dense(), epsilon + proximal
            if single:
                # Warmer problems are quick, and each brings the duals most of the way for the next.
                for warmer in epsilon * 3.0 ** np.arange(
                    math.ceil(math.log(float(gradient.abs().max()) / epsilon / 30 + 1, 3)), 0, -1
                ):
                    _, dual, _ = project(log_prior - gradient / warmer, warmer, 1e-2, 100)
            logits = (proximal * log_plan).add_(log_prior, alpha=epsilon).sub_(gradient).div_(temperature)
            log_moved, dual, error = project(logits, temperature, rough, min(self.max_inner_iter, 100))
            moved = DenseCoupling(floored_exp_(log_moved.clone()))
            entropy = float((moved._matrix * (log_moved - log_prior - 1)).sum())
            moved_value = transport.value(moved)
            criteria.append(0.0 if single else temperature * moved_share(moved._matrix, plan._matrix))
            history.add(objective=moved_value, marginal_error=error, criterion=criteria[-1])
            noise = 2 * max(error, rough) * float(gradient.abs().max())
            rough = min(_ROUGH, max(0.1 * criteria[-1] / temperature, self.inner_tolerance))
            if objective.degree == 2 and moved_value + epsilon * entropy > value + noise:
                proximal += temperature  # the objective is not concave here, so take shorter steps
            log_plan, plan, value = log_moved, moved, moved_value + epsilon * entropy
            if has_settled(criteria, self.tolerance):
                break
        log_plan, _, error = project(logits, temperature, self.inner_tolerance, self.max_inner_iter)
        plan = DenseCoupling(floored_exp_(log_plan))
        history.add(objective=transport.value(plan), marginal_error=error, criterion=criteria[-1])
        if error > max(self.inner_tolerance, 100 * torch.finfo(dual.dtype).eps):
            reason = f"Sinkhorn's iteration needed more than `max_inner_iter` = {self.max_inner_iter} passes"
            return Solution(plan, False, reason, history)
        if single:
            return Solution(plan, True, f"the marginals' error fell below {self.inner_tolerance:g}", history)
        return Solution.by_criterion(plan, criteria, self.tolerance, error, history)


def require_dense_plan(transport: Transport, name: str) -> None:
    """Refuse a problem whose working copies of the plan would not fit."""
    require_dense(
        transport.shape,
        10 * transport.weights[0].element_size(),
        what=f"solver={name!r} on a pair",
        way_out="Use solver='auto', whose memory is linear in the cells.",
    )


def opening_logits(transport: Transport, log_prior: Tensor) -> Tensor:
    """Return the logarithm of the first plan: the independent one, mixed with a start if the problem has one."""
    if not isinstance(transport.start, LowRankCoupling):
        return log_prior.clone()
    return torch.logaddexp(safe_log(transport.start._rows(slice(None)).to(log_prior)), log_prior) - math.log(2)


def moved_share(after: Tensor, before: Tensor) -> float:
    """Return the L1 distance between two plans, as a share of the mass."""
    return float((after - before).abs_().sum() / before.sum().clamp(min=1e-30))
