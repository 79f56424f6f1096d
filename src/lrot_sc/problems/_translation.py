"""Matching cells between modalities."""

from collections.abc import Iterable
from typing import Any, Self

from lrot_sc._core.arrays import Array
from lrot_sc._core.checks import MissingKeyError
from lrot_sc.analysis import (
    _translation,
)
from lrot_sc.models._translation import TranslationModel
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.problems._paired import PairedProblem
from lrot_sc.problems._transport import TransportProblem


class TranslationProblem(PairedProblem[TranslationModel], TransportProblem[TranslationModel]):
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
    >>> tp = lr.TranslationProblem(atac, rna).prepare(source_attr="X_lsi", target_attr="X_pca").solve()
    >>> tp.transfer_labels("cell_type", forward=False, key_added="cell_type")
    """

    _model_type = TranslationModel

    @classmethod
    def from_mudata(cls, mdata: Any, source: str, target: str, *, key: str | None = None) -> Self:
        """Return the problem between two modalities of a MuData: the stored one if it was solved, else a new one."""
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
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        source_attr, target_attr
            Each modality's own features, named like the `joint_attr` of :meth:`lrot_sc.TemporalProblem.prepare`.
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
        n_comps, held_out_genes
            As in :meth:`lrot_sc.TemporalProblem.prepare`.
        """
        model = TranslationModel(
            source_attr=source_attr,
            target_attr=target_attr,
            joint_attr=joint_attr,
            cost=cost,
            n_neighbors=n_neighbors,
            normalize=normalize,
            a=a,
            b=b,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )
        self._workflow.prepare(model)
        return self

    def translate(self, *, forward: bool = True, key_added: str | None = None) -> Array:
        """Return the source's cells in the target's feature space: each at the mean of its partners.

        Parameters
        ----------
        forward
            If false, the target's cells in the source's space.
        key_added
            Also write the result to ``obsm[key_added]`` of the modality whose cells these are.
        """
        return _translation.translate(self._results(), forward, key_added)

    def foscttm(self, *, forward: bool = True) -> float:
        """Return the fraction of samples closer than the true match, after :meth:`translate`: 0 at best, 0.5 by chance.

        Cells with the same name in both objects are true matches. The solver never uses the names.
        """
        return _translation.foscttm(self._results(), forward)
