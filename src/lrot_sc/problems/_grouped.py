"""What can be asked of any problem whose groups are parts of one AnnData."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import ArrayLike
from lrot_sc._core.checks import check_integer, check_number
from lrot_sc.analysis._cells import mean_squared_moves, row_entropies
from lrot_sc.analysis._latent import LatentMap, latent_map
from lrot_sc.couplings import Coupling, LowRankCoupling
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.prepare._annotations import read_labels
from lrot_sc.prepare._fields import check_adata
from lrot_sc.prepare._groups import Label
from lrot_sc.problems import _resolving
from lrot_sc.problems._new_cells import project, through_neighbors
from lrot_sc.problems._routes import RoutedProblem
from lrot_sc.solvers import Auto, RegularizationPath
from lrot_sc.solvers._options import Options
from lrot_sc.storage._transaction import Change, check_key, commit


class GroupedProblem(RoutedProblem):
    """The analyses that time courses and sections share."""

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
            has several columns. Other cells get NaN.

        Returns
        -------
        A value, or a row of values, for each target cell.
        """
        return self._carry(self._route(source, target), data, subset, normalize, key_added, forward=True)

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
        return self._carry(self._route(source, target), data, subset, normalize, key_added, forward=False)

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
        return self._link(source, target).cell_transition(source_groups, target_groups, forward, normalize)

    def transfer_labels(self, source: Label, target: Label, key: str, *, key_added: str | None = None) -> pd.DataFrame:
        """Give each cell of `target` the commonest label among its partners in `source`.

        Parameters
        ----------
        source, target
            The labelled group and the group to label, in either order of time.
        key
            The column of ``adata.obs`` with the labels. Unlabelled cells have no vote.
        key_added
            Also write ``adata.obs[key_added]`` and ``adata.obs[f"{key_added}_confidence"]``.

        Returns
        -------
        For each target cell its ``"label"``, and the ``"confidence"``: that label's share of the votes.
        :func:`lrot_sc.analysis.score_labels` compares the labels with known ones.
        """
        return self._link(source, target, either_way=True).transfer_labels(key, key_added)

    def transfer_expression(
        self, source: Label, target: Label, genes: str | Iterable[str] | None = None, *, layer: str | None = None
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

        Returns
        -------
        The target cells, with a dense ``X``.
        """
        return self._link(source, target, either_way=True).transfer_expression(genes, layer)

    def score_expression(
        self, source: Label, target: Label, genes: str | Iterable[str] | None = None, *, layer: str | None = None
    ) -> pd.DataFrame:
        """Correlate the expression transferred from `source` with what was measured in `target`.

        The arguments are those of :meth:`transfer_expression`, but `genes` is by default the `held_out_genes` of
        ``prepare``. Raw counts are normalised and log-transformed first.

        Returns
        -------
        ``"pearson"`` and ``"spearman"`` for each gene; 0 for a gene that does not vary.
        """
        return self._link(source, target, either_way=True).score_expression(self._genes_to_score(genes), layer)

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
        flags = np.zeros((self.adata.n_obs, 2), dtype=bool)
        for pair in self._record().pairs:
            for side, (group, marginal) in enumerate(zip(pair, self._plan(pair).marginals, strict=True)):
                flags[self._rows(group), side] |= is_unmatched(marginal, self._weights(side, group))
        if key_added is not None:
            commit([Change(self.adata, "obs", check_key("key_added", key_added), flags.any(1))])
        return pd.DataFrame(flags, self.adata.obs_names, ["source", "target"])

    def regularization_path(
        self, source: Label, target: Label, *, relaxed: Literal["both", "source", "target"] = "both"
    ) -> RegularizationPath:
        """Return :func:`lrot_sc.solvers.regularization_path` for the linear cost of two small groups."""
        route = self._route(source, target)
        return self._path((route[0], route[-1]), relaxed)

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
        route = self._route(source, target)
        ends, plan = (route[0], route[-1])[:: 1 if forward else -1], self._chain(route)
        plan = plan if forward else plan.T
        table = pd.DataFrame(
            {"entropy": row_entropies(plan), "cost": mean_squared_moves(plan, *map(self._features, ends))}
        )
        return self._per_cell([(self._rows(ends[0]), table)], key_added)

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
        route = self._route(source, target)
        ends, plan = (route[0], route[-1]), self._chain(route)._loaded()
        rows = [self._rows(group) for group in ends]
        labels = None if key is None else [read_labels(self.adata, key, own) for own in rows]
        points = [self._features(group, basis) for group in ends]
        if n_states is not None or not isinstance(plan, LowRankCoupling):
            rank = Options.checked(rank=12 if n_states is None else n_states).rank
            options = replace(self._stored_options(), rank=rank, refine=False, solver=Auto())
            plan = self._solve_pair(self._current_inputs(), ends, options)[0]._loaded()
        assert isinstance(plan, LowRankCoupling)
        return latent_map(plan, points, labels)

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
        return _resolving.by_condition(self, self._route(source, target), (source_groups, target_groups), condition_key)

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
        count, level = (
            check_integer("n_samples", n_samples, at_least=2),
            check_number("level", level, above=0, at_most=1),
        )
        return _resolving.intervals(
            self, self._route(source, target), (source_groups, target_groups), count, level, seed
        )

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
        record, link = self._record(), self._link(source, target, either_way=True)
        features = project(check_adata(new, "new"), record.setup["arguments"]["joint_attr"], record.arrays)
        count = check_integer("n_neighbors", n_neighbors, at_least=1)
        return through_neighbors(features, self._features(self._groups.find(source)), link.plan, count)
