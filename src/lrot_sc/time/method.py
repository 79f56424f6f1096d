"""`LatentTransport`, the default method of time courses. It applies the model in `model.py` to a problem's data."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from lrot_sc._utils.arrays import Array, as_tensor, shares, to_host
from lrot_sc._utils.devices import CPU, working_on
from lrot_sc._utils.docstrings import SOLVE, documented
from lrot_sc._utils.kmeans import cluster, group_means
from lrot_sc._utils.lazy import Client, LazyMatrix
from lrot_sc._utils.sizes import SAMPLE_SIZE
from lrot_sc._utils.validation import check_integer, check_number
from lrot_sc.base import references as _references
from lrot_sc.base.method import Description, Details, Fit, Job, Method, for_pair
from lrot_sc.base.transport import cost_name, limited, with_priors
from lrot_sc.io.data import Data, corrected_features
from lrot_sc.io.groups import Pair
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.cost import dense
from lrot_sc.ot.coupling import count_unmatched
from lrot_sc.ot.frlc import FRLC
from lrot_sc.ot.lot import LOT
from lrot_sc.ot.low_rank_plans import Members, StatePlan
from lrot_sc.ot.metric_costs import named_cost
from lrot_sc.ot.objective import Scale, cost_unit
from lrot_sc.ot.options import Options, Rank, Task
from lrot_sc.ot.scaling import CLOSE_ERROR
from lrot_sc.ot.solve import Solved, find_plan, solved_on_states
from lrot_sc.ot.solver import Solver, Stop
from lrot_sc.time.costs import clone_mismatch
from lrot_sc.time.data import CourseData
from lrot_sc.time.model import (
    MOST_SCALING_ITERATIONS,
    Step,
    drop_missed_types,
    find_states,
    fit_clones,
    fit_course,
    latent_coupling,
    state_count,
)
from lrot_sc.time.priors import Clones, clones_of, grown_weights, penalties_of

# Clones, the largest first, divide a pair's states into at most this many parts. So does `within`, for each time.
_MOST_PARTS = 3000
# Features are centred on the median of this many cells. Any point among the cells keeps float32 distances exact.
_ORIGIN_CELLS = 9


def _fit_steps(data: Data, rank: int, seed: int, device: torch.device) -> dict[Pair, Step]:
    """Find each time's states, at least `rank` of them, and each pair's drift and epsilon."""
    pairs = data.pairs
    groups = np.unique(pairs).tolist()
    weights = {pair: _cell_weights(data, pair) for pair in pairs}
    states = {}
    for group in groups:
        rows = np.flatnonzero(sum(weights[pair][pair.index(group)] for pair in pairs if group in pair))
        n_states = max(_affordable_states(data, group), rank)
        states[group] = find_states(_points(data, group), rows, n_states, np.random.default_rng([seed, group]), device)

    steps = {}
    for pair in pairs:
        sides = states[pair[0]], states[pair[1]]
        a, b = (
            Members(side.labels, torch.from_numpy(masses).to(side.centres), len(side.centres)).totals()
            for side, masses in zip(sides, weights[pair], strict=True)
        )
        steps[pair] = Step.between(*sides, a, b)
    if not isinstance(data, CourseData):
        # Each treatment is a separate course of one step.
        return {pair: fit_course([step], [1], 1)[0] for pair, step in steps.items()}

    for first, second in pairwise(pairwise(groups)):
        if first in steps and second in steps:
            steps[first], steps[second] = drop_missed_types(steps[first], steps[second])
    times = data.groups.times or range(len(data.groups.labels))
    gaps = [times[target] - times[source] for source, target in pairs]
    return dict(zip(pairs, fit_course(list(steps.values()), gaps, times[groups[-1]] - times[groups[0]]), strict=True))


def _affordable_states(data: Data, group: int) -> int:
    """Return the default number of states, or fewer if the labels of `within` would divide them into too many parts."""
    n_states = state_count(data.sizes[group])
    if not isinstance(data, CourseData) or data.within is None:
        return n_states
    sizes = np.bincount(data.within[data.rows(group), 0].astype(int))
    n_parts = np.minimum.outer(np.arange(1, n_states + 1), sizes).sum(1)
    return int(np.count_nonzero(n_parts <= _MOST_PARTS))


def _cell_weights(data: Data, pair: Pair) -> list[Array]:
    """Return the weights of both sides' cells, with any prior on growth. Each side's add up to 1."""
    given = grown_weights(data, pair), data.weights(pair)[1]
    sizes = data.sizes[pair[0]], data.sizes[pair[1]]
    return [np.full(n, 1 / n) if side is None else np.ravel(side) for n, side in zip(sizes, given, strict=True)]


def _points(data: Data, group: int, drift: Array | None = None) -> Any:
    """Return a time's features without batch effects, in a space where the squared distance is close to the cost."""
    if cost_name(data) != "cosine":
        rows = np.flatnonzero(np.isin(data.codes, data.pairs))[:_ORIGIN_CELLS]
        origin = np.median(np.asarray(data.features[rows]), 0)
        return corrected_features(data, group, origin, drift)
    features = corrected_features(data, group)

    def directions(block: Any) -> Array:
        # Between points of this length, the squared distance is one minus the cosine.
        points = torch.nn.functional.normalize(as_tensor(block, "features"), dim=1, eps=1e-30) / 2**0.5
        return (points.numpy() + (0 if drift is None else drift)).astype(np.float32)

    return features.map(directions, width=features.width) if isinstance(features, LazyMatrix) else directions(features)


