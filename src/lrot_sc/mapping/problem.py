"""The problem classes of mapping and of translation."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import pandas as pd
from anndata import AnnData

from lrot_sc._utils.arrays import Array
from lrot_sc._utils.docstrings import PREPARE, documented
from lrot_sc._utils.validation import MissingKeyError, check_flag
from lrot_sc.base import link as _link
from lrot_sc.base.method import Method
from lrot_sc.base.transport import Transport
from lrot_sc.io.features import FeatureSpec
from lrot_sc.io.values import Stated
from lrot_sc.mapping import proportions as _proportions
from lrot_sc.mapping.checks import mapping_checks, mapping_stability
from lrot_sc.mapping.data import MappingArguments, TranslationArguments, own_features
from lrot_sc.mapping.deconvolution import Deconvolution
from lrot_sc.mapping.methods import GromovWasserstein, Mixture
from lrot_sc.mapping.paired import PairedProblem


@documented(PREPARE)
class MappingProblem(PairedProblem):
    """Maps dissociated cells onto a section, by the genes that both measured.

    By default each spot is a :class:`~lrot_sc.methods.Mixture` of the cells most like it. The section need not hold all
    of the reference's cell types. For :meth:`proportions`, the reference may also be one profile for each type.

    ``solve(alpha=0.1)`` uses :class:`~lrot_sc.methods.Transport` instead, by default with ``tau_a=0.5``. That is fused
    Gromov-Wasserstein (FGW), which also puts similar cells close together in space. Its options, such as `rank`, are
    refused unless `alpha` or `method` is given.

    Parameters
    ----------
    source
        The dissociated cells.
    target
        The section.
    key
        The name under which results are stored in both, by default ``"lrot_mapping"``.

    Examples
    --------
    >>> tissue = lr.datasets.simulate_sections((300, 300))
    >>> cells, section = (tissue[tissue.obs["section"] == name].copy() for name in ("s0", "s1"))
    >>> mp = lr.MappingProblem(cells, section).prepare().solve()
    >>> mp.transfer_labels("cell_type")
    """

    _arguments_type = MappingArguments
    _methods = (Mixture, Transport)
    _quick_checks = mapping_checks
    _stability_checks = mapping_stability

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        return Transport(tau_a=0.5) if "alpha" in named else Mixture()

    def prepare(
        self,
        *,
        spatial_key: str | Sequence[str] | None = "spatial",
        joint_attr: FeatureSpec = "X",
        source_attr: FeatureSpec = None,
        batch_key: str | None = None,
        a: str | None = None,
        b: str | None = None,
        values: Stated = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
        use_raw: bool = False,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        spatial_key
            A key of the section's ``obsm``, or two or three columns of its ``obs``. None for wells and bulk samples,
            which have no place.
        joint_attr
            ``"X"`` or a layer, for a PCA of the shared genes, or a key of both ``obsm``. Genes are matched in any
            letter case, by ``var_names`` or by any column of ``var``.
        source_attr
            For FGW, the features that say which cells are similar; by default the shared ones.
        batch_key
            A column of the target's ``obs`` that tells several sections apart. Each is corrected for its own batch
            effect, and spots of different sections are never neighbours.
        a, b
            Columns of the cells' and the section's ``obs`` with weights.
        use_raw
            Whether to read the shared genes from ``.raw``, in each object that has one. `values` then describes
            ``.raw``.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> mp.prepare(held_out_genes=cells.var_names[:3]).solve()
        """
        arguments = MappingArguments(
            spatial_key=spatial_key,
            joint_attr=joint_attr,
            source_attr=source_attr,
            batch_key=batch_key,
            a=a,
            b=b,
            values=values,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
            use_raw=check_flag("use_raw", use_raw),
        )
        self._workflow.prepare(arguments)
        return self

    def locate(self, *, key_added: str | None = None) -> Array:
        """Return the mean position of each cell's partners.

        A kind of cell that occurs in several places lands between them; :meth:`push` shows the whole distribution.

        Parameters
        ----------
        key_added
            Also write it to the cells' ``obsm[key_added]``.

        Returns
        -------
        A row of coordinates for each cell.

        Examples
        --------
        >>> mp.locate(key_added="X_spatial")
        """
        return self._barycentric_projection(True, key_added)

    def proportions(
        self, key: str, *, mixed: bool | None = None, key_added: str | None = None, method: Deconvolution | None = None
    ) -> pd.DataFrame:
        """Return each cell type's share of the cells in each spot.

        The fit is stored in the section's ``uns``, and :meth:`proportion_errors` and :meth:`split` reuse it. It is
        repeated only if the `method`, the labels or the counts have changed.

        Parameters
        ----------
        key
            A column of the cells' ``obs``. Cells without a label are left out.
        mixed
            Whether a spot holds several cells, whose counts are divided among the types. If false, each spot is one
            cell, and gets the probability of each type. By default true, unless `joint_attr` has no counts.
        key_added
            Also write the table to the section's ``obsm[key_added]``.
        method
            A :class:`~lrot_sc.methods.Deconvolution`, by default with its default fields.

        Returns
        -------
        A table of spots by types, whose rows sum to 1. Its ``attrs["mixed"]`` has the value of `mixed`.

        Examples
        --------
        >>> shares = mp.proportions("cell_type", mixed=False, key_added="shares")
        """
        mixed = None if mixed is None else check_flag("mixed", mixed)
        return _proportions.proportions(self._results(), key, mixed, method, key_added)

    def proportion_errors(self, key: str, *, method: Deconvolution | None = None) -> pd.DataFrame:
        """Return the standard errors of :meth:`proportions`.

        They grow with few counts, with types that are alike, and where a spot is badly explained. They also allow for
        ambient RNA, and for cells and types whose sizes are not known.

        Parameters
        ----------
        key
            A column of the cells' ``obs``.
        method
            A :class:`~lrot_sc.methods.Deconvolution`, by default with its default fields.

        Returns
        -------
        A table of spots by types.

        Examples
        --------
        >>> reference, wells = (lr.datasets.simulate_time_course(40, seed=seed) for seed in (0, 1))
        >>> unmixed = lr.MappingProblem(reference, wells).prepare(spatial_key=None).solve()
        >>> unmixed.proportion_errors("cell_type").median()
        """
        return _proportions.proportion_errors(self._results(), key, method)

    def split(self, key: str, *, method: Deconvolution | None = None) -> AnnData:
        """Return each type's part of each spot's counts, to compare one type's expression between regions.

        Each type in a spot gets the part of a gene's count that it is expected to give. So if several types express
        a gene, a change in one of them shows in all.

        Parameters
        ----------
        key
            A column of the cells' ``obs``.
        method
            A :class:`~lrot_sc.methods.Deconvolution`, by default with its default fields.

        Returns
        -------
        An AnnData with the section's genes, and a row for each type that a spot holds. A spot's rows add up to its
        counts. ``obs`` has the spot's columns, the ``"spot"``, the type under `key`, and its ``"share"`` of the
        molecules.

        Examples
        --------
        >>> parts = unmixed.split("cell_type")
        """
        return _proportions.split(self._results(), key, method)


