"""Problems whose pairs are transport tasks between cells."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
import torch

from lrot_sc._core.arrays import Array
from lrot_sc._core.cluster import Client, computing_on
from lrot_sc.couplings._base import SingleCoupling
from lrot_sc.problems._base import Problem
from lrot_sc.problems._inputs import Inputs
from lrot_sc.problems._link import End, Link
from lrot_sc.problems._tuning import Trial, search_grid
from lrot_sc.solvers import RegularizationPath, Solver, regularization_path
from lrot_sc.solvers._options import Options, Rank, Scale
from lrot_sc.solvers._scaled import Task
from lrot_sc.solvers._solve import find_plan
from lrot_sc.storage._record import Pair


class TransportProblem(Problem):
    """A subclass says what a pair's costs are, and what its defaults are."""

    _defaults: ClassVar[dict[str, Any]]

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
        """Solve each pair that is not yet stored with these arguments, which are those of :func:`lrot_sc.solve`.

        ``None`` is this problem's default, given in the description of its class. Each plan is stored when found, in
        ``adata.uns[key]`` and in the entries of ``adata.obsm`` and ``adata.obsp`` that start with `key`. With a
        `client`, the pairs are solved side by side on its workers.
        """
        return self._solve(
            self._options(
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
            ),
            client,
        )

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
            ``"refine"``. By default three values of `tau_a` around this problem's own, and three of `rank` except for
            sections.
        client
            A ``dask.distributed.Client``, whose workers solve the combinations side by side.
        fixed
            Other arguments of :meth:`solve`.

        Returns
        -------
        A row for each combination, with its ``"score"``, its ``"seconds"``, and whether it is the ``"best"``.
        """
        if grid is None:
            base = self._options(**fixed)
            taus = [0.5, 0.9, 1.0] if base.tau_a == 1 else [base.tau_a / 3, base.tau_a, base.tau_a**0.5]
            ranks: dict[str, Any] = {} if self._defaults.get("refine") else {"rank": [10, 30, "auto"]}
            grid = {name: values for name, values in (ranks | {"tau_a": taus}).items() if name not in fixed}
        workers = None if self._current_inputs().is_lazy else client
        with computing_on(client):
            table, best = search_grid(
                grid, lambda **point: self._options(**fixed | point), partial(self._trials, client=workers), workers
            )
        self._solve(best, client)
        return table

    @abstractmethod
    def _end(self, group: int, inputs: Inputs | None = None) -> End:
        """Return a group's cells as they are stored, or as they are in `inputs`."""

    def _trials(self, options: Options, client: Client | None) -> Iterator[Trial]:
        """Yield a trial for each pair, scored on the held-out genes."""
        inputs = self._current_inputs()
        genes, spec = inputs.arguments["held_out_genes"], inputs.arguments["joint_attr"]
        if genes is None:
            raise ValueError("`tune` needs something to score: give `held_out_genes` to `prepare`.")

        def score(pair: Pair, outcome: tuple[SingleCoupling, Any]) -> float:
            link = Link(outcome[0], *(self._end(group, inputs) for group in pair))
            return link.score_expression(genes, spec.get("key"))["pearson"].mean()

        for pair in inputs.pairs:
            yield Trial(partial(self._solve_pair, inputs.for_worker(pair, client), pair, options), partial(score, pair))

    def _stored_options(self) -> Options:
        return Options.restored(self._stored(self._record().pairs[0]).options)

    @classmethod
    @abstractmethod
    def _task(cls, inputs: Inputs, pair: Pair, options: Options) -> tuple[Task, dict[str, Array]]:
        """Return a pair's costs and weights, and details to store. A cost that `alpha` does not weigh may be None."""

    @classmethod
    def _solve_pair(cls, inputs: Inputs, pair: Pair, options: Options) -> tuple[SingleCoupling, dict[str, Array]]:
        task, details = cls._task(inputs, pair, options)
        return find_plan(task, options), details

    def _default_options(self, given: dict[str, Any]) -> dict[str, Any]:
        return self._defaults

    def _options(self, **given: Any) -> Options:
        """Check some arguments of `solve`, and fill in the rest."""
        defaults = self._default_options(given)
        chosen = {name: value for name, value in given.items() if value is not None or name not in defaults}
        return Options.checked(**defaults | chosen)

    def _path(self, pair: Pair, relaxed: Literal["both", "source", "target"]) -> RegularizationPath:
        task, _ = self._task(self._current_inputs(), pair, self._options(alpha=0))
        assert task.cost is not None
        return regularization_path(task.cost, task.a, task.b, relaxed=relaxed)

    def _genes_to_score(self, genes: str | Iterable[str] | None) -> str | Iterable[str]:
        genes = self._record().setup["arguments"]["held_out_genes"] if genes is None else genes
        if genes is None:
            raise ValueError("Name the `genes` to score, or give `held_out_genes` to `prepare`.")
        return genes

    def _weights(self, side: int, group: int) -> Array:
        """Return the weights that a group had as a source (side 0) or as a target (side 1)."""
        name, rows = "ab"[side], self._rows(group)
        if name not in self._record().cell_arrays:
            return np.ones(len(rows))
        return np.asarray(self._store.cell_array(name))[rows, 0]
