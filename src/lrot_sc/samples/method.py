"""`SharedStates`, the default method of integration and of treatments."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.devices import working_on
from lrot_sc._utils.docstrings import SOLVE, documented
from lrot_sc._utils.lazy import Client
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.base import references as _references
from lrot_sc.base.method import Description, Details, Fit, Job, Method, run_job
from lrot_sc.base.summary import job_columns
from lrot_sc.base.transport import with_priors
from lrot_sc.io.groups import Pair
from lrot_sc.ot.factored_costs import squared_distances
from lrot_sc.ot.low_rank_plans import Members, StatePlan
from lrot_sc.ot.scaling import entropic_plan, floored_exp_
from lrot_sc.ot.shared_states.fit import SharedStateFit, SharedStateOptions, fit_samples
from lrot_sc.ot.solve import Solved, solved_on_states
from lrot_sc.ot.solver import Stop
from lrot_sc.samples.data import ConditionArguments, ConditionData, SampleArguments, SampleData, levels_of
from lrot_sc.time.priors import FORBIDDEN_COST, Clones, barcode_matrices, clones_of, with_course_priors

# Cells are matched within their donors as long as a side has no more pairs of a donor and a state than this.
_MOST_DONOR_STATES = 1500
# For the plan between controls and treated cells, in units of the cells' scatter around their states: the largest
# cost, the weight of the entropy, and that of the KL penalty on the controls' marginal.
_LARGEST_COST, _MATCHING_EPSILON, _CONTROL_PENALTY = 4, 0.05, 0.1
# No entry of that plan is below this share of the independent plan's, so that every state has partners.
_INDEPENDENT_SHARE = 1e-5
# The fit has converged if less than this share of the mass changed its state in the last step.
_CONVERGED_CHANGE = 0.1


def _plan_to_condition(data: ConditionData, pair: Pair, states: Array, fitted: SharedStateFit, start: float) -> Solved:
    """Return the plan from the control to one condition, given each cell's shared state.

    The plan's states are pairs of a donor and a shared state, and its details name the shared state of each. A treated
    cell comes from controls of the same state, and of the same donor if that has any. Few cells cannot fill every
    state, so states that lie within each other's scatter may be matched too. A control state that is farther than that
    from all treated cells has died out, and sends almost no mass.
    """
    means = fitted.model.means
    n_states = len(means)
    cell_states = data.sides(states, pair)
    donors = data.sides(np.zeros_like(states) if data.batches is None else data.batches[:, 0].astype(np.int64), pair)
    cell_keys = [donor * n_states + state for donor, state in zip(donors, cell_states, strict=True)]
    if max(len(np.unique(side)) for side in cell_keys) > _MOST_DONOR_STATES:
        cell_keys = list(cell_states)

    sides, keys = [], []
    for side, weights in zip(cell_keys, data.weights(pair), strict=True):
        distinct, labels = np.unique(side, return_inverse=True)
        masses = np.full(len(side), 1 / len(side)) if weights is None else weights[:, 0]
        sides.append(Members(torch.from_numpy(labels), torch.from_numpy(masses).float(), len(distinct)))
        keys.append(torch.from_numpy(distinct).to(means.device))
    a, b = (side.totals().to(means) for side in sides)
    source_states, target_states = (side % n_states for side in keys)

    cost = squared_distances(means[source_states], means[target_states]).dense()
    is_same_donor = (keys[0][:, None] // n_states == keys[1] // n_states) & (a[:, None] > 0)
    is_allowed = (is_same_donor | ~is_same_donor.any(0)) & (a[:, None] > 0)
    scaled = (cost / max(fitted.scatter, 1e-6)).masked_fill(~is_allowed, torch.inf)
    # Every treated state must be reached, so only the distance beyond that to its nearest control counts.
    scaled = (scaled - scaled.amin(0)).clamp(max=_LARGEST_COST)
    logs = entropic_plan(scaled, (a, b), _MATCHING_EPSILON, (_CONTROL_PENALTY, torch.inf))[0]
    latent = floored_exp_(logs) * (a[:, None] > 0) * (b > 0)
    latent = latent.maximum(_INDEPENDENT_SHARE * a[:, None] * b).cpu()

    plan = StatePlan.between(sides[0], sides[1], latent)
    details = {"source_states": source_states.cpu().numpy(), "target_states": target_states.cpu().numpy()}
    return _solved(fitted, plan, (sides[0].masses, sides[1].masses), cost, start).with_details(details)


@clones_of.register
def _donors_as_clones(data: ConditionData, pair: Pair) -> Clones | None:
    """Treat each donor as a clone, so that `Transport` and `LatentTransport` match cells within their donors."""
    return None if data.batches is None else Clones(barcode_matrices(data, data.batches, pair), FORBIDDEN_COST)


with_priors.register(ConditionData, with_course_priors)


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class SharedStates(Method):
    r"""Assigns the cells of all samples to shared states, and fits each sample's batch effect (shift) in each state.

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
        By default one for every 30 cells, and at most 50. Raise it if rare types have batch effects of their own.
    epsilon
        The final weight of the entropy. Lower values keep similar types apart, and mix the batches less.
    tau
        :math:`\rho / (\rho + \varepsilon)`. At 1 all samples must have the same shares, and near 0 they are free.
    shrinkage
        How strongly a shift in one state is drawn to the overall shift: the prior counts like this many cells. By
        default it is estimated from the data, and at least 3.

    Examples
    --------
    >>> lr.methods.SharedStates(n_states=100)
    """

    n_states: int | None = None
    epsilon: float = SharedStateOptions.epsilon
    tau: float = SharedStateOptions.tau
    shrinkage: float | None = None

    def _description(self) -> Description:
        return Description(
            "All samples were coupled to shared states by unbalanced low-rank optimal transport, with a shift for each "
            "covariate in each state",
            [_references.UNBALANCED],
        )

    def _default_grid(self) -> dict[str, list[Any]]:
        return {"n_states": [10, 30, None], "tau": [self.tau / 3, self.tau, self.tau**0.5]}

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

    def _run(self, data: SampleData | ConditionData, pair: Pair, device: torch.device) -> Fit:
        return next(self._fits(data, [pair], device))

    def _jobs(
        self, data: SampleData | ConditionData, pairs: Sequence[Pair], device: torch.device, client: Client | None
    ) -> Iterator[Job]:
        if self._differs_between_pairs:
            yield from (partial(run_job, self, data, pair, device) for pair in pairs)
        else:
            yield partial(self._run_jointly, data, pairs, device)

    def _run_jointly(self, data: SampleData | ConditionData, pairs: Sequence[Pair], device: torch.device) -> list[Fit]:
        with working_on(device):
            return list(self._fits(data, pairs, device))

    def _fits(self, data: SampleData | ConditionData, pairs: Sequence[Pair], device: torch.device) -> Iterator[Fit]:
        """Yield the pairs' plans. An integration has a single one, and all treatments share one fit."""
        if isinstance(data, SampleData):
            yield self._fit_integration(data, device)
        else:
            yield from self._fit_treatments(data, pairs, device)

    def _fit_integration(self, data: SampleData, device: torch.device) -> Fit:
        """Return the plan from the cells to the states. Its details are the fitted model."""
        start = time.perf_counter()
        levels, rng = levels_of(data.arguments.samples), np.random.default_rng(self.seed)
        fitted = fit_samples(data.features, data.samples, levels, settings_of(self), rng, device)
        return Fit(_plan_to_states(fitted, start), replace(self, **asdict(fitted.settings)))

    def _fit_treatments(self, data: ConditionData, pairs: Sequence[Pair], device: torch.device) -> Iterator[Fit]:
        """Yield the plans from the control to each condition. Their details have the treatment's drift."""
        start = time.perf_counter()
        rows, samples, levels = data.design()
        rng = np.random.default_rng(self.seed)
        fitted = fit_samples(data.features[rows], samples, levels, settings_of(self), rng, device)
        states = np.zeros(len(data.codes), np.int64)
        states[rows] = fitted.states.numpy()
        shifts = fitted.model.overall_shifts()
        for pair in pairs:
            solved = _plan_to_condition(data, pair, states, fitted, start)
            control, treated = (shifts[torch.from_numpy(levels[:, 0] == group)].mean(0) for group in pair)
            drift = (treated - control).cpu().numpy()
            yield Fit(solved.with_details({"drift": drift}), replace(self, **asdict(fitted.settings)))
            start = time.perf_counter()

    def _columns(self, details: Details) -> dict[str, Any]:
        return {"epsilon": self.epsilon, "tau": self.tau, "shrinkage": self.shrinkage}


