"""What can be asked of any problem whose groups are time points."""

from collections.abc import Iterable
from typing import Any, Self

import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.docstrings import ANALYSIS, documented
from lrot_sc._utils.validation import require
from lrot_sc.base import conditions as _conditions
from lrot_sc.base.grouped import GroupedProblem
from lrot_sc.base.link import MatrixChoice
from lrot_sc.io.groups import Label
from lrot_sc.io.values import Kind
from lrot_sc.time import drivers as _drivers
from lrot_sc.time import fates as _fates
from lrot_sc.time import growth as _growth
from lrot_sc.time import interpolation as _interpolation
from lrot_sc.time import state_tree as _state_tree
from lrot_sc.time import velocity as _velocity
from lrot_sc.time.fates import EndStates
from lrot_sc.time.state_tree import StateCounts


@documented(ANALYSIS)
class CourseProblem(GroupedProblem):
    """Later cells descend from earlier ones."""

    def score_growth(
        self,
        proliferation: str | Iterable[str],
        apoptosis: str | Iterable[str] | None = None,
        *,
        scaling: float = 5.0,
        layer: str | None = None,
        use_raw: bool | None = None,
        values: Kind | None = None,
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
            The time in which a cell with a score of 1 grows by a factor of e. The default suits times in days.
        layer
            By default ``adata.X``. Raw counts are normalised and log-transformed, in a copy.
        use_raw
            Whether to score ``adata.raw``. By default it is used if it is there and no layer is named, as in scanpy.
        values
            What that matrix holds, as in ``prepare``.
        key_added
            The name of the results.

        Returns
        -------
        The problem itself.

        Examples
        --------
        >>> tp.score_growth(["proliferation_0", "proliferation_1"], ["apoptosis_0", "apoptosis_1"])
        """
        _growth.score_growth(self.adata, proliferation, apoptosis, scaling, layer, use_raw, values, key_added)
        return self

    def growth(self, *, key_added: str | None = None) -> pd.DataFrame:
        """Estimate how much each cell grows until the next time point.

        **This cannot tell growth from uneven sampling.** A cell type that was caught more often at the later time
        looks exactly like one that divided. Nor do samples show how much the whole population grew: that is taken
        from the prior, or as 1 without one. With ``tau_a=1`` the plan cannot depart from the prior.

        Parameters
        ----------
        key_added
            Also write each column to ``adata.obs[f"{key_added}_{column}"]``.

        Returns
        -------
        The growth factor per unit of time: the ``"prior"`` that was given, and the ``"posterior"`` that the plan
        implies. ``"offspring"`` is the expected number of descendants at the next time, and ``"extinction"`` the
        Poisson probability of none. ``"posterior_low"`` and ``"posterior_high"`` are the range that the data allow,
        since cells may have changed state instead of dividing. ``.attrs["determined"]`` is the share of the cells
        whose range excludes the prior.

        Examples
        --------
        >>> tp.growth()["posterior"].groupby(tp.adata.obs["cell_type"], observed=True).mean()
        """
        return _growth.growth(self._results(), key_added)

    def state_tree(
        self, n_states: StateCounts = None, *, threshold: float = 0.2, key_added: str | None = "state"
    ) -> pd.DataFrame:
        """Find the cell states of every time, and the flows that join them into a tree. It needs no labels.

        Cells are put in different states only where their features form separate clusters or branches, so a uniform
        population stays one state. :meth:`describe_states` gives the end states and the markers, and
        :func:`lrot_sc.pl.state_tree` draws the tree.

        Parameters
        ----------
        n_states
            The number of states at each time, or a dict with the number for some times. By default it is chosen from
            the features. A state then has at least 5 cells, and at a time with thousands about 1% of them or more.
        key_added
            The column of ``adata.obs`` that gets the states, named like ``"4:0"`` for the largest at time 4. The edges
            are also kept in ``adata.uns[f"{key_added}_tree"]``. None writes nothing.

        Returns
        -------
        A row for each edge: its ``"source"`` and ``"target"`` state, its ``"share"`` of all that the source sends, and
        its ``"mass"`` as a share of all that flows between the two times.

        Examples
        --------
        >>> tp.state_tree()
        """
        return _state_tree.state_tree(self._results(), n_states, threshold, key_added)

    def describe_states(
        self,
        key: str = "state",
        label_key: str | None = None,
        *,
        n_genes: int = 5,
        threshold: float = 0.2,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> pd.DataFrame:
        """Return each state's size, its markers, and whether it branches or ends.

        The markers are those of ``scanpy.tl.rank_genes_groups``, against the other states of the same time. A time's
        only state is compared with the other times. There are no p-values, since the states were found from these
        genes.

        Parameters
        ----------
        key
            The column that :meth:`state_tree` wrote, or any other with labels.
        label_key
            A column of ``adata.obs``, such as cell types, to name each state by its commonest label.
        n_genes
            The number of markers. 0 skips them.

        Returns
        -------
        A row for each ``"state"`` and ``"time"``, with its ``"n_cells"``, its ``"n_daughters"`` in the tree, its
        ``"markers"``, and any ``"label"`` with its ``"purity"``. ``"is_end"`` is true at the last time, and for an
        earlier state that shrinks more than tenfold by the next.

        Examples
        --------
        >>> edges = tp.state_tree()
        >>> tp.describe_states(label_key="cell_type", n_genes=2)
        """
        matrix = MatrixChoice(layer, use_raw)
        return _state_tree.describe_states(self._results(), key, label_key, n_genes, threshold, matrix)

    def velocity(self, basis: str | None = "umap", *, key_added: str | None = "velocity") -> Array:
        """Return each cell's expected displacement per unit of time, towards its descendants.

        Entropic regularisation pulls the mean of every cell's descendants towards the middle of the data. That bias
        is removed, so a population that does not change has no velocity.

        Parameters
        ----------
        basis
            A key of ``adata.obsm``, with or without its ``"X_"``, or None for the features that were solved on.
        key_added
            The arrows are written to ``adata.obsm[f"{key_added}_{basis}"]``, as scVelo names them, or to
            ``adata.obsm[f"{key_added}_features"]``. None writes nothing.

        Returns
        -------
        A row for each cell of the AnnData. It is NaN for a cell that has no descendants, as at the last time.

        Examples
        --------
        >>> arrows = tp.velocity("tree")
        """
        return _velocity.velocity(self._results(), basis, key_added)

    def differential_transitions(
        self,
        source: Label,
        target: Label,
        source_groups: str,
        target_groups: str | None = None,
        *,
        condition_key: str,
        reference: Any = None,
        level: float = 0.95,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Test whether genotypes or treatments differ in where each cell type goes.

        The replicates are the samples in the `batch_key` of ``prepare``, and each is solved separately with the
        parameters of ``method``. They may be embryos that were collected at one time, cell lines that were followed
        through all times, or donors that are in both conditions. Without a `batch_key` the test covers only the
        sampling of cells, as ``.attrs["covers"]`` then says.

        Parameters
        ----------
        condition_key
            The column of ``adata.obs`` with the conditions. An earlier time that has none of the conditions at
            `target`, such as an untreated day 0, is the start of all of them.
        reference
            The condition that the others are compared with; by default the first category.
        level
            The confidence level of the intervals.

        Returns
        -------
        A row for each other ``"condition"``, ``"source_label"`` and ``"target_label"``, if that transition takes at
        least 1% of the source's descendants. The ``"effect"`` is its ``"share"`` minus the ``"reference_share"``, both
        averaged over the replicates, with an interval from ``"low"`` to ``"high"``, a ``"p_value"``, and Benjamini and
        Hochberg's ``"q_value"``. A source label that too few replicates have is left out.

        Examples
        --------
        >>> tp.adata.obs["genotype"] = np.resize(["WT", "KO"], tp.adata.n_obs)
        >>> tests = tp.differential_transitions(4, 6, "cell_type", condition_key="genotype", reference="WT")
        """
        results = self._results()
        route, keys = results.route(source, target), (source_groups, target_groups)
        return _conditions.differential_transitions(results, route, keys, condition_key, reference, level, seed)

    def fate_probabilities(
        self,
        key: str,
        end_states: EndStates = None,
        *,
        target: Label | None = None,
        new: AnnData | None = None,
        key_added: str | None = None,
    ) -> pd.DataFrame:
        """Return each cell's fate probabilities: the share of its descendants that is in each end state.

        Parameters
        ----------
        key
            The column of ``adata.obs`` with the end states, such as cell types.
        end_states
            The labels that count as fates; by default all at `target`. A label that `target` lacks counts at the last
            time that has it. A dict such as ``{"A": 4, "B1": 8}`` gives the time of each.
        target
            The time of the end states; by default the last.
        new
            Cells that were not solved, with the same embedding or the same genes. They get the mean fates of their
            nearest solved cells: of their own time if ``new.obs`` names one that was solved, and else of any.
        key_added
            Also write the table to ``obsm[key_added]``, of `new` if that is given.

        Returns
        -------
        A row for each cell up to `target`, and a column for each end state. With the default `end_states` a row sums
        to 1. It is all 0 for a cell with almost no descendants at `target`, as when one time's sample missed its type.

        Examples
        --------
        >>> tp.fate_probabilities("cell_type", key_added="fates")
        """
        return _fates.fate_probabilities(self._results(), key, end_states, target, new, key_added)

    def driver_genes(
        self,
        key: str,
        end_state: Any,
        *,
        source: Label,
        target: Label | None = None,
        covariates: str | Iterable[str] | None = None,
        layer: str | None = None,
        use_raw: bool | None = False,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Correlate each gene at one time with the cells' probability of a later state.

        The fates were computed from the genes, so a plain test would find each gene's own noise in them. Each gene is
        therefore tested against the fate that other genes predict, allowing for sequencing depth. The replicates are
        the samples in the `batch_key` of ``prepare``, if `source` has two or more.

        Parameters
        ----------
        source
            The time whose cells are compared.
        covariates
            Columns of ``adata.obs`` to adjust for, such as a cell-cycle score.
        layer
            By default ``adata.X``. Counts are recovered from normalised or logged values.
        level
            The confidence level of the intervals.
        end_state
            The label of the fate.
        target
            The time of the fate; by default the last that has it.

        Returns
        -------
        The genes by falling ``"correlation"``, with its interval from ``"low"`` to ``"high"``, the ``"p_value"`` and
        Benjamini and Hochberg's ``"q_value"``. The ``"effect"`` is the natural log fold change between the cells that
        lean towards the fate and the others. A gene with too few counts has no test. ``.attrs["covers"]`` says whether
        replicates or only cells were the units.

        Examples
        --------
        >>> tp.driver_genes("cell_type", "A1", source=4).head()
        """
        return _drivers.driver_genes(
            self._results(), key, end_state, source, target, covariates, MatrixChoice(layer, use_raw), level
        )

    def gene_trends(
        self,
        genes: str | Iterable[str],
        key: str,
        end_states: EndStates = None,
        *,
        target: Label | None = None,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> pd.DataFrame:
        """Return the expression of genes among the ancestors of each end state, at each time.

        Raw counts are normalised and log-transformed, in a copy.

        Parameters
        ----------
        genes
            One gene or several.
        target
            The time of the end states; by default the last.

        Returns
        -------
        A row for each ``"gene"``, ``"end_state"`` and ``"time"``, with the ``"mean"`` and its ``"standard_error"``.

        Examples
        --------
        >>> tp.gene_trends(["A_driver_0"], "cell_type", ["A1", "B1"])
        """
        return _drivers.gene_trends(self._results(), genes, key, end_states, target, MatrixChoice(layer, use_raw))

    def interpolate(
        self,
        source: Label,
        target: Label,
        time: float,
        *,
        n_cells: int | None = None,
        genes: bool | str | Iterable[str] = False,
        layer: str | None = None,
        use_raw: bool | None = False,
        seed: int = 0,
    ) -> AnnData:
        """Simulate cells at a time between two measured ones.

        Each is a real cell of either time, moved part of the way along the mean displacement of similar cells. So
        they are as noisy as real cells.

        Parameters
        ----------
        source, target
            Two times.
        time
            The time to simulate, in the unit of the time labels. For dates, it is in days since the first.
        n_cells
            By default as many as at `source`.
        genes
            Some genes, or True for all. ``X`` then holds their expression on a log scale, in place of the features.

        Returns
        -------
        Cells with the labels of those that were moved, and the partners' names in ``obs["source"]`` and
        ``obs["target"]``. ``obsm["X_features"]`` has their features. In each embedding of two or three dimensions, such
        as ``"X_umap"``, they lie with the real cells that they resemble most.

        Examples
        --------
        >>> between = tp.interpolate(4, 6, 5, genes=True)
        """
        results = self._results()
        return _interpolation.cells_between(
            results, results.route(source, target), time, n_cells, genes, MatrixChoice(layer, use_raw), seed
        )

    def leave_one_out(self, *, seed: int = 0) -> pd.DataFrame:
        """Hold out each inner time, predict it from the times before and after, and compare with its real cells.

        Returns
        -------
        For each held-out time, the 2-Wasserstein distance from its cells to the ``"interpolated"`` ones. Lower is
        better. The baselines are an interpolation between random pairs (``"independent"``), and the cells of the
        ``"previous"`` and the ``"next"`` time. At most 2,000 cells of each set are compared.

        Examples
        --------
        >>> tp.leave_one_out()[["interpolated", "previous"]]
        """
        return _interpolation.leave_one_out(self._results(), seed)

    def to_cellrank(self, *, n_partners: int = 30, seed: int = 0) -> Any:
        """Return a ``cellrank.kernels.RealTimeKernel`` whose transition matrix is computed.

        It numbers the times in ``adata.obs[f"{key}_step"]``, for the problem's `key`.
        Cells of the last time move among their neighbours.
        CellRank needs a next step for every cell, so one that sends no mass gets random partners.

        Parameters
        ----------
        n_partners
            How many partners to draw for each cell of a low-rank plan. A sparse plan is passed on as it is.

        Returns
        -------
        The kernel.

        Examples
        --------
        >>> kernel = tp.to_cellrank()
        """
        require("cellrank", extra="cellrank")
        from lrot_sc.time.cellrank import real_time_kernel

        return real_time_kernel(self._results(), n_partners, seed)
