"""What can be asked of any problem whose groups are parts of one AnnData."""

from collections.abc import Iterable
from typing import Any, Literal

import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import ArrayLike
from lrot_sc._utils.docstrings import ANALYSIS, documented
from lrot_sc.base import cells as _cells
from lrot_sc.base import labels as _labels
from lrot_sc.base import link as _link
from lrot_sc.base import new_cells as _new_cells
from lrot_sc.base import problem as _problem
from lrot_sc.base import transitions as _transitions
from lrot_sc.base.conditions import by_condition
from lrot_sc.base.latent_map import LatentMap, latent_map
from lrot_sc.base.link import CoupledGroups, MatrixChoice
from lrot_sc.base.problem import Problem
from lrot_sc.base.transitions import LabelSpec
from lrot_sc.io.annotations import table_annotation
from lrot_sc.io.groups import Label
from lrot_sc.io.store import commit
from lrot_sc.ot.coupling import Coupling
from lrot_sc.ot.path import RegularizationPath


@documented(ANALYSIS)
class GroupedProblem(Problem):
    """Groups that are not a solved pair are joined by the shortest chain of solved pairs."""

    solve = _problem.solve
    tune = _problem.tune

    def __getitem__(self, pair: tuple[Label, Label]) -> Coupling:
        """Return the plan from one group to another, its rows and columns in the AnnData's order.

        Parameters
        ----------
        pair
            The source and the target.

        Returns
        -------
        A :class:`~lrot_sc.Coupling`.

        Examples
        --------
        >>> tp[4, 8].shape
        """
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"Index a problem with a source and a target, as in `problem[0, 1]`, not with {pair!r}.")
        results = self._results()
        return results.chain(results.route(*pair))

    def push(
        self,
        source: Label,
        target: Label,
        data: str | ArrayLike | None = None,
        *,
        subset: Any = None,
        normalize: bool = True,
        key_added: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Follow cells of `source`, or values on them, to their descendants or partners in `target`.

        Parameters
        ----------
        key_added
            Also write the result, for every group on the way, to ``adata.obs[key_added]``, or to ``adata.obsm`` if it
            has several columns. Other cells keep what they have there, or get NaN.

        Returns
        -------
        A value, or a row of values, for each target cell.

        Examples
        --------
        >>> tp.push(0, 8, "cell_type", key_added="descendants")
        """
        results = self._results()
        return _link.push_along(results, results.route(source, target), data, subset, normalize, key_added)

    def pull(
        self,
        source: Label,
        target: Label,
        data: str | ArrayLike | None = None,
        *,
        subset: Any = None,
        normalize: bool = True,
        key_added: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Follow cells of `target`, or values on them, back to their ancestors or partners in `source`.

        Parameters
        ----------
        key_added
            Also write the result, for every group on the way, to ``adata.obs[key_added]``, or to ``adata.obsm`` if it
            has several columns. Other cells keep what they have there, or get NaN.

        Returns
        -------
        A value, or a row of values, for each source cell.

        Examples
        --------
        >>> tp.pull(0, 8, "cell_type", subset="A1")
        """
        results = self._results()
        return _link.push_along(results, results.route(source, target)[::-1], data, subset, normalize, key_added)

    def cell_transition(
        self,
        source: Label,
        target: Label,
        source_groups: LabelSpec,
        target_groups: LabelSpec | None = None,
        *,
        forward: bool = True,
        normalize: bool = True,
        key_added: str | None = None,
    ) -> pd.DataFrame:
        """Return the transition table: how much of each label in `source` goes to each label in `target`.

        Parameters
        ----------
        source_groups, target_groups
            The columns of ``obs`` that label the two sides; by default the same for both. Cells without a label count
            as ``"NA"``. As in moscot, ``{"cell_type": ["A", "B"]}`` keeps only those labels, and the shares are then
            taken among them.
        forward
            If true, each row sums to 1 and shows where a source label goes. If false, each column sums to 1 and shows
            where a target label came from.
        normalize
            If false, the entries are the transported masses, not shares.
        key_added
            Also write the table to ``adata.uns[key_added]``.

        Returns
        -------
        A row for each label among the sources, and a column for each among the targets. A label that sends or
        receives nothing has zeros. The axes' names and ``.attrs["normalization"]`` say how to read the table.

        Examples
        --------
        >>> tp.cell_transition(4, 8, "cell_type")
        """
        results = self._results()
        keys = source_groups, target_groups
        table = _transitions.transition_along(results, results.route(source, target), keys, forward, normalize)
        if key_added is not None:
            commit([table_annotation(self.adata, key_added, table)])
        return table

    def cell_transitions(self, source_groups: str, target_groups: str | None = None) -> pd.DataFrame:
        """Return the transitions of all solved pairs as one long table, for seaborn or a spreadsheet.

        Returns
        -------
        A row for each pair and each two labels: the groups ``"source"`` and ``"target"``, the ``"source_label"`` and
        ``"target_label"``, the ``"mass"`` between them, and its ``"share"`` of all that the source label sends.

        Examples
        --------
        >>> tp.cell_transitions("cell_type").query("share > 0.1")
        """
        return _transitions.all_transitions(self._results(), (source_groups, target_groups))

    def transfer_labels(
        self, source: Label, target: Label, key: str, *, calibrate: bool = True, key_added: str | None = None
    ) -> pd.DataFrame:
        """Give each cell of `target` the commonest label among its partners in `source`.

        Parameters
        ----------
        source, target
            The labelled group and the group to label, in either order of time.
        key
            The column of ``adata.obs`` with the labels. Unlabelled cells have no vote.
        key_added
            Also write the three columns to ``adata.obs``, as `key_added`, ``f"{key_added}_confidence"`` and
            ``f"{key_added}_unknown"``. Cells outside `target` keep what they have there.

        Returns
        -------
        For each target cell its ``"label"``, its ``"confidence"`` from 0 to 1, and whether it is ``"unknown"``: it has
        no partner, or resembles no labelled cell.
        :func:`lrot_sc.analysis.score_labels` compares the labels with known ones.

        Examples
        --------
        >>> tp.transfer_labels(8, 6, "cell_type", key_added="later_type")
        """
        results = self._results()
        link = CoupledGroups.between(results, source, target)
        groups = results.groups.find(source), results.groups.find(target)
        return _labels.transfer_labels(results, link, groups, key, calibrate, key_added)

    def transfer_expression(
        self,
        source: Label,
        target: Label,
        genes: str | Iterable[str] | None = None,
        *,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> AnnData:
        """Give each cell of `target` the mean expression of its partners in `source`.

        The values are averaged as they are, without normalisation.

        Parameters
        ----------
        source, target
            Two groups, in either order of time.

        Returns
        -------
        An AnnData of the target cells, with the transferred expression as a dense ``X``.

        Examples
        --------
        >>> tp.transfer_expression(8, 6, ["A_driver_0"])
        """
        return _link.transfer_expression(
            CoupledGroups.between(self._results(), source, target), genes, MatrixChoice(layer, use_raw)
        )

    def score_expression(
        self,
        source: Label,
        target: Label,
        genes: str | Iterable[str] | None = None,
        *,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> pd.DataFrame:
        """Correlate the expression transferred from `source` with what was measured in `target`.

        Raw counts are normalised and log-transformed first.

        Parameters
        ----------
        genes
            By default the `held_out_genes` of ``prepare``.

        Returns
        -------
        ``"pearson"`` and ``"spearman"`` for each gene; 0 for a gene that does not vary.

        Examples
        --------
        >>> tp.score_expression(6, 8, ["A_driver_0", "B_driver_0"])
        """
        results = self._results()
        return _link.score_expression(
            CoupledGroups.between(results, source, target), results.arguments, genes, MatrixChoice(layer, use_raw)
        )

    def unmatched(self, *, key_added: str | None = None) -> pd.DataFrame:
        """Flag the cells that have no partner: they send or receive less than a thousandth of their weight.

        Parameters
        ----------
        key_added
            Also write to ``adata.obs[key_added]`` whether a cell has either flag.

        Returns
        -------
        For every cell, whether it sends nothing in some pair (``"source"``) and whether it receives nothing
        (``"target"``).

        Examples
        --------
        >>> tp.unmatched().sum()
        """
        return _cells.unmatched_cells(self._results(), key_added)

    def regularization_path(
        self, source: Label, target: Label, *, relaxed: Literal["both", "source", "target"] = "both"
    ) -> RegularizationPath:
        """Return the unbalanced plans of two small groups, for every strength of the penalty on the marginals.

        This is :func:`lrot_sc.solvers.regularization_path` for the cost between the groups.

        Parameters
        ----------
        target
            The group that it is paired with.

        Returns
        -------
        A :class:`~lrot_sc.solvers.RegularizationPath`.

        Examples
        --------
        >>> path = tp.regularization_path(0, 2)
        """
        return self._regularization_path(self._results().route(source, target), relaxed)

    def cell_statistics(
        self, source: Label, target: Label, *, forward: bool = True, key_added: str | None = None
    ) -> pd.DataFrame:
        """Return how widely each source cell's partners are spread, and how far they are from it.

        Parameters
        ----------
        forward
            If false, describe the target cells and their partners in `source` instead.
        key_added
            Also write each column to ``adata.obs[f"{key_added}_{column}"]``.

        Returns
        -------
        The ``"entropy"`` of the cell's partners, in nats, and the ``"cost"``: their mean squared distance from it in
        the features. Both are 0 for a cell with no mass.

        Examples
        --------
        >>> tp.cell_statistics(4, 8, key_added="moves")
        """
        results = self._results()
        route = results.route(source, target)
        return _cells.cell_statistics(results, route if forward else route[::-1], key_added)

    def latent_map(
        self,
        source: Label,
        target: Label,
        key: str | None = None,
        *,
        basis: str | None = None,
        n_states: int | tuple[int, int] | None = None,
    ) -> LatentMap:
        """Return a few cell states in each of two groups, and the mass that the plan moves between them.

        Parameters
        ----------
        key
            A column of ``adata.obs``, to name each state by its commonest label.
        basis
            The key of ``adata.obsm`` in which to give the states' centres; by default the features.
        n_states
            The number of states, or one for each group. By default it is chosen from the features, as in
            :meth:`~lrot_sc.TemporalProblem.state_tree`.

        Returns
        -------
        A :class:`~lrot_sc.analysis.LatentMap`.

        Examples
        --------
        >>> tp.latent_map(4, 6, "cell_type", n_states=4).flows
        """
        results = self._results()
        return latent_map(results, results.route(source, target), key, basis, n_states)

    def compare_conditions(
        self, source: Label, target: Label, source_groups: str, target_groups: str | None = None, *, condition_key: str
    ) -> pd.DataFrame:
        """Solve each genotype or treatment separately, and return its transition table.

        Each is solved on the same features and with the parameters of ``method``. Nothing is stored. An earlier group
        that has none of the conditions, such as an untreated first time, is the start of all of them.

        Parameters
        ----------
        condition_key
            The column of ``adata.obs`` with the conditions.

        Returns
        -------
        The tables, one below the other; ``result.loc["KO"] - result.loc["WT"]`` is a difference.

        Examples
        --------
        >>> tp.adata.obs["genotype"] = np.resize(["WT", "KO"], tp.adata.n_obs)
        >>> tables = tp.compare_conditions(4, 6, "cell_type", condition_key="genotype")
        """
        results = self._results()
        keys = source_groups, target_groups
        return by_condition(results, results.route(source, target), keys, condition_key)

    def transition_intervals(
        self,
        source: Label,
        target: Label,
        source_groups: str,
        target_groups: str | None = None,
        *,
        n_samples: int = 40,
        level: float = 0.9,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return :meth:`cell_transition` with intervals, from solving again on resampled cells with other seeds.

        The intervals show the noise of sampling and of the solver. They do not show whether the model is right.
        If ``prepare`` of a time course was given a `batch_key`, whole batches are resampled too, so the intervals also
        show how replicates differ. That needs at least three batches to be reliable.

        Parameters
        ----------
        n_samples
            The number of bootstrap samples.
        level
            The confidence level of the intervals.

        Returns
        -------
        A row for each pair of labels, with the ``"estimate"`` and the interval from ``"low"`` to ``"high"``.

        Examples
        --------
        >>> tp.transition_intervals(4, 6, "cell_type", n_samples=5)
        """
        results = self._results()
        keys = source_groups, target_groups
        return _transitions.intervals(results, results.route(source, target), keys, n_samples, level, seed)

    def place(self, new: AnnData, source: Label, target: Label, *, n_neighbors: int = 15) -> Coupling:
        """Match new cells without solving again. Each gets the partners of its nearest solved cells in `source`.

        Parameters
        ----------
        new
            Cells with the same embedding, or the same genes, as the solved ones.
        source, target
            The new cells' group, and another one in either order of time.
        n_neighbors
            How many solved cells each new one follows.

        Returns
        -------
        A plan from the new cells to the cells of `target`. Each row sums to 1, so its ``pull`` gives averages.

        Examples
        --------
        >>> new = tp.adata[tp.adata.obs["day"] == 4][:10].copy()
        >>> tp.place(new, 4, 6).shape
        """
        return _new_cells.place(self._results(), new, source, target, n_neighbors)
