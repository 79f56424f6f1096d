"""Placing dissociated cells in a tissue section."""

from collections.abc import Iterable, Sequence
from typing import Self

from lrot_sc._core.arrays import Array
from lrot_sc.analysis import (
    _translation,
)
from lrot_sc.models._mapping import MappingModel
from lrot_sc.prepare._features import FeatureSpec
from lrot_sc.problems._paired import PairedProblem
from lrot_sc.problems._transport import TransportProblem


class MappingProblem(PairedProblem[MappingModel], TransportProblem[MappingModel]):
    """Maps dissociated cells onto a section: FGW on the shared genes, between expression and physical distance.

    The defaults of :meth:`solve` are ``alpha=0.1``, ``tau_a=0.5``, ``tau_b=1`` and ``refine=False``: every spot is
    explained, but not every cell must be in the section. :meth:`transfer_expression` imputes genes.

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
    >>> mp = lr.MappingProblem(cells, section).prepare().solve()
    >>> imputed = mp.transfer_expression(["Mbp", "Snap25"])
    """

    _model_type = MappingModel

    def prepare(
        self,
        *,
        spatial_key: str | Sequence[str] = "spatial",
        joint_attr: FeatureSpec = "X",
        source_attr: FeatureSpec = None,
        a: str | None = None,
        b: str | None = None,
        n_comps: int = 30,
        held_out_genes: Iterable[str] | None = None,
    ) -> Self:
        """Read and check the data. Nothing is written.

        Parameters
        ----------
        spatial_key
            A key of the section's ``obsm``, or two or three columns of its ``obs``.
        joint_attr
            ``"X"`` or a layer, for a PCA of the shared genes, or a key of both ``obsm``. Genes are matched in any
            letter case, by ``var_names`` or by any column of ``var``.
        source_attr
            The features whose distances among the cells are set against those in space; by default the shared ones.
        a, b
            Columns of the cells' and the section's ``obs`` with weights.
        n_comps, held_out_genes
            As in :meth:`lrot_sc.TemporalProblem.prepare`.
        """
        model = MappingModel(
            spatial_key=spatial_key,
            joint_attr=joint_attr,
            source_attr=source_attr,
            a=a,
            b=b,
            n_comps=n_comps,
            held_out_genes=held_out_genes,
        )
        self._workflow.prepare(model)
        return self

    def locate(self, *, key_added: str | None = None) -> Array:
        """Return the mean position of each cell's partners, and write it to the cells' ``obsm[key_added]`` if given.

        A kind of cell that occurs in several places lands between them; :meth:`push` shows the whole distribution.
        """
        return _translation.translate(self._results(), True, key_added)
