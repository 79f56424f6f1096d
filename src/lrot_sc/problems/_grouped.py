"""What can be asked of any problem whose groups are parts of one AnnData."""

from collections.abc import Iterable
from typing import Any, Literal, Self

import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import ArrayLike
from lrot_sc.analysis import (
    _cells,
    _labels,
    _latent,
    _new_cells,
    _path,
    _push,
    _transfer,
    _transitions,
    _unmatched,
)
from lrot_sc.analysis._latent import LatentMap
from lrot_sc.analysis._link import Link, Matrix
from lrot_sc.couplings import Coupling
from lrot_sc.problems._base import M, Problem
from lrot_sc.solvers import RegularizationPath
from lrot_sc.storage._groups import Label


class GroupedProblem(Problem[M]):
    """Groups that are not a solved pair are joined by the shortest chain of solved pairs."""

    @classmethod
    def from_adata(cls, adata: AnnData, *, key: str | None = None) -> Self:
        """Return the problem that is stored in `adata`.

        Parameters
        ----------
        adata
            An AnnData that was solved. Its rows may have been reordered since.
        key
            The `key` that the problem was made with.
        """
        return cls._stored_in(adata, key=key)

    def __getitem__(self, pair: tuple[Label, Label]) -> Coupling:
        """Return the plan from one group to another, its rows and columns in the AnnData's order."""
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
        """Carry mass from the cells of `source` to their descendants in `target`.

        Parameters
        ----------
        source, target
            Two groups, any number of steps apart.
        data
            What the source cells hold: a column of ``adata.obs``, or an array with a row for each source cell or for
            each cell. A column of labels gives a result for each label. By default every cell holds 1.
        subset
            A label, or several, of the column `data`. Only the cells that have one hold mass.
        normalize
            Whether to scale the result to a sum of 1. If not, it is ``P.T @ data``.
        key_added
            Also write the result, for every group on the way, to ``adata.obs[key_added]``, or to ``adata.obsm`` if it
            has several columns. Other cells keep what they have there, or get NaN.

        Returns
        -------
        A value, or a row of values, for each target cell.
        """
        results = self._results()
        return _push.carry_along(results, results.route(source, target), data, subset, normalize, key_added)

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
        """Carry mass from the cells of `target` back to their ancestors in `source`.

        The arguments are those of :meth:`push`, but `data` is on the target cells and the result on the source cells.
        """
        results = self._results()
        return _push.carry_along(results, results.route(source, target)[::-1], data, subset, normalize, key_added)

    def cell_transition(
        self,
        source: Label,
        target: Label,
        source_groups: str,
        target_groups: str | None = None,
        *,
        forward: bool = True,
        normalize: bool = True,
    ) -> pd.DataFrame:
        """Return how much of each kind of cell becomes each other kind.

        Parameters
        ----------
        source, target
            Two groups, any number of steps apart.
        source_groups, target_groups
            Columns of ``adata.obs`` that label the cells; by default the same for both. Cells without a label are
            counted under ``"NA"``.
        forward
            Whether each row sums to 1 (where a source label goes), or each column (where a target label came from).
        normalize
            If false, the entries are masses.

        Returns
        -------
        Source labels in rows and target labels in columns, only those that occur. A label with no mass has zeros. The
        axes' names and ``.attrs["normalization"]`` say how to read it.
        """
        results = self._results()
        keys = source_groups, target_groups
        return _transitions.transition_along(results, results.route(source, target), keys, forward, normalize)

    def cell_transitions(self, source_groups: str, target_groups: str | None = None) -> pd.DataFrame:
        """Return the transitions of all solved pairs as one long table, for seaborn or a spreadsheet.

        Parameters
        ----------
        source_groups, target_groups
            As in :meth:`cell_transition`.

        Returns
        -------
        A row for each pair and each two labels: the groups ``"source"`` and ``"target"``, the ``"source_label"`` and
        ``"target_label"``, the ``"mass"`` between them, and its ``"share"`` of all that the source label sends.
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
        calibrate
            Whether the confidence estimates the chance that the label is right. If false, it is the label's share of
            the votes, which is nearly always 1 for a plan between single cells.
        key_added
            Also write ``adata.obs[key_added]`` and ``adata.obs[f"{key_added}_confidence"]`` for the target cells.
            Other cells keep what they have there.

        Returns
        -------
        For each target cell its ``"label"``, and its ``"confidence"`` from 0 to 1.
        :func:`lrot_sc.analysis.score_labels` compares the labels with known ones.
        """
        results = self._results()
        link = Link.between(results, source, target)
        return _labels.transfer_labels(results, link, results.groups.find(source), key, calibrate, key_added)

    def transfer_expression(
        self,
        source: Label,
        target: Label,
        genes: str | Iterable[str] | None = None,
        *,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> AnnData:
        """Give each cell of `target` the mean expression of its partners in `source`, a block of genes at a time.

        Parameters
        ----------
        source, target
            Two groups, in either order of time.
        genes
            By default all.
        layer
            By default ``adata.X``. Its values are averaged as they are.
        use_raw
            Whether to take ``adata.raw`` instead. None takes it if it is there and no layer is named, as in scanpy.

        Returns
        -------
        The target cells, with a dense ``X``.
        """
        return _transfer.transfer_expression(
            Link.between(self._results(), source, target), genes, Matrix(layer, use_raw)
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

        The arguments are those of :meth:`transfer_expression`, but `genes` is by default the `held_out_genes` of
        ``prepare``. Raw counts are normalised and log-transformed first.

        Returns
        -------
        ``"pearson"`` and ``"spearman"`` for each gene; 0 for a gene that does not vary.
        """
        results = self._results()
        return _transfer.score_expression(
            Link.between(results, source, target), results.model, genes, Matrix(layer, use_raw)
        )

    def unmatched(self, *, key_added: str | None = None) -> pd.DataFrame:
        """Flag the cells that a plan leaves with less than a thousandth of their share of the mass.

        Parameters
        ----------
        key_added
            Also write to ``adata.obs[key_added]`` whether a cell has either flag.

        Returns
        -------
        For every cell, whether it sends nothing in some pair (``"source"``) and whether it receives nothing
        (``"target"``).
        """
        return _unmatched.unmatched_cells(self._results(), key_added)

    def regularization_path(
        self, source: Label, target: Label, *, relaxed: Literal["both", "source", "target"] = "both"
    ) -> RegularizationPath:
        """Return :func:`lrot_sc.solvers.regularization_path` for the linear cost of two small groups."""
        route = self._results().route(source, target)
        return _path.path_along(self._workflow.inputs(route), route, relaxed)

    def cell_statistics(
        self, source: Label, target: Label, *, forward: bool = True, key_added: str | None = None
    ) -> pd.DataFrame:
        """Return how undecided each source cell is, and how far it goes.

        Parameters
        ----------
        source, target
            Two groups.
        forward
            If false, the same for the target cells and their ancestors.
        key_added
            Also write each column to ``adata.obs[f"{key_added}_{column}"]``.

        Returns
        -------
        The ``"entropy"`` of the cell's partners, in nats, and the ``"cost"``: their mean squared distance from it in
        the features. Both are 0 for a cell with no mass.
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
        """Return a few cell states in each of two groups, and the flows between them.

        Parameters
        ----------
        source, target
            Two groups.
        key
            A column of ``adata.obs``, to name each state by its commonest label.
        basis
            The key of ``adata.obsm`` in which to give the barycentres; by default the features.
        n_states
            Solve this pair again at this rank, without storing it. By default a stored low-rank plan is described, and
            for any other plan 12 states are solved for.
        """
        results = self._results()
        return _latent.latent_map(results, results.route(source, target), key, basis, n_states)

    def compare_conditions(
        self, source: Label, target: Label, source_groups: str, target_groups: str | None = None, *, condition_key: str
    ) -> pd.DataFrame:
        """Solve each genotype or treatment apart, with the stored arguments, and return its transition table.

        The first arguments are those of :meth:`cell_transition`. All conditions share the features, and nothing is
        stored. `condition_key` is the column of ``adata.obs`` with the conditions.

        Returns
        -------
        The tables, one below the other; ``result.loc["KO"] - result.loc["WT"]`` is a difference.
        """
        results = self._results()
        keys = source_groups, target_groups
        return _transitions.by_condition(results, results.route(source, target), keys, condition_key)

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
        With the `batch_key` of a time course, whole batches are resampled too, so the intervals also show how
        replicates differ. That needs at least three batches to be reliable.

        Parameters
        ----------
        source, target, source_groups, target_groups
            As in :meth:`cell_transition`.
        n_samples
            The number of bootstrap samples.
        level
            The coverage.
        seed
            The random seed.

        Returns
        -------
        A row for each pair of labels, with the ``"estimate"`` and the interval from ``"low"`` to ``"high"``.
        """
        results = self._results()
        keys = source_groups, target_groups
        return _transitions.intervals(results, results.route(source, target), keys, n_samples, level, seed)

    def place(self, new: AnnData, source: Label, target: Label, *, n_neighbors: int = 15) -> Coupling:
        """Return where new cells of the group `source` go, without solving again: as their nearest solved cells do.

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
        """
        return _new_cells.place(self._results(), new, source, target, n_neighbors)
