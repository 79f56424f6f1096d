"""The default of time courses."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.arrays import shares, to_host
from lrot_sc._core.checks import check_number
from lrot_sc._core.cluster import Client
from lrot_sc._core.devices import CPU, working_on
from lrot_sc._core.docstrings import documented
from lrot_sc._core.sizes import SAMPLE_SIZE
from lrot_sc.costs import dense
from lrot_sc.costs._named import named_cost
from lrot_sc.couplings._diagnostics import count_unmatched
from lrot_sc.couplings._plans.states import Members, StatePlan
from lrot_sc.methods._base import Details, Doubt, Fit, Job, Method, for_pair
from lrot_sc.methods._costs import cost_name
from lrot_sc.methods._course import Parts, cell_weights, cost_between_states, divided, fitted_steps, points_of
from lrot_sc.methods._priors import doubts_of_priors, forbidden_share, with_priors
from lrot_sc.numerics.kmeans import cluster, group_means
from lrot_sc.numerics.scaling import CLOSE_ERROR
from lrot_sc.prepare._data import Data
from lrot_sc.solvers import FRLC, LOT, Auto, Solver
from lrot_sc.solvers._course.fit import Step, latent_coupling
from lrot_sc.solvers._options import Options, Rank
from lrot_sc.solvers._shared.solver import Stop
from lrot_sc.solvers._shared.units import Scale, cost_unit
from lrot_sc.solvers._solve import Solved, find_plan, solved_on_states
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class LatentTransport(Method):
    r"""Each time has latent states, and an unbalanced coupling joins the states of two times.

    k-means gives each time :math:`t` one factor :math:`Q_t` from its cells onto states, for all pairs that it is in.
    The plan of a pair is :math:`Q_t T Q_{t+1}^\top` (Halmos et al. 2024). Its latent coupling :math:`T` minimises

    .. math::

        \langle C, T \rangle + \rho_a \mathrm{KL}(T 1 \mid a) + \rho_b \mathrm{KL}(T^\top 1 \mid b)
        + \varepsilon \mathrm{KL}(T \mid a b^\top), \qquad C_{kl} = |x_k + \delta - y_l|^2 - s_k,

    in units of the mean cost, with :math:`\rho = \tau / (1 - \tau)` (Scetbon et al. 2023).

    - :math:`y_l` is the centre of a later state. :math:`x_k` is the mean of the earlier cells that differ from state
      :math:`k` by no more than noise, and :math:`s_k` is as much of the way to its nearest partner as noise explains.
      So noise decides neither fate nor growth.
    - The drift :math:`\delta` is the mean displacement under :math:`T`.
    - :math:`\varepsilon = 0.02 + 0.4 \, G \, \Delta t / \mathrm{duration}`, as in a diffusion. :math:`G` is the share
      of the last cells' variance that has arisen over the course among the descendants of one population. Growth,
      noise and populations that move apart add none.
    - :math:`\rho_a = \min(25 \varepsilon^2, 0.2)`, so types that stay where they are grow or shrink.
      :math:`\rho_b = 9`, so every branch keeps its share.
    - :math:`a` and :math:`b` are the weights, with any prior on growth. A state has no partner if the nearest is
      about as far as all others, or much farther than one of the time beyond. Then its weight is 0, unless its tau
      is 1.

    Penalties and clones add to :math:`C`, and divide the states that hold cells for which they differ. Clones also
    scale :math:`\varepsilon` by their likelihood, and lower :math:`C` where more of them flow than :math:`T` expects.

    It fails where similar cells that no gap divides grow very differently: that is read as movement, unless
    ``growth_key`` says otherwise. Nor can it see a decision that the features do not show.

    Parameters
    ----------
    rank
        The number of states of each time, or ``(earlier, later)``. By default 8 times the root of the cells, between
        256 and 2,000. Fewer are made by merging those, so growth stays the same.
    epsilon
        The blur, above 0.
    solver
        A paper's algorithm, ``"lot"``, ``"frlc"``, ``"sinkhorn"`` or ``"mm"``, finds each pair's plan anew from the
        single cells. The drift and the marginals stay those of :math:`T`. The first two are blurred by their rank
        alone, which is then 100 by default.
    refine
        Whether to sharpen the plan into one between single cells, again with the same drift and marginals.

    Examples
    --------
    >>> lr.methods.LatentTransport(rank=100, epsilon=0.05)
    """

    rank: Rank = "auto"
    tau_a: float | None = None
    tau_b: float | None = None
    epsilon: float | None = None
    scale_cost: Scale = "mean"
    solver: str | Solver = field(default_factory=Auto)
    refine: bool = False

    _problems: ClassVar[tuple[str, ...]] = ("TemporalProblem", "PerturbationProblem")

    def _checked(self) -> dict[str, Any]:
        if self.epsilon is not None:
            check_number("epsilon", self.epsilon, above=0)
        named = {name: value for name, value in vars(self).items() if value is not None or name == "scale_cost"}
        options = Options.checked(**named, device=CPU)
        return {name: getattr(options, name) for name in named}

    def _run(self, data: Data, pair: Pair, device: torch.device) -> Fit:
        return next(self._jobs(replace(data, pairs=[pair]), [pair], device, None))()[0]

    def _jobs(self, data: Data, pairs: Sequence[Pair], device: torch.device, client: Client | None) -> Iterator[Job]:
        start = time.perf_counter()
        methods = {pair: for_pair(self, data.labels(pair)) for pair in data.pairs}
        rank = max(1 if own.rank == "auto" else int(np.max(own.rank)) for own in methods.values())
        with working_on(device, small=max(data.sizes) <= SAMPLE_SIZE):
            steps = fitted_steps(data, rank, methods[pairs[0]].seed, device)
        seconds = (time.perf_counter() - start) / len(pairs)
        for pair in pairs:
            yield partial(methods[pair]._solve_step, data.for_worker(pair, client), pair, steps[pair], seconds)

    def _solve_step(self, data: Data, pair: Pair, step: Step, seconds: float) -> list[Fit]:
        """Return the one fit of a pair, whose share of the course's fit took `seconds`."""
        start = time.perf_counter() - seconds
        with working_on(step.drift.device, small=max(data.sizes) <= SAMPLE_SIZE):
            cost, unit = cost_between_states(data, step)
            scale = (
                1 if self.scale_cost == "mean" else cost_unit(dense(cost * unit), *step.weights, self.scale_cost) / unit
            )
            step, parts, cost = divided(data, pair, step, cost)
            filled = self._filled(step, scale)
            options = replace(Options.checked(**vars(filled), device=CPU), device=cost.device)

            a, b = (torch.from_numpy(own).to(cost) for own in cell_weights(data, pair))
            sources, targets = map(_factor, parts, (a, b), step.weights, (options.tau_a, options.tau_b))
            weights = sources.totals(), targets.totals()
            latent, error = latent_coupling(cost / scale, weights, options.epsilon, options.penalties, CLOSE_ERROR)
            plan = StatePlan.between(sources, targets, latent)

            if self.refine or self.solver != Auto():
                solved = _between_cells(data, pair, step, plan, (a, b), options)
            else:
                if self.rank != "auto":
                    plan, cost = _merged(plan, cost, step, parts, options)
                stop = Stop(error <= CLOSE_ERROR, f"the marginals' error was {error:.1e} when the scaling ended")
                solved = solved_on_states(plan, (a, b), stop, error, cost, unit, start)
            details = {"drift": to_host(step.drift)} | forbidden_share(solved.coupling, data, pair)
            return [Fit(solved.with_details(details), filled)]

    def _filled(self, step: Step, scale: float) -> Self:
        """Return the method with the step's values in its open fields, for a cost that is divided by `scale`."""
        tau_a, tau_b = (penalty / (penalty + scale) for penalty in step.penalties)
        epsilon = self.epsilon or step.epsilon / scale
        return replace(self, epsilon=epsilon, tau_a=self.tau_a or tau_a, tau_b=self.tau_b or tau_b)

    def _columns(self, details: Details) -> dict[str, Any]:
        drift = np.linalg.norm(details["drift"])
        return {"tau_a": self.tau_a, "tau_b": self.tau_b, "epsilon": self.epsilon, "drift": drift}

    def _doubts(self, details: Details) -> list[Doubt]:
        return doubts_of_priors(details)


