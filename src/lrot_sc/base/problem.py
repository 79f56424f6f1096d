"""What every problem class has, and what those have whose plans join pairs of groups."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar, Literal, Self, TypeVar

import pandas as pd
import torch
from anndata import AnnData

from lrot_sc._utils.docstrings import SOLVE, documented
from lrot_sc._utils.lazy import Client
from lrot_sc.base import summary as _summary
from lrot_sc.base.checks import Check, SolvedProblem, plan_stability
from lrot_sc.base.method import Method, stored_method
from lrot_sc.base.transport import Transport, path_along
from lrot_sc.base.workflow import Workflow
from lrot_sc.io.data import Arguments
from lrot_sc.io.fields import check_adata
from lrot_sc.io.groups import Label
from lrot_sc.io.layouts import SingleStore
from lrot_sc.io.results import Results
from lrot_sc.ot.objective import Scale
from lrot_sc.ot.options import Rank
from lrot_sc.ot.path import RegularizationPath
from lrot_sc.ot.solver import Solver


class BaseProblem:
    """A subclass names the arguments of its `prepare`, its methods and its checks, and adds its questions."""

    _arguments_type: ClassVar[type[Arguments]]
    _methods: ClassVar[tuple[type[Method], ...]]  # that it can be solved with
    _quick_checks: ClassVar[Callable[[SolvedProblem], Iterator[Check]]]  # every `solve` runs these
    _stability_checks: ClassVar[Callable[[SolvedProblem], Iterator[Check]]]  # these solve again

    def __init__(self, adata: AnnData, *, key: str | None = None) -> None:
        store = SingleStore(check_adata(adata), self._arguments_type.default_key if key is None else key)
        self._workflow = Workflow(store, type(self))

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        """Return the method whose fields the `named` arguments of `solve` will set."""
        raise NotImplementedError

    @classmethod
    def from_adata(cls, adata: AnnData, *, key: str | None = None) -> Self:
        """Reload a solved problem from its AnnData, as after ``anndata.read_h5ad``.

        Parameters
        ----------
        adata
            An AnnData that was solved. Its rows may have been reordered since.
        key
            The `key` that the problem was made with.

        Returns
        -------
        The problem, with its result.

        Examples
        --------
        >>> again = lr.TemporalProblem.from_adata(tp.adata)
        """
        return cls._stored_in(adata, key=key)

    @property
    def adata(self) -> AnnData:
        """The AnnData that is read and written."""
        return self._workflow.store.objects[0]

    @property
    def method(self) -> Method:
        """The method that gave the result, with the value of every parameter. ``solve(method=...)`` repeats it."""
        return stored_method(self._results())

    def check(self) -> pd.DataFrame:
        """Test whether the data hold a signal, and whether the result is stable.

        ``solve`` has already run the quick checks. This call adds the checks of stability, which solve again on a
        subsample and take about as long as ``solve``. They run only once for the same plans.

        Returns
        -------
        A row for each ``"check"``: the ``"question"`` that it asks, its ``"value"``, whether it ``"passed"``, and if
        not, ``"advice"``. The value is compared with the ``"null"``, which is its value on shuffled data or else a
        fixed limit. ``"better"`` says whether a higher or a lower value is good.

        Examples
        --------
        >>> tp.check()
        """
        return self._workflow.check()

    def report(self, path: str | os.PathLike[str], *, labels: str | None = None, basis: str | None = None) -> Path:
        """Write one HTML page that works offline, to send to a colleague.

        It has the main figures, the results of :meth:`check`, how the input was read, all parameters and versions,
        and a paragraph for a paper's methods section.

        Parameters
        ----------
        path
            The file to write, such as ``"result.html"``.
        labels
            The column of ``obs`` with the cell types to show. By default one with a name like ``"cell_type"``.
        basis
            The key of ``obsm`` to draw the cells in. By default a UMAP or a similar embedding, if there is one.

        Returns
        -------
        That path.

        Examples
        --------
        >>> tp.report("result.html")
        """
        # The page draws with `pl`, which builds on the problem classes.
        from lrot_sc.report.page import write_report

        return write_report(self, self._results(), path, labels, basis)

    def summary(self) -> pd.DataFrame:
        """Return the sizes, rank, cost, unmatched cells, time and state of each plan.

        Returns
        -------
        A row for each ``"source"`` and ``"target"``, or a single row for an integration or a partition. The
        ``"state"`` is "converged", "not converged", "uninformative" (all cells have the same partners), "not solved",
        or "changed" (the AnnData no longer holds the cells or the plan that were solved). A plan between single cells
        has no ``"rank"``. Further columns show what the method found, such as a section's rotation.

        For pairs, ``.attrs`` has the ``"group_key"``, the ``"groups"`` in order, their ``"times"``, and whether the
        pairs are ``"directed"``. For sections, its ``"coordinates_key"`` names the coordinates in ``obsm``.

        Examples
        --------
        >>> tp.summary()[["cost", "state"]]
        """
        return _summary.summary(self._results())

    def __repr__(self) -> str:
        if not self._workflow.is_prepared:
            return f"{type(self).__name__}, not prepared"
        return _summary.as_text(self._results())

    def _repr_html_(self) -> str | None:
        return _summary.as_html(self._results()) if self._workflow.is_prepared else None

    @classmethod
    def _stored_in(cls, *objects: Any, key: str | None) -> Self:
        problem: Self = cls(*objects, key=key)
        problem._workflow.reload()
        return problem

    def _results(self) -> Results[Any]:
        return self._workflow.results()


class Problem(BaseProblem):
    """A problem with a plan for each of some pairs of groups."""

    _stability_checks = plan_stability

    @property
    def pairs(self) -> list[tuple[Label, Label]]:
        """The ``(source, target)`` pairs that ``solve`` finds plans for."""
        results = self._results()
        return [(results.groups.labels[source], results.groups.labels[target]) for source, target in results.pairs]

    def _regularization_path(
        self, route: Sequence[int], relaxed: Literal["both", "source", "target"]
    ) -> RegularizationPath:
        data = self._workflow.data(route)
        method = self._default_method(data, {"alpha": 0})
        assert isinstance(method, Transport)
        return path_along(data, replace(method, alpha=0), route, relaxed)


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
    max_iterations: int | None = None,
    device: str | torch.device = "auto",
    seed: int | None = None,
    client: Client | None = None,
) -> P:
    """Find the transport plan of each pair. A pair that is already solved with these arguments is skipped.

    Most data need no argument. The description of the class names its default method, and afterwards ``method``
    shows every value that was used. The quick checks of ``check`` run at the end, and warn if one fails.

    Parameters
    ----------
    rank
        The number of latent states through which the mass moves. More states tell more populations apart. As in
        moscot, -1 asks for a plan between single cells: by Sinkhorn's algorithm if you give `epsilon`, and else as
        with ``refine=True``.
    max_iterations
        The most iterations that the solver may take.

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
        "max_iterations": max_iterations,
        "seed": seed,
    }
    self._workflow.solve(arguments, device, client)
    return self


