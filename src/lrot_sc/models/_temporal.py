"""Time courses whose cells are compared by their features alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np
from anndata import AnnData
from torch import Tensor

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_choice
from lrot_sc._core.devices import CPU, working_on
from lrot_sc.costs._named import COST_NAMES, named_cost
from lrot_sc.models._base import Details, Request
from lrot_sc.models._batches import corrected_features
from lrot_sc.models._inputs import Inputs
from lrot_sc.models._marginals import Reweighting
from lrot_sc.models._priors import add_priors
from lrot_sc.models._time import TimeCourseModel
from lrot_sc.solvers import Auto
from lrot_sc.solvers._matching import NEAREST, common_shift, typical_cost
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import Solved
from lrot_sc.solvers._task import ScaledProblem, Task
from lrot_sc.storage._groups import Pair

# Beyond this many cells a time, refinement would take most of the time.
_REFINED_CELLS = 5000
# The defaults are chosen on this many cells a time, which resolves populations of about 1%.
_SAMPLE = 1000
# The penalties of the marginals, in typical costs. Tuned with the constants of `_marginals`.
_SOURCE_PENALTY = 3.0
_TARGET_PENALTY = 0.5
# The least entropy of a refined plan, in typical costs: noise decides which of several near cells is the cheapest.
# A low-rank plan is blurred by its rank.
_BLUR = 0.06


@dataclass(frozen=True, kw_only=True)
class TemporalModel(TimeCourseModel):
    """Unless a tau is named, the drift, the sources' weights and the taus of each pair are chosen from the data."""

    cost: str = "sqeuclidean"

    problem: ClassVar[str] = "TemporalProblem"
    default_key: ClassVar[str] = "lrot_temporal"
    streams: ClassVar[bool] = True

    def read(self, objects: Sequence[AnnData]) -> Inputs:
        check_choice("cost", self.cost, COST_NAMES)
        return super().read(objects).extended({}, {"cost": self.cost})

    def options(self, request: Request, inputs: Inputs) -> Options:
        # A low-rank plan cannot follow more clones than it has states.
        refining_pays = max(inputs.sizes) <= _REFINED_CELLS or inputs.has("clones")
        # A prior on growth is rough, so the plan may correct it.
        tau_a = 0.9 if inputs.has("growth") else 1.0
        refine = request.leaves_the_form_open and refining_pays
        options = request.with_defaults(alpha=0.0, tau_a=tau_a, tau_b=1.0, refine=refine)
        is_plain = isinstance(options.solver, Auto) and not options.alpha
        if is_plain and request.tau_a is None and request.tau_b is None:
            return replace(options, chosen=("tau_a", "tau_b"))
        return options

    def task(self, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, Details]:
        x, y = (corrected_features(inputs, group) for group in pair)
        return self._task_between(x, y, inputs, pair, options), {}

    def solve_pair(self, inputs: Inputs, pair: Pair, options: Options) -> Solved:
        if not options.chosen:
            return super().solve_pair(inputs, pair, options)
        with working_on(CPU):
            choice = self._choose(inputs, pair, options)
            x = corrected_features(inputs, pair[0], choice.origin, choice.drift)
            y = corrected_features(inputs, pair[1], choice.origin)
            task = add_priors(self, self._task_between(x, y, inputs, pair, options), inputs, pair)
            task = _reweighted(task, choice.reweighting(x))
        options = replace(
            options, tau_a=choice.taus[0], tau_b=choice.taus[1], epsilon=max(options.epsilon, choice.blur)
        )
        details = {"taus": np.array(choice.taus), "epsilon": np.array([options.epsilon]), "drift": choice.drift}
        return self._solve_task(task, inputs, pair, options).with_details(details)

    def describe(self, details: Details) -> dict[str, Any]:
        if "taus" not in details:
            return {}
        tau_a, tau_b = details["taus"]
        drift = np.linalg.norm(details["drift"])
        return {"tau_a": tau_a, "tau_b": tau_b, "epsilon": details["epsilon"][0], "drift": drift}

    def _task_between(self, x: Any, y: Any, inputs: Inputs, pair: Pair, options: Options) -> Task:
        alpha = options.alpha or 0
        cost = named_cost(self.cost, x, y, options.seed) if alpha < 1 else None
        quadratic = None
        if alpha > 0:
            quadratic = named_cost(self.cost, x, None, options.seed), named_cost(self.cost, y, None, options.seed)
        return Task(cost, quadratic, *inputs.weights(pair))

    def _choose(self, inputs: Inputs, pair: Pair, options: Options) -> "_Choice":
        rng = np.random.default_rng(options.seed)
        sample = inputs.sample(pair, _SAMPLE, rng)
        x, y = (corrected_features(sample, group) for group in pair)
        origin, drift = None, np.zeros(x.shape[1])
        # A cosine is not a distance between places, so it has no drift.
        if self.cost != "cosine":
            origin = y[0]
            drift = common_shift(x, y)
            x = corrected_features(sample, pair[0], origin, drift)
            y = corrected_features(sample, pair[1], origin)
        task = add_priors(self, self._task_between(x, y, sample, pair, options), sample, pair)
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
