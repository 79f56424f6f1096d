"""Optimal transport as the papers state it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cache, partial, singledispatch
from typing import Any, Literal

import torch

from lrot_sc._utils.devices import CPU
from lrot_sc._utils.docstrings import SOLVE, documented
from lrot_sc._utils.validation import check_integer
from lrot_sc.base import references as _references
from lrot_sc.base.given_costs import DataWithCosts
from lrot_sc.base.method import Description, Details, Fit, Method, is_backwards
from lrot_sc.io.data import Data, corrected_features
from lrot_sc.io.groups import Pair
from lrot_sc.ot.auto.solver import Auto
from lrot_sc.ot.cost import Cost
from lrot_sc.ot.factored_costs import total
from lrot_sc.ot.metric_costs import COST_NAMES, named_cost
from lrot_sc.ot.mm import MM
from lrot_sc.ot.objective import Scale, cost_unit, read_weights
from lrot_sc.ot.options import Options, Rank, Task
from lrot_sc.ot.path import RegularizationPath, regularization_path
from lrot_sc.ot.sinkhorn import Sinkhorn
from lrot_sc.ot.solve import find_plan
from lrot_sc.ot.solver import Solver

# Beyond this many cells in a group, refining is too slow for a default.
_MOST_REFINED_CELLS = 5000


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Transport(Method):
    r"""Low-rank optimal transport between two groups of cells: balanced or unbalanced, linear or Gromov-Wasserstein.

    No parameter is estimated from the data. Among plans :math:`P` of the given rank, it minimises

    .. math::

        (1 - \alpha) \langle C, P \rangle + \alpha \sum_{ijkl} (A_{ik} - B_{jl})^2 P_{ij} P_{kl}
        + \rho_a \mathrm{KL}(P 1 \mid a) + \rho_b \mathrm{KL}(P^\top 1 \mid b) - \varepsilon H(P).

    :math:`C` compares the features of the two groups, plus any penalties and clones. :math:`A` and :math:`B` are
    distances within each: in the features, in a lineage, or in space. :math:`a` and :math:`b` are the weights, with any
    prior on growth, and :math:`\rho = \tau / (1 - \tau)`.

    With both taus at 1, a cell type that was sampled more often in one group must be matched with other types, which
    looks like a transition. Lower the taus for such data. The plan is that of Scetbon et al. (2021, 2022, 2023) and
    Halmos et al. (2024).

    Examples
    --------
    >>> tp.solve(method=lr.methods.Transport(rank=20, tau_a=0.9)).method
    >>> tp.solve()
    """

    rank: Rank = "auto"
    alpha: float = 0.0
    tau_a: float = 1.0
    tau_b: float = 1.0
    epsilon: float = 0.0
    scale_cost: Scale = "mean"
    solver: str | Solver = field(default_factory=Auto)
    refine: bool = False

    def _description(self) -> Description:
        kind = "optimal" if not self.alpha else "Gromov-Wasserstein" if self.alpha == 1 else "fused Gromov-Wasserstein"
        kind = kind if self.tau_a == self.tau_b == 1 else f"unbalanced {kind}"
        return Description(
            f"Cells were coupled by {kind} transport", [_references.GROMOV_WASSERSTEIN] * bool(self.alpha)
        )

    def _default_grid(self) -> dict[str, list[Any]]:
        taus = [0.5, 0.9, 1.0] if self.tau_a == 1 else [self.tau_a / 3, self.tau_a, self.tau_a**0.5]
        return {"rank": [10, 30, "auto"], "tau_a": taus}

    def _checked(self) -> dict[str, Any]:
        options = self._options(CPU)
        return {item.name: getattr(options, item.name) for item in fields(Transport)}

    def _iteration_limit(self, limit: int, named: Mapping[str, Any]) -> dict[str, Any]:
        return {"solver": limited(named.get("solver", self.solver), limit)}

    def _options(self, device: torch.device) -> Options:
        options = Options.checked(**{item.name: getattr(self, item.name) for item in fields(Transport)}, device=CPU)
        return replace(options, device=device)

    def _costs(self, data: Any, pair: Pair, device: torch.device) -> tuple[Task, Details]:
        """Return a pair's costs and weights, and what was found out on the way."""
        return costs_between(data, pair, self.alpha, self.seed), {}

    def _run(self, data: Any, pair: Pair, device: torch.device) -> Fit:
        task, details = _task_of(self, data, pair, device)
        options = self._options(device)
        solved = find_plan(task, options).with_details(details)
        # The exact plan of a small problem has no rank, and naming one would ask for another algorithm.
        if self.rank != "auto" or solved.diagnostics.algorithm == "exact":
            return Fit(solved, self)
        return Fit(solved, replace(self, rank=options.ranks(solved.plan.shape)[0]))


