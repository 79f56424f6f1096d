"""Problems whose pairs are transport tasks between cells."""

from collections.abc import Iterable, Mapping
from typing import Any, Self

import pandas as pd
import torch

from lrot_sc._core.cluster import Client
from lrot_sc.models._base import Request
from lrot_sc.problems._base import M, Problem
from lrot_sc.solvers import Solver
from lrot_sc.solvers._options import Rank
from lrot_sc.solvers._shared.units import Scale


class TransportProblem(Problem[M]):
    """The methods that solve."""

    def solve(
        self,
        *,
        rank: Rank = "auto",
        alpha: float | None = None,
        tau_a: float | None = None,
        tau_b: float | None = None,
        epsilon: float = 0.0,
        scale_cost: Scale = "mean",
        solver: str | Solver = "auto",
        refine: bool | None = None,
        device: str | torch.device = "auto",
        seed: int = 0,
        client: Client | None = None,
    ) -> Self:
        """Find a plan for each pair that is not yet stored with these arguments.

        Most data need no argument. ``None`` is this problem's default, which the description of its class gives.

        Parameters
        ----------
        rank
            The number of latent states, each a population that the plan can tell apart.
        alpha
            From 0 to 1: how much the distances within each side count, against the likeness of cells across them.
        tau_a, tau_b
            In (0, 1]: how firmly each source must send its whole weight, and each target receive its own. Below 1, a
            cell with no good partner may go without.
        epsilon
            Blurs the plan. 0.01 to 0.1 is usual, if any.
        scale_cost
            What each cost is divided by: its ``"mean"``, its ``"max"``, a number, or ``None`` for nothing.
        solver
            ``"auto"``, or a paper's algorithm: ``"lot"``, ``"frlc"``, ``"sinkhorn"`` or ``"mm"``.
        refine
            Whether to sharpen a low-rank plan into one between single cells.
        device
            A torch device. ``"auto"`` takes a CUDA GPU if one works.
        seed
            For the random starts and samples.
        client
            A ``dask.distributed.Client``, whose workers solve the pairs side by side.

        Returns
        -------
        The problem itself. Each plan is stored when found, in ``adata.uns[key]`` and in the entries of ``adata.obsm``
        and ``adata.obsp`` that start with `key`.

        Examples
        --------
        >>> problem.solve()
        >>> problem.solve(tau_a=1, tau_b=1)  # a balanced plan
        """
        request = Request(
            rank=rank,
            alpha=alpha,
            tau_a=tau_a,
            tau_b=tau_b,
            epsilon=epsilon,
            scale_cost=scale_cost,
            solver=solver,
            refine=refine,
            device=device,
            seed=seed,
        )
        self._workflow.solve(request, client)
        return self

    def tune(
        self, grid: Mapping[str, Iterable[Any]] | None = None, *, client: Client | None = None, **fixed: Any
    ) -> pd.DataFrame:
        """Score each combination of arguments on held-out data, and solve with the best.

        With `held_out_genes` in ``prepare``, the score is their mean Pearson correlation after transfer. Without, a
        time course is scored by minus the mean distance of :meth:`~lrot_sc.TemporalProblem.leave_one_out`.

        Parameters
        ----------
        grid
            Lists of values for ``"rank"``, ``"alpha"``, ``"tau_a"``, ``"tau_b"``, ``"tau"`` (both), ``"epsilon"`` or
            ``"refine"``. None stands for the default. By default three values of `tau_a`, among them this problem's
            own, and three of `rank` except for sections.
        client
            A ``dask.distributed.Client``, whose workers solve the combinations side by side.
        fixed
            Other arguments of :meth:`solve`.

        Returns
        -------
        A row for each combination, with its ``"score"``, its ``"seconds"``, and whether it is the ``"best"``.
        """
        return self._workflow.tune(grid, fixed, client)
