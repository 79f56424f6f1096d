"""The default of time courses."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.arrays import Array
from lrot_sc._core.devices import CPU, working_on
from lrot_sc._core.docstrings import documented
from lrot_sc.costs._named import named_cost
from lrot_sc.methods._base import Details, Fit
from lrot_sc.methods._costs import cost_name
from lrot_sc.methods._marginals import Reweighting
from lrot_sc.methods._priors import forbidden_share, with_priors
from lrot_sc.methods._transport import Transport
from lrot_sc.prepare._batches import corrected_features
from lrot_sc.prepare._data import Data
from lrot_sc.solvers._matching import NEAREST, common_shift, typical_cost
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import find_plan
from lrot_sc.solvers._task import ScaledProblem, Task
from lrot_sc.storage._groups import Pair

# The defaults are chosen on this many cells a time, which resolves populations of about 1%.
_SAMPLE = 1000
# The penalties of the marginals, in typical costs. Tuned with the constants of `_marginals`.
_SOURCE_PENALTY = 3.0
_TARGET_PENALTY = 0.5
# The least entropy of a refined plan, in typical costs: noise decides which of several near cells is the cheapest.
# A low-rank plan is blurred by its rank.
_BLUR = 0.06


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class DriftAndGrowth(Transport):
    """Transport whose drift, weights and taus are chosen from the data.

    Examples
    --------
    >>> lr.methods.DriftAndGrowth()
    """

    _problems: ClassVar[tuple[str, ...]] = ("TemporalProblem", "PerturbationProblem")

    def _run(self, data: Data, pair: Pair, device: torch.device) -> Fit:
        options = self._options(device)
        with working_on(CPU):
            choice = self._choose(data, pair, options)
            x = corrected_features(data, pair[0], choice.origin, choice.drift)
            y = corrected_features(data, pair[1], choice.origin)
            task = _reweighted(self._task_between(x, y, data, pair), choice.reweighting(x))
        options = replace(options, tau_a=choice.taus[0], tau_b=choice.taus[1], epsilon=options.epsilon or choice.blur)
        details = {"taus": np.array(choice.taus), "epsilon": np.array([options.epsilon]), "drift": choice.drift}
        solved = find_plan(task, options)
        return Fit(solved.with_details(details | forbidden_share(solved.coupling, data, pair)), self)

    def _columns(self, details: Details) -> dict[str, Any]:
        if "taus" not in details:
            return {}
        tau_a, tau_b = details["taus"]
        drift = np.linalg.norm(details["drift"])
        return {"tau_a": tau_a, "tau_b": tau_b, "epsilon": details["epsilon"][0], "drift": drift}

    def _task_between(self, x: Any, y: Any, data: Data, pair: Pair) -> Task:
        return with_priors(Task(named_cost(cost_name(data), x, y, self.seed), None, *data.weights(pair)), data, pair)

    def _choose(self, data: Data, pair: Pair, options: Options) -> "_Choice":
        rng = np.random.default_rng(options.seed)
        sample = data.sample(pair, _SAMPLE, rng)
        x, y = (corrected_features(sample, group) for group in pair)
        origin, drift = None, np.zeros(x.shape[1])
        # A cosine is not a distance between places, so it has no drift.
        if cost_name(data) != "cosine":
            origin = y[0]
            drift = common_shift(x, y)
            x = corrected_features(sample, pair[0], origin, drift)
            y = corrected_features(sample, pair[1], origin)
        task = self._task_between(x, y, sample, pair)
        has_all_targets = len(y) < _SAMPLE
        reweighting = Reweighting.fit(x, *_scaled(task, options), has_all_targets, rng)

        cost, _, _ = _scaled(_reweighted(task, reweighting(x)), options)
        # A plan of low rank cannot tell the cells of a state apart, so all of them count as a cell's nearest partners.
        state_size = 0 if options.refine else min(cost.shape) // min(options.ranks((len(x), len(y))))
        unit = typical_cost(cost, max(NEAREST, state_size // 2))
        source_penalty = _SOURCE_PENALTY * unit / reweighting.distrust
        target_penalty = _TARGET_PENALTY * unit
        taus = source_penalty / (1 + source_penalty), target_penalty / (1 + target_penalty)
        return _Choice(origin, drift, reweighting, taus, _BLUR * unit if options.refine else 0.0)


@dataclass(frozen=True)
class _Choice:
    origin: Array | None  # which the features are measured from
    drift: Array
    reweighting: Reweighting
    taus: tuple[float, float]
    blur: float


def _reweighted(task: Task, factors: Array) -> Task:
    nominal = np.full(len(factors), 1 / len(factors)) if task.a is None else np.ravel(task.a)
    weights = nominal * factors
    return replace(task, a=weights / weights.sum(), nominal_a=nominal)


def _scaled(task: Task, options: Options) -> tuple[Tensor, Tensor, Tensor]:
    """Return a small task's cost as the solver will see it, and its weights."""
    transport = ScaledProblem.of(task, replace(options, device=CPU)).transport
    assert transport.objective.linear is not None
    return transport.objective.linear.dense(), *transport.weights