@documented(SOLVE)
def tune(
    self: Problem, grid: Mapping[str, Iterable[Any]] | None = None, *, client: Client | None = None, **fixed: Any
) -> pd.DataFrame:
    """Score each combination of arguments on held-out data, and solve with the best.

    If ``prepare`` was given `held_out_genes`, the score is the mean Pearson correlation between their transferred
    and their measured expression. Otherwise a time course is scored by how well it predicts each inner time, as minus
    the mean distance of :meth:`~lrot_sc.TemporalProblem.leave_one_out`. The best plans are stored, as by ``solve``.

    Parameters
    ----------
    grid
        The values to try for each argument of :meth:`solve` or parameter of the method, as in ``{"rank": [5, 20]}``.
        ``"tau"`` sets both `tau_a` and `tau_b`, and a value of None means the default. By default three values each of
        `tau_a` and `rank` are tried, or of the method's nearest equivalents.
    client
        A ``dask.distributed.Client``, whose workers solve the combinations in parallel.
    fixed
        Arguments of :meth:`solve` that stay the same in every combination.

    Returns
    -------
    A row for each combination, with its ``"score"``, its ``"seconds"``, and whether it is the ``"best"``.

    Examples
    --------
    >>> scores = tp.tune({"rank": [5, 20]})
    """
    return self._workflow.tune(grid, fixed, client)
