"""The default of integration and of treatments."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import torch

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.cluster import Client
from lrot_sc._core.devices import working_on
from lrot_sc._core.docstrings import documented
from lrot_sc.couplings._plans.states import Members, StatePlan
from lrot_sc.methods._base import Details, Fit, Job, Method, run_job
from lrot_sc.methods._conditions import plan_to_condition
from lrot_sc.prepare._data import Data
from lrot_sc.prepare._kinds.conditions import ConditionData
from lrot_sc.prepare._kinds.samples import SampleData, levels_of
from lrot_sc.solvers._samples.fit import Fitted, Settings, fit_samples
from lrot_sc.solvers._shared.solver import Stop
from lrot_sc.solvers._solve import Solved, solved_on_states
from lrot_sc.storage._groups import Pair

# The fit has settled if less than this share of the mass changed its state in the last step.
_SETTLED = 0.1


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class SharedStates(Method):
    r"""Every sample has a factor onto the same states, and sees each state through a shift of its own.

    A cell :math:`i` of sample :math:`s` lies around :math:`\mu_k + \delta_{sk}` for one of the states :math:`k`. The
    factors :math:`Q_s`, whose rows sum to 1, minimise

    .. math::

        \sum_s \langle C_s, Q_s \rangle + \rho \, \mathrm{KL}(Q_s^\top 1 \mid n_s g) - \varepsilon H(Q_s),

    where :math:`C_s` is the squared distance between the directions of a cell and of its sample's states, seen from the
    mean of all cells, and :math:`g` holds the states' common shares. This is the unbalanced low-rank plan of Scetbon et
    al. (2023) with any number of sides: two samples are coupled by :math:`Q_a \mathrm{diag}(1/g) Q_b^\top`. The
    penalty is finite, so a sample may lack a state.

    The shifts of the covariates add up. Each is a level's overall shift plus a deviation in each state, which has a
    Gaussian prior. Plans and shifts are found in turn, as in Harmony (Korsunsky et al. 2019), while the entropy falls.
    A treatment is one more covariate, and the control is matched with it through the states that they share.

    It fails where batches share next to no cell type: different types may then be taken for one that has shifted.

    Parameters
    ----------
    n_states
        By default one for 30 cells, and at most 50. Raise it for an atlas whose rare types have shifts of their own.
    epsilon
        The final weight of the entropy. Lower values keep similar types apart, and mix the batches less.
    tau
        :math:`\rho / (\rho + \varepsilon)`. At 1 all samples must have the same shares, and near 0 they are free.
    shrinkage
        The weight of the prior on a deviation, in cells. By default it is estimated from them, and at least 3.

    Examples
    --------
    >>> lr.methods.SharedStates(n_states=100)
    """

    n_states: int | None = None
    epsilon: float = Settings.epsilon
    tau: float = Settings.tau
    shrinkage: float | None = None

    _problems: ClassVar[tuple[str, ...]] = ("IntegrationProblem", "PerturbationProblem")

    def _checked(self) -> dict[str, Any]:
        values = super()._checked() | {
            "epsilon": check_number("epsilon", self.epsilon, above=0),
            "tau": check_number("tau", self.tau, above=0, at_most=1),
        }
        if self.n_states is not None:
            values["n_states"] = check_integer("n_states", self.n_states, at_least=1)
        if self.shrinkage is not None:
            values["shrinkage"] = check_number("shrinkage", self.shrinkage, above=0)
        return values

    def _run(self, data: Data, pair: Pair, device: torch.device) -> Fit:
        return next(self._fits(data, [pair], device))

    def _jobs(self, data: Data, pairs: Sequence[Pair], device: torch.device, client: Client | None) -> Iterator[Job]:
        if self._differs_between_pairs:
            yield from (partial(run_job, self, data, pair, device) for pair in pairs)
        else:
            yield partial(self._run_jointly, data, pairs, device)

    def _run_jointly(self, data: Data, pairs: Sequence[Pair], device: torch.device) -> list[Fit]:
        with working_on(device):
            return list(self._fits(data, pairs, device))

    def _fits(self, data: Data, pairs: Sequence[Pair], device: torch.device) -> Iterator[Fit]:
        """Yield the pairs' plans from one fit."""
        start = time.perf_counter()
        rng = np.random.default_rng(self.seed)
        if isinstance(data, SampleData):
            levels = levels_of(data.arguments.samples)
            fitted = fit_samples(data.features, data.samples, levels, settings_of(self), rng, device)
            yield Fit(_onto_states(fitted, start), replace(self, **asdict(fitted.settings)))
            return

        assert isinstance(data, ConditionData)
        rows, samples, levels = data.design()
        fitted = fit_samples(data.features[rows], samples, levels, settings_of(self), rng, device)
        states = np.zeros(len(data.codes), np.int64)
        states[rows] = fitted.states.numpy()
        for pair in pairs:
            plan, weights, cost, details = plan_to_condition(data, pair, states, fitted)
            solved = _solved(fitted, plan, weights, cost, start)
            overall = fitted.model.overall_shifts()
            first, second = (overall[torch.from_numpy(levels[:, 0] == group)].mean(0) for group in pair)
            details["drift"] = (second - first).cpu().numpy()
            yield Fit(solved.with_details(details), replace(self, **asdict(fitted.settings)))
            start = time.perf_counter()

    def _columns(self, details: Details) -> dict[str, Any]:
        if "drift" in details:
            return {"epsilon": self.epsilon, "tau_a": self.tau, "tau_b": 1.0, "drift": np.linalg.norm(details["drift"])}
        return {"samples": len(details["masses"]), "shrinkage": self.shrinkage}


def settings_of(method: SharedStates) -> Settings:
    """Return what the solver needs of the method."""
    return Settings(method.n_states, method.epsilon, method.tau, method.shrinkage)


def _onto_states(fitted: Fitted, start: float) -> Solved:
    """Return each cell's likeliest state as the plan. The model gives its shares in all of them on demand."""
    count = len(fitted.model.means)
    cells = Members(fitted.states.long(), torch.full((len(fitted.states),), 1 / len(fitted.states)), count)
    totals = cells.totals()
    plan = StatePlan(cells, Members(torch.arange(count), totals, count), totals.diag())
    cost = fitted.model.means.new_full((count, count), fitted.scatter)
    solved = _solved(fitted, plan, (cells.masses, totals), cost, start)
    # A state that is no cell's likeliest is not an unmatched cell.
    solved = replace(solved, diagnostics=replace(solved.diagnostics, n_unmatched=0))
    return solved.with_details(fitted.model.to_arrays())


def _solved(fitted: Fitted, plan: StatePlan, weights: Any, cost: torch.Tensor, start: float) -> Solved:
    change = fitted.changes[-1]
    stop = Stop(change < _SETTLED, f"{change:.1%} of the mass changed its state in the last step")
    return solved_on_states(plan, weights, stop, 0.0, cost, float(fitted.model.radius) ** 2, start)
