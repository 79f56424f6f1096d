"""Optimal transport as the papers state it."""

from dataclasses import dataclass, field, fields, replace
from typing import Any, ClassVar

import numpy as np
import torch

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.devices import CPU
from lrot_sc._core.docstrings import documented
from lrot_sc.methods._base import Details, Doubt, Fit, Method
from lrot_sc.methods._costs import costs_between
from lrot_sc.methods._priors import doubts_of_priors, forbidden_share, lost_edits_of, with_priors
from lrot_sc.prepare._data import Data
from lrot_sc.solvers import MM, Auto, Sinkhorn, Solver
from lrot_sc.solvers._options import Options, Rank
from lrot_sc.solvers._shared.units import Scale
from lrot_sc.solvers._solve import find_plan
from lrot_sc.solvers._task import Task
from lrot_sc.storage._groups import Pair


@documented(SOLVE)
@dataclass(frozen=True, kw_only=True)
class Transport(Method):
    r"""Low-rank transport between two groups of cells, with nothing chosen from the data.

    It assumes that cells move as little as they can. Among plans :math:`P` of the given rank, it minimises

    .. math::

        (1 - \alpha) \langle C, P \rangle + \alpha \sum_{ijkl} (A_{ik} - B_{jl})^2 P_{ij} P_{kl}
        + \rho_a \mathrm{KL}(P 1 \mid a) + \rho_b \mathrm{KL}(P^\top 1 \mid b) - \varepsilon H(P).

    :math:`C` compares the features of the two groups, plus any penalties and clones. :math:`A` and :math:`B` are
    distances within each: in the features, in a lineage, or in space. :math:`a` and :math:`b` are the weights, with any
    prior on growth, and :math:`\rho = \tau / (1 - \tau)`.

    It fails where the shares of the cell types differ by sampling and the marginals are held: the difference becomes
    transitions. The plan is that of Scetbon et al. (2021, 2022, 2023) and Halmos et al. (2024).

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

    _problems: ClassVar[tuple[str, ...]] = (
        "TemporalProblem",
        "LineageProblem",
        "PerturbationProblem",
        "MappingProblem",
    )

    def _checked(self) -> dict[str, Any]:
        options = self._options(CPU)
        return {own.name: getattr(options, own.name) for own in fields(Transport)}

    def _options(self, device: torch.device) -> Options:
        options = Options.checked(**{own.name: getattr(self, own.name) for own in fields(Transport)}, device=CPU)
        return replace(options, device=device)

    def _costs(self, data: Any, pair: Pair, device: torch.device) -> tuple[Task, Details]:
        """Return a pair's costs and weights, and what was found out on the way."""
        return costs_between(data, pair, self.alpha, self.seed), {}

    def _run(self, data: Any, pair: Pair, device: torch.device) -> Fit:
        task, details = task_of(self, data, pair, device)
        options = self._options(device)
        solved = find_plan(task, options)
        solved = solved.with_details(details | forbidden_share(solved.coupling, data, pair))
        # The exact plan of a small problem has no rank, and naming one would ask for another algorithm.
        if self.rank != "auto" or solved.diagnostics.algorithm == "exact":
            return Fit(solved, self)
        return Fit(solved, replace(self, rank=options.ranks(solved.plan.shape)[0]))

    def _doubts(self, details: Details) -> list[Doubt]:
        return doubts_of_priors(details)


def task_of(method: Transport, data: Data, pair: Pair, device: torch.device) -> tuple[Task, Details]:
    """Return what a method solves for a pair, priors included."""
    task, details = method._costs(data, pair, device)
    # States mix clades. Forbidding those matches would leave only the unedited cells as ancestors.
    is_between_cells = method.refine or isinstance(method.solver, Sinkhorn | MM)
    if not is_between_cells and lost_edits_of(data, pair) is not None:
        details = details | {"edits_ignored": np.ones(1)}
    return with_priors(task, data, pair, with_edits=is_between_cells), details