def _cost_between_states(data: Data, step: Step) -> tuple[Tensor, float]:
    """Return the cost between a step's states in units of its mean, and that mean."""
    cost = step.cost()
    if cost_name(data) in ("sqeuclidean", "cosine"):
        return cost, step.unit
    x, y = step.sources.denoised + step.drift, step.targets.centres
    named = named_cost(cost_name(data), x.cpu(), y.cpu(), 0).dense().to(cost)
    a, b = (side / side.sum() for side in step.weights)
    unit = float(a @ named @ b) or 1.0
    # The noise is known only as a squared distance, so each state's smallest cost is taken from that.
    return (named - named.amin(1, keepdim=True)) / unit + cost.amin(1, keepdim=True), unit


class _Parts(NamedTuple):
    """One time's states, divided so that the cells of a part share their penalties and their clone."""

    labels: Tensor  # each cell's part
    states: Tensor  # each part's state
    penalty_codes: Tensor  # each part's row or column in the table of penalties
    kept_apart: Tensor  # parts that differ in this number are never merged


def _split_states(data: Data, pair: Pair, step: Step, clones: Clones | None) -> list[_Parts]:
    """Divide both times' states, so that the cells of a part have the same penalty code and the same clone."""
    table, codes = penalties_of(data, pair)
    parts = []
    for side, states in enumerate((step.sources, step.targets)):
        clone = 0 if clones is None else _rarest_clone(clones.barcodes[side])
        classes = torch.from_numpy(codes[side] + len(table) * clone).to(states.labels)
        n_states = len(states.centres)
        keys, labels = (classes * n_states + states.labels).unique(return_inverse=True)
        classes = keys // n_states
        penalty_codes = classes % len(table)
        # A lower rank may merge the clones of a time course, but not the donors of a treatment.
        kept_apart = penalty_codes if isinstance(data, CourseData) else classes
        parts.append(_Parts(labels, keys % n_states, penalty_codes, kept_apart))
    return parts


def _cost_between_parts(data: Data, pair: Pair, cost: Tensor, sources: _Parts, targets: _Parts) -> Tensor:
    """Return the cost between the parts' states, plus the penalty for the transition between their labels."""
    table = torch.from_numpy(penalties_of(data, pair)[0]).to(cost)
    return cost[sources.states][:, targets.states] + table[sources.penalty_codes][:, targets.penalty_codes]


def _with_clone_costs(cost: Tensor, parts: list[_Parts], clones: Clones, epsilon: float) -> Tensor:
    """Raise the cost between parts of different clones, and lower it between parts of the same clone."""
    earlier, later = (
        _barcode_counts(side.labels, len(side.states), barcodes)
        for side, barcodes in zip(parts, clones.barcodes, strict=True)
    )
    cost = cost + clones.penalty * clone_mismatch(earlier, later).to(cost.device, cost.dtype).dense()
    # A barcoded cell is as likely to come from the few cells of its clone as from all others together.
    is_same_clone = torch.from_numpy((earlier @ later.T > 0).toarray()).to(cost)
    clone_shares = parts[0].labels.bincount().to(cost) @ is_same_clone / len(parts[0].labels)
    return cost - epsilon * (is_same_clone / clone_shares.clamp(min=1e-30)).log1p()


