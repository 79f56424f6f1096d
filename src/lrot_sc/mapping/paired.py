"""What can be asked of any problem between two AnnData objects."""

from collections.abc import Iterable
from typing import Any, Literal, Self

import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array, ArrayLike
from lrot_sc._utils.docstrings import ANALYSIS, documented
from lrot_sc.base import labels as _labels
from lrot_sc.base import link as _link
from lrot_sc.base import problem as _problem
from lrot_sc.base import transitions as _transitions
from lrot_sc.base.link import CellGroup, CoupledGroups, MatrixChoice
from lrot_sc.base.problem import Problem
from lrot_sc.base.workflow import Workflow
from lrot_sc.io.annotations import annotation
from lrot_sc.io.fields import check_adata
from lrot_sc.io.layouts import PairedStore
from lrot_sc.io.store import commit
from lrot_sc.mapping.data import matched_features, own_features
from lrot_sc.mapping.labels import is_mixture
from lrot_sc.ot.coupling import Coupling, is_unmatched
from lrot_sc.ot.path import RegularizationPath


@documented(ANALYSIS)
class PairedProblem(Problem):
    """The base of the problems between two objects. With ``forward=False``, a question runs from target to source."""

    solve = _problem.solve
    tune = _problem.tune

    def __init__(self, source: AnnData, target: AnnData, *, key: str | None = None) -> None:
        key = self._arguments_type.default_key if key is None else key
        store = PairedStore(check_adata(source, "source"), check_adata(target, "target"), key)
        self._workflow = Workflow(store, type(self))

    @classmethod
    def from_adata(cls, source: AnnData, target: AnnData, *, key: str | None = None) -> Self:  # type: ignore[override]
        """Return the problem that is stored in two objects that were solved together. Their rows may be reordered.

        Parameters
        ----------
        source, target
            The two objects.
        key
            The `key` that the problem was made with.

        Returns
        -------
        The problem, with its plans.

        Examples
        --------
        >>> again = lr.MappingProblem.from_adata(cells, section)
        """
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
        """Carry mass from the source's cells to their partners in the target.

        Parameters
        ----------
        key_added
            Also write the result to the target's ``obs[key_added]``, or to its ``obsm`` if it has several columns.

        Returns
        -------
        A value, or a row of values, for each cell of the target.

        Examples
        --------
        >>> mp.push("cell_type")
        """
        return _link.push_values(CoupledGroups.of_two(self._results()), data, subset, normalize, key_added)

    def pull(
        self,
        data: str | ArrayLike | None = None,
        *,
        subset: Any = None,
        normalize: bool = True,
        key_added: str | None = None,
    ) -> pd.Series | pd.DataFrame:
        """Carry mass from the target's cells back to their partners in the source.

        Parameters
        ----------
        key_added
            Also write the result to the source's ``obs[key_added]``, or to its ``obsm`` if it has several columns.

        Returns
        -------
        A value, or a row of values, for each cell of the source.

        Examples
        --------
        >>> mp.pull("domain")
        """
        return _link.push_values(
            CoupledGroups.of_two(self._results(), forward=False), data, subset, normalize, key_added
        )

    def cell_transition(
        self, source_groups: str, target_groups: str | None = None, *, forward: bool = True, normalize: bool = True
    ) -> pd.DataFrame:
        """Return how much of each kind of source goes to each kind of target.

        Parameters
        ----------
        forward
            If true, each row sums to 1 and says where a label goes. If false, each column says where one came from.
        normalize
            If false, the entries are masses.

        Returns
        -------
        Source labels in rows and target labels in columns, only those that occur.

        Examples
        --------
        >>> mp.cell_transition("cell_type", "domain")
        """
        link = CoupledGroups.of_two(self._results())
        return _transitions.cell_transition(link, (source_groups, target_groups), forward, normalize)

    def transfer_labels(
        self, key: str, *, forward: bool = True, calibrate: bool = True, key_added: str | None = None
    ) -> pd.DataFrame:
        """Give each of the target's cells the likeliest label of its partners in the source.

        Parameters
        ----------
        key_added
            Also write ``obs[key_added]`` of the labelled object, and the same with ``_confidence`` and ``_unknown``.

        Returns
        -------
        For each cell its ``"label"``, its ``"confidence"`` from 0 to 1, and whether it is ``"unknown"``: of a kind
        that the other object lacks, or with too few counts to tell.

        Examples
        --------
        >>> mp.transfer_labels("cell_type", key_added="predicted")
        """
        results = self._results()
        groups = (0, 1) if forward else (1, 0)
        return _labels.transfer_labels(
            results, CoupledGroups.of_two(results, forward), groups, key, calibrate, key_added
        )

    def transfer_expression(
        self,
        genes: str | Iterable[str] | None = None,
        *,
        forward: bool = True,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> AnnData:
        """Give each of the target's cells the mean expression of its partners in the source.

        Returns
        -------
        An AnnData of the target's cells, with their coordinates and images, and a dense ``X``.

        Examples
        --------
        >>> imputed = mp.transfer_expression(cells.var_names[:3])
        """
        return _link.transfer_expression(
            CoupledGroups.of_two(self._results(), forward), genes, MatrixChoice(layer, use_raw)
        )

    def score_expression(
        self,
        genes: str | Iterable[str] | None = None,
        *,
        forward: bool = True,
        layer: str | None = None,
        use_raw: bool | None = False,
    ) -> pd.DataFrame:
        """Correlate imputed genes with the measured ones. Raw counts are normalised and log-transformed first.

        Parameters
        ----------
        genes
            By default the `held_out_genes` of ``prepare``.

        Returns
        -------
        ``"pearson"`` and ``"spearman"`` for each gene; 0 for a gene that does not vary.

        Examples
        --------
        >>> mp.score_expression(cells.var_names[:3])
        """
        results = self._results()
        return _link.score_expression(
            CoupledGroups.of_two(results, forward), results.arguments, genes, MatrixChoice(layer, use_raw)
        )

    def unmatched(self, *, forward: bool = True, key_added: str | None = None) -> pd.Series:
        """Flag the source's cells that have no partner: the plan moves less than a thousandth of their weight.

        Parameters
        ----------
        forward
            If false, flag the target's cells. After a :class:`~lrot_sc.methods.Mixture`, that includes those which
            resemble no cell of the source.
        key_added
            Also write the flags to that object's ``obs[key_added]``.

        Returns
        -------
        Whether each cell has no partner.

        Examples
        --------
        >>> mp.unmatched().mean()
        """
        results = self._results()
        side = int(not forward)
        flags = is_unmatched(results.plan((0, 1)).marginals[side], results.weights(side, side))
        if not forward and is_mixture(results):
            # A mixture gives every target its weight, also one that is like no source.
            flags = flags | _labels.is_novel(matched_features(results, 0), matched_features(results, 1))
        end = CellGroup.of(results, side)
        if key_added is not None:
            commit([annotation(end.adata, key_added, end.rows, flags)])
        return pd.Series(flags, end.names, name="unmatched")

    def regularization_path(self, *, relaxed: Literal["both", "source", "target"] = "both") -> RegularizationPath:
        """Return :func:`lrot_sc.solvers.regularization_path` for the linear cost of two small objects.

        Returns
        -------
        A :class:`~lrot_sc.solvers.RegularizationPath`.

        Examples
        --------
        >>> few = lr.MappingProblem(cells[:50].copy(), section[:50].copy()).prepare()
        >>> path = few.regularization_path()
        """
        return self._regularization_path((0, 1), relaxed)

    def _barycentric_projection(self, forward: bool, key_added: str | None) -> Array:
        """Return each source at the mean of its partners' own features; if not `forward`, each target."""
        results = self._results()
        link = CoupledGroups.of_two(results, not forward)
        points = own_features(results, int(forward))
        if not points.shape[1]:
            raise ValueError("The spots have no places in the tissue, since `prepare` got spatial_key=None.")
        # The means are taken in float32, which would lose digits far from the origin.
        origin = points.mean(0)
        projected = _link.transfer_values(link.plan, points - origin) + origin
        if key_added is not None:
            commit([annotation(link.target.adata, key_added, link.target.rows, projected)])
        return projected
