"""What can be asked of any problem whose groups are time points."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc._core.cluster import Client
from lrot_sc._core.warnings import warn
from lrot_sc.analysis._interpolation import interpolate
from lrot_sc.couplings._base import SingleCoupling
from lrot_sc.datasets import growth_genes
from lrot_sc.prepare._groups import Label, read_times
from lrot_sc.prepare._pairs import time_pairs
from lrot_sc.prepare._priors import gene_scores
from lrot_sc.problems import _fates, _held_out_times
from lrot_sc.problems._cellrank import real_time_kernel
from lrot_sc.problems._grouped import GroupedProblem
from lrot_sc.problems._inputs import Inputs
from lrot_sc.problems._priors import add_priors, forbidden_share, with_priors
from lrot_sc.problems._tuning import Trial
from lrot_sc.solvers._options import Options
from lrot_sc.solvers._solve import find_plan
from lrot_sc.storage._record import Pair
from lrot_sc.storage._transaction import Change, annotation, check_key, commit


class TimeCourse(GroupedProblem):
    """Pairs lead from an earlier time to a later one."""

    def score_growth(
        self,
        proliferation: str | Iterable[str],
        apoptosis: str | Iterable[str] | None = None,
        *,
        scaling: float = 5.0,
        layer: str | None = None,
        key_added: str = "prior_growth",
    ) -> Self:
        """Estimate each cell's growth from gene scores, for the `growth_key` of ``prepare``.

        Writes ``exp((proliferation - apoptosis) / scaling)`` to ``adata.obs[key_added]``, and the two scores to
        ``adata.obs[f"{key_added}_proliferation"]`` and ``adata.obs[f"{key_added}_apoptosis"]``.

        Parameters
        ----------
        proliferation, apoptosis
            Lists of genes, or ``"human"`` or ``"mouse"`` for :func:`lrot_sc.datasets.growth_genes`. Genes are matched
            in any letter case, by ``var_names`` or by any column of ``var``.
        scaling
            In how many units of time a score of 1 makes a cell grow e-fold. The default suits times in days.
        layer
            By default ``adata.X``. Raw counts are normalised and log-transformed, in a copy.
        key_added
            The name of the results.
        """
        check_key("key_added", key_added)
        scaling, given = (
            check_number("scaling", scaling, above=0),
            {"proliferation": proliferation, "apoptosis": apoptosis},
        )
        lists = {
            kind: growth_genes(genes)[kind] if isinstance(genes, str) else genes
            for kind, genes in given.items()
            if genes is not None
        }
        scores = gene_scores(self.adata, lists, layer)
        growth = np.exp((scores.get("proliferation", 0) - scores.get("apoptosis", 0)) / scaling)
        columns = {key_added: growth} | {f"{key_added}_{kind}": score for kind, score in scores.items()}
        commit([Change(self.adata, "obs", name, column) for name, column in columns.items()])
        return self

    def growth(self, *, key_added: str | None = None) -> pd.DataFrame:
        """Return each earlier cell's growth until its next time.

        Samples do not show how much the whole population grew. That is taken from the prior, or as 1 without one. With
        ``tau_a=1`` the plan cannot depart from the prior.

        Parameters
        ----------
        key_added
            Also write each column to ``adata.obs[f"{key_added}_{column}"]``.

        Returns
        -------
        The ``"prior"`` and the ``"posterior"`` factor for one unit of time, the expected ``"offspring"`` at the next
        time, and ``"extinction"``: the chance of none, if their number is Poisson.
        """
        return self._per_cell(_fates.growth(self), key_added)

    def fate_probabilities(
        self,
        key: str,
        end_states: Iterable[Any] | None = None,
        *,
        target: Label | None = None,
        key_added: str | None = None,
    ) -> pd.DataFrame:
        """Return, for the cells of `target` and of every time that leads there, their descendants' share in each state.

        Parameters
        ----------
        key
            The column of ``adata.obs`` with the states.
        end_states
            By default all labels at `target`; then each row sums to 1, or to 0 for a cell that leaves nothing.
        target
            By default the last time.
        key_added
            Also write the table to ``adata.obsm[key_added]``.
        """
        parts = _fates.fates(self, key, end_states, target)
        if key_added is not None:
            commit([annotation(self.adata, key_added, parts)])
        return self._per_cell(parts, None)

    def driver_genes(
        self,
        key: str,
        end_state: Any,
        *,
        source: Label,
        target: Label | None = None,
        layer: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Correlate each gene at one time with the cells' probability of a later state.

        Parameters
        ----------
        key, end_state, target
            The fate, as in :meth:`fate_probabilities`.
        source
            The time whose cells are compared.
        layer
            By default ``adata.X``. Raw counts are normalised and log-transformed, in a copy.
        level
            The coverage of the interval.

        Returns
        -------
        The genes by falling ``"correlation"``, with ``"p_value"``, Benjamini and Hochberg's ``"q_value"``, and the
        interval from ``"low"`` to ``"high"``. The fates come from the same expression, so read the tests as a ranking.
        """
        return _fates.drivers(
            self, key, end_state, source, target, layer, check_number("level", level, above=0, at_most=1)
        )

    def gene_trends(
        self,
        genes: str | Iterable[str],
        key: str,
        end_states: Iterable[Any] | None = None,
        *,
        target: Label | None = None,
        layer: str | None = None,
    ) -> pd.DataFrame:
        """Return the expression of genes among the ancestors of each end state, at each time.

        The arguments are those of :meth:`fate_probabilities` and :meth:`driver_genes`.

        Returns
        -------
        A row for each ``"gene"``, ``"end_state"`` and ``"time"``, with the ``"mean"`` and its ``"standard_error"``.
        """
        return _fates.trends(self, genes, key, end_states, target, layer)

    def interpolate(
        self, source: Label, target: Label, time: float, *, n_cells: int | None = None, seed: int = 0
    ) -> AnnData:
        """Draw cells at a time between two others, on straight lines between partners.

        Parameters
        ----------
        source, target
            Two times.
        time
            In the unit of the labels; in days since the first for dates.
        n_cells
            By default as many as at `source`.
        seed
            The random seed.

        Returns
        -------
        The features in ``X``, and the partners' names in ``obs["source"]`` and ``obs["target"]``.
        """
        route, link = self._route(source, target), self._link(source, target)
        start, gap = self._groups.time(route[0]), self._groups.gap((route[0], route[-1]))
        fraction = (check_number("time", time, at_least=start, at_most=start + gap) - start) / gap
        count = len(link.source.rows) if n_cells is None else check_integer("n_cells", n_cells, at_least=1)
        x, y = (self._features(group) for group in (route[0], route[-1]))
        points, rows, columns = interpolate(link.plan, x, y, fraction, count, np.random.default_rng(seed))
        names = {"source": link.source.names[rows], "target": link.target.names[columns]}
        return AnnData(points, obs=pd.DataFrame(names, index=np.arange(count).astype(str)))

    def leave_one_out(self, *, seed: int = 0) -> pd.DataFrame:
        """Predict each inner time from its two neighbours, solved with the stored arguments, and compare.

        Returns
        -------
        For each held-out time, the 2-Wasserstein distance of its cells from: the ``"interpolated"`` cells, those of
        the ``"independent"`` plan, and the ``"previous"`` and ``"next"`` time. At most 2,000 cells a set are compared.
        """
        inputs, options = self._current_inputs(), self._stored_options()
        rows = {
            inputs.groups.labels[times[1]]: _held_out_times.distances(
                self._solve_pair, inputs, times, options, seed, baselines=True
            )
            for times in _held_out_times.triples(inputs)
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis(inputs.groups.key)

    def to_cellrank(self, *, n_partners: int = 30, seed: int = 0) -> Any:
        """Return a ``cellrank.kernels.RealTimeKernel`` whose transition matrix is computed.

        It numbers the times in ``adata.obs[f"{key}_step"]``. Cells of the last time move among their neighbours.

        Parameters
        ----------
        n_partners
            How many partners to draw for each cell of a low-rank plan. A sparse plan is passed on as it is.
        seed
            The random seed.
        """
        return real_time_kernel(self, check_integer("n_partners", n_partners, at_least=1), seed)

    def _read(self, **arguments: Any) -> Inputs:
        groups, codes = read_times(self.adata, arguments["time_key"])
        pairs = time_pairs(groups, arguments["policy"], arguments["subset"])
        if arguments["subset"] is not None:
            arguments["subset"] = [[groups.labels[group] for group in pair] for pair in pairs]
        return with_priors(
            Inputs.read(self.adata, groups, codes, pairs, arguments, lazy=self._streams), self.adata, arguments
        )

    @classmethod
    def _solve_pair(cls, inputs: Inputs, pair: Pair, options: Options) -> tuple[SingleCoupling, dict[str, Array]]:
        task, details = cls._task(inputs, pair, options)
        plan = find_plan(add_priors(task, inputs, pair), options)
        return plan, details | forbidden_share(plan, inputs, pair)

    def _default_options(self, given: dict[str, Any]) -> dict[str, Any]:
        # A prior on growth is rough, so the plan may correct it.
        relaxed = "growth" in self._record().cell_arrays and self._defaults["tau_a"] == 1
        return self._defaults | ({"tau_a": 0.9} if relaxed else {})

    def _warn_of(self, name: str, details: dict[str, Array]) -> None:
        super()._warn_of(name, details)
        if "forbidden" in details and details["forbidden"][0] > 1e-3:
            warn(
                f"In the pair {name}, {details['forbidden'][0]:.1%} of the mass takes forbidden transitions, because "
                "the marginals leave it no other way. Lower `tau_a` or `tau_b`."
            )

    def _trials(self, options: Options, client: Client | None) -> Iterator[Trial]:
        inputs = self._current_inputs()
        if inputs.arguments["held_out_genes"] is not None:
            yield from super()._trials(options, client)
            return
        for times in _held_out_times.triples(inputs):
            own = inputs.for_worker(times, client)
            job = partial(
                _held_out_times.distances, self._solve_pair, own, times, options, options.seed, baselines=False
            )
            yield Trial(job, lambda distances: -distances["interpolated"])
