"""The default of time courses."""

import time
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.arrays import Array, to_host
from lrot_sc._core.checks import check_flag, check_integer, check_number
from lrot_sc._core.docstrings import documented
from lrot_sc.costs._named import named_cost
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.couplings._plans.states import StatePlan
from lrot_sc.methods._base import Details, Fit, field_names
from lrot_sc.methods._costs import cost_name
from lrot_sc.methods._priors import forbidden_share, with_priors
from lrot_sc.methods._snapshots import Snapshots, clones_by_state, snapshots_of, without_drift
from lrot_sc.methods._transport import Transport
from lrot_sc.numerics.scaling import CLOSE_ERROR, entropic_plan, floored_exp_
from lrot_sc.prepare._batches import corrected_features
from lrot_sc.prepare._data import Data
from lrot_sc.solvers import Auto
from lrot_sc.solvers._course.blur import appearing_variance, blurred, likeliest_factor
from lrot_sc.solvers._course.drift import is_movement
from lrot_sc.solvers._course.growth import Growth, fit_growth, populations_of, step_and_spacing
from lrot_sc.solvers._shared.solver import Stop
from lrot_sc.solvers._solve import Solved, find_plan, solved_on_states
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair

# Of the scaling between the states.
_MOST_PASSES = 2000


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class DriftAndGrowth(Transport):
    r"""Cells move within a continuum, and populations that a gap divides grow or shrink.

    Each time is cut into small states by k-means, and the shift that all cells share is taken out. A *population* is a
    set of states, of either time, that no gap divides. All its cells grow alike. The growth comes from an unbalanced
    plan between whole populations, and gives the marginals :math:`a` and :math:`b`. The plan :math:`T` between the
    states minimises

    .. math::

        \langle C, T \rangle + \rho_a \mathrm{KL}(T 1 \mid a) + \rho_b \mathrm{KL}(T^\top 1 \mid b)
        + \varepsilon \mathrm{KL}(T \mid a b^\top),

    and is the latent coupling of a low-rank plan (Scetbon et al. 2023, Halmos et al. 2024). The penalties are a quarter
    of the mean cost, plus the square of the typical step over the spacing of the cells. So where cells have moved on,
    the marginals hold, and where they lie among those of the other time, they give.

    That plan is the history with the least movement, and others fit the same snapshots. So *fates* hold :math:`a` and
    :math:`b`, and take for :math:`\varepsilon` the variance that a population's descendants gain. In a plane, this is
    the most likely history of a diffusion.

    Fates fail where similar cells that no gap divides grow very differently: that is read as movement, unless
    ``growth_key`` says otherwise. Nor can they see a decision that the features do not show.

    Parameters
    ----------
    n_states
        Of each time, or ``(earlier, later)``. By default 8 times the root of the cells, between 256 and 2,000.
    drift
        Whether the shift that all cells share is taken out. By default it is, unless it only leads to one of several
        branches.
    separation
        The standard deviations between two groups of cells from which they are two populations.
    step
        How far a cell typically moves, in mean costs. By default, how much farther cells are from the other time than
        from their own, and at least 0.02.
    reach
        A population that is more than this many steps from every other has appeared or died out.
    blur
        The factor from a population's gain in variance to the epsilon of its fates. By default 1. If clones are known,
        it is the factor under which sister cells are likeliest.
    rank, refine, solver, scale_cost
        With any of these, the plan between :math:`a` and :math:`b` is that of :class:`Transport`. Clones set `refine`.

    Examples
    --------
    >>> lr.methods.DriftAndGrowth(n_states=100)
    """

    tau_a: float | None = None  # type: ignore[assignment]
    tau_b: float | None = None  # type: ignore[assignment]
    epsilon: float = 0.005
    n_states: int | tuple[int, int] | None = None
    drift: bool | None = None
    separation: float = 4.4
    step: float | None = None
    reach: float = 10.0
    blur: float | None = None

    _problems: ClassVar[tuple[str, ...]] = ("TemporalProblem", "PerturbationProblem")

    def _checked(self) -> dict[str, Any]:
        named = {name: getattr(self, name) for name in field_names(Transport()) if getattr(self, name) is not None}
        checked = Transport(**named)
        if checked.alpha:
            raise ValueError("DriftAndGrowth has no quadratic term. For `alpha`, use `lr.methods.Transport`.")
        values = {name: getattr(checked, name) for name in named}
        for name in ("separation", "step", "reach", "blur"):
            if getattr(self, name) is not None:
                values[name] = check_number(name, getattr(self, name), above=0)
        if self.drift is not None:
            values["drift"] = check_flag("drift", self.drift)
        if self.n_states is not None:
            counts = self.n_states if isinstance(self.n_states, tuple | list) else (self.n_states,) * 2
            values["n_states"] = tuple(check_integer("n_states", count, at_least=1) for count in counts)
        return values

    def _run(self, data: Data, pair: Pair, device: torch.device) -> Fit:
        start = time.perf_counter()
        plain = snapshots_of(data, pair, self.n_states, np.random.default_rng(self.seed), device)
        filled, seen, growth = self._with_growth(data, plain)
        sources, targets = seen.states
        assert filled.step is not None

        if (self.rank, self.refine, self.solver, self.scale_cost) == ("auto", False, Auto(), "mean"):
            solved = filled._between_states(seen, growth.marginals, start)
        else:
            solved = filled._between_cells(data, pair, seen, growth.marginals, device)

        held = blurred(seen.cost, growth.marginals, torch.full_like(sources.weights, filled.step))
        gains = appearing_variance(held, sources.centres, targets.centres, growth.populations[0]) / seen.mean_square
        gains = gains.clamp(min=self._least_blur)
        blur = self.blur or likeliest_factor(seen.cost, growth.marginals, gains, clones_by_state(data, pair, seen))
        details = seen.details() | {
            "fates": blurred(seen.cost, growth.marginals, blur * gains).cpu().numpy(),
            "populations": growth.populations[0].cpu().numpy(),
            "fate_epsilon": to_host((blur * gains @ growth.marginals[0])[None]),
        }
        solved = solved.with_details(details | forbidden_share(solved.coupling, data, pair))
        return Fit(solved, replace(filled, n_states=seen.n_states, blur=blur))

    def _with_growth(self, data: Data, plain: Snapshots) -> tuple[Self, Snapshots, Growth]:
        """Fill in the drift, the step and the taus, and return the snapshots and the growth under them."""
        has_drift = self.drift is not False and plain.origin is not None
        seen = without_drift(data, plain) if has_drift else plain
        sources, targets = seen.states
        filled = replace(self._with_step_and_taus(seen), drift=has_drift)
        assert filled.step is not None
        rng = np.random.default_rng(self.seed)
        populations = populations_of(sources, targets, self.separation, filled.step * seen.mean_square, rng)
        length = float(np.square(seen.drift).sum()) / seen.mean_square
        growth = fit_growth(seen.cost, (sources.weights, targets.weights), populations, filled.step, length, self.reach)
        if has_drift and self.drift is None and growth.has_appeared.any():
            drift = torch.from_numpy(seen.drift).to(targets.centres)
            if is_movement(drift, plain.states[0].centres, targets.centres, targets.weights, growth.has_appeared):
                return replace(self, drift=False)._with_growth(data, plain)
        return filled, seen, growth

    @property
    def _least_blur(self) -> float:
        """Scaling needs some entropy. This much is below the width of a state."""
        return self.epsilon or 1e-3

    def _with_step_and_taus(self, seen: Snapshots) -> Self:
        moved, spacing = step_and_spacing(seen.states[0].cells, seen.states[1].cells)
        # Gaps narrower than the least step are seen only in few dimensions, where an embedding tears them.
        step = self.step or max(moved / seen.mean_square, 0.02)
        # Cells that lie among those of the other time may have stayed and grown. Those far from them have moved.
        penalty = 0.25 + (moved / max(spacing, 1e-4 * seen.mean_square)) ** 2
        tau = penalty / (1 + penalty)
        return replace(self, step=step, tau_a=self.tau_a or tau, tau_b=self.tau_b or tau)

    def _between_states(self, seen: Snapshots, marginals: tuple[Tensor, Tensor], start: float) -> Solved:
        penalties = self._options(seen.cost.device).penalties
        log_plan, error = entropic_plan(seen.cost, marginals, self._least_blur, penalties, max_iter=_MOST_PASSES)
        plan = StatePlan.between(seen.states[0].members, seen.states[1].members, floored_exp_(log_plan))
        stop = Stop(error <= CLOSE_ERROR, f"the marginals' error was {error:.1e} when the scaling ended")
        return solved_on_states(plan, seen.weights, stop, error, seen.cost, seen.unit, start)

    def _between_cells(
        self, data: Data, pair: Pair, seen: Snapshots, marginals: tuple[Tensor, Tensor], device: torch.device
    ) -> Solved:
        """Solve with one of the papers' solvers, between the marginals that the growth gave."""
        x = corrected_features(data, pair[0], seen.origin, seen.drift)
        y = corrected_features(data, pair[1], seen.origin)
        task = with_priors(Task(named_cost(cost_name(data), x, y, self.seed)), data, pair)
        a, b = (_masses(side.members.with_totals(own).masses) for side, own in zip(seen.states, marginals, strict=True))
        solved = find_plan(replace(task, a=a, b=b, nominal_a=to_host(seen.weights[0])), self._options(device))
        flags = map(is_unmatched, solved.plan.sums(), (own.cpu() for own in seen.weights))
        diagnostics = replace(solved.diagnostics, n_unmatched=sum(int(own.sum()) for own in flags))
        return replace(solved, diagnostics=diagnostics).with_descent(seen.weights[1])

    def _columns(self, details: Details) -> dict[str, Any]:
        return {
            "tau_a": self.tau_a,
            "tau_b": self.tau_b,
            "epsilon": self.epsilon,
            "drift": np.linalg.norm(details["drift"]),
            "populations": int(details["populations"].max()) + 1,
            "fate_epsilon": details["fate_epsilon"][0],
        }


def _masses(masses: Tensor) -> Array:
    values = to_host(masses)
    return values / values.sum()
