"""What can be asked of any problem whose groups are parts of one AnnData."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import ArrayLike
from lrot_sc.analysis._transitions import shares
from lrot_sc.couplings import Coupling, chain
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.prepare._annotations import read_values
from lrot_sc.prepare._groups import Label
from lrot_sc.problems._base import Problem
from lrot_sc.problems._link import End, Link
from lrot_sc.solvers import RegularizationPath, regularization_path
from lrot_sc.storage._transaction import Change, annotation, check_key, commit


class GroupedProblem(Problem):
    """Groups that are not a solved pair are joined by the shortest chain of solved pairs."""

    _directed: ClassVar[bool] = True

    def __getitem__(self, pair: tuple[Label, Label]) -> Coupling:
        """Return the plan from one group to another, its rows and columns in the AnnData's order."""
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"Index a problem with a source and a target, as in `problem[0, 1]`, not with {pair!r}.")
        return self._chain(self._route(*pair))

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
        inputs = self._current_inputs()
        route = self._route(source, target)
        task, _ = self._task(inputs, (route[0], route[-1]), alpha=0, seed=0)
        assert task.cost is not None
        return regularization_path(task.cost, task.a, task.b, relaxed=relaxed)

    def _route(self, source: Label, target: Label) -> list[int]:
        """Return the groups on the shortest way from `source` to `target`."""
        start, end = self._groups.find(source), self._groups.find(target)
        pairs = self._record().pairs
        pairs = pairs if self._directed else pairs + [pair[::-1] for pair in pairs]
        routes, frontier = {start: [start]}, [start]
        for group in frontier:
            for first, second in pairs:
                if first == group and second not in routes:
                    routes[second] = [*routes[first], second]
                    frontier.append(second)
        if start == end or end not in routes:
            hint = " The source must come before the target, also in `pull`." if start > end else ""
            raise ValueError(f"No chain of the pairs {self.pairs} leads from {source!r} to {target!r}.{hint}")
        return routes[end]

    def _chain(self, route: list[int]) -> Coupling:
        return chain(*self._steps(route))

    def _end(self, group: int) -> End:
        return End(self.adata, self._rows(group), f"at {self._groups.key} {self._groups.labels[group]}")

    def _link(self, source: Label, target: Label, *, either_way: bool = False) -> Link:
        if either_way and self._directed and self._groups.find(source) > self._groups.find(target):
            return self._link(target, source).reversed()
        route = self._route(source, target)
        return Link(self._chain(route), self._end(route[0]), self._end(route[-1]))

    def _steps(self, route: list[int]) -> list[Coupling]:
        return [self._plan(pair) for pair in pairwise(route)]

    def _carry(
        self, route: list[int], data: Any, subset: Any, normalize: bool, key_added: str | None, *, forward: bool
    ) -> pd.Series | pd.DataFrame:
        steps = self._steps(route)
        origin = self._rows(route[0 if forward else -1])
        held = read_values(self.adata, data, subset, origin)
        values = held.to_numpy()
        if normalize and values.min() < 0:
            raise ValueError("`data` has negative values, so it cannot be scaled to a sum of 1. Pass normalize=False.")

        def after(count: int) -> tuple[Any, pd.Series | pd.DataFrame]:
            rows = self._rows(route[count if forward else -1 - count])
            carried = values
            if count:
                carried = chain(*steps[:count]).push(values) if forward else chain(*steps[-count:]).pull(values)
            carried, names = shares(carried, axis=0) if normalize else carried, self.adata.obs_names[rows]
            if held.ndim == 1:
                return rows, pd.Series(carried, names, name=held.name)
            return rows, pd.DataFrame(carried, names, held.columns)

        if key_added is None:
            return after(len(steps))[1]
        parts = [after(count) for count in range(len(route))]
        commit([annotation(self.adata, key_added, parts)])
        return parts[-1][1]