def _barcode_counts(labels: Tensor, count: int, barcodes: sp.csr_matrix) -> sp.csr_matrix:
    """Return the number of cells that have each label and each barcode."""
    return sp.csr_matrix(Members(labels, torch.ones(len(labels)), count).to_scipy().T @ barcodes)


def _largest_clones(clones: Clones, earlier: sp.csr_matrix, later: sp.csr_matrix) -> Clones:
    """Keep the clones that both times have, by falling size, up to `_MOST_PARTS`. The counts are states x clones."""
    order = np.argsort(-np.ravel(earlier.sum(0) + later.sum(0)), kind="stable")
    order = order[(earlier.getnnz(0) * later.getnnz(0))[order] > 0]
    kept = order[np.cumsum((earlier.getnnz(0) + later.getnnz(0))[order]) <= _MOST_PARTS]
    return clones._replace(barcodes=(clones.barcodes[0][:, kept], clones.barcodes[1][:, kept]))


def _rarest_clone(barcodes: sp.csr_matrix) -> Array:
    """Return each cell's smallest clone, counted from 1, or 0 if it has none. The columns fall in size."""
    last, (rows, columns) = np.zeros(barcodes.shape[0], np.int64), barcodes.nonzero()
    np.maximum.at(last, rows, columns + 1)
    return last


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class LatentTransport(Method):
    r"""Low-rank, unbalanced transport for time courses, with its parameters estimated from the data.

    k-means groups the cells of each time :math:`t` into latent states, which gives the factor :math:`Q_t`.
    The plan of a pair is :math:`Q_t T Q_{t+1}^\top` (Halmos et al. 2024). Its latent coupling :math:`T` minimises

    .. math::

        \langle C, T \rangle + \rho_a \mathrm{KL}(T 1 \mid a) + \rho_b \mathrm{KL}(T^\top 1 \mid b)
        + \varepsilon \mathrm{KL}(T \mid a b^\top), \qquad C_{kl} = |x_k + \delta - y_l|^2 - s_k,

    in units of the mean cost, with :math:`\rho = \tau / (1 - \tau)` (Scetbon et al. 2023).

    - :math:`y_l` is the centre of a later state. :math:`x_k` is the mean of the earlier cells that differ from state
      :math:`k` by no more than noise, and :math:`s_k` is the part of its smallest cost that noise explains.
      So noise decides neither fate nor growth.
    - The drift :math:`\delta` is the mean displacement under :math:`T`.
    - :math:`\varepsilon = 0.02 + 0.4 \, G \, \Delta t / \mathrm{duration}`, as in a diffusion. :math:`G` is the share
      of the last cells' variance that has arisen over the course among the descendants of one population. Growth,
      noise and populations that move apart add none.
    - :math:`\rho_a = \min(25 \varepsilon^2, 0.2)`, so types that stay where they are grow or shrink.
      :math:`\rho_b = 9`, so every branch keeps its share.
    - :math:`a` and :math:`b` are the weights, with any prior on growth. A state without a partner gets the weight 0,
      unless its tau is 1. That is a state with nothing near it at the other time, or one of a type that reappears a
      time later, which the sample in between must have missed.

    Penalties and clones add to :math:`C`, and a state whose cells differ in them is split. With clones,
    :math:`\varepsilon` is the value that explains them best, and :math:`C` is lowered between states that share more
    clones than :math:`T` predicts.

    It fails where similar cells of one continuous population grow very differently: that is read as movement, unless
    ``growth_key`` says otherwise. Nor can it see a fate decision that the features do not show.

    Parameters
    ----------
    rank
        The number of states of each time, or ``(earlier, later)``. By default 8 times the square root of the number of
        cells, between 256 and 2,000. A lower rank merges those states, so each cell's growth stays the same.
    epsilon
        The weight of the entropy, above 0. A larger one spreads each cell's descendants more widely.
    solver
        A published algorithm, ``"lot"``, ``"frlc"``, ``"sinkhorn"`` or ``"mm"``, finds each pair's plan anew from the
        single cells. The drift and the marginals stay those of :math:`T`. ``"lot"`` and ``"frlc"`` use no entropy,
        and their rank is 100 by default.
    refine
        Whether to sharpen the plan into one between single cells, again with the same drift and marginals.
    max_iterations
        The most iterations of the scaling that finds :math:`T`.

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
    max_iterations: int = MOST_SCALING_ITERATIONS

    _chooses_from_all_pairs: ClassVar[bool] = True

    def _description(self) -> Description:
        return Description(
            "The cells of each time were grouped into latent states by k-means, and the states of two times were "
            "coupled by unbalanced entropic optimal transport, after a common drift was removed",
            # Another solver finds the plan itself, and has its own papers.
            [_references.UNBALANCED, _references.LATENT_COUPLING] if self.solver == Auto() else [],
        )

    def _default_grid(self) -> dict[str, list[Any]]:
        return {"rank": [10, 30, "auto"], "tau_a": [None, 0.5, 1.0]}

    def _checked(self) -> dict[str, Any]:
        if self.epsilon is not None:
            check_number("epsilon", self.epsilon, above=0)
        named = {name: value for name, value in vars(self).items() if value is not None or name == "scale_cost"}
        max_iterations = check_integer("max_iterations", named.pop("max_iterations", None), at_least=1)
        options = Options.checked(**named, device=CPU)
        return {name: getattr(options, name) for name in named} | {"max_iterations": max_iterations}

    def _iteration_limit(self, limit: int, named: Mapping[str, Any]) -> dict[str, Any]:
        # The limit is that of the last step: a solver between single cells, if one runs.
        solver = Options.checked(solver=named.get("solver", self.solver), device=CPU).solver
        return {"max_iterations": limit} if solver == Auto() else {"solver": limited(solver, limit)}

    def _run(self, data: Data, pair: Pair, device: torch.device) -> Fit:
        return next(self._jobs(replace(data, pairs=[pair]), [pair], device, None))()[0]

    def _jobs(self, data: Data, pairs: Sequence[Pair], device: torch.device, client: Client | None) -> Iterator[Job]:
        if isinstance(data, CourseData) and data.has_given_costs:
            raise ValueError("LatentTransport compares the features, so it cannot use a given `cost`. Use `Transport`.")
        start = time.perf_counter()
        methods = {pair: for_pair(self, data.labels(pair)) for pair in data.pairs}
        rank = max(1 if method.rank == "auto" else int(np.max(method.rank)) for method in methods.values())
        with working_on(device, small=max(data.sizes) <= SAMPLE_SIZE):
            steps = _fit_steps(data, rank, methods[pairs[0]].seed, device)
        seconds = (time.perf_counter() - start) / len(pairs)
        for pair in pairs:
            yield partial(methods[pair]._solve_step, data.for_worker(pair, client), pair, steps[pair], seconds)

    def _solve_step(self, data: Data, pair: Pair, step: Step, seconds: float) -> list[Fit]:
        """Return the fit of one pair. `seconds` is its share of the time that fitting the whole course took."""
        start = time.perf_counter() - seconds
        with working_on(step.drift.device, small=max(data.sizes) <= SAMPLE_SIZE):
            cost, unit = _cost_between_states(data, step)
            scale = (
                1 if self.scale_cost == "mean" else cost_unit(dense(cost * unit), *step.weights, self.scale_cost) / unit
            )
            if (clones := clones_of(data, pair)) is not None:
                counts = [
                    _barcode_counts(states.labels, len(states.centres), barcodes)
                    for states, barcodes in zip((step.sources, step.targets), clones.barcodes, strict=True)
                ]
                # The donors of a treatment count as clones, but say nothing about which states cells move to.
                if isinstance(data, CourseData):
                    step, cost = fit_clones(step, cost, *counts)
                clones = _largest_clones(clones, *counts)
            parts = _split_states(data, pair, step, clones)
            cost = _cost_between_parts(data, pair, cost, *parts)
            if clones is not None:
                cost = _with_clone_costs(cost, parts, clones, step.epsilon)
            filled = self._filled(step, scale)
            named = {name: value for name, value in vars(filled).items() if name != "max_iterations"}
            options = replace(Options.checked(**named, device=CPU), device=cost.device)

            a, b = (torch.from_numpy(side).to(cost) for side in _cell_weights(data, pair))
            sources, targets = map(_factor, parts, (a, b), step.weights, (options.tau_a, options.tau_b))
            weights = sources.totals(), targets.totals()
            latent, error = latent_coupling(
                cost / scale, weights, options.epsilon, options.penalties, CLOSE_ERROR, self.max_iterations
            )
            plan = StatePlan.between(sources, targets, latent)

            if self.refine or self.solver != Auto():
                solved = _solve_between_cells(data, pair, step, plan, (a, b), options)
            else:
                if self.rank != "auto":
                    plan, cost = _merge_states(plan, cost, step, parts, options)
                stop = Stop(error <= CLOSE_ERROR, f"the marginals' error was {error:.1e} when the scaling ended")
                solved = solved_on_states(plan, (a, b), stop, error, cost, unit, start)
            return [Fit(solved.with_details({"drift": to_host(step.drift)}), filled)]

    def _filled(self, step: Step, scale: float) -> Self:
        """Return the method with the step's values in the fields that are None, for a cost divided by `scale`."""
        tau_a, tau_b = (penalty / (penalty + scale) for penalty in step.penalties)
        epsilon = self.epsilon or step.epsilon / scale
        return replace(self, epsilon=epsilon, tau_a=self.tau_a or tau_a, tau_b=self.tau_b or tau_b)

    def _columns(self, details: Details) -> dict[str, Any]:
        drift = np.linalg.norm(details["drift"])
        return {"tau_a": self.tau_a, "tau_b": self.tau_b, "epsilon": self.epsilon, "drift": drift}