def _factor(parts: Parts, weights: Tensor, of_states: Tensor, tau: float) -> Members:
    """Return one side's factor. A marginal that is held leaves no cell out."""
    masses = weights if tau == 1 else weights * (of_states > 0)[parts.states[parts.labels]]
    return Members(parts.labels, masses, len(parts.states))


def _merged(
    plan: StatePlan, cost: Tensor, step: Step, parts: list[Parts], options: Options
) -> tuple[StatePlan, Tensor]:
    """Return the plan at a lower rank, and the mean cost between its states. Every cell keeps its mass."""
    latent, factors = plan.latent, []
    ranks = np.broadcast_to(options.rank, 2).tolist()
    for factor, states, own, rank in zip(plan.sides, (step.sources, step.targets), parts, ranks, strict=True):
        labels = torch.arange(factor.count, device=cost.device)
        if rank < len(states.centres):
            sizes = states.labels.bincount(minlength=len(states.centres)) * states.influence
            larger = cluster(states.centres, sizes, rank, np.random.default_rng(options.seed))
            labels = (own.kinds * rank + larger[own.states]).unique(return_inverse=True)[1]
        count = int(labels.max()) + 1
        factors.append(Members(labels[factor.states], factor.masses, count))
        # The transposes bring the targets' axis to the front, and then back.
        cost = group_means(cost, factor.totals(), labels, count).T
        latent = latent.new_zeros(count, latent.shape[1]).index_add_(0, labels, latent).T
    return StatePlan(factors[0], factors[1], latent), cost


def _between_cells(
    data: Data, pair: Pair, step: Step, plan: StatePlan, given: Sequence[Tensor], options: Options
) -> Solved:
    """Solve between single cells, for the marginals of the plan between the states."""
    x, y = points_of(data, pair[0], to_host(step.drift)), points_of(data, pair[1])
    name = cost_name(data)
    task = with_priors(Task(named_cost("sqeuclidean" if name == "cosine" else name, x, y, options.seed)), data, pair)
    a, b = (shares(to_host(masses), 0) for masses in plan.sums())
    # To these two, epsilon is the entropy of the factors, and a little of it leaves the independent plan.
    epsilon = 0 if isinstance(options.solver, LOT | FRLC) else options.epsilon
    solved = find_plan(replace(task, a=a, b=b), replace(options, tau_a=1, tau_b=1, epsilon=epsilon))
    diagnostics = replace(solved.diagnostics, n_unmatched=count_unmatched(plan.sums(), given))
    return replace(solved, diagnostics=diagnostics).with_descent(given[1])
