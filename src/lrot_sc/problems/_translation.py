"""Matching cells between modalities."""

from collections.abc import Iterable
from typing import Any, Self

from lrot_sc._core.arguments import PREPARE
from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError
from lrot_sc._core.docstrings import documented
from lrot_sc.analysis import _translation
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.prepare._kinds.modalities import TranslationArguments
from lrot_sc.prepare._values import Stated
from lrot_sc.problems._paired import PairedProblem


@documented(PREPARE)
class TranslationProblem(PairedProblem):
    """Matches the cells of two modalities by their inner geometry (GW), and by shared features if there are any (FGW).

    Without shared features this is GW. With them, the default is the soft plan of :class:`~lrot_sc.MappingProblem`, and
    naming any option of :meth:`solve` gives FGW instead, by default with ``alpha=0.5``. For GW and FGW, the other
    defaults are ``tau_a=tau_b=1`` and ``refine=False``.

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
            The neighbourhood sizes of the geodesics to try; by default 2%, 5% and 10% of the cells, up to 100. The one
            whose best matching leaves the least share of the independent plan's energy is used.
        normalize
            Whether to scale each cell's own features to unit length before distances are taken. By default both ways
            are tried, if the cost is geodesic and the lengths vary as sequencing depth makes them.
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
        return _translation.translate(self._results(), forward, key_added)

    def foscttm(self, *, forward: bool = True) -> float:
        """Return the fraction of samples closer than the true match, after :meth:`translate`: 0 at best, 0.5 by chance.

        Cells with the same name in both objects are true matches. The solver never uses the names.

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
        return _translation.foscttm(self._results(), forward)