def _factor(parts: _Parts, weights: Tensor, state_weights: Tensor, tau: float) -> Members:
    """Return one side's factor. The cells of states without a partner get no mass, unless `tau` is 1."""
    masses = weights if tau == 1 else weights * (state_weights > 0)[parts.states[parts.labels]]
    return Members(parts.labels, masses, len(parts.states))


def _merge_states(
    plan: StatePlan, cost: Tensor, step: Step, parts: list[_Parts], options: Options
) -> tuple[StatePlan, Tensor]:
    """Merge states by k-means down to the rank. Return that plan, and the mean cost between its states."""
    latent, factors = plan.latent, []
    ranks = np.broadcast_to(options.rank, 2).tolist()
    for factor, states, side, rank in zip(plan.sides, (step.sources, step.targets), parts, ranks, strict=True):
        labels = torch.arange(factor.count, device=cost.device)
        if rank < len(states.centres):
            sizes = states.labels.bincount(minlength=len(states.centres)) * states.influence
            clusters = cluster(states.centres, sizes, rank, np.random.default_rng(options.seed))
            labels = (side.kept_apart * rank + clusters[side.states]).unique(return_inverse=True)[1]
        count = int(labels.max()) + 1
        factors.append(Members(labels[factor.states], factor.masses, count))
        # The transposes bring the targets' axis to the front, and then back.
        cost = group_means(cost, factor.totals(), labels, count).T
        latent = latent.new_zeros(count, latent.shape[1]).index_add_(0, labels, latent).T
    return StatePlan(factors[0], factors[1], latent), cost


def _solve_between_cells(
    data: Data, pair: Pair, step: Step, plan: StatePlan, given: Sequence[Tensor], options: Options
) -> Solved:
    """Solve between single cells, for the marginals of the plan between the states."""
    x, y = _points(data, pair[0], to_host(step.drift)), _points(data, pair[1])
    name = cost_name(data)
    task = Task(named_cost("sqeuclidean" if name == "cosine" else name, x, y, options.seed))
    task = with_priors(data, task, pair, False)
    a, b = (shares(to_host(masses), 0) for masses in plan.sums())
    # In LOT and FRLC, epsilon weighs the entropy of the factors, and even a small one gives the independent plan.
    epsilon = 0 if isinstance(options.solver, LOT | FRLC) else options.epsilon
    solved = find_plan(replace(task, a=a, b=b), replace(options, tau_a=1, tau_b=1, epsilon=epsilon))
    diagnostics = replace(solved.diagnostics, n_unmatched=count_unmatched(plan.sums(), given))
    return replace(solved, diagnostics=diagnostics).with_descent(given[1])