@job_columns.register
def _integration_columns(arguments: SampleArguments, method: Method, details: Details) -> dict[str, Any]:
    return {"samples": len(arguments.samples)}


@job_columns.register
def _treatment_columns(arguments: ConditionArguments, method: Method, details: Details) -> dict[str, Any]:
    return {"drift": np.linalg.norm(details["drift"])} if isinstance(method, SharedStates) else {}


def settings_of(method: SharedStates) -> SharedStateOptions:
    """Return what the solver needs of the method."""
    return SharedStateOptions(method.n_states, method.epsilon, method.tau, method.shrinkage)


def _plan_to_states(fitted: SharedStateFit, start: float) -> Solved:
    """Return each cell's most likely state as the plan. The soft assignments are computed from the model on demand."""
    count = len(fitted.model.means)
    cells = Members(fitted.states.long(), torch.full((len(fitted.states),), 1 / len(fitted.states)), count)
    totals = cells.totals()
    plan = StatePlan(cells, Members(torch.arange(count), totals, count), totals.diag())
    cost = fitted.model.means.new_full((count, count), fitted.scatter)
    solved = _solved(fitted, plan, (cells.masses, totals), cost, start)
    # A state that is the most likely one for no cell must not be counted as an unmatched cell.
    solved = replace(solved, diagnostics=replace(solved.diagnostics, n_unmatched=0))
    return solved.with_details(fitted.model.to_arrays())


def _solved(
    fitted: SharedStateFit, plan: StatePlan, weights: tuple[Tensor, Tensor], cost: Tensor, start: float
) -> Solved:
    change = fitted.changes[-1]
    stop = Stop(change < _CONVERGED_CHANGE, f"{change:.1%} of the mass changed its state in the last step")
    return solved_on_states(plan, weights, stop, 0.0, cost, float(fitted.model.radius) ** 2, start)
