"""Finds the plans and the cells between any two groups of one AnnData."""

from __future__ import annotations

from itertools import pairwise
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array
from lrot_sc.couplings import Coupling, chain
from lrot_sc.prepare._features import read_features
from lrot_sc.prepare._groups import Label
from lrot_sc.problems._inputs import Inputs
from lrot_sc.problems._link import End, Link
from lrot_sc.problems._transport import TransportProblem
from lrot_sc.storage._transaction import annotation, commit


class RoutedProblem(TransportProblem):
    """Groups that are not a solved pair are joined by the shortest chain of solved pairs."""

    _directed: ClassVar[bool] = True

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
        return cls(adata, key=key)._reloaded()

    def __getitem__(self, pair: tuple[Label, Label]) -> Coupling:
        """Return the plan from one group to another, its rows and columns in the AnnData's order."""
        if not isinstance(pair, tuple) or len(pair) != 2:
            raise TypeError(f"Index a problem with a source and a target, as in `problem[0, 1]`, not with {pair!r}.")
        return self._chain(self._route(*pair))

    def _features_key(self) -> str:
        record = self._record()
        return (
            f"{self._store.key}_features"
            if "features" in record.cell_arrays
            else record.setup["arguments"]["joint_attr"]["key"]
        )

    def _features(self, group: int, key: str | None = None) -> Array:
        """Return a group's features, or its part of another embedding."""
        used = np.zeros(self.adata.n_obs, dtype=bool)
        used[self._rows(group)] = True
        values = read_features(
            self.adata, {"attr": "obsm", "key": key or self._features_key()}, used, 1, lazy=True
        ).values
        return np.asarray(values[self._rows(group)])

    def _per_cell(self, parts: list[tuple[Array, pd.DataFrame]], key_added: str | None) -> pd.DataFrame:
        """Join groups' tables in the AnnData's order, and write their columns to `obs` if asked."""
        rows = np.concatenate([own for own, _ in parts])
        table = pd.concat([part for _, part in parts]).set_axis(self.adata.obs_names[rows])
        if key_added is not None:
            commit([annotation(self.adata, f"{key_added}_{name}", [(rows, column)]) for name, column in table.items()])
        return table.iloc[np.argsort(rows)]

    def _routes(self, start: int) -> dict[int, list[int]]:
        """Return, for each group that can be reached, the groups on the shortest way there."""
        pairs = self._record().pairs
        pairs = pairs if self._directed else pairs + [pair[::-1] for pair in pairs]
        routes, frontier = {start: [start]}, [start]
        for group in frontier:
            for first, second in pairs:
                if first == group and second not in routes:
                    routes[second] = [*routes[first], second]
                    frontier.append(second)
        return routes

    def _route(self, source: Label, target: Label) -> list[int]:
        start, end = self._groups.find(source), self._groups.find(target)
        route = self._routes(start).get(end, [])
        if len(route) < 2:
            hint = " The source must come before the target, also in `pull`." if start > end else ""
            raise ValueError(f"No chain of the pairs {self.pairs} leads from {source!r} to {target!r}.{hint}")
        return route

    def _chain(self, route: list[int]) -> Coupling:
        return chain(*self._steps(route))

    def _end(self, group: int, inputs: Inputs | None = None) -> End:
        rows = self._rows(group) if inputs is None else inputs.rows(group)
        return End(self.adata, rows, f"at {self._groups.key} {self._groups.labels[group]}")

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
        parts = self._along(route, data, subset, normalize, forward=forward, last_only=key_added is None)
        if key_added is not None:
            commit([annotation(self.adata, key_added, parts)])
        return parts[-1][1]

    def _along(
        self, route: list[int], data: Any, subset: Any, normalize: bool, *, forward: bool, last_only: bool = False
    ) -> list[tuple[Array, pd.Series | pd.DataFrame]]:
        """Return each group's rows and what they hold, starting from the group that `data` is on."""
        steps, ends = self._steps(route), [self._end(group) for group in (route if forward else route[::-1])]
        held = ends[0].held(data, subset, normalize)
        parts = [(ends[0].rows, ends[0].labelled(held.to_numpy(), held, normalize))]
        for count in range(len(steps) if last_only else 1, len(route)):
            plan = chain(*steps[:count]) if forward else chain(*steps[-count:]).T
            parts.append((ends[count].rows, Link(plan, ends[0], ends[count]).push(held, normalize)))
        return parts
