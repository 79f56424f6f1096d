"""`solve` and `tune`, for every class whose pairs are plans between cells."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeVar

import pandas as pd
import torch

from lrot_sc._core.arguments import SOLVE
from lrot_sc._core.cluster import Client
from lrot_sc._core.docstrings import documented
from lrot_sc.methods import Method
from lrot_sc.problems._base import Problem
from lrot_sc.solvers import Solver
from lrot_sc.solvers._options import Rank
from lrot_sc.solvers._shared.units import Scale

P = TypeVar("P", bound=Problem)


@documented(SOLVE)
def solve(
    self: P,
    *,
    method: Method | None = None,
    rank: Rank = "auto",
    alpha: float | None = None,
    tau_a: float | None = None,
    tau_b: float | None = None,
    epsilon: float | None = None,
    scale_cost: Scale = "mean",
    solver: str | Solver = "auto",
    refine: bool | None = None,
    device: str | torch.device = "auto",
    seed: int | None = None,
    client: Client | None = None,
) -> P:
    """Find a plan for each pair that is not yet stored with these arguments.

    Most data need no argument. The description of the class names its default method, and afterwards ``method``
    shows every value that was used. The quick checks of ``check`` run at the end, and warn if one fails.

    Returns
    -------
    The problem itself. Each plan is stored when found, in ``adata.uns[key]`` and in the entries of ``adata.obsm``
    and ``adata.obsp`` that start with `key`.

    Examples
    --------
    >>> tp.solve(tau_a=1, tau_b=1)  # a balanced plan
    >>> tp.solve()
    """
    arguments = {
        "method": method,
        "rank": rank,
        "alpha": alpha,
        "tau_a": tau_a,
        "tau_b": tau_b,
        "epsilon": epsilon,
        "scale_cost": scale_cost,
        "solver": solver,
        "refine": refine,
        "seed": seed,
    }
    self._workflow.solve(arguments, device, client)
    return self


@documented(SOLVE)
def tune(
    self: Problem, grid: Mapping[str, Iterable[Any]] | None = None, *, client: Client | None = None, **fixed: Any
) -> pd.DataFrame:
    """Score each combination of arguments on held-out data, and solve with the best.

    With `held_out_genes` in ``prepare``, the score is their mean Pearson correlation after transfer. Without, a
    time course is scored by minus the mean distance of :meth:`~lrot_sc.TemporalProblem.leave_one_out`.

    Stores the best plans, as ``solve`` does.

    Parameters
    ----------
    grid
        Lists of values for arguments of :meth:`solve`, for fields of the method, or for ``"tau"`` (both taus). None
        stands for the default. By default three values of `tau_a`, among them this problem's own, and three of `rank`
        except for sections.
    client
        A ``dask.distributed.Client``, whose workers solve the combinations side by side.
    fixed
        Other arguments of :meth:`solve`.

    Returns
    -------
    A row for each combination, with its ``"score"``, its ``"seconds"``, and whether it is the ``"best"``.

    Examples
    --------
    >>> scores = tp.tune({"rank": [5, 20]})
    """
    return self._workflow.tune(grid, fixed, client)