def limited(solver: str | Solver, max_iterations: int) -> Solver:
    """Return a solver, given by its name or its options, with this limit on its iterations."""
    limit: dict[str, Any] = {"max_iter": check_integer("max_iterations", max_iterations, at_least=1)}
    return replace(Options.checked(solver=solver, device=CPU).solver, **limit)


def is_between_cells(method: Transport) -> bool:
    """Whether a method's plan joins single cells, not latent states."""
    return method.refine or isinstance(method.solver, Sinkhorn | MM)


def _task_of(method: Transport, data: Data, pair: Pair, device: torch.device) -> tuple[Task, Details]:
    """Return what a method solves for a pair, priors included."""
    task, details = method._costs(data, pair, device)
    return with_priors(data, task, pair, is_between_cells(method)), details


def refines_by_default(data: Data, named: Mapping[str, Any], has_clones: bool) -> bool:
    """Whether a `Transport` that stands in for a class's default is refined, given the named arguments of `solve`.

    A low-rank plan cannot keep more clones or donors apart than it has states, so one with those is refined at any
    size.
    """
    return not named.keys() & {"rank", "solver"} and (has_clones or max(data.sizes) <= _MOST_REFINED_CELLS)


def cost_name(data: Data) -> str:
    """Return the distance between features that `prepare` named, or else the squared Euclidean one."""
    name = getattr(data.arguments, "cost", None)
    return str(name) if name in COST_NAMES else "sqeuclidean"


def costs_of_features(data: Data, pair: Pair, alpha: float, seed: int) -> Task:
    """Return a pair's weights, and the costs that `alpha` weighs: those given, or else the features' distances."""
    features = cache(partial(corrected_features, data))

    def cost(first: int, second: int) -> Cost:
        if isinstance(data, DataWithCosts) and (given := data.given_cost((first, second))) is not None:
            return given
        return named_cost(cost_name(data), features(first), None if first == second else features(second), seed)

    between = cost(*pair) if alpha < 1 else None
    within = (cost(pair[0], pair[0]), cost(pair[1], pair[1])) if alpha > 0 else None
    return Task(between, within, *data.weights(pair))


# A job with other costs registers them for its class of data.
costs_between = singledispatch(costs_of_features)


@singledispatch
def with_priors(data: Data, task: Task, pair: Pair, between_cells: bool) -> Task:
    """Return the task with what is known beforehand. Some priors suit only a plan `between_cells`."""
    return task


def path_along(
    data: Data, method: Transport, route: Sequence[int], relaxed: Literal["both", "source", "target"]
) -> RegularizationPath:
    """Return the path of a method's linear cost, priors included, between the ends of a route."""
    backwards = is_backwards(data, route)
    pair = (route[-1], route[0]) if backwards else (route[0], route[-1])
    task, _ = _task_of(method, data, pair, CPU)
    assert task.cost is not None
    cost = task.cost.loaded()
    if task.prior is not None:
        # Priors are given in mean costs.
        unit = cost_unit(
            cost, read_weights(task.a, cost.shape[0], "a"), read_weights(task.b, cost.shape[1], "b"), "mean"
        )
        cost = total([cost, task.prior.scaled(unit).to(cost.like.device, cost.like.dtype)])
    if backwards:
        return regularization_path(cost.T, task.b, task.a, relaxed=relaxed)
    return regularization_path(cost, task.a, task.b, relaxed=relaxed)