@documented(PREPARE)
class TranslationProblem(PairedProblem):
    """Matches the cells of two modalities by the features that they share, or else by the distances within each (GW).

    Without shared features, the default is :class:`~lrot_sc.methods.GromovWasserstein`. With them it is a
    :class:`~lrot_sc.methods.Mixture`, and ``solve(alpha=0.5)`` uses both the features and the distances (fused GW).
    With shared features, options such as `rank` are refused unless `alpha` or `method` is given. Both kinds of GW
    default to ``tau_a=tau_b=1`` and ``refine=False``.

    Parameters
    ----------
    source, target
        The two modalities. They need no cell and no feature in common.
    key
        The name under which results are stored in both, by default ``"lrot_translation"``.

    Examples
    --------
    >>> atac, rna = (modality[::4].copy() for modality in lr.datasets.snare_seq())
    >>> tr = lr.TranslationProblem(atac, rna).prepare(source_attr="X_features", target_attr="X_features").solve()
    >>> tr.transfer_labels("cell_line", forward=False, key_added="from_rna")
    """

    _arguments_type = TranslationArguments
    _methods = (Mixture, GromovWasserstein)
    _quick_checks = mapping_checks

    @staticmethod
    def _default_method(data: Any, named: Mapping[str, Any]) -> Method:
        if data.features is not None and "alpha" not in named:
            return Mixture()
        return GromovWasserstein(
            **{name: getattr(data.arguments, name) for name in ("cost", "n_neighbors", "normalize")}
        )

    @classmethod
    def from_mudata(cls, mdata: Any, source: str, target: str, *, key: str | None = None) -> Self:
        """Return the problem between two modalities of a MuData.

        Parameters
        ----------
        mdata
            The MuData object.
        source, target
            The names of the modalities.
        key
            The name under which results are stored in both.

        Returns
        -------
        The stored problem if it was solved, and else a new one.

        Examples
        --------
        >>> import mudata
        >>> mdata = mudata.MuData({"atac": atac, "rna": rna})
        >>> again = lr.TranslationProblem.from_mudata(mdata, "atac", "rna")
        """
        for name in (source, target):
            if name not in mdata.mod:
                raise MissingKeyError(name, "`mdata.mod`", mdata.mod)
        problem: Self = cls(mdata.mod[source], mdata.mod[target], key=key)
        if problem._workflow.stored_record() is not None:
            problem._workflow.reload()
        return problem

    def prepare(
        self,
        source_attr: FeatureSpec = None,
        target_attr: FeatureSpec = None,
        *,
        joint_attr: FeatureSpec = None,
        cost: str = "geodesic",
        n_neighbors: int | Iterable[int] | None = None,
        normalize: bool | None = None,
        a: str | None = None,
        b: str | None = None,
        values: Stated = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        source_attr, target_attr
            Each modality's own features: a key of its ``obsm``, or a layer or ``"X"`` for a PCA.
        joint_attr
            Features that both have: a key of both ``obsm``, or ``"X"`` or a layer for a PCA of the shared genes.
        cost
            The distance within a modality: ``"geodesic"`` (steps in a neighbour graph), ``"sqeuclidean"``,
            ``"euclidean"`` or ``"cosine"``.
        n_neighbors
            The numbers of neighbours to try in that graph; by default 2%, 5% and 10% of the cells, up to 100. The one
            whose matching fits best is used.
        normalize
            Whether to scale each cell's own features to unit length before distances are taken. By default both ways
            are tried if the cost is geodesic and the cells seem to differ in depth.
        a, b
            Columns of the source's and the target's ``obs`` with weights.

        Returns
        -------
        The problem itself, ready for ``solve``.

        Examples
        --------
        >>> tr.prepare("X_features", "X_features", n_neighbors=20).solve()
        """
        arguments = TranslationArguments(
            source_attr=source_attr,
            target_attr=target_attr,
            joint_attr=joint_attr,
            cost=cost,
            n_neighbors=n_neighbors,
            normalize=normalize,
            a=a,
            b=b,
            values=values,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )
        self._workflow.prepare(arguments)
        return self

    def translate(self, *, forward: bool = True, key_added: str | None = None) -> Array:
        """Return the source's cells in the target's feature space: each at the mean of its partners.

        Parameters
        ----------
        forward
            If false, the target's cells in the source's space.
        key_added
            Also write the result to ``obsm[key_added]`` of the modality whose cells these are.

        Returns
        -------
        A row of features for each cell.

        Examples
        --------
        >>> tr.translate(key_added="X_rna")
        """
        return self._barycentric_projection(forward, key_added)

    def foscttm(self, *, forward: bool = True) -> float:
        """Return the fraction of samples closer than the true match (FOSCTTM): 0 at best, and 0.5 by chance.

        It needs cells that were measured in both modalities, with the same name in both objects. For each translated
        cell, it counts the cells that lie closer to it than its own measurement. The solver never uses the names.

        Parameters
        ----------
        forward
            If false, measure it in the source's space.

        Returns
        -------
        The mean over the cells.

        Examples
        --------
        >>> tr.foscttm()
        """
        results = self._results()
        moved, fixed = (_link.CellGroup.of(results, side).names for side in ((0, 1) if forward else (1, 0)))
        common = moved.intersection(fixed)
        if len(common) < 2 or not (moved.is_unique and fixed.is_unique):
            raise ValueError("FOSCTTM needs `obs_names` that are unique, and that name the same cells in both objects.")
        translated = self.translate(forward=forward)[moved.get_indexer(common)]
        return _link.foscttm(translated, own_features(results, int(forward))[fixed.get_indexer(common)])
