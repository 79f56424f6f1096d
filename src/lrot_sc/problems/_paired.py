"""What can be asked of any problem between two AnnData objects."""

from collections.abc import Iterable
from typing import Any, Literal, Self

import pandas as pd
from anndata import AnnData

from lrot_sc._core.arrays import ArrayLike
from lrot_sc.analysis import (
    _labels,
    _path,
    _push,
    _transfer,
    _transitions,
    _unmatched,
)
from lrot_sc.analysis._link import Link, Matrix
from lrot_sc.couplings import Coupling
from lrot_sc.prepare._fields import check_adata
from lrot_sc.problems._base import M, Problem
from lrot_sc.problems._workflow import Workflow
from lrot_sc.solvers import RegularizationPath
from lrot_sc.storage._paired import PairedStore


class PairedProblem(Problem[M]):
    """One pair. With ``forward=False`` an analysis runs from the target to the source."""

    def __init__(self, source: AnnData, target: AnnData, *, key: str | None = None) -> None:
        key = self._model_type.default_key if key is None else key
        store = PairedStore(check_adata(source, "source"), check_adata(target, "target"), key)
        self._workflow = Workflow(store, self._model_type)

    @classmethod
    def from_adata(cls, source: AnnData, target: AnnData, *, key: str | None = None) -> Self:
        """Return the problem that is stored in two objects that were solved together. Their rows may be reordered."""
        return cls._stored_in(source, target, key=key)

    @property
    def coupling(self) -> Coupling:
        """The plan, its rows and columns in the order of the two objects."""
        return self._results().plan((0, 1))

    def push(
        self,
        data: str | ArrayLike | None = None,
        *,
        subset: Any = None,
        normalize: bool = True,
        key_added: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Carry mass from the source to the target, as :meth:`lrot_sc.TemporalProblem.push` does."""
        return _push.carry(Link.of_two(self._results()), data, subset, normalize, key_added)

    def pull(
        self,
        data: str | ArrayLike | None = None,
        *,
        subset: Any = None,
        normalize: bool = True,
        key_added: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Carry mass from the target to the source, as :meth:`lrot_sc.TemporalProblem.pull` does."""
        return _push.carry(Link.of_two(self._results(), forward=False), data, subset, normalize, key_added)

    def cell_transition(
        self, source_groups: str, target_groups: str | None = None, *, forward: bool = True, normalize: bool = True
    ) -> pd.DataFrame:
        """Return the mass between labels, as :meth:`lrot_sc.TemporalProblem.cell_transition` does."""
        link = Link.of_two(self._results())
        return _transitions.cell_transition(link, (source_groups, target_groups), forward, normalize)

    def transfer_labels(
        self, key: str, *, forward: bool = True, calibrate: bool = True, key_added: str | None = None
    ) -> pd.DataFrame:
        """Label the target's cells from the source's, as :meth:`lrot_sc.TemporalProblem.transfer_labels` does."""
        results = self._results()
        return _labels.transfer_labels(
            results, Link.of_two(results, forward), int(not forward), key, calibrate, key_added
        )

    def transfer_expression(
        self,
        genes: str | Iterable[str] | None = None,
        *,
        forward: bool = True,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> AnnData:
        """Impute the source's genes in the target, as :meth:`lrot_sc.TemporalProblem.transfer_expression` does."""
        return _transfer.transfer_expression(Link.of_two(self._results(), forward), genes, Matrix(layer, use_raw))

    def score_expression(
        self,
        genes: str | Iterable[str] | None = None,
        *,
        forward: bool = True,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> pd.DataFrame:
        """Judge imputed genes by measured ones, as :meth:`lrot_sc.TemporalProblem.score_expression` does."""
        results = self._results()
        return _transfer.score_expression(Link.of_two(results, forward), results.model, genes, Matrix(layer, use_raw))

    def unmatched(self, *, forward: bool = True, key_added: str | None = None) -> pd.Series:
        """Flag the source's cells that the plan leaves with less than a thousandth of their share of the mass.

        Parameters
        ----------
        forward
            If false, the target's cells.
        key_added
            Also write the flags to that object's ``obs[key_added]``.
        """
        return _unmatched.unmatched_side(self._results(), int(not forward), key_added)

    def regularization_path(self, *, relaxed: Literal["both", "source", "target"] = "both") -> RegularizationPath:
        """Return :func:`lrot_sc.solvers.regularization_path` for the linear cost of two small objects."""
        return _path.path_along(self._workflow.inputs((0, 1)), (0, 1), relaxed)
