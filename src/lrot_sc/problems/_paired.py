"""What can be asked of any problem between two AnnData objects."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import Array, ArrayLike
from lrot_sc.couplings import Coupling
from lrot_sc.couplings._diagnostics import is_unmatched
from lrot_sc.prepare._fields import check_adata
from lrot_sc.prepare._groups import Groups
from lrot_sc.prepare._weights import read_weights
from lrot_sc.problems._inputs import Inputs
from lrot_sc.problems._link import End, Link
from lrot_sc.problems._transport import TransportProblem
from lrot_sc.solvers import RegularizationPath
from lrot_sc.storage._paired import PairedStore
from lrot_sc.storage._transaction import Change, annotation, check_key, commit


class PairedProblem(TransportProblem):
    """One pair. With ``forward=False`` an analysis runs from the target to the source."""

    _sides: ClassVar[tuple[str, str]] = ("source", "target")

    def __init__(self, source: AnnData, target: AnnData, *, key: str | None = None) -> None:
        super().__init__(check_adata(source, "source"), key=key)
        self._objects = source, check_adata(target, "target")
        self._store = PairedStore(source, target, self._store.key)

    @classmethod
    def from_adata(cls, source: AnnData, target: AnnData, *, key: str | None = None) -> Self:
        """Return the problem that is stored in two objects that were solved together. Their rows may be reordered."""
        return cls(source, target, key=key)._reloaded()

    @property
    def coupling(self) -> Coupling:
        """The plan, its rows and columns in the order of the two objects."""
        return self._plan((0, 1))

    def push(
        self,
        data: str | ArrayLike | None = None,
        *,
        subset: Any = None,
        normalize: bool = True,
        key_added: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Carry mass from the source to the target, as :meth:`lrot_sc.TemporalProblem.push` does."""
        return self._carry(self._link(), data, subset, normalize, key_added)

    def pull(
        self,
        data: str | ArrayLike | None = None,
        *,
        subset: Any = None,
        normalize: bool = True,
        key_added: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Carry mass from the target to the source, as :meth:`lrot_sc.TemporalProblem.pull` does."""
        return self._carry(self._link(forward=False), data, subset, normalize, key_added)

    def cell_transition(
        self, source_groups: str, target_groups: str | None = None, *, forward: bool = True, normalize: bool = True
    ) -> pd.DataFrame:
        """Return the mass between labels, as :meth:`lrot_sc.TemporalProblem.cell_transition` does."""
        return self._link().cell_transition(source_groups, target_groups, forward, normalize)

    def transfer_labels(self, key: str, *, forward: bool = True, key_added: str | None = None) -> pd.DataFrame:
        """Label the target's cells from the source's, as :meth:`lrot_sc.TemporalProblem.transfer_labels` does."""
        return self._link(forward).transfer_labels(key, key_added)

    def transfer_expression(
        self, genes: str | Iterable[str] | None = None, *, forward: bool = True, layer: str | None = None
    ) -> AnnData:
        """Impute the source's genes in the target, as :meth:`lrot_sc.TemporalProblem.transfer_expression` does."""
        return self._link(forward).transfer_expression(genes, layer)

    def score_expression(
        self, genes: str | Iterable[str] | None = None, *, forward: bool = True, layer: str | None = None
    ) -> pd.DataFrame:
        """Judge imputed genes by measured ones, as :meth:`lrot_sc.TemporalProblem.score_expression` does."""
        return self._link(forward).score_expression(self._genes_to_score(genes), layer)

    def unmatched(self, *, forward: bool = True, key_added: str | None = None) -> pd.Series:
        """Flag the source's cells that the plan leaves with less than a thousandth of their share of the mass.

        Parameters
        ----------
        forward
            If false, the target's cells.
        key_added
            Also write the flags to that object's ``obs[key_added]``.
        """
        side = int(not forward)
        flags, adata = is_unmatched(self.coupling.marginals[side], self._weights(side, side)), self._objects[side]
        if key_added is not None:
            commit([Change(adata, "obs", check_key("key_added", key_added), flags)])
        return pd.Series(flags, adata.obs_names, name="unmatched")

    def regularization_path(self, *, relaxed: Literal["both", "source", "target"] = "both") -> RegularizationPath:
        """Return :func:`lrot_sc.solvers.regularization_path` for the linear cost of two small objects."""
        return self._path((0, 1), relaxed)

    def _title(self) -> str:
        return type(self).__name__

    def _end(self, group: int, inputs: Inputs | None = None) -> End:
        return End(
            self._objects[group],
            np.arange(len(self._rows(group) if inputs is None else inputs.rows(group))),
            f"in the {self._sides[group]}",
        )

    def _link(self, forward: bool = True) -> Link:
        link = Link(self.coupling, self._end(0), self._end(1))
        return link if forward else link.reversed()

    @staticmethod
    def _carry(link: Link, data: Any, subset: Any, normalize: bool, key_added: str | None) -> pd.Series | pd.DataFrame:
        result = link.push(link.source.held(data, subset, normalize), normalize)
        if key_added is not None:
            commit([annotation(link.target.adata, key_added, [(link.target.rows, result)])])
        return result

    def _inputs_of(
        self, arguments: dict[str, Any], own: Sequence[Array], shared: Array | None, model: Mapping[str, Any]
    ) -> Inputs:
        """Join the sides' arrays. Each side's own features are padded with zeros, which change no distance."""
        sizes, groups = [adata.n_obs for adata in self._objects], Groups("side", list(self._sides))
        width = max(part.shape[1] for part in own)
        arrays = {"own": np.concatenate([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in own])}
        if shared is not None:
            arrays["features"] = shared
        for side, name in enumerate("ab"):
            if arguments[name] is not None:
                parts = [np.zeros(size) for size in sizes]
                parts[side] = read_weights(
                    self._objects[side], arguments[name], groups, np.full(sizes[side], side), [side]
                )
                arrays[name] = np.concatenate(parts)[:, None]
        model = {**model, "widths": [part.shape[1] for part in own]}
        return Inputs(
            arguments,
            groups,
            np.repeat([0, 1], sizes),
            [(0, 1)],
            arrays,
            arrays={"widths": np.array(model["widths"])},
            cost_model=model,
        )

    def _own(self, side: int) -> Array:
        """Return a side's own features as they were solved."""
        return np.asarray(self._store.cell_array("own"))[self._rows(side), : self._record().arrays["widths"][side]]
